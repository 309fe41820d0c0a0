//! A request's body, which is either sent to the backend or discarded.

use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use http::request::Parts;
use http::{Version, header};
use http_body::{Body as _, Frame, SizeHint};
use http_body_util::{BodyExt, Limited};
use hyper::body::Incoming;

use super::problem::Problem;
use crate::message::Body;
use crate::task::Detached;

/// A body up to this size that comes within this time is buffered, so that it can be sent twice.
const MAX_BUFFERED_UPLOAD: u64 = 64 << 10;
const BUFFER_WITHIN: Duration = Duration::from_millis(100);
/// How long an HTTP/2 upload that is no longer wanted may go on before its stream is reset. curl 7.88
/// loses a response, such as a 401 or 413, if the reset comes right behind it.
const RESET_AFTER: Duration = Duration::from_secs(1);

/// The body to send to the backend. It streams, except that the small body of an idempotent request
/// is buffered, so that the request can be retried if a pooled connection turns out to be dead.
pub(super) async fn onward(head: &Parts, rest: Incoming) -> Result<Body, Problem> {
    let is_small = rest
        .size_hint()
        .exact()
        .is_some_and(|length| (1..=MAX_BUFFERED_UPLOAD).contains(&length));
    if !(is_small && head.method.is_idempotent()) || head.headers.contains_key(header::EXPECT) {
        return Ok(streamed(head, Bytes::new(), rest));
    }
    buffer(head, rest, MAX_BUFFERED_UPLOAD as usize, BUFFER_WITHIN).await
}

/// The body as [`Body::Whole`] if it has at most `most` bytes and comes `within` that time, and
/// otherwise as a stream.
pub(super) async fn buffer(
    head: &Parts,
    mut rest: Incoming,
    most: usize,
    within: Duration,
) -> Result<Body, Problem> {
    if rest.size_hint().lower() > most as u64 {
        return Ok(streamed(head, Bytes::new(), rest));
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
        Ok(Ok(false)) | Err(_) => Ok(streamed(head, start.freeze(), rest)),
    }
}

fn streamed(head: &Parts, start: Bytes, rest: Incoming) -> Body {
    Body::stream(Streamed {
        start,
        rest: Some(rest),
        is_http2: head.version == Version::HTTP_2,
    })
}

/// A body that goes on as it comes.
struct Streamed {
    /// What has been read already.
    start: Bytes,
    /// `None` only once this is dropped.
    rest: Option<Incoming>,
    is_http2: bool,
}

impl http_body::Body for Streamed {
    type Data = Bytes;
    type Error = hyper::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<hyper::Result<Frame<Bytes>>>> {
        match (std::mem::take(&mut self.start), &mut self.rest) {
            (start, Some(rest)) if start.is_empty() => Pin::new(rest).poll_frame(cx),
            (start, _) => Poll::Ready(Some(Ok(Frame::data(start)))),
        }
    }

    fn is_end_stream(&self) -> bool {
        self.start.is_empty() && self.rest.as_ref().is_none_or(Incoming::is_end_stream)
    }

    fn size_hint(&self) -> SizeHint {
        let with_start = |rest| SizeHint::with_exact(self.start.len() as u64 + rest);
        let rest = self.rest.as_ref().and_then(|it| it.size_hint().exact());
        rest.map_or_else(SizeHint::default, with_start)
    }
}

impl Drop for Streamed {
    fn drop(&mut self) {
        if let Some(rest) = (self.rest.take()).filter(|it| self.is_http2 && !it.is_end_stream()) {
            // Dropping it makes it a task.
            drop(Detached::new(|| discard(rest, RESET_AFTER)));
        }
    }
}

/// Reads and drops a request's body, so that its connection can be used again. A long or slow
/// body is left unread, and hyper then ends the connection or the stream after the response.
pub(super) async fn discard(body: Incoming, within: Duration) {
    let mut body = Limited::new(body, 16 << 20);
    let reading = async { while let Some(Ok(_)) = body.frame().await {} };
    let _ = tokio::time::timeout(within, reading).await;
}
