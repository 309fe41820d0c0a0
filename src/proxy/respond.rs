//! The last step of every request: the reply is completed, counted and logged.

use std::net::IpAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Instant;

use bytes::Bytes;
use http::request::Parts;
use http::{Method, Response, StatusCode, header};
use http_body::{Frame, SizeHint};
use tracing::Span;

use super::Proxy;
use super::access_log::Record;
use super::peer::Peer;
use super::recent::{BodyStart, ResponseHead, Seen};
use super::request_log::RequestLog;
use crate::cache::{CacheStatus, Outcome, Query, Reply};
use crate::message::{Body, BoxError, Fields};

/// A reply, and the request that it answers.
pub(super) struct Answered {
    reply: Reply,
    subject: Subject,
}

enum Subject {
    Query(Arc<Query>),
    /// A request that never became a query: its method and its target.
    Other(Method, String),
    /// A CONNECT that was accepted. It is logged when its tunnel ends.
    Tunnel,
}

impl Subject {
    /// The method and the target, as they are logged. An accepted CONNECT has none yet.
    fn line(&self) -> Option<(&Method, &str)> {
        match self {
            Self::Query(query) => Some((&query.head.method, query.url.as_str())),
            Self::Other(method, target) => Some((method, target)),
            Self::Tunnel => None,
        }
    }

    fn query(&self) -> Option<&Query> {
        match self {
            Self::Query(query) => Some(query),
            _ => None,
        }
    }
}

impl Answered {
    pub fn of_query(reply: Reply, query: Arc<Query>) -> Self {
        Self {
            reply,
            subject: Subject::Query(query),
        }
    }

    pub fn of_head(reply: Reply, head: &Parts) -> Self {
        let target = head.uri.to_string();
        // A user name and password in the URL are secrets.
        let target = match head
            .uri
            .authority()
            .and_then(|it| it.as_str().rsplit_once('@'))
        {
            Some((secret, _)) => target.replacen(&format!("{secret}@"), "", 1),
            None => target,
        };
        Self {
            reply,
            subject: Subject::Other(head.method.clone(), target),
        }
    }

    pub fn tunnel() -> Self {
        Self {
            reply: own_page(Response::default()),
            subject: Subject::Tunnel,
        }
    }

    pub fn is_tunnel(&self) -> bool {
        matches!(self.subject, Subject::Tunnel)
    }
}

/// A reply with one of the proxy's own pages.
pub(super) fn own_page(page: Response<Bytes>) -> Reply {
    let (head, body) = page.into_parts();
    let fields = Fields::received(&head.headers)
        .without(&["content-length"])
        .freeze();
    let cache = CacheStatus {
        detail: Some("own-page"),
        ..CacheStatus::new(Outcome::Bypass)
    };
    Reply {
        status: head.status,
        fields,
        body: Body::Whole(body),
        age: None,
        cache,
    }
}

impl Proxy {
    /// The reply as the client is to have it. A whole body is logged now, and a stream when it ends.
    pub(super) fn finish(&self, peer: &Peer, answered: Answered, started: Instant) -> Reply {
        let Answered { mut reply, subject } = answered;
        let Some((method, target)) = subject.line() else {
            return reply;
        };
        if let Some(query) = subject.query() {
            self.translate_reply(peer, query, &mut reply);
        }
        let is_own = reply.cache.forward.is_none() && !reply.cache.outcome.saves_bytes();
        if is_own {
            let date = httpdate::fmt_http_date(self.clock.now().system_time());
            reply.fields = reply.fields.without(&[]).add("Date", date).freeze();
        }
        if method == Method::HEAD {
            reply.body = Body::empty();
        }

        let (status, client) = (reply.status, peer.address.ip());
        let (outcome, reason, elapsed) =
            (reply.cache.outcome, reply.cache.detail, started.elapsed());
        let result = outcome.name();
        tracing::debug!(
            status = status.as_u16(),
            result,
            reason,
            ?elapsed,
            "answered"
        );
        self.request_log.count(outcome, elapsed);
        if let Some(reason) = reason.filter(|_| reply.cache.forward.is_some()) {
            self.request_log.count_not_stored(reason);
        }
        let mut body_start = self.request_log.recent().body_start(&reply.cache);
        if let Body::Whole(bytes) = &reply.body {
            if let Some(start) = &mut body_start {
                start.extend(bytes);
            }
            let record = Record {
                client,
                method,
                target,
                status,
                outcome,
                reason,
                bytes: bytes.len() as u64,
                elapsed,
            };
            let seen = Seen {
                query: subject.query(),
                response: Some(ResponseHead {
                    fields: &reply.fields,
                    age: reply.age,
                    cache: &reply.cache,
                }),
                body: body_start,
                server_name: None,
            };
            self.request_log.record(&record, seen);
            return reply;
        }
        reply.body = Body::stream(StreamedBody {
            hides_length: passes_trailers(&subject, &reply.fields),
            body: reply.body,
            failure: None,
            request_log: self.request_log.clone(),
            span: Span::current(),
            client,
            subject,
            status,
            fields: reply.fields.clone(),
            age: reply.age,
            cache: reply.cache,
            body_start,
            reason,
            started,
            bytes: 0,
        });
        reply
    }
}

/// Whether the response announces trailers, and the client has said that it takes them.
fn passes_trailers(subject: &Subject, fields: &Fields) -> bool {
    fields.has("trailer")
        && matches!(subject, Subject::Query(query) if query.head.headers.contains_key(header::TE))
}

/// A body that is logged when it is dropped.
struct StreamedBody {
    body: Body,
    /// HTTP/1.1 has trailers only after chunks, and hyper sends chunks only for an unknown length.
    hides_length: bool,
    /// An error that waits one turn, so that hyper first sends what came before it.
    failure: Option<BoxError>,
    request_log: Arc<RequestLog>,
    span: Span,
    client: IpAddr,
    subject: Subject,
    status: StatusCode,
    fields: Fields,
    age: Option<u32>,
    cache: CacheStatus,
    body_start: Option<BodyStart>,
    reason: Option<&'static str>,
    started: Instant,
    bytes: u64,
}

impl http_body::Body for StreamedBody {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        let this = self.get_mut();
        if let Some(failure) = this.failure.take() {
            return Poll::Ready(Some(Err(failure)));
        }
        let _entered = this.span.enter();
        match ready!(Pin::new(&mut this.body).poll_frame(cx)) {
            Some(Err(failure)) => {
                tracing::debug!(%failure, "the body broke off");
                (this.reason, this.failure) = (Some("broken-transfer"), Some(failure));
                cx.waker().wake_by_ref();
                Poll::Pending
            }
            Some(Ok(frame)) => {
                let data = frame.data_ref().map_or(&[][..], |data| data);
                this.bytes += data.len() as u64;
                if let Some(start) = &mut this.body_start {
                    start.extend(data);
                }
                Poll::Ready(Some(Ok(frame)))
            }
            None => Poll::Ready(None),
        }
    }

    fn is_end_stream(&self) -> bool {
        self.failure.is_none() && self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        match self.hides_length {
            true => SizeHint::default(),
            false => self.body.size_hint(),
        }
    }
}

impl Drop for StreamedBody {
    fn drop(&mut self) {
        tracing::debug!(parent: &self.span, bytes = self.bytes, "the body ended");
        let Some((method, target)) = self.subject.line() else {
            return;
        };
        let record = Record {
            client: self.client,
            method,
            target,
            status: self.status,
            outcome: self.cache.outcome,
            reason: self.reason,
            bytes: self.bytes,
            elapsed: self.started.elapsed(),
        };
        let seen = Seen {
            query: self.subject.query(),
            response: Some(ResponseHead {
                fields: &self.fields,
                age: self.age,
                cache: &self.cache,
            }),
            body: self.body_start.take(),
            server_name: None,
        };
        self.request_log.record(&record, seen);
    }
}
