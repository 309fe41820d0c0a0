//! A request made ready for either version of HTTP, and the watch on its upload.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use bytes::Bytes;
use http::header::{self, HeaderMap, HeaderValue};
use http::uri::{PathAndQuery, Uri};
use http::{Method, Request, StatusCode, Version};
use http_body::{Body as _, Frame, SizeHint};
use parking_lot::Mutex;
use tokio::time::{Instant, Sleep, sleep};

use super::Interim;
use super::error::Kind;
use super::parent::Hop;
use super::response::{STREAM_TIMEOUT, is_grpc};
use crate::message::{Body, BoxError, Fields, Url};

/// How long an upload waits for a 100 that the backend may never send (RFC 9110 §10.1.1).
const CONTINUE_WAIT: Duration = Duration::from_secs(1);

pub(super) struct Prepared {
    request: Request<Body>,
    watch: Watch,
}

/// What is needed while the answer is awaited.
#[derive(Clone)]
pub(super) struct Watch {
    pub timeout: Duration,
    pub wants_upgrade: bool,
    interim: Option<Interim>,
    upload: Option<Arc<Mutex<Progress>>>,
}

impl Prepared {
    pub fn new(
        mut request: Request<Body>,
        url: &Url,
        interim: Option<Interim>,
        mut timeout: Duration,
    ) -> Result<Self, Kind> {
        let target = match request.uri().path_and_query() {
            Some(same) if same.as_str() == url.path_and_query() => same.clone(),
            _ => PathAndQuery::try_from(url.path_and_query()).map_err(unsendable)?,
        };
        *request.uri_mut() = target.into();
        let mut upload = None;
        if request.body().is_end_stream() {
            frame_empty(&mut request);
        } else {
            let is_at_hand = matches!(request.body(), Body::Whole(_));
            if !is_at_hand || request.headers().contains_key(header::EXPECT) {
                upload = Some(watch_upload(&mut request));
            }
            if is_grpc(request.headers()) {
                let trailers = HeaderValue::from_static("trailers");
                request.headers_mut().insert(header::TE, trailers);
                timeout = timeout.max(STREAM_TIMEOUT);
            }
        }
        let watch = Watch {
            timeout,
            wants_upgrade: request.headers().contains_key(header::UPGRADE),
            interim,
            upload,
        };
        Ok(Self { request, watch })
    }

    /// Takes back what [`Self::for_http2`] gave.
    pub fn again(mut request: Request<Body>, watch: Watch) -> Box<Self> {
        if let Some(target) = request.uri().path_and_query().cloned() {
            *request.uri_mut() = target.into();
        }
        Box::new(Self { request, watch })
    }

    pub fn headers(&self) -> &HeaderMap {
        self.request.headers()
    }

    pub fn extensions(&self) -> &http::Extensions {
        self.request.extensions()
    }

    pub fn is_upgrade(&self) -> bool {
        self.watch.wants_upgrade
    }

    pub fn for_http1(
        self,
        url: &Url,
        parent: Option<&Hop>,
    ) -> Result<(Request<Body>, Watch), Kind> {
        let Self { mut request, watch } = self;
        *request.version_mut() = Version::HTTP_11;
        let unsized_body = request.body().size_hint().exact().is_none();
        let headers = request.headers_mut();
        let mut hosts = headers.get_all(header::HOST).iter();
        if hosts.next().is_none_or(|host| host != url.authority()) || hosts.next().is_some() {
            let host = HeaderValue::from_str(url.authority()).map_err(unsendable)?;
            headers.insert(header::HOST, host);
        }
        join_cookies(headers);
        let options = match (watch.wants_upgrade, headers.contains_key(header::TE)) {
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
        Ok((request, watch))
    }

    pub fn for_http2(self, url: &Url) -> Result<(Request<Body>, Watch), Kind> {
        let Self { mut request, watch } = self;
        *request.version_mut() = Version::HTTP_2;
        *request.uri_mut() = absolute(url)?;
        request.headers_mut().remove(header::HOST);
        // hyper's HTTP/2 client shows no 1xx, and a backend can stop an upload by a reset.
        if request.headers_mut().remove(header::EXPECT).is_some() {
            watch.informed(StatusCode::CONTINUE, Fields::default());
        }
        Ok((request, watch))
    }
}

fn absolute(url: &Url) -> Result<Uri, Kind> {
    url.as_str().parse().map_err(unsendable)
}

fn unsendable(cause: impl ToString) -> Kind {
    Kind::Request(cause.to_string())
}

/// Makes the fields of a request without a body promise none.
fn frame_empty(request: &mut Request<Body>) {
    let has_meaning = matches!(
        *request.method(),
        Method::POST | Method::PUT | Method::PATCH
    );
    let headers = request.headers_mut();
    headers.remove(header::EXPECT);
    if has_meaning {
        headers.insert(header::CONTENT_LENGTH, HeaderValue::from_static("0"));
    } else {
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

impl Watch {
    /// Deals with a 1xx response.
    pub fn informed(&self, status: StatusCode, fields: Fields) {
        match (status, &self.upload, &self.interim) {
            (StatusCode::CONTINUE, Some(progress), _) => {
                let mut progress = progress.lock();
                progress.invited = true;
                progress.waker.take().into_iter().for_each(Waker::wake);
            }
            (StatusCode::CONTINUE, ..) | (_, _, None) => {}
            (_, _, Some(interim)) => interim(status, fields),
        }
    }

    /// Fails when `timer` runs out, which an upload that is still moving puts off.
    pub fn poll_expired(&self, mut timer: Pin<&mut Sleep>, cx: &mut Context<'_>) -> Poll<Kind> {
        loop {
            ready!(timer.as_mut().poll(cx));
            match self.upload.as_ref().map(|progress| progress.lock()) {
                Some(progress) if progress.moved.elapsed() < self.timeout => {
                    timer.as_mut().reset(progress.moved + self.timeout);
                }
                Some(progress) if progress.starved => {
                    return Poll::Ready(unsendable("the client stopped sending its body"));
                }
                _ => return Poll::Ready(Kind::ResponseTimeout(self.timeout)),
            }
        }
    }
}

struct Progress {
    moved: Instant,
    /// The upload is waiting for the client, not for the backend.
    starved: bool,
    /// The backend said 100.
    invited: bool,
    waker: Option<Waker>,
}

struct Upload {
    body: Body,
    progress: Arc<Mutex<Progress>>,
    /// Polling the body makes our own server say 100, so that waits for the backend's.
    expects_continue: bool,
    patience: Option<Pin<Box<Sleep>>>,
}

fn watch_upload(request: &mut Request<Body>) -> Arc<Mutex<Progress>> {
    let progress = Arc::new(Mutex::new(Progress {
        moved: Instant::now(),
        starved: false,
        invited: false,
        waker: None,
    }));
    let expect = request.headers().get(header::EXPECT);
    *request.body_mut() = Body::stream(Upload {
        expects_continue: expect
            .is_some_and(|e| e.as_bytes().eq_ignore_ascii_case(b"100-continue")),
        body: std::mem::replace(request.body_mut(), Body::empty()),
        progress: progress.clone(),
        patience: None,
    });
    progress
}

impl http_body::Body for Upload {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        let this = self.get_mut();
        let mut progress = this.progress.lock();
        if this.expects_continue && !progress.invited {
            progress.waker = Some(cx.waker().clone());
            let wait = || Box::pin(sleep(CONTINUE_WAIT));
            ready!(this.patience.get_or_insert_with(wait).as_mut().poll(cx));
            progress.invited = true;
        }
        let frame = Pin::new(&mut this.body).poll_frame(cx);
        progress.starved = frame.is_pending();
        if frame.is_ready() {
            progress.moved = Instant::now();
        }
        frame
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
