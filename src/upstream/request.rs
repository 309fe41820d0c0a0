//! A request for a backend, made ready for either version of HTTP.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use http::header::{self, HeaderMap, HeaderValue};
use http::request::Parts;
use http::uri::{PathAndQuery, Uri};
use http::{Method, Request, StatusCode, Version};
use http_body::Body as _;
use tokio::time::{Instant, Sleep};

use super::budget::Budget;
use super::error::Kind;
use super::heads::is_grpc;
use super::parent::Hop;
use super::upload::Upload;
use crate::access::Reach;
use crate::message::{Body, Fields, Url};

/// The silence allowed in an event stream or a gRPC call, where silence is normal.
pub(super) const STREAM_TIMEOUT: Duration = Duration::from_secs(3600);

/// Takes each 1xx response other than 100 and 101 from an HTTP/1.1 backend.
pub type Interim = Arc<dyn Fn(StatusCode, Fields) + Send + Sync>;

pub struct Outgoing {
    /// Gives the address dialled, the Host and the target.
    pub url: Url,
    pub reach: Reach,
    /// Without hop-by-hop fields, but for Upgrade and `TE: trailers` if they are to go on. It is boxed
    /// because each future on its way would hold a copy.
    pub head: Box<Parts>,
    pub body: Body,
    pub interim: Option<Interim>,
}

impl Outgoing {
    pub fn new(url: Url, reach: Reach, request: Request<Body>) -> Self {
        let (head, body) = request.into_parts();
        Self {
            url,
            reach,
            head: Box::new(head),
            body,
            interim: None,
        }
    }
}

/// A copy shares the upload with its original, and needs [`Self::rewind`] before it is sent.
#[derive(Clone)]
pub(super) struct Prepared {
    head: Box<Parts>,
    /// The body, unless there is an upload.
    whole: Bytes,
    is_grpc: bool,
    waiting: Waiting,
}

/// What is needed while the answer is awaited.
#[derive(Clone)]
pub(super) struct Waiting {
    pub timeout: Duration,
    pub wants_upgrade: bool,
    interim: Option<Interim>,
    upload: Option<Upload>,
}

impl Prepared {
    pub fn new(
        (mut head, body): (Box<Parts>, Body),
        url: &Url,
        interim: Option<Interim>,
        mut timeout: Duration,
        upload_copies: &Budget,
    ) -> Result<Self, Kind> {
        let target = match head.uri.path_and_query() {
            Some(same) if same.as_str() == url.path_and_query() => same.clone(),
            _ => PathAndQuery::try_from(url.path_and_query()).map_err(unsendable)?,
        };
        head.uri = target.into();
        let is_grpc = !body.is_end_stream() && is_grpc(&head.headers);
        if is_grpc {
            let trailers = HeaderValue::from_static("trailers");
            head.headers.insert(header::TE, trailers);
            timeout = timeout.max(STREAM_TIMEOUT);
        }
        let (whole, upload) = match body {
            body if body.is_end_stream() => {
                frame_empty(&mut head);
                (Bytes::new(), None)
            }
            Body::Whole(bytes) if !head.headers.contains_key(header::EXPECT) => (bytes, None),
            body => {
                let expect = head.headers.get(header::EXPECT);
                let awaits_continue =
                    expect.is_some_and(|it| it.as_bytes().eq_ignore_ascii_case(b"100-continue"));
                // Only HTTP/2, which needs TLS here, can say that a request was not processed.
                let may_be_resent = head.method.is_idempotent() || url.is_secure();
                let budget = may_be_resent.then_some(upload_copies);
                (
                    Bytes::new(),
                    Some(Upload::new(body, awaits_continue, budget)),
                )
            }
        };
        let waiting = Waiting {
            timeout,
            wants_upgrade: head.headers.contains_key(header::UPGRADE),
            interim,
            upload,
        };
        Ok(Self {
            head,
            whole,
            is_grpc,
            waiting,
        })
    }

    pub fn head(&self) -> &Parts {
        &self.head
    }

    pub fn method(&self) -> &Method {
        &self.head.method
    }

    pub fn is_grpc(&self) -> bool {
        self.is_grpc
    }

    pub fn waiting(&self) -> &Waiting {
        &self.waiting
    }

    /// Ends the last attempt, and says whether the whole request can still be sent.
    pub fn rewind(&self) -> bool {
        self.waiting.upload.as_ref().is_none_or(Upload::rewind)
    }

    pub fn for_http1(
        self,
        url: &Url,
        parent: Option<&Hop>,
    ) -> Result<(Request<Body>, Waiting), Kind> {
        let Self {
            head,
            whole,
            waiting,
            ..
        } = self;
        let mut request = Request::from_parts(*head, waiting.body(whole));
        *request.version_mut() = Version::HTTP_11;
        let unsized_body = request.body().size_hint().exact().is_none();
        let headers = request.headers_mut();
        let mut hosts = headers.get_all(header::HOST).iter();
        if hosts.next().is_none_or(|host| host != url.authority()) || hosts.next().is_some() {
            let host = HeaderValue::from_str(url.authority()).map_err(unsendable)?;
            headers.insert(header::HOST, host);
        }
        join_cookies(headers);
        let options = match (waiting.wants_upgrade, headers.contains_key(header::TE)) {
            (true, true) => Some("Upgrade, TE"),
            (true, false) => Some("Upgrade"),
            (false, true) => Some("TE"),
            (false, false) => None,
        };
        if let Some(options) = options {
            headers.insert(header::CONNECTION, HeaderValue::from_static(options));
        }
        // Left to itself, hyper would drop a GET's body of unknown length.
        if unsized_body && !headers.contains_key(header::CONTENT_LENGTH) {
            let chunked = HeaderValue::from_static("chunked");
            headers.insert(header::TRANSFER_ENCODING, chunked);
        }
        if let Some(parent) = parent {
            if let Some(credentials) = &parent.credentials {
                headers.insert(header::PROXY_AUTHORIZATION, credentials.clone());
            }
            *request.uri_mut() = absolute(url)?;
        }
        Ok((request, waiting))
    }

    pub fn for_http2(&self, url: &Url) -> Result<(Request<()>, Body), Kind> {
        let body = self.waiting.body(self.whole.clone());
        let mut request = Request::new(());
        *request.method_mut() = self.head.method.clone();
        *request.version_mut() = Version::HTTP_2;
        *request.uri_mut() = absolute(url)?;
        let headers = request.headers_mut();
        headers.clone_from(&self.head.headers);
        headers.remove(header::HOST);
        if let Some(length @ 1..) = body.size_hint().exact() {
            headers
                .entry(header::CONTENT_LENGTH)
                .or_insert(length.into());
        }
        // An HTTP/2 backend can stop an upload by a reset, so there is no need to wait for its 100.
        if headers.remove(header::EXPECT).is_some() {
            self.waiting
                .on_interim(StatusCode::CONTINUE, Fields::default());
        }
        Ok((request, body))
    }
}

fn absolute(url: &Url) -> Result<Uri, Kind> {
    url.as_str().parse().map_err(unsendable)
}

fn unsendable(cause: impl ToString) -> Kind {
    Kind::Request(cause.to_string())
}

/// Makes the fields of a request without a body promise none. A length of zero stays, since some
/// backends answer 411 without it.
fn frame_empty(head: &mut Parts) {
    let headers = &mut head.headers;
    headers.remove(header::EXPECT);
    if matches!(head.method, Method::POST | Method::PUT | Method::PATCH) {
        headers.insert(header::CONTENT_LENGTH, HeaderValue::from_static("0"));
    } else if headers
        .get(header::CONTENT_LENGTH)
        .is_some_and(|it| it != "0")
    {
        headers.remove(header::CONTENT_LENGTH);
    }
}

/// HTTP/2 may split Cookie into crumbs; HTTP/1.1 allows one line (RFC 9113 §8.2.3).
fn join_cookies(headers: &mut HeaderMap) {
    let crumbs = headers.get_all(header::COOKIE);
    if crumbs.iter().nth(1).is_some() {
        let crumbs: Vec<_> = crumbs.iter().map(HeaderValue::as_bytes).collect();
        if let Ok(joined) = HeaderValue::from_bytes(&crumbs.join(&b"; "[..])) {
            headers.insert(header::COOKIE, joined);
        }
    }
}

impl Waiting {
    fn body(&self, whole: Bytes) -> Body {
        self.upload
            .as_ref()
            .map_or(Body::Whole(whole), Upload::body)
    }

    /// A 100 lets the upload go, and any other 1xx is passed on.
    pub fn on_interim(&self, status: StatusCode, fields: Fields) {
        if status == StatusCode::CONTINUE {
            self.upload.iter().for_each(Upload::proceed);
        } else if let Some(interim) = &self.interim {
            interim(status, fields);
        }
    }

    /// The final response has come, so the request will not be sent again.
    pub fn answered(&self) {
        self.upload.iter().for_each(Upload::commit);
    }

    /// Fails once the timeout has passed since `sent`, and since the upload last moved. `timer` may
    /// be set to an earlier time, at which `on_timer` is called.
    pub fn poll_expired(
        &self,
        sent: Instant,
        mut timer: Pin<&mut Sleep>,
        cx: &mut Context<'_>,
        mut on_timer: impl FnMut(),
    ) -> Poll<Kind> {
        loop {
            ready!(timer.as_mut().poll(cx));
            on_timer();
            let progress = self.upload.as_ref().map(Upload::progress);
            let deadline = progress.map_or(sent, |it| it.moved.max(sent)) + self.timeout;
            if Instant::now() >= deadline {
                return Poll::Ready(match progress.is_some_and(|it| it.is_starved) {
                    true => unsendable("the client stopped sending its body"),
                    false => Kind::ResponseTimeout(self.timeout),
                });
            }
            timer.as_mut().reset(deadline);
        }
    }
}
