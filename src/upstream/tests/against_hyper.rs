//! Our HTTP/1.1 beside hyper's, on generated messages that arrive in pieces of any size.

use std::convert::Infallible;

use bytes::Bytes;
use http::{HeaderMap, Response};
use http_body::Frame;
use hyper::body::Incoming;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::RngSeed;

use super::*;

/// A status, a body and its trailers.
type Read = (StatusCode, Bytes, HeaderMap);

fn run<T>(test: impl Future<Output = T>) -> T {
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    let runtime = runtime.enable_time().start_paused(true).build().unwrap();
    runtime.block_on(test)
}

async fn whole<B: http_body::Body>(status: StatusCode, body: B) -> Option<Read> {
    let collected = body.collect().await.ok()?;
    let trailers = collected.trailers().cloned().unwrap_or_default();
    Some((status, collected.to_bytes(), trailers))
}

/// Answers with `response`, `piece` bytes at a time, and closes.
async fn answer(mut peer: Peer, response: &[u8], piece: usize) {
    peer.head().await;
    for bytes in response.chunks(piece) {
        let _ = peer.0.write_all(bytes).await;
        sleep(Duration::from_millis(1)).await;
    }
}

async fn read_by_us(method: &str, response: &[u8], piece: usize) -> Option<Read> {
    let mut rig = Rig::new(|_| {});
    let pending = rig.send(request(method, "http://a.test/", &[], Body::empty()));
    let reading = async {
        let answer = pending.await.unwrap().ok()?;
        whole(answer.status, answer.body).await
    };
    tokio::join!(reading, answer(rig.accept().await, response, piece)).0
}

async fn read_by_hyper(method: &str, response: &[u8]) -> Option<Read> {
    let (ours, theirs) = duplex(1 << 20);
    let (mut sender, connection) = hyper::client::conn::http1::Builder::new()
        .allow_obsolete_multiline_headers_in_responses(true)
        .allow_spaces_after_header_name_in_responses(true)
        .ignore_invalid_headers_in_responses(true)
        .handshake(TokioIo::new(ours))
        .await
        .unwrap();
    tokio::spawn(connection);
    let reading = async {
        let request = Request::builder().method(method).body(Body::empty());
        let response = sender.send_request(request.unwrap()).await.ok()?;
        whole(response.status(), response.into_body()).await
    };
    tokio::join!(reading, answer(Peer(Box::new(theirs)), response, 1 << 20)).0
}

/// A well-formed response, in each of the ways that its body can be framed.
fn response() -> impl Strategy<Value = Vec<u8>> {
    let parts = (
        select(&["", "\r\n", "HTTP/1.1 103 Early Hints\r\nLink: <a>\r\n\r\n"]),
        select(&["200 OK", "200 OK", "404", "204 ", "304 Same"]),
        proptest::collection::vec("[a0\r\n]{1,20}", 0..4),
        select(&["", " ", ";a=\"b\""]),
        select(&["", "T: 1\r\nU: 2\r\n"]),
        0..5,
    );
    parts.prop_map(|(before, status, chunks, extension, trailers, framing)| {
        let plain = chunks.concat();
        let (length, chunk) = (plain.len(), |it: &String| {
            format!("{:x}{extension}\r\n{it}\r\n", it.len())
        });
        let chunked = chunks.iter().map(chunk).collect::<String>() + "0\r\n" + trailers + "\r\n";
        let rest = match framing {
            0 => format!("\r\n{plain}"),
            1 => format!("Content-Length: {length}\r\n\r\n{plain}"),
            2 => format!("content-length: {length}, 0{length}\n\n{plain}"),
            3 => format!("Transfer-Encoding: chunked\r\n\r\n{chunked}"),
            _ => format!("Content-Length: 1\r\ntransfer-encoding: a, Chunked\r\n\r\n{chunked}"),
        };
        format!("{before}HTTP/1.1 {status}\r\nA: b\r\n{rest}").into_bytes()
    })
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

    #[test]
    fn a_response_is_read_as_hyper_reads_it_and_so_is_any_start_of_it(
        response in response(),
        method in select(&["GET", "GET", "HEAD"]),
        piece in 1..200_usize,
        cut in any::<Index>(),
    ) {
        let ours = run(read_by_us(method, &response, piece));
        assert!(ours.is_some());
        assert_eq!(ours, run(read_by_hyper(method, &response)));
        let start = &response[..cut.index(response.len())];
        assert_eq!(run(read_by_us(method, start, piece)), run(read_by_hyper(method, start)));
    }

    #[test]
    fn a_damaged_response_is_refused_or_has_the_body_that_hyper_finds(
        mut response in response(),
        piece in 1..200_usize,
        (place, removed) in (any::<Index>(), 0..2_usize),
        put in select(&["", "\r", "\n", "\r\n", " ", "\0", "\x0b", "0", "f", "+", ",", ":", ";"]),
    ) {
        let place = place.index(response.len());
        response.splice(place..place + removed, put.bytes());
        // hyper takes a list's empty last member for a coding, against RFC 9110 §5.6.1.2.
        prop_assume!(memchr::memmem::find(&response, b"hunked,").is_none());
        let ours = run(read_by_us("GET", &response, piece));
        assert_eq!(ours, run(read_by_us("GET", &response, usize::MAX)));
        if let Some((status, body, _)) = ours {
            let theirs = run(read_by_hyper("GET", &response)).map(|it| (it.0, it.1));
            assert_eq!(Some((status, body)), theirs, "{}", response.escape_ascii());
        }
    }

    #[test]
    fn hyper_reads_an_upload_as_it_was_given(
        sizes in proptest::collection::vec(select(&[0, 1, 100, 4095, 4096, 70_000]), 1..6),
        has_length: bool,
    ) {
        let pieces = || (sizes.iter().zip(0..)).map(|(&size, byte)| Bytes::from(vec![byte; size]));
        let (sent, mut trailers) = (pieces().flatten().collect::<Bytes>(), HeaderMap::new());
        let length = sent.len().to_string();
        let mut fields = vec![("trailer", "t, authorization")];
        match has_length {
            true => fields.push(("content-length", &length)),
            false => drop(trailers.insert("t", 1.into())),
        }
        let mut given = trailers.clone();
        given.insert("authorization", 2.into());
        given.insert("unannounced", 3.into());
        let frames: Vec<_> = pieces().map(Frame::data).chain([Frame::trailers(given)]).collect();
        let frames = futures_util::stream::iter(frames.into_iter().map(Ok::<_, Infallible>));
        let put = request("PUT", "http://a.test/", &fields, Body::stream(StreamBody::new(frames)));
        assert_eq!(run(uploaded(put)), Some((StatusCode::OK, sent, trailers)));
    }
}

/// What hyper's server makes of a request's body.
async fn uploaded(outgoing: Outgoing) -> Option<Read> {
    let (mut rig, (sender, mut received)) = (Rig::new(|_| {}), mpsc::unbounded_channel());
    let pending = rig.send(outgoing);
    let service = service_fn(move |request: Request<Incoming>| {
        let sender = sender.clone();
        async move {
            let _ = sender.send(whole(StatusCode::OK, request.into_body()).await);
            Ok::<_, Infallible>(Response::new(Body::empty()))
        }
    });
    let io = TokioIo::new(rig.accept().await.0);
    tokio::spawn(hyper::server::conn::http1::Builder::new().serve_connection(io, service));
    body(pending).await.ok()?;
    received.recv().await?
}
