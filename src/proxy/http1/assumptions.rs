//! Pins what this folder assumes of hyper's server, by running it with no splicer beneath it. The
//! last tests check that the splicer sends nothing when an assumption fails.

use std::convert::Infallible;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http::{Request, Response, StatusCode};
use http_body::Frame;
use http_body_util::{BodyExt, StreamBody};
use hyper::body::Incoming;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, DuplexStream, ReadBuf};
use tokio::task::{self, yield_now};

use super::builder;
use super::heads::{CONTINUE, Ending, Heads, refusal};
use super::splice::{HeadSplicer, Transport};
use crate::message::{Body, BoxError};
use crate::proxy::limits::MAX_HEAD;

#[derive(Clone, Debug, PartialEq)]
enum Event {
    Read,
    /// The slices that hyper offered.
    Write(Vec<String>),
    Flush,
    /// The service gave its response.
    Responded,
    BodyPolled,
    /// The connection's task was polled.
    Turn,
}

#[derive(Clone, Default)]
struct Events(Arc<Mutex<Vec<(task::Id, Event)>>>);

impl Events {
    fn push(&self, event: Event) {
        self.0.lock().push((task::id(), event));
    }

    fn all(&self) -> Vec<Event> {
        self.0.lock().iter().map(|(_, it)| it.clone()).collect()
    }

    fn writes(&self) -> Vec<Vec<String>> {
        let slices = |event| match event {
            Event::Write(slices) => Some(slices),
            _ => None,
        };
        self.all().into_iter().filter_map(slices).collect()
    }
}

/// A client that sends `input` and closes, and takes up to `room` bytes in each write.
struct Client {
    input: io::Cursor<String>,
    room: usize,
    events: Events,
}

impl AsyncRead for Client {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.events.push(Event::Read);
        Pin::new(&mut self.input).poll_read(cx, buffer)
    }
}

impl AsyncWrite for Client {
    fn poll_write(self: Pin<&mut Self>, _: &mut Context<'_>, _: &[u8]) -> Poll<io::Result<usize>> {
        unreachable!("hyper writes vectors where it can")
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        _: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let text = |slice: &IoSlice<'_>| String::from_utf8(slice.to_vec()).unwrap();
        let slices: Vec<_> = slices.iter().map(text).collect();
        let taken = slices.concat().len().min(self.room);
        self.events.push(Event::Write(slices));
        Poll::Ready(Ok(taken))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.events.push(Event::Flush);
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}

/// Reads the upload, waits some turns, and answers with no fields. `/STATUS` has a whole body and
/// `/STATUS/stream` one of unknown length.
async fn answer(request: Request<Incoming>, events: Events) -> Result<Response<Body>, Infallible> {
    let (head, upload) = request.into_parts();
    upload.collect().await.unwrap();
    for _ in 0..3 {
        yield_now().await;
    }
    events.push(Event::Responded);
    let frames = stream::iter(["body"]).map(move |text| {
        events.push(Event::BodyPolled);
        Ok::<_, BoxError>(Frame::data(Bytes::from(text)))
    });
    let body = match head.uri.path().ends_with("/stream") {
        true => Body::stream(StreamBody::new(frames)),
        false => Body::whole("body"),
    };
    let status = head.uri.path().get(1..4).unwrap_or("200");
    Ok(Response::builder().status(status).body(body).unwrap())
}

async fn serve(input: impl Into<String>, room: usize) -> Events {
    let events = Events::default();
    let client = Client {
        input: io::Cursor::new(input.into()),
        room,
        events: events.clone(),
    };
    let (for_service, for_turns) = (events.clone(), events.clone());
    let service = service_fn(move |request| answer(request, for_service.clone()));
    let connection = builder().serve_connection(TokioIo::new(client), service);
    let mut connection = Box::pin(connection.with_upgrades());
    let serving = std::future::poll_fn(move |cx| {
        for_turns.push(Event::Turn);
        connection.as_mut().poll(cx)
    });
    let _ = tokio::spawn(serving).await.unwrap();
    events
}

#[tokio::test]
async fn hyper_1_the_first_write_after_staging_starts_with_the_status_line() {
    let input =
        "GET /200 HTTP/1.1\r\n\r\nGET /404/stream HTTP/1.1\r\n\r\nGET /503 HTTP/1.0\r\n\r\n";
    let events = serve(input, usize::MAX).await.all();
    let after_staging = events.split(|event| *event == Event::Responded).skip(1);
    let first_lines: Vec<_> = after_staging
        .map(|events| {
            let first = events.iter().find(|event| **event != Event::BodyPolled);
            let Some(Event::Write(slices)) = first else {
                panic!("{first:?} came before the head");
            };
            slices[0].split_once("\r\n").unwrap().0
        })
        .collect();
    let expected = [
        "HTTP/1.1 200 OK",
        "HTTP/1.1 404 Not Found",
        "HTTP/1.0 503 Service Unavailable",
    ];
    assert_eq!(first_lines, expected);
}

#[tokio::test]
async fn hyper_2_its_100_response_has_exactly_the_expected_bytes() {
    let input = "PUT /200 HTTP/1.1\r\nExpect: 100-continue\r\nContent-Length: 1\r\n\r\nx";
    let writes = serve(input, usize::MAX).await.writes();
    assert_eq!(writes[0], [str::from_utf8(CONTINUE).unwrap()]);
    assert!(writes[1][0].starts_with("HTTP/1.1 200 "));
}

#[tokio::test]
async fn hyper_3_its_own_refusals_come_whole_in_one_slice() {
    for (input, status) in [
        ("not http\r\n\r\n".to_owned(), "400"),
        ("GET / HTTP/1.1\r\nContent-Length: x\r\n\r\n".into(), "400"),
        (
            format!("GET / HTTP/1.1\r\nX: {}", "x".repeat(MAX_HEAD)),
            "431",
        ),
    ] {
        let writes = serve(input, usize::MAX).await.writes();
        assert_eq!((writes.len(), writes[0].len()), (1, 1), "{writes:?}");
        assert_eq!(&writes[0][0][9..12], status);
        assert!(refusal(writes[0][0].as_bytes()).is_some());
    }
}

#[tokio::test]
async fn hyper_4_it_flushes_on_every_turn_with_an_empty_buffer_and_only_then() {
    const ROOM: usize = 7;
    let events = serve("GET /200/stream HTTP/1.1\r\n\r\n".repeat(2), ROOM).await;
    let events = events.all();
    let turns: Vec<_> = events.split(|it| *it == Event::Turn).skip(1).collect();
    assert!(turns.len() > 6, "some turns only wait for the service");
    assert!(turns.iter().all(|turn| turn.contains(&Event::Flush)));
    let mut buffered = 0;
    for event in events {
        match event {
            Event::Write(slices) => buffered = slices.concat().len().saturating_sub(ROOM),
            Event::Flush => assert_eq!(buffered, 0),
            _ => {}
        }
    }
}

#[tokio::test]
async fn hyper_5_service_body_and_io_are_polled_in_one_task() {
    let input = "PUT /200/stream HTTP/1.1\r\nContent-Length: 1\r\n\r\nx";
    let events = serve(input, usize::MAX).await;
    for kind in [
        Event::Read,
        Event::Responded,
        Event::BodyPolled,
        Event::Flush,
    ] {
        assert!(events.all().contains(&kind), "{kind:?}");
    }
    let events = events.0.lock();
    assert!(events.iter().all(|(task, _)| *task == events[0].0));
}

#[tokio::test]
async fn hyper_6_it_frames_a_response_without_seeing_its_fields() {
    let chunked = "Transfer-Encoding: chunked\r\n\r\n4\r\nbody\r\n0\r\n\r\n";
    for (request, after_status_line) in [
        ("GET /200 HTTP/1.1", "Content-Length: 4\r\n\r\nbody"),
        ("GET /200/stream HTTP/1.1", chunked),
        ("GET /200/stream HTTP/1.0", "\r\nbody"),
        ("HEAD /200/stream HTTP/1.1", "\r\n"),
        ("GET /204/stream HTTP/1.1", "\r\n"),
        ("GET /304/stream HTTP/1.1", "\r\n"),
        ("GET /101/stream HTTP/1.1\r\nUpgrade: x", "\r\n"),
    ] {
        let events = serve(format!("{request}\r\n\r\n"), usize::MAX).await;
        let response = events.writes().concat().concat();
        let (_, rest) = response.split_once("\r\n").unwrap();
        assert_eq!(rest, after_status_line, "{request}");
    }
}

impl Transport for DuplexStream {}

#[derive(Clone, Copy, Debug, PartialEq)]
enum When {
    BetweenRequests,
    BeforeStaging,
    AfterStaging,
}

/// What the client receives if hyper writes `bytes`, or the error that ends the connection.
async fn spliced(when: When, bytes: &str) -> Result<String, String> {
    let (mut client, socket) = tokio::io::duplex(4096);
    let heads = Heads::new(Arc::default());
    let mut splicer = HeadSplicer::new(socket, heads.clone());
    let exchange = match when {
        When::BetweenRequests => None,
        _ => Some(heads.begin().await),
    };
    if let (Some(exchange), When::AfterStaging) = (&exchange, when) {
        let lines = |out: &mut Vec<u8>| out.extend(b"ETag: 1\r\n");
        exchange.stage((StatusCode::OK, b"Fine"), Ending::Framed, false, lines);
    }
    let written = match splicer.write_all(bytes.as_bytes()).await {
        Ok(()) => splicer.flush().await,
        failed => failed,
    };
    drop(splicer);
    let mut received = String::new();
    client.read_to_string(&mut received).await.unwrap();
    assert_eq!(written.is_err(), received.is_empty(), "{received}");
    written.map(|()| received).map_err(|it| it.to_string())
}

#[tokio::test]
async fn a_staged_head_goes_after_hypers_status_code() {
    for before in ["", "HTTP/1.1 100 Continue\r\n\r\n"] {
        let written = format!("{before}HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n");
        let expected = format!("{before}HTTP/1.1 200 Fine\r\nETag: 1\r\nContent-Length: 0\r\n\r\n");
        assert_eq!(spliced(When::AfterStaging, &written).await, Ok(expected));
    }
}

#[tokio::test]
async fn unexpected_bytes_end_the_connection_with_a_reason_and_nothing_is_sent() {
    for (when, bytes, reason) in [
        (When::AfterStaging, "rest of a body\r\n", "status line"),
        (When::AfterStaging, "HTTP/1.1 200 O", "status line"),
        (When::AfterStaging, "HTTP/1.1 500 Oh\r\n\r\n", "status line"),
        (When::AfterStaging, "HTTP/1.1 100 Go\r\n\r\n", "status line"),
        (
            When::BeforeStaging,
            "HTTP/1.1 100 Go\r\n\r\n",
            "100 response",
        ),
        (
            When::BeforeStaging,
            "HTTP/1.1 200 OK\r\n\r\n",
            "100 response",
        ),
        (When::BetweenRequests, "HTTP/1.1 400 Bad\r\n", "refusal"),
        (When::BetweenRequests, "HTTP/1.1 400 \r\n\r\nx", "refusal"),
        (When::BetweenRequests, "HTTP/1.1 200 OK\r\n\r\n", "refusal"),
    ] {
        let error = spliced(when, bytes).await.unwrap_err();
        assert!(error.contains(reason), "{when:?} {bytes:?}: {error}");
    }
}
