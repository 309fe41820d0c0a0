//! A request's body, which is either sent to the backend or discarded.

use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use http::header;
use http::request::Parts;
use http_body::{Body as _, Frame, SizeHint};
use http_body_util::{BodyExt, Limited};
use hyper::body::Incoming;

use super::Proxy;
use super::problem::Problem;
use crate::message::Body;

/// A body up to this size that comes within this time is buffered, so that it can be sent twice.
const MAX_BUFFERED_UPLOAD: u64 = 64 << 10;
const BUFFER_WITHIN: Duration = Duration::from_millis(100);

/// The body to send to the backend. It streams, except that the small body of an idempotent request
/// is buffered, so that the request can be retried if a pooled connection turns out to be dead.
pub(super) async fn onward(head: &Parts, rest: Incoming) -> Result<Body, Problem> {
    let is_small = rest
        .size_hint()
        .exact()
        .is_some_and(|length| (1..=MAX_BUFFERED_UPLOAD).contains(&length));
    if !(is_small && head.method.is_idempotent()) || head.headers.contains_key(header::EXPECT) {
        return Ok(Body::stream(rest));
    }
    buffer(rest, MAX_BUFFERED_UPLOAD as usize, BUFFER_WITHIN).await
}

/// The body as [`Body::Whole`] if it has at most `most` bytes and comes `within` that time, and
/// otherwise as a stream.
pub(super) async fn buffer(
    mut rest: Incoming,
    most: usize,
    within: Duration,
) -> Result<Body, Problem> {
    if rest.size_hint().lower() > most as u64 {
        return Ok(Body::stream(rest));
    }
    let mut start = BytesMut::new();
    let buffering = async {
        while let Some(frame) = rest.frame().await {
            start.extend_from_slice(&frame?.into_data().unwrap_or_default());
            if start.len() > most {
                return Ok(false);
            }
        }
        hyper::Result::Ok(true)
    };
    match tokio::time::timeout(within, buffering).await {
        Ok(Ok(true)) => Ok(Body::whole(start)),
        Ok(Err(_)) => Err(Problem::bad_request(
            "The request's body ended before its Content-Length.",
        )),
        Ok(Ok(false)) | Err(_) => Ok(Body::stream(PartlyRead {
            start: start.freeze(),
            rest,
        })),
    }
}

/// A body whose start has been read.
struct PartlyRead {
    start: Bytes,
    rest: Incoming,
}

impl http_body::Body for PartlyRead {
    type Data = Bytes;
    type Error = hyper::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<hyper::Result<Frame<Bytes>>>> {
        match std::mem::take(&mut self.start) {
            start if start.is_empty() => Pin::new(&mut self.rest).poll_frame(cx),
            start => Poll::Ready(Some(Ok(Frame::data(start)))),
        }
    }

    fn size_hint(&self) -> SizeHint {
        let with_start = |rest| SizeHint::with_exact(self.start.len() as u64 + rest);
        (self.rest.size_hint().exact()).map_or_else(SizeHint::default, with_start)
    }
}

impl Proxy {
    /// Reads and drops a request's body, so that its connection can be used again. A long or slow
    /// body is left unread, and hyper then closes the connection after the response.
    pub(super) async fn discard(&self, body: Incoming) {
        let mut body = Limited::new(body, 16 << 20);
        let reading = async { while let Some(Ok(_)) = body.frame().await {} };
        let _ = tokio::time::timeout(self.options.header_timeout, reading).await;
    }
}
