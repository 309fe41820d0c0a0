//! One HTTP/1.1 connection to a backend. It has no task: whoever awaits the response or reads the
//! body drives it, which saves four hand-offs between tasks on each request.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::SeqCst;
use std::task::{Context, Poll, Wake, Waker};
use std::time::Duration;

use bytes::Bytes;
use futures_util::task::AtomicWaker;
use http::StatusCode;
use http_body::{Body as _, Frame};
use hyper::body::Incoming;
use hyper::client::conn::http1::{Builder, SendRequest};
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::time::{Instant, Sleep, sleep};

use super::dial::Dialled;
use super::error::Kind;
use super::heads::{Heads, MAX_FIELDS, MAX_HEAD_BYTES};
use super::parent::Hop;
use super::request::Prepared;
use super::response::{Failure, Received, settle_framing};
use super::tap::Tap;
use crate::message::{Body, Fields, Url};

/// The most that is read from, or queued for, one connection at a time.
const MAX_BUFFER: usize = 256 * 1024;
/// Polls in a row before other tasks get their turn.
const MAX_ROUNDS: usize = 8;

pub(super) struct Connection {
    sender: SendRequest<Body>,
    driver: Driver,
    heads: Arc<Mutex<Heads>>,
    /// Kept from request to request: moving a timer later takes no lock, unlike making one.
    timer: Pin<Box<Sleep>>,
    parent: Option<Hop>,
    pub local_only: bool,
    /// Its last response was a 401.
    pub is_challenged: bool,
}

impl Connection {
    pub async fn new(dialled: Dialled) -> Result<Box<Self>, Kind> {
        let heads = Arc::<Mutex<Heads>>::default();
        let (sender, connection) = Builder::new()
            .title_case_headers(true)
            .allow_obsolete_multiline_headers_in_responses(true)
            .allow_spaces_after_header_name_in_responses(true)
            .max_headers(MAX_FIELDS)
            .max_header_size(MAX_HEAD_BYTES)
            .max_buf_size(MAX_BUFFER)
            .handshake(TokioIo::new(Tap(dialled.stream, heads.clone())))
            .await
            .map_err(|error| Kind::before_answer(&error))?;
        let relay = Arc::<Relay>::default();
        Ok(Box::new(Self {
            sender,
            driver: Driver {
                connection: Some(Box::pin(connection.with_upgrades())),
                waker: relay.clone().into(),
                relay,
            },
            heads,
            timer: Box::pin(sleep(Duration::ZERO)),
            parent: dialled.parent,
            local_only: dialled.local_only,
            is_challenged: false,
        }))
    }

    /// Whether it can take a request. A backend that has hung up, or has sent bytes that nobody
    /// asked for, is noticed here.
    pub fn is_usable(&mut self) -> bool {
        if self.driver.relay.state.load(SeqCst) == WOKEN || !self.sender.is_ready() {
            let _ = self.driver.poll(None, |_| Poll::<()>::Pending);
        }
        self.driver.connection.is_some() && self.sender.is_ready()
    }

    pub async fn send(
        mut self: Box<Self>,
        request: Prepared,
        url: &Url,
    ) -> Result<Received, Failure> {
        let (request, watch) = request.for_http1(url, self.parent.as_ref())?;
        let this = &mut *self;
        this.heads.lock().restart();
        this.timer.as_mut().reset(Instant::now() + watch.timeout);
        let mut answer = pin!(this.sender.send_request(request));
        let mut response = poll_fn(|cx| {
            this.driver.poll(Some(cx.waker()), |cx| {
                let interim = this.heads.lock().take_interim();
                interim.for_each(|(status, fields)| watch.informed(status, fields));
                match answer.as_mut().poll(cx) {
                    Poll::Ready(result) => Poll::Ready(
                        result.map_err(|error| Failure::of(&error, this.heads.lock().is_silent())),
                    ),
                    Poll::Pending => watch
                        .poll_expired(this.timer.as_mut(), cx)
                        .map(|kind| Err(kind.into())),
                }
            })
        })
        .await?;

        match response.status() {
            StatusCode::SWITCHING_PROTOCOLS if !watch.wants_upgrade => {
                return Err(Kind::Protocol("101 to a request without Upgrade".into()).into());
            }
            status @ StatusCode::PROXY_AUTHENTICATION_REQUIRED if self.parent.is_some() => {
                return Err(Kind::ParentRefused(status).into());
            }
            _ => settle_framing(response.headers_mut())?,
        }
        let mut fields = Fields::received(response.headers(), self.heads.lock().last());
        if let Some(phrase) = response.extensions().get::<hyper::ext::ReasonPhrase>() {
            fields.set_reason(response.status(), phrase.as_bytes());
        }
        self.is_challenged = response.status() == StatusCode::UNAUTHORIZED;
        // A parent proxy that does not keep logins apart would share them beyond this hop.
        if self.is_challenged
            && (self.parent.is_none() || response.headers().contains_key("proxy-support"))
        {
            fields = super::login::announce_support(fields);
        }
        Ok(Received {
            response,
            fields,
            connection: super::Connection::Http1(self),
            timeout: watch.timeout,
        })
    }

    /// The next frame of `body`. `task` is woken when there is more.
    pub fn poll_body(
        &mut self,
        body: &mut Incoming,
        task: Option<&Waker>,
    ) -> Poll<Option<Result<Frame<Bytes>, hyper::Error>>> {
        self.driver
            .poll(task, |cx| Pin::new(&mut *body).poll_frame(cx))
    }
}

struct Driver {
    /// `None` once it has closed or been upgraded.
    connection: Option<Pin<Box<dyn Future<Output = hyper::Result<()>> + Send>>>,
    relay: Arc<Relay>,
    waker: Waker,
}

impl Driver {
    /// Runs the connection until `wanted` is ready or nothing moves.
    fn poll<T>(
        &mut self,
        task: Option<&Waker>,
        mut wanted: impl FnMut(&mut Context<'_>) -> Poll<T>,
    ) -> Poll<T> {
        let cx = &mut Context::from_waker(&self.waker);
        let state = &self.relay.state;
        for _ in 0..MAX_ROUNDS {
            // hyper reports a connection's error through the response or its body.
            if state.swap(POLLING, SeqCst) == WOKEN
                && let Some(connection) = &mut self.connection
                && connection.as_mut().poll(cx).is_ready()
            {
                self.connection = None;
            }
            let polled = wanted(cx);
            match (&polled, task) {
                (Poll::Pending, Some(task)) => self.relay.task.register(task),
                _ => drop(self.relay.task.take()),
            }
            let is_quiet = state
                .compare_exchange(POLLING, QUIET, SeqCst, SeqCst)
                .is_ok();
            if is_quiet || polled.is_ready() {
                return polled;
            }
        }
        task.into_iter().for_each(Waker::wake_by_ref);
        Poll::Pending
    }
}

const WOKEN: u8 = 0;
const POLLING: u8 = 1;
const QUIET: u8 = 2;

/// The waker that the connection sees. hyper's two halves wake each other through channels; with
/// both in one task, that only needs another round of [`Driver::poll`], not the scheduler.
#[derive(Default)]
struct Relay {
    state: AtomicU8,
    task: AtomicWaker,
}

impl Wake for Relay {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        if self.state.swap(WOKEN, SeqCst) == QUIET {
            self.task.wake();
        }
    }
}
