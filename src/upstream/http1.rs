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
use http::{Response, StatusCode};
use http_body::{Body as _, Frame};
use hyper::body::Incoming;
use hyper::client::conn::http1::{Builder, SendRequest};
use hyper::ext::ReasonPhrase;
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::time::{Instant, Sleep, sleep};

use super::dial::Dialled;
use super::error::{Failure, Kind};
use super::heads::{Heads, announces_body, ends_by_closing, keep_alive_timeout};
use super::observed::{Observed, Observer};
use super::options::{MAX_FIELDS, MAX_HEAD_BYTES};
use super::parent::Hop;
use super::request::Prepared;
use super::socket::{PROBE_AFTER, SocketHandle};
use crate::message::{Body, Fields, Url};

/// How much sooner than its `Keep-Alive: timeout` a connection is given up, beside a round trip.
const KEEP_ALIVE_MARGIN: Duration = Duration::from_secs(1);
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
    socket: SocketHandle,
    parent: Option<Hop>,
    round_trip: Duration,
    /// How long it may be idle, if the backend has said when it closes idle connections.
    pub max_idle: Option<Duration>,
    pub local_only: bool,
    /// Its last response was a 401.
    pub is_challenged: bool,
}

/// Records the heads' bytes. hyper keeps the spelling of response fields only in a private type, at the price of a second map.
impl Observer for Arc<Mutex<Heads>> {
    fn on_read(&mut self, bytes: &[u8]) {
        self.lock().feed(bytes);
    }
}

impl Connection {
    pub async fn new(dialled: Dialled) -> Result<Box<Self>, Kind> {
        let heads = Arc::<Mutex<Heads>>::default();
        let (sender, connection) = Builder::new()
            .title_case_headers(true)
            .allow_obsolete_multiline_headers_in_responses(true)
            .allow_spaces_after_header_name_in_responses(true)
            .ignore_invalid_headers_in_responses(true)
            .max_headers(MAX_FIELDS)
            .max_header_size(MAX_HEAD_BYTES)
            .max_buf_size(MAX_BUFFER)
            .handshake(TokioIo::new(Observed(dialled.stream, heads.clone())))
            .await
            .map_err(|error| Kind::of_hyper(&error))?;
        let wakes = Arc::<DriverWaker>::default();
        Ok(Box::new(Self {
            sender,
            driver: Driver {
                connection: Some(Box::pin(connection.with_upgrades())),
                waker: wakes.clone().into(),
                wakes,
            },
            heads,
            timer: Box::pin(sleep(Duration::ZERO)),
            socket: dialled.socket,
            parent: dialled.parent,
            round_trip: dialled.round_trip,
            max_idle: None,
            local_only: dialled.local_only,
            is_challenged: false,
        }))
    }

    /// Whether it can take a request. A backend that has hung up, or has sent bytes that nobody
    /// asked for, is noticed here.
    pub fn is_usable(&mut self) -> bool {
        if self.driver.wakes.state.load(SeqCst) == WOKEN || !self.sender.is_ready() {
            let _ = self.driver.poll(None, |_| Poll::<()>::Pending);
        }
        self.driver.connection.is_some() && self.sender.is_ready()
    }

    /// The response, and its end-to-end fields and reason phrase as the backend spelt them.
    pub async fn send(
        mut self: Box<Self>,
        request: Prepared,
        url: &Url,
    ) -> Result<(Response<ResponseBody>, Fields), Failure> {
        let (request, waiting) = request.for_http1(url, self.parent.as_ref())?;
        let this = &mut *self;
        this.heads.lock().restart();
        let sent = Instant::now();
        this.timer
            .as_mut()
            .reset(sent + PROBE_AFTER.min(waiting.timeout));
        let mut answer = pin!(this.sender.send_request(request));
        let mut response = poll_fn(|cx| {
            this.driver.poll(Some(cx.waker()), |cx| {
                let interim = this.heads.lock().take_interim();
                interim.for_each(|(status, fields)| waiting.on_interim(status, fields));
                match answer.as_mut().poll(cx) {
                    Poll::Ready(result) => Poll::Ready(result.map_err(|error| {
                        match (Kind::of_hyper(&error), this.heads.lock().is_silent()) {
                            (kind, true) => Failure::before_any_answer(kind),
                            (kind, false) => Failure::Other(kind),
                        }
                    })),
                    Poll::Pending => waiting
                        .poll_expired(sent, this.timer.as_mut(), cx, || this.socket.probe())
                        .map(|kind| Err(kind.into())),
                }
            })
        })
        .await?;
        waiting.answered();
        self.socket.relax();

        match response.status() {
            StatusCode::SWITCHING_PROTOCOLS if !waiting.wants_upgrade => {
                return Err(Kind::Protocol("101 to a request without Upgrade".into()).into());
            }
            status @ StatusCode::PROXY_AUTHENTICATION_REQUIRED if self.parent.is_some() => {
                return Err(Kind::ParentRefused(status).into());
            }
            _ => {}
        }
        let mut fields = self.heads.lock().fields(response.headers_mut())?;
        if let Some(phrase) = response.extensions().get::<ReasonPhrase>() {
            fields.set_reason(response.status(), phrase.as_bytes());
        }
        // A body may follow all the same, and would be taken for the next response.
        if response.status() == StatusCode::NO_CONTENT && announces_body(response.headers()) {
            self.driver.connection = None;
        }
        self.is_challenged = response.status() == StatusCode::UNAUTHORIZED;
        if let Some(timeout) = keep_alive_timeout(response.headers()) {
            // The backend's clock started before the response arrived, and runs until the next request does.
            let margin = KEEP_ALIVE_MARGIN.min(timeout / 2) + self.round_trip;
            self.max_idle = Some(timeout.saturating_sub(margin));
        }
        let ends_by_closing =
            response.body().size_hint().exact().is_none() && ends_by_closing(response.headers());
        let response = response.map(|incoming| ResponseBody {
            incoming,
            connection: self,
            ends_by_closing,
        });
        Ok((response, fields.freeze()))
    }
}

/// A response's body, with the connection that reading it drives.
pub(super) struct ResponseBody {
    incoming: Incoming,
    connection: Box<Connection>,
    ends_by_closing: bool,
}

impl ResponseBody {
    pub fn local_only(&self) -> bool {
        self.connection.local_only
    }

    pub fn is_from_parent(&self) -> bool {
        self.connection.parent.is_some()
    }

    pub fn ends_by_closing(&self) -> bool {
        self.ends_by_closing
    }

    pub fn remaining(&self) -> Option<u64> {
        self.incoming.size_hint().exact()
    }

    pub fn is_end_stream(&self) -> bool {
        self.incoming.is_end_stream()
    }

    /// The next frame. `task` is woken when there is more.
    pub fn poll_frame(&mut self, task: Option<&Waker>) -> Poll<Option<Result<Frame<Bytes>, Kind>>> {
        let next = |cx: &mut Context<'_>| Pin::new(&mut self.incoming).poll_frame(cx);
        let polled = self.connection.driver.poll(task, next);
        polled.map_err(|error| Kind::of_hyper(&error))
    }

    /// Has the system check that the backend, which has gone silent, is still there.
    pub fn probe(&mut self) {
        self.connection.socket.probe();
    }

    pub fn into_connection(mut self) -> Box<Connection> {
        self.connection.socket.relax();
        self.connection
    }
}

struct Driver {
    /// `None` once it has closed or been upgraded.
    connection: Option<Pin<Box<dyn Future<Output = hyper::Result<()>> + Send>>>,
    wakes: Arc<DriverWaker>,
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
        let state = &self.wakes.state;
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
                (Poll::Pending, Some(task)) => self.wakes.task.register(task),
                _ => drop(self.wakes.task.take()),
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
struct DriverWaker {
    state: AtomicU8,
    task: AtomicWaker,
}

impl Wake for DriverWaker {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        if self.state.swap(WOKEN, SeqCst) == QUIET {
            self.task.wake();
        }
    }
}
