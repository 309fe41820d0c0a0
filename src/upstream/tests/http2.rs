//! HTTP/2 against a backend that is scripted frame by frame.

use tokio::time::timeout;

use super::tls::{Identity, URL};
use super::*;

const DATA: u8 = 0;
const HEADERS: u8 = 1;
const RST_STREAM: u8 = 3;
const SETTINGS: u8 = 4;
const PING: u8 = 6;
const GOAWAY: u8 = 7;
/// END_STREAM, or ACK.
const LAST: u8 = 1;
const END_HEADERS: u8 = 4;
const INTERNAL_ERROR: u8 = 2;
const REFUSED_STREAM: u8 = 7;
const HTTP_1_1_REQUIRED: u8 = 13;

struct Site {
    identity: Identity,
    rig: Rig,
}

impl Site {
    fn new() -> Self {
        let identity = Identity::new(&["a.test"]);
        let rig = identity.rig();
        Self { identity, rig }
    }

    async fn accept(&mut self, max_streams: u8) -> Frames {
        let mut frames = Frames(self.identity.accept(&mut self.rig).await.0);
        frames
            .send(SETTINGS, 0, 0, &[0, 3, 0, 0, 0, max_streams])
            .await;
        frames.0.read_exact(&mut [0; 24]).await.unwrap();
        frames.expect(SETTINGS).await;
        frames.send(SETTINGS, LAST, 0, &[]).await;
        frames
    }

    /// The backend's end of a connection that has served one request.
    async fn pooled(&mut self, max_streams: u8) -> Frames {
        let pending = self.rig.send(get(URL));
        let mut frames = self.accept(max_streams).await;
        frames.answer_next().await;
        assert_eq!(body(pending).await.unwrap(), "ok");
        frames
    }
}

struct Frames(Stream);

impl Frames {
    async fn send(&mut self, kind: u8, flags: u8, stream: u8, payload: &[u8]) {
        let head = [0, 0, payload.len() as u8, kind, flags, 0, 0, 0, stream];
        self.0.write_all(&[&head, payload].concat()).await.unwrap();
    }

    /// The stream and payload of the next frame of `kind`, unless the connection closes first.
    async fn next(&mut self, kind: u8) -> Option<(u8, Vec<u8>)> {
        loop {
            let mut head = [0; 9];
            self.0.read_exact(&mut head).await.ok()?;
            let mut payload = vec![0; u16::from_be_bytes([head[1], head[2]]).into()];
            self.0.read_exact(&mut payload).await.ok()?;
            if head[3] == kind {
                return Some((head[8], payload));
            }
        }
    }

    async fn expect(&mut self, kind: u8) -> (u8, Vec<u8>) {
        self.next(kind).await.unwrap()
    }

    async fn answer(&mut self, stream: u8) {
        self.send(HEADERS, END_HEADERS, stream, &[0x88]).await;
        self.send(DATA, LAST, stream, b"ok").await;
    }

    async fn answer_next(&mut self) {
        let (stream, _) = self.expect(HEADERS).await;
        self.answer(stream).await;
    }
}

fn streamed_post() -> Outgoing {
    let frame = Ok::<_, BoxError>(http_body::Frame::data(bytes::Bytes::from("x")));
    let body = StreamBody::new(futures_util::stream::iter([frame]));
    request("POST", URL, &[], Body::stream(body))
}

#[tokio::test(start_paused = true)]
async fn a_post_that_was_not_processed_is_sent_again_with_its_body_however_often() {
    let mut site = Site::new();
    let pending = site.rig.send(streamed_post());
    for refusal in 0..6 {
        let mut frames = site.accept(100).await;
        let (stream, _) = frames.expect(DATA).await;
        match refusal % 2 {
            0 => frames.send(GOAWAY, 0, 0, &[0; 8]).await,
            _ => {
                frames
                    .send(RST_STREAM, 0, stream, &[0, 0, 0, REFUSED_STREAM])
                    .await
            }
        }
    }
    let mut frames = site.accept(100).await;
    let (stream, sent) = frames.expect(DATA).await;
    assert_eq!(sent, b"x");
    frames.answer(stream).await;
    assert_eq!(body(pending).await.unwrap(), "ok");
}

#[tokio::test(start_paused = true)]
async fn a_post_that_may_have_been_processed_is_not_sent_again() {
    for is_reset in [true, false] {
        let mut site = Site::new();
        let mut frames = site.pooled(100).await;
        let pending = site.rig.send(post(URL));
        let (stream, _) = frames.expect(DATA).await;
        match is_reset {
            true => {
                frames
                    .send(RST_STREAM, 0, stream, &[0, 0, 0, INTERNAL_ERROR])
                    .await
            }
            false => {
                frames
                    .send(GOAWAY, 0, 0, &[0, 0, 0, stream, 0, 0, 0, 0])
                    .await
            }
        }
        frames.0.shutdown().await.unwrap();
        assert!(failure(pending).await.may_have_arrived());
        assert!(site.rig.accepted.is_empty());
    }
}

#[tokio::test(start_paused = true)]
async fn a_full_connection_gets_another_beside_it() {
    let mut site = Site::new();
    let mut full = site.pooled(1).await;
    let held = site.rig.send(get(URL));
    let (stream, _) = full.expect(HEADERS).await;
    let started = Instant::now();
    site.pooled(1).await;
    assert_eq!(started.elapsed().as_secs(), 0);
    full.answer(stream).await;
    assert_eq!(body(held).await.unwrap(), "ok");
}

#[tokio::test(start_paused = true)]
async fn http_1_1_required_is_obeyed_and_remembered() {
    let mut site = Site::new();
    let mut frames = site.pooled(100).await;
    let refused = site.rig.send(post(URL));
    let (stream, _) = frames.expect(HEADERS).await;
    frames
        .send(RST_STREAM, 0, stream, &[0, 0, 0, HTTP_1_1_REQUIRED])
        .await;
    let mut peer = site.identity.accept(&mut site.rig).await;
    assert!(peer.head().await.starts_with("POST / HTTP/1.1\r\n"));
    peer.say(OK).await;
    assert_eq!(body(refused).await.unwrap(), "ok");
    let _next = site.rig.send(get(URL));
    assert!(peer.head().await.starts_with("xGET / HTTP/1.1\r\n"));
}

#[tokio::test(start_paused = true)]
async fn a_connection_that_answers_no_ping_is_replaced_within_20_seconds() {
    let mut site = Site::new();
    let _dead = site.pooled(100).await;
    let (pending, started) = (site.rig.send(get(URL)), Instant::now());
    let mut frames = site.accept(100).await;
    frames.answer_next().await;
    assert_eq!(body(pending).await.unwrap(), "ok");
    assert!(started.elapsed() < Duration::from_secs(20));
}

#[tokio::test(start_paused = true)]
async fn a_long_poll_lasts_while_pings_are_answered_and_an_idle_connection_carries_none() {
    let mut site = Site::new();
    let mut frames = site.pooled(100).await;
    let pending = site.rig.send(get(URL));
    let (stream, _) = frames.expect(HEADERS).await;
    for _ in 0..10 {
        let (_, payload) = frames.expect(PING).await;
        frames.send(PING, LAST, 0, &payload).await;
    }
    frames.answer(stream).await;
    assert_eq!(body(pending).await.unwrap(), "ok");
    let until_closed = timeout(Duration::from_secs(40), frames.next(PING));
    assert_eq!(until_closed.await, Ok(None));
}
