//! From a response to an [`Answer`], whose body times out when it stalls and gives its connection
//! back when it ends.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderValue, Response, StatusCode};
use http_body::{Frame, SizeHint};
use tokio::time::{Instant, Sleep, sleep};

use super::backend::Lease;
use super::error::{Error, Kind};
use super::login::announce_support;
use super::network::Stream;
use super::request::{STREAM_TIMEOUT, has_type, is_grpc};
use super::socket::PROBE_AFTER;
use super::{http1, http2};
use crate::message::{Body, BoxError, Fields};

pub struct Answer {
    pub status: StatusCode,
    /// The end-to-end fields, spelt as the backend spelt them.
    pub fields: Fields,
    /// Ends in an [`Error`] if it is cut short or stalls.
    pub body: Body,
    /// After a 101: the connection, and the protocol that it now speaks.
    pub upgrade: Option<(Stream, HeaderValue)>,
    /// It came from an address that [`crate::access::Reach::Remote`] may not dial.
    pub local_only: bool,
    pub end: BodyEnd,
}

impl Answer {
    /// An answer that did not come over a backend connection, such as one from another cache.
    pub fn new(status: StatusCode, fields: Fields, body: Body, local_only: bool) -> Self {
        Self {
            status,
            fields,
            body,
            upgrade: None,
            local_only,
            end: BodyEnd::default(),
        }
    }
}

/// Tells how a body ended, once it has ended without an error.
#[derive(Clone, Default)]
pub struct BodyEnd(Option<Arc<AtomicBool>>);

impl BodyEnd {
    /// The body had no stated length, and its TLS connection closed without close_notify. Many
    /// servers end so, and clients accept it. But so does a transfer that was cut (RFC 9112 §9.8),
    /// so the body must not be stored.
    pub fn is_unconfirmed(&self) -> bool {
        self.0.as_ref().is_some_and(|flag| flag.load(SeqCst))
    }
}

pub(super) fn from_http1(
    head: http1::Head,
    mut connection: Box<http1::Connection>,
    lease: Lease,
    timeout: Duration,
) -> Result<Answer, Kind> {
    let mut answer = Answer::new(
        head.status,
        head.fields,
        Body::empty(),
        connection.local_only,
    );
    // A parent proxy that does not keep logins apart would share them beyond this hop.
    if head.status == StatusCode::UNAUTHORIZED
        && (!connection.is_from_parent() || answer.fields.has("proxy-support"))
    {
        answer.fields = announce_support(answer.fields);
    }
    if head.status == StatusCode::SWITCHING_PROTOCOLS {
        let missing = || Kind::Protocol("101 without Upgrade".into());
        answer.upgrade = Some((connection.into_stream(), head.upgrade.ok_or_else(missing)?));
    } else if let Some(whole) = connection.take_whole() {
        answer.body = Body::Whole(whole);
        lease.release(connection);
    } else {
        answer.end = BodyEnd(connection.ends_by_closing().then(Arc::default));
        let source = Source::Http1(connection);
        let body = AnswerBody::new(source, lease, timeout, answer.end.clone());
        answer.body = body.into_body(&answer.fields);
    }
    Ok(answer)
}

pub(super) fn from_http2(
    response: Response<http2::ResponseBody>,
    lease: Lease,
    timeout: Duration,
) -> Answer {
    let (head, body) = response.into_parts();
    let (mut fields, local_only) = (Fields::received(&head.headers), body.local_only());
    if head.status == StatusCode::UNAUTHORIZED {
        fields = announce_support(fields);
    }
    let body = AnswerBody::new(
        Source::Http2(Box::new(body)),
        lease,
        timeout,
        BodyEnd::default(),
    );
    let body = body.into_body(&fields);
    Answer::new(head.status, fields, body, local_only)
}

enum Source {
    Http1(Box<http1::Connection>),
    Http2(Box<http2::ResponseBody>),
}

impl Source {
    fn is_end_stream(&self) -> bool {
        match self {
            Self::Http1(body) => body.is_end_stream(),
            Self::Http2(body) => body.is_end_stream(),
        }
    }

    fn remaining(&self) -> Option<u64> {
        match self {
            Self::Http1(body) => body.remaining(),
            Self::Http2(body) => body.remaining(),
        }
    }
}

struct AnswerBody {
    /// `None` once the body has ended or failed.
    source: Option<(Source, Lease)>,
    end: BodyEnd,
    timeout: Duration,
    timer: Option<Pin<Box<Sleep>>>,
    /// Set only while the backend, not the reader, is what is awaited.
    waiting_since: Option<Instant>,
}

impl AnswerBody {
    fn new(source: Source, lease: Lease, timeout: Duration, end: BodyEnd) -> Self {
        Self {
            source: Some((source, lease)),
            end,
            timeout,
            timer: None,
            waiting_since: None,
        }
    }

    fn into_body(mut self, fields: &Fields) -> Body {
        if http_body::Body::is_end_stream(&self) {
            self.finish();
        }
        let content_type = fields.first("content-type").unwrap_or_default();
        if is_grpc(content_type) || has_type(content_type, "text/event-stream") {
            self.timeout = self.timeout.max(STREAM_TIMEOUT);
        }
        Body::stream(self)
    }

    fn finish(&mut self) {
        match self.source.take() {
            Some((Source::Http1(connection), lease)) => lease.release(connection),
            Some((Source::Http2(body), _)) => body.finish(),
            None => {}
        }
    }

    /// What the reader gets when the connection fails within the body.
    fn fail(&mut self, kind: Kind) -> Option<BoxError> {
        let (_, lease) = self.source.take()?;
        let kind = match (kind, &self.end.0) {
            (Kind::UnexpectedEof(_), Some(is_unconfirmed)) => {
                tracing::debug!("the body ended without TLS's close_notify");
                is_unconfirmed.store(true, SeqCst);
                return None;
            }
            (Kind::Lost(cause), _) => {
                lease.backend().close_after_loss();
                Kind::BodyCut(cause)
            }
            (
                Kind::Closed(cause)
                | Kind::UnexpectedEof(cause)
                | Kind::Protocol(cause)
                | Kind::Request(cause),
                _,
            ) => Kind::BodyCut(cause),
            (Kind::Tls(failure), _) => Kind::BodyCut(failure.error.to_string()),
            (other, _) => other,
        };
        let error = Error::new(lease.backend().authority(), kind);
        tracing::debug!(%error, "the body failed");
        Some(error.into())
    }

    fn poll_stalled(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        let timer = self
            .timer
            .get_or_insert_with(|| Box::pin(sleep(PROBE_AFTER)));
        let since = *self.waiting_since.get_or_insert_with(|| {
            let now = Instant::now();
            timer.as_mut().reset(now + PROBE_AFTER.min(self.timeout));
            now
        });
        ready!(timer.as_mut().poll(cx));
        if let Some((Source::Http1(body), _)) = &mut self.source {
            body.probe();
        }
        if since.elapsed() >= self.timeout {
            return Poll::Ready(());
        }
        timer.as_mut().reset(since + self.timeout);
        timer.as_mut().poll(cx)
    }
}

impl http_body::Body for AnswerBody {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        let this = self.get_mut();
        let polled = match &mut this.source {
            Some((Source::Http1(body), _)) => body.poll_frame(cx),
            Some((Source::Http2(body), _)) => body.poll_frame(cx),
            None => return Poll::Ready(None),
        };
        Poll::Ready(match polled {
            Poll::Pending => {
                ready!(this.poll_stalled(cx));
                this.fail(Kind::BodyTimeout(this.timeout)).map(Err)
            }
            Poll::Ready(Some(Ok(frame))) => {
                this.waiting_since = None;
                // A reader that knows the length does not poll again, nor does one after trailers.
                if frame.is_trailers() || this.is_end_stream() {
                    this.finish();
                }
                Some(Ok(frame))
            }
            Poll::Ready(Some(Err(kind))) => this.fail(kind).map(Err),
            Poll::Ready(None) => {
                this.finish();
                None
            }
        })
    }

    fn is_end_stream(&self) -> bool {
        let source = self.source.as_ref();
        source.is_none_or(|(source, _)| source.is_end_stream())
    }

    fn size_hint(&self) -> SizeHint {
        let source = self.source.as_ref();
        let rest = source.map_or(Some(0), |(source, _)| source.remaining());
        rest.map_or_else(SizeHint::default, SizeHint::with_exact)
    }
}
