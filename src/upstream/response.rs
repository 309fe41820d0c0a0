//! From hyper's response to an [`Answer`]: checked framing, and a body that times out when it stalls
//! and gives its connection back when it ends.

use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use http::header::{self, HeaderMap, HeaderName, HeaderValue};
use http::{Response, StatusCode};
use http_body::{Body as _, Frame, SizeHint};
use hyper::body::Incoming;
use tokio::time::{Instant, Sleep, sleep};

use super::backend::Lease;
use super::error::{Error, Kind, root_cause};
use super::request::Prepared;
use super::{Answer, Connection};
use crate::message::{Body, BoxError, Fields, list};

/// The silence allowed in an event stream or a gRPC call, where silence is normal.
pub(super) const STREAM_TIMEOUT: Duration = Duration::from_secs(3600);

pub(super) struct Received {
    pub response: Response<Incoming>,
    pub fields: Fields,
    pub connection: Connection,
    pub timeout: Duration,
}

pub(super) enum Failure {
    /// The connection was closing, and none of the request was written to it.
    Unsent(Box<Prepared>),
    /// The connection ended without a byte of an answer.
    Dead(Kind),
    Other(Kind),
}

impl Failure {
    /// Sorts an error that came before the head. `silent`: the backend had sent nothing.
    pub fn of(error: &hyper::Error, silent: bool) -> Self {
        match Kind::before_answer(error) {
            kind @ Kind::Closed(_) if silent => Self::Dead(kind),
            kind => Self::Other(kind),
        }
    }
}

impl From<Kind> for Failure {
    fn from(kind: Kind) -> Self {
        Self::Other(kind)
    }
}

pub(super) fn is_grpc(headers: &HeaderMap) -> bool {
    has_type(headers, b"application/grpc")
}

fn has_type(headers: &HeaderMap, prefix: &[u8]) -> bool {
    headers
        .get(header::CONTENT_TYPE)
        .and_then(|value| value.as_bytes().get(..prefix.len()))
        .is_some_and(|start| start.eq_ignore_ascii_case(prefix))
}

/// Leaves at most one Content-Length, which no transfer coding contradicts (RFC 9112 §6.3).
pub(super) fn settle_framing(headers: &mut HeaderMap) -> Result<(), Kind> {
    if headers.contains_key(header::TRANSFER_ENCODING) {
        let compressions = ["gzip", "x-gzip", "deflate", "compress"].map(str::as_bytes);
        let compresses =
            |coding: &[u8]| compressions.iter().any(|c| coding.eq_ignore_ascii_case(c));
        if members(headers, header::TRANSFER_ENCODING).any(compresses) {
            return Err(Kind::TransferCoding);
        }
        headers.remove(header::CONTENT_LENGTH);
    }
    // hyper has refused lengths that differ.
    let repeated = members(headers, header::CONTENT_LENGTH).nth(1);
    if let Some(Ok(length)) = repeated.map(HeaderValue::from_bytes) {
        headers.insert(header::CONTENT_LENGTH, length);
    }
    Ok(())
}

fn members(headers: &HeaderMap, name: HeaderName) -> impl Iterator<Item = &[u8]> {
    let lines = headers.get_all(name).into_iter();
    lines.flat_map(|line| list(line.as_bytes()))
}

impl Received {
    pub fn into_answer(self, lease: Lease) -> Result<Answer, Kind> {
        let Self {
            mut response,
            fields,
            connection,
            mut timeout,
        } = self;
        let local_only = match &connection {
            Connection::Http1(connection) => connection.local_only,
            Connection::Http2(connection) => connection.local_only,
        };
        let status = response.status();
        let upgrade = if status == StatusCode::SWITCHING_PROTOCOLS {
            let protocol = response.headers_mut().remove(header::UPGRADE);
            let protocol = protocol.ok_or_else(|| Kind::Protocol("101 without Upgrade".into()))?;
            Some((hyper::upgrade::on(&mut response), protocol))
        } else {
            None
        };
        let (head, body) = response.into_parts();
        let mut download = Download {
            body,
            first: None,
            source: Some((connection, lease)),
            timeout,
            timer: None,
            waiting: false,
        };
        let body = match download.whole() {
            Some(bytes) => Body::Whole(bytes),
            None => {
                if is_grpc(&head.headers) || has_type(&head.headers, b"text/event-stream") {
                    timeout = timeout.max(STREAM_TIMEOUT);
                }
                download.timeout = timeout;
                Body::stream(download)
            }
        };
        Ok(Answer {
            status,

            fields,
            body,
            upgrade,
            local_only,
        })
    }
}

type Polled = Option<Result<Frame<Bytes>, hyper::Error>>;

struct Download {
    body: Incoming,
    /// What [`Self::whole`] read, if that was not all.
    first: Option<Polled>,
    /// `None` once the body has ended or failed.
    source: Option<(Connection, Lease)>,
    timeout: Duration,
    timer: Option<Pin<Box<Sleep>>>,
    /// The timer is running. It only runs while the backend, not the reader, is what is awaited.
    waiting: bool,
}

impl Download {
    /// The body, if all of it came with the head, as most small ones do.
    fn whole(&mut self) -> Option<Bytes> {
        if self.body.is_end_stream() {
            self.finish();
            return Some(Bytes::new());
        }
        let Some((Connection::Http1(connection), _)) = &mut self.source else {
            return None;
        };
        let Poll::Ready(polled) = connection.poll_body(&mut self.body, None) else {
            return None;
        };
        match polled {
            Some(Ok(frame)) if frame.is_data() && self.body.is_end_stream() => {
                self.finish();
                frame.into_data().ok()
            }
            part => {
                self.first = Some(part);
                None
            }
        }
    }

    fn finish(&mut self) {
        if let Some((Connection::Http1(connection), lease)) = self.source.take() {
            lease.give_back(connection);
        }
    }

    fn fail(&mut self, kind: Kind) -> BoxError {
        let source = self.source.take();
        let authority = source.as_ref().map_or("", |(_, lease)| lease.authority());
        Error::new(authority, kind).into()
    }

    fn poll_stalled(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        let timeout = self.timeout;
        let timer = self.timer.get_or_insert_with(|| Box::pin(sleep(timeout)));
        if !std::mem::replace(&mut self.waiting, true) {
            timer.as_mut().reset(Instant::now() + timeout);
        }
        timer.as_mut().poll(cx)
    }
}

impl http_body::Body for Download {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        let this = self.get_mut();
        let polled = match (this.first.take(), &mut this.source) {
            (Some(first), _) => Poll::Ready(first),
            (_, Some((Connection::Http1(connection), _))) => {
                connection.poll_body(&mut this.body, Some(cx.waker()))
            }
            (_, Some((Connection::Http2(_), _))) => Pin::new(&mut this.body).poll_frame(cx),
            (_, None) => return Poll::Ready(None),
        };
        Poll::Ready(match polled {
            Poll::Pending => {
                ready!(this.poll_stalled(cx));
                Some(Err(this.fail(Kind::BodyTimeout(this.timeout))))
            }
            Poll::Ready(Some(Ok(frame))) => {
                this.waiting = false;
                // A reader that knows the length does not poll again, nor does one after trailers.
                if frame.is_trailers() || this.body.is_end_stream() {
                    this.finish();
                }
                Some(Ok(frame))
            }
            Poll::Ready(Some(Err(cause))) => {
                Some(Err(this.fail(Kind::BodyCut(root_cause(&cause)))))
            }
            Poll::Ready(None) => {
                this.finish();
                None
            }
        })
    }

    fn is_end_stream(&self) -> bool {
        self.first.is_none() && self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        let held = match &self.first {
            Some(Some(Ok(frame))) => frame.data_ref().map_or(0, Bytes::len),
            _ => 0,
        };
        match self.body.size_hint().exact() {
            Some(rest) => SizeHint::with_exact(rest + held as u64),
            None => SizeHint::default(),
        }
    }
}
