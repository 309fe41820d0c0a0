//! What each client connection is doing. One sweep over all of them applies every timeout, so that
//! a request sets no timer, and the same list sheds idle connections and drains at shutdown.

use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::task::{Poll, Waker};
use std::time::Duration;

use foldhash::HashMap;
use http::StatusCode;
use parking_lot::Mutex;
use prometheus::{IntCounterVec, IntGauge, Opts, Registry};
use tokio::time::Instant;

use crate::message::Fields;

/// The most bytes of 1xx responses that wait for a client.
const MAX_INTERIM: usize = 64 << 10;

#[derive(Clone, Copy, PartialEq, Eq, Default)]
pub(super) enum Phase {
    /// Accepted, with no byte received.
    #[default]
    New,
    Idle,
    /// Part of a request's head has come.
    Head,
    Answering,
    /// hyper has all of the response, and may not have written all of it.
    Sent,
}

#[derive(Default)]
pub(super) struct State {
    pub phase: Phase,
    /// Requests begun so far.
    serial: u64,
    /// Requests under way: more than one only on HTTP/2.
    open: usize,
    /// Rises whenever the client takes bytes.
    pub progress: u64,
    /// There are bytes for the client that it has not taken.
    pub blocked: bool,
    /// hyper holds bytes that it has not yet handed to the wire.
    pub unflushed: bool,
    pub awaits_flush: bool,
    /// Field lines to go after the next status line that hyper writes, if `armed`.
    pub staged: Vec<u8>,
    pub armed: bool,
    /// The next write is part of a [burst](super::burst).
    pub waits_a_turn: bool,
    /// Whole 1xx responses to write before that.
    pub interim: Vec<u8>,
    takes_interim: bool,
    /// The connection no longer speaks HTTP once this response is out.
    pub switches: bool,
    /// The response has no length, so a close would look like its end.
    pub ends_by_closing: bool,
    /// The sweep wants to know whether the client is still there.
    pub probe: bool,
    /// The connection is HTTP/2, which has no wire of ours beneath it.
    multiplexed: bool,
    task: Option<Waker>,
    /// What the sweep last saw, and since when.
    seen: Option<((Phase, u64, u64), Instant)>,
}

#[derive(Default)]
pub(super) struct Line {
    pub state: Mutex<State>,
    /// Rises with each connection.
    number: u64,
    closed: AtomicBool,
    /// The response under way, or the next, is the last.
    draining: AtomicBool,
}

impl State {
    pub fn wake(&self) {
        self.task.iter().for_each(Waker::wake_by_ref);
    }
}

impl Line {
    /// Runs `serving` in this task until it ends or the line is closed.
    pub async fn run<T>(&self, serving: impl Future<Output = T>) -> Option<T> {
        let mut serving = std::pin::pin!(serving);
        let task = poll_fn(|cx| Poll::Ready(cx.waker().clone())).await;
        self.state.lock().task = Some(task);
        poll_fn(|cx| match self.closed.load(Relaxed) {
            true => Poll::Ready(None),
            false => serving.as_mut().poll(cx).map(Some),
        })
        .await
    }

    pub fn set_multiplexed(&self) {
        let mut state = self.state.lock();
        (state.multiplexed, state.phase) = (true, Phase::Idle);
    }

    /// A request begins. Also says whether it must wait for [`Self::flushed`].
    pub fn begin(self: &Arc<Self>) -> (Open, bool) {
        let mut state = self.state.lock();
        state.phase = Phase::Answering;
        state.serial += 1;
        state.open += 1;
        state.takes_interim = true;
        (Open(self.clone()), state.unflushed)
    }

    /// Waits until the response before has left hyper's buffer, so that the next write starts a head.
    pub async fn flushed(&self) {
        poll_fn(|_| {
            let mut state = self.state.lock();
            state.awaits_flush = state.unflushed;
            if state.unflushed {
                Poll::Pending
            } else {
                Poll::Ready(())
            }
        })
        .await;
    }

    pub fn current_request(&self) -> u64 {
        self.state.lock().serial
    }

    /// Queues a 1xx response, unless the final one to `request` is on its way or has gone.
    pub fn send_interim(&self, request: u64, status: StatusCode, fields: &Fields) {
        let mut state = self.state.lock();
        if state.interim.len() < MAX_INTERIM && state.takes_interim && state.serial == request {
            let reason = status.canonical_reason().unwrap_or("Early Hints");
            state
                .interim
                .extend(format!("HTTP/1.1 {} {reason}\r\n", status.as_str()).bytes());
            state.interim.extend_from_slice(fields.as_bytes());
            state.interim.extend(b"\r\n");
            state.wake();
        }
    }

    fn close(&self) {
        self.closed.store(true, Relaxed);
        self.state.lock().wake();
    }
}

/// A request under way, until hyper has taken all of its response.
pub(super) struct Open(Arc<Line>);

impl Open {
    pub fn is_last(&self) -> bool {
        self.0.draining.load(Relaxed)
    }

    /// Hands the wire the field lines of the response that hyper is about to write.
    pub fn stage(&self, switches: bool, ends_by_closing: bool, write: impl FnOnce(&mut Vec<u8>)) {
        let state = &mut *self.0.state.lock();
        (state.armed, state.switches, state.ends_by_closing) = (true, switches, ends_by_closing);
        state.takes_interim = false;
        state.staged.clear();
        write(&mut state.staged);
    }

    /// Holds back the response that was staged until the other ready tasks have run.
    pub fn wait_a_turn(&self) {
        self.0.state.lock().waits_a_turn = true;
    }

    /// A streamed body was asked for more. On HTTP/2 that is the only sign of the client's pace.
    pub fn polled(&self, had_more: bool) {
        let mut state = self.0.state.lock();
        if state.multiplexed {
            state.progress += 1;
            state.blocked = had_more;
        }
    }
}

impl Drop for Open {
    fn drop(&mut self) {
        let mut state = self.0.state.lock();
        state.open -= 1;
        if state.open == 0 {
            state.phase = if state.multiplexed {
                Phase::Idle
            } else {
                Phase::Sent
            };
        }
        state.blocked &= !state.multiplexed;
    }
}

pub(super) struct Timeouts {
    pub head: Duration,
    pub idle: Duration,
    /// For a client that has stopped taking a response.
    pub stalled: Duration,
}

/// Every open line.
pub(super) struct Lines {
    all: Mutex<HashMap<u64, Arc<Line>>>,
    opened: AtomicU64,
    draining: AtomicBool,
    open: IntGauge,
    closed: IntCounterVec,
}

/// A line's place in the list, which it leaves when this is dropped.
pub(super) struct Listed<'a>(&'a Lines, pub Arc<Line>);

impl Drop for Listed<'_> {
    fn drop(&mut self) {
        self.0.all.lock().remove(&self.1.number);
        self.0.open.dec();
    }
}

impl Lines {
    pub fn new(registry: &Registry) -> prometheus::Result<Self> {
        let open = IntGauge::new(
            "pannier_client_connections",
            "Open connections from clients.",
        )?;
        let about = Opts::new(
            "pannier_client_connections_cut_total",
            "Client connections that the proxy ended.",
        );
        let closed = IntCounterVec::new(about, &["reason"])?;
        for reason in ["idle", "slow-head", "stalled", "shed"] {
            closed.with_label_values(&[reason]);
        }
        registry.register(Box::new(open.clone()))?;
        registry.register(Box::new(closed.clone()))?;
        Ok(Self {
            all: Mutex::default(),
            opened: 0.into(),
            draining: false.into(),
            open,
            closed,
        })
    }

    pub fn open(&self) -> Listed<'_> {
        let line = Arc::new(Line {
            number: self.opened.fetch_add(1, Relaxed),
            ..Line::default()
        });
        let mut all = self.all.lock();
        line.draining.store(self.draining.load(Relaxed), Relaxed);
        all.insert(line.number, line.clone());
        self.open.inc();
        Listed(self, line)
    }

    fn snapshot(&self) -> Vec<Arc<Line>> {
        self.all
            .lock()
            .values()
            .filter(|line| !line.closed.load(Relaxed))
            .cloned()
            .collect()
    }

    fn cut(&self, line: &Line, reason: &str) {
        self.closed.with_label_values(&[reason]).inc();
        line.close();
    }

    pub fn sweep(&self, timeouts: &Timeouts) {
        let now = Instant::now();
        for line in self.snapshot() {
            let mut state = line.state.lock();
            let mark = (state.phase, state.serial, state.progress);
            let since = state
                .seen
                .filter(|(seen, _)| *seen == mark)
                .map_or(now, |(_, since)| since);
            state.seen = Some((mark, since));
            let (limit, reason) = match state.phase {
                Phase::New | Phase::Idle => (timeouts.idle, "idle"),
                Phase::Head => (timeouts.head, "slow-head"),
                _ if state.blocked => (timeouts.stalled, "stalled"),
                // Waiting for a backend. A client that has closed only its own half still reads,
                // so it is taken to have left only once the wait is long.
                _ => {
                    if now - since >= timeouts.head && !state.multiplexed {
                        state.probe = true;
                        state.wake();
                    }
                    continue;
                }
            };
            drop(state);
            if now - since >= limit {
                self.cut(&line, reason);
            }
        }
    }

    /// Closes some of the connections that have gone longest without doing anything.
    pub fn shed(&self) {
        let waiting = |line: Arc<Line>| {
            let state = line.state.lock();
            let mark = (state.phase, state.serial, state.progress);
            let since = state
                .seen
                .filter(|(seen, _)| *seen == mark)
                .map(|(_, since)| since);
            let is_spare =
                matches!(state.phase, Phase::New | Phase::Idle | Phase::Head) || state.blocked;
            // Those in the middle of a response go last, and so do the newest.
            let order = (state.blocked, since.is_none(), since, line.number);
            drop(state);
            is_spare.then_some((order, line))
        };
        let mut spare: Vec<_> = self.snapshot().into_iter().filter_map(waiting).collect();
        spare.sort_unstable_by_key(|(order, _)| *order);
        for (_, line) in &spare[..spare.len() / 8] {
            self.cut(line, "shed");
        }
    }

    /// Makes every connection's next response its last.
    pub fn drain(&self) {
        let all = self.all.lock();
        self.draining.store(true, Relaxed);
        all.values()
            .for_each(|line| line.draining.store(true, Relaxed));
    }

    pub fn close_all(&self) {
        self.snapshot().iter().for_each(|line| line.close());
    }
}
