//! A request for a backend, made ready for either version of HTTP.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use http::header::{self, HeaderValue};
use http::request::Parts;
use http::uri::PathAndQuery;
use http::{Method, Request, StatusCode, Version};
use http_body::Body as _;
use tokio::time::{Instant, Sleep};

use super::budget::Budget;
use super::error::Kind;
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

/// It can be sent again after [`Self::rewind`].
pub(super) struct Prepared {
    head: Box<Parts>,
    /// The body, unless there is an upload.
    whole: Bytes,
    is_grpc: bool,
    waiting: Waiting,
}

/// What is needed while the answer is awaited.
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
        let is_grpc = !body.is_end_stream()
            && (head.headers.get(header::CONTENT_TYPE)).is_some_and(|it| is_grpc(it.as_bytes()));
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

    /// The body for the current attempt.
    pub fn body(&self) -> Body {
        let whole = || Body::Whole(self.whole.clone());
        self.waiting
            .upload
            .as_ref()
            .map_or_else(whole, Upload::body)
    }

    pub fn for_http2(&self, url: &Url) -> Result<(Request<()>, Body), Kind> {
        let body = self.body();
        let mut request = Request::new(());
        *request.method_mut() = self.head.method.clone();
        *request.version_mut() = Version::HTTP_2;
        *request.uri_mut() = url.as_str().parse().map_err(unsendable)?;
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

pub(super) fn is_grpc(content_type: &[u8]) -> bool {
    has_type(content_type, "application/grpc")
}

pub(super) fn has_type(content_type: &[u8], prefix: &str) -> bool {
    (content_type.get(..prefix.len())).is_some_and(|it| it.eq_ignore_ascii_case(prefix.as_bytes()))
}

impl Waiting {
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
