//! From a reply to the response that hyper sends, with the proxy's own fields and its accounts.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Instant;

use bytes::Bytes;
use http::request::Parts;
use http::{HeaderValue, Method, Response, StatusCode, Version, header};
use http_body::{Body as _, Frame, SizeHint};

use super::connection::Peer;
use super::line::Open;
use super::request_log::{Note, RequestLog};
use super::{Proxy, burst};
use crate::cache::{CacheStatus, Outcome, Query, Reply};
use crate::message::{Body, BoxError, Fields};

/// A reply, and what it is the reply to.
pub(super) struct Answered {
    reply: Reply,
    subject: Subject,
}

pub(super) enum Subject {
    Query(Arc<Query>),
    /// A request that never became a query: its method and its target.
    Other(Method, String),
    /// A CONNECT that was accepted. It gets a bare status line, and its tunnel keeps the accounts.
    Tunnel,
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
        let (fields, cache) = (Fields::default(), CacheStatus::new(Outcome::Tunnel));
        let reply = Reply {
            status: StatusCode::OK,
            fields,
            body: Body::empty(),
            age: None,
            cache,
        };
        Self {
            reply,
            subject: Subject::Tunnel,
        }
    }
}

pub(super) fn own_page(page: Response<Bytes>) -> Reply {
    let (head, body) = page.into_parts();
    let fields = Fields::received(&head.headers, b"")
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

/// The reply's fields, then the proxy's own, in wire form.
pub(super) fn write_fields(reply: &Reply, out: &mut Vec<u8>) {
    out.extend_from_slice(reply.fields.as_bytes());
    if let Some(age) = reply.age {
        for part in ["Age: ", itoa::Buffer::new().format(age), "\r\n"] {
            out.extend_from_slice(part.as_bytes());
        }
    }
    out.extend_from_slice(b"Via: 1.1 pannier\r\nCache-Status: ");
    reply.cache.write_to(out);
    out.extend_from_slice(b"\r\n");
}

impl Proxy {
    pub(super) fn respond(
        &self,
        peer: &Peer,
        answered: Answered,
        open: Open,
        version: Version,
        started: Instant,
    ) -> Response<Sent> {
        let Answered { mut reply, subject } = answered;
        let (mut head, ()) = Response::new(()).into_parts();
        head.status = reply.status;
        let (method, target) = match &subject {
            Subject::Query(query) => (&query.head.method, query.url.as_str()),
            Subject::Other(method, target) => (method, target.as_str()),
            Subject::Tunnel => {
                open.stage(true, false, |_| ());
                return Response::from_parts(head, Sent::new(Body::empty(), None, open));
            }
        };
        if reply.cache.forward.is_none() && !reply.cache.outcome.saves_bytes() {
            reply.fields = reply
                .fields
                .without(&[])
                .add("Date", self.request_log.date())
                .freeze();
        }
        if method == Method::HEAD {
            reply.body = Body::empty();
        }
        let length = reply.body.size_hint().exact();
        if version == Version::HTTP_2 {
            let mut lines = Vec::with_capacity(reply.fields.as_bytes().len() + 96);
            write_fields(&reply, &mut lines);
            Fields::from_bytes(lines.into())
                .unwrap_or_default()
                .append_to(&mut head.headers);
        } else {
            if length.is_none() {
                // hyper sends only the trailers that it has seen announced.
                let announced = reply
                    .fields
                    .all("trailer")
                    .filter_map(|it| HeaderValue::from_bytes(it).ok());
                head.headers
                    .extend(announced.map(|value| (header::TRAILER, value)));
                reply.fields = reply.fields.without(&["trailer"]).freeze();
            }
            let switches = reply.status == StatusCode::SWITCHING_PROTOCOLS;
            if open.is_last() && !switches {
                head.headers
                    .insert(header::CONNECTION, HeaderValue::from_static("close"));
            }
            let ends_by_closing = version == Version::HTTP_10 && length.is_none();
            open.stage(switches, ends_by_closing, |out| write_fields(&reply, out));
            // A stream could fail during the wait, and hyper would then drop its head unsent.
            if matches!(reply.body, Body::Whole(_)) && burst::should_wait() {
                open.wait_a_turn();
            }
        }

        let (status, cache, client) = (reply.status, reply.cache, peer.address.ip());
        let elapsed = started.elapsed();
        self.request_log.count(cache.outcome, elapsed);
        let (outcome, reason) = (cache.outcome, cache.detail);
        let account = match &reply.body {
            Body::Whole(bytes) => {
                let bytes = bytes.len() as u64;
                self.request_log.record(&Note {
                    client,
                    method,
                    target,
                    status,
                    outcome,
                    reason,
                    bytes,
                    elapsed,
                });
                None
            }
            Body::Stream(_) => {
                let (request_log, method, target) =
                    (self.request_log.clone(), method.clone(), target.to_owned());
                Some(Box::new(Account {
                    request_log,
                    client,
                    method,
                    target,
                    status,
                    cache,
                    started,
                    bytes: 0,
                }))
            }
        };
        Response::from_parts(head, Sent::new(reply.body, account, open))
    }
}

/// A streamed response, which is recorded when it ends.
struct Account {
    request_log: Arc<RequestLog>,
    client: std::net::IpAddr,
    method: Method,
    target: String,
    status: StatusCode,
    cache: CacheStatus,
    started: Instant,
    bytes: u64,
}

impl Drop for Account {
    fn drop(&mut self) {
        self.request_log.record(&Note {
            client: self.client,
            method: &self.method,
            target: &self.target,
            status: self.status,
            outcome: self.cache.outcome,
            reason: self.cache.detail,
            bytes: self.bytes,
            elapsed: self.started.elapsed(),
        });
    }
}

/// A body on its way to a client.
pub(super) struct Sent {
    body: Body,
    account: Option<Box<Account>>,
    /// An error that waits one turn, so that hyper first sends what came before it.
    failure: Option<BoxError>,
    open: Open,
}

impl Sent {
    fn new(body: Body, account: Option<Box<Account>>, open: Open) -> Self {
        Self {
            body,
            account,
            failure: None,
            open,
        }
    }
}

impl http_body::Body for Sent {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        let this = &mut *self;
        if let Some(failure) = this.failure.take() {
            return Poll::Ready(Some(Err(failure)));
        }
        let Some(account) = &mut this.account else {
            return Pin::new(&mut this.body).poll_frame(cx);
        };
        let polled = Pin::new(&mut this.body).poll_frame(cx);
        this.open.polled(polled.is_ready());
        match ready!(polled) {
            Some(Err(failure)) => {
                account.cache.detail = Some("broken-transfer");
                this.failure = Some(failure);
                cx.waker().wake_by_ref();
                Poll::Pending
            }
            frame => {
                let data = frame
                    .as_ref()
                    .and_then(|frame| frame.as_ref().ok()?.data_ref());
                account.bytes += data.map_or(0, |data| data.len() as u64);
                Poll::Ready(frame)
            }
        }
    }

    fn is_end_stream(&self) -> bool {
        self.failure.is_none() && self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
