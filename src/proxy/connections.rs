//! The open client connections: their timeouts, shedding when descriptors run short, and draining.
//!
//! A connection only reports what it is doing, to its [`ConnState`]. One periodic sweep over all of
//! them applies every timeout, so that a request sets no timer and reads no clock.
//!
//! Locks: the list of connections, then one connection's own. No other code runs under either.

use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU64};
use std::task::{Poll, Waker};
use std::time::Duration;

use foldhash::HashMap;
use parking_lot::Mutex;
use prometheus::{IntCounterVec, IntGauge, Opts, Registry};
use tokio::time::Instant;

/// How long an HTTP/2 client must be silent before the proxy closes its socket. It may still be
/// reading what the kernel holds for it. A window update that it sent to a closed socket would
/// draw a reset, which discards those bytes.
const LINGER: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Phase {
    /// No request is under way.
    Idle,
    /// Part of a request's head has come.
    Head,
    /// A request waits for its response, or for more of its body.
    Answering,
    /// As `Answering`, with some HTTP/2 stream waiting for the client. Streams time out singly.
    Sending,
    /// hyper has all of every response, and has not written all of it.
    Sent,
}

impl Phase {
    const ALL: [Self; 5] = [
        Self::Idle,
        Self::Head,
        Self::Answering,
        Self::Sending,
        Self::Sent,
    ];
}

/// What one connection is doing, and what the sweep asks of it.
#[derive(Default)]
pub(super) struct ConnState {
    /// Rises with each connection.
    number: u64,
    phase: AtomicU8,
    /// Rises with each request, and whenever the client takes bytes of a response.
    progress: AtomicU64,
    /// Rises whenever an HTTP/2 client sends anything.
    reads: AtomicU64,
    /// The socket takes no more bytes.
    blocked: AtomicBool,
    is_http2: AtomicBool,
    probe: AtomicBool,
    ending: AtomicBool,
    closed: AtomicBool,
    task: Mutex<Option<Waker>>,
    history: Mutex<History>,
}

/// What earlier sweeps saw.
#[derive(Default)]
struct History {
    /// The phase, the progress, and whether GOAWAY has been asked for.
    activity: Unchanged<(Phase, u64, bool)>,
    /// The progress and the reads.
    traffic: Unchanged<(u64, u64)>,
}

/// A value, and when it was first seen.
struct Unchanged<T>(Option<(T, Instant)>);

impl<T> Default for Unchanged<T> {
    fn default() -> Self {
        Self(None)
    }
}

impl<T: PartialEq> Unchanged<T> {
    /// For how long `value` has been the one seen.
    fn observe(&mut self, value: T, now: Instant) -> Duration {
        match &self.0 {
            Some((seen, since)) if *seen == value => now - *since,
            _ => {
                self.0 = Some((value, now));
                Duration::ZERO
            }
        }
    }
}

impl ConnState {
    /// Runs `serving` in this task until it ends, or `None` if the connection is closed first.
    pub async fn run<T>(&self, serving: impl Future<Output = T>) -> Option<T> {
        let mut serving = std::pin::pin!(serving);
        let task = poll_fn(|cx| Poll::Ready(cx.waker().clone())).await;
        *self.task.lock() = Some(task);
        poll_fn(|cx| match self.closed.load(Relaxed) {
            true => Poll::Ready(None),
            false => serving.as_mut().poll(cx).map(Some),
        })
        .await
    }

    /// Wakes the task that is in [`Self::run`].
    pub fn wake(&self) {
        self.task.lock().iter().for_each(Waker::wake_by_ref);
    }

    /// Names the connection in the log.
    pub fn number(&self) -> u64 {
        self.number
    }

    pub fn phase(&self) -> Phase {
        Phase::ALL[usize::from(self.phase.load(Relaxed))]
    }

    pub fn set_phase(&self, phase: Phase) {
        self.phase.store(phase as u8, Relaxed);
    }

    /// A request has begun, or the client has taken bytes of a response.
    pub fn note_progress(&self) {
        self.progress.fetch_add(1, Relaxed);
    }

    pub fn note_read(&self) {
        self.reads.fetch_add(1, Relaxed);
    }

    pub fn is_blocked(&self) -> bool {
        self.blocked.load(Relaxed)
    }

    /// Says whether the last write to the socket had to wait.
    pub fn set_blocked(&self, blocked: bool) {
        self.blocked.store(blocked, Relaxed);
    }

    pub fn set_http2(&self) {
        self.is_http2.store(true, Relaxed);
    }

    /// Whether the sweep has asked, since the last call, for a check that the client is still there.
    pub fn take_probe(&self) -> bool {
        self.probe.load(Relaxed) && self.probe.swap(false, Relaxed)
    }

    /// Whether the client is to be told to send no more requests: by `Connection: close` on the next
    /// response, or by GOAWAY.
    pub fn is_ending(&self) -> bool {
        self.ending.load(Relaxed)
    }

    pub fn set_ending(&self) {
        self.signal(&self.ending);
    }

    fn signal(&self, flag: &AtomicBool) {
        flag.store(true, Relaxed);
        self.wake();
    }

    fn observe(&self, now: Instant) -> Observed {
        let (phase, progress) = (self.phase(), self.progress.load(Relaxed));
        let is_http2 = self.is_http2.load(Relaxed);
        let (said_goaway, reads) = (is_http2 && self.is_ending(), self.reads.load(Relaxed));
        let History { activity, traffic } = &mut *self.history.lock();
        Observed {
            phase,
            blocked: self.is_blocked(),
            is_http2,
            said_goaway,
            unchanged: activity.observe((phase, progress, said_goaway), now),
            silent: traffic.observe((progress, reads), now),
        }
    }
}

pub(super) struct Timeouts {
    pub head: Duration,
    pub idle: Duration,
    /// For a client that has stopped taking a response.
    pub stalled: Duration,
}

/// One connection as a sweep finds it.
#[derive(Clone, Copy)]
struct Observed {
    phase: Phase,
    blocked: bool,
    is_http2: bool,
    said_goaway: bool,
    /// The time in this phase without progress.
    unchanged: Duration,
    /// The time without progress and without a byte from the client.
    silent: Duration,
}

#[derive(Debug, PartialEq, Eq)]
enum Action {
    Keep,
    /// Check that the client is still there.
    Probe,
    /// Tell an idle HTTP/2 client to leave.
    GoAway,
    /// Close the socket of a client that was told to leave.
    Finish,
    /// Close the socket, for this `reason` of the metric.
    Cut(&'static str),
}

impl Observed {
    fn action(&self, timeouts: &Timeouts) -> Action {
        let (limit, action) = match self.phase {
            _ if self.blocked => (timeouts.stalled, Action::Cut("stalled")),
            Phase::Sent => (timeouts.stalled, Action::Cut("stalled")),
            Phase::Head => (timeouts.head, Action::Cut("slow-head")),
            Phase::Idle if !self.is_http2 => (timeouts.idle, Action::Cut("idle")),
            Phase::Idle if !self.said_goaway => (timeouts.idle, Action::GoAway),
            Phase::Idle if self.silent >= LINGER => (timeouts.idle.min(LINGER), Action::Finish),
            // A client that has closed only its sending half may still want the response, so its
            // close counts as leaving only once it has waited long.
            Phase::Answering if !self.is_http2 => (timeouts.head, Action::Probe),
            Phase::Idle | Phase::Answering | Phase::Sending => return Action::Keep,
        };
        match self.unchanged >= limit {
            true => action,
            false => Action::Keep,
        }
    }

    fn waits_for_reader(&self) -> bool {
        self.blocked || matches!(self.phase, Phase::Sending | Phase::Sent)
    }
}

/// Every open connection.
pub(super) struct Connections {
    all: Mutex<HashMap<u64, Arc<ConnState>>>,
    opened: AtomicU64,
    draining: AtomicBool,
    open: IntGauge,
    cut: IntCounterVec,
}

/// A connection's place in the list, which it leaves when this is dropped.
pub(super) struct Registration<'a> {
    connections: &'a Connections,
    pub state: Arc<ConnState>,
}

impl Drop for Registration<'_> {
    fn drop(&mut self) {
        self.connections.all.lock().remove(&self.state.number);
        self.connections.open.dec();
    }
}

impl Connections {
    pub fn new(registry: &Registry) -> prometheus::Result<Self> {
        let open = IntGauge::new(
            "pannier_client_connections",
            "Open connections from clients.",
        )?;
        let about = Opts::new(
            "pannier_client_connections_cut_total",
            "Client connections that the proxy ended.",
        );
        let cut = IntCounterVec::new(about, &["reason"])?;
        for reason in ["idle", "slow-head", "stalled", "shed"] {
            cut.with_label_values(&[reason]);
        }
        registry.register(Box::new(open.clone()))?;
        registry.register(Box::new(cut.clone()))?;
        Ok(Self {
            all: Mutex::default(),
            opened: 0.into(),
            draining: false.into(),
            open,
            cut,
        })
    }

    pub fn register(&self) -> Registration<'_> {
        let state = Arc::new(ConnState {
            number: self.opened.fetch_add(1, Relaxed),
            ..ConnState::default()
        });
        let mut all = self.all.lock();
        state.ending.store(self.draining.load(Relaxed), Relaxed);
        all.insert(state.number, state.clone());
        self.open.inc();
        Registration {
            connections: self,
            state,
        }
    }

    fn snapshot(&self) -> Vec<Arc<ConnState>> {
        let all = self.all.lock();
        let open = all.values().filter(|state| !state.closed.load(Relaxed));
        open.cloned().collect()
    }

    fn count_cut(&self, state: &ConnState, reason: &str) {
        tracing::debug!(connection = state.number, reason, "ending a connection");
        self.cut.with_label_values(&[reason]).inc();
    }

    /// Applies the timeouts. Each is measured from the first sweep that saw its cause.
    pub fn sweep(&self, timeouts: &Timeouts) {
        let now = Instant::now();
        for state in self.snapshot() {
            match state.observe(now).action(timeouts) {
                Action::Keep => {}
                Action::Probe => state.signal(&state.probe),
                Action::GoAway => {
                    self.count_cut(&state, "idle");
                    state.set_ending();
                }
                Action::Finish => state.signal(&state.closed),
                Action::Cut(reason) => {
                    self.count_cut(&state, reason);
                    state.signal(&state.closed);
                }
            }
        }
    }

    /// Closes an eighth of the connections that wait for their clients: the longest idle first, and
    /// those in the middle of a response last.
    pub fn shed(&self) {
        let now = Instant::now();
        let candidate = |state: Arc<ConnState>| {
            let seen = state.observe(now);
            let mid_response = seen.waits_for_reader();
            let order = (mid_response, now - seen.unchanged, state.number);
            (mid_response || seen.phase != Phase::Answering).then_some((order, state))
        };
        let mut candidates: Vec<_> = self.snapshot().into_iter().filter_map(candidate).collect();
        candidates.sort_unstable_by_key(|(order, _)| *order);
        for (_, state) in &candidates[..candidates.len() / 8] {
            self.count_cut(state, "shed");
            state.signal(&state.closed);
        }
    }

    /// Tells every client, present or to come, to send no more requests.
    pub fn drain(&self) {
        let all = self.all.lock();
        self.draining.store(true, Relaxed);
        all.values().for_each(|state| state.set_ending());
    }

    pub fn close_all(&self) {
        for state in self.snapshot() {
            state.signal(&state.closed);
        }
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::advance;

    use super::*;

    const TIMEOUTS: Timeouts = Timeouts {
        head: Duration::from_secs(10),
        idle: Duration::from_secs(30),
        stalled: Duration::from_secs(60),
    };

    fn connections() -> Connections {
        Connections::new(&Registry::new()).unwrap()
    }

    async fn sweep_for(connections: &Connections, seconds: u64) {
        connections.sweep(&TIMEOUTS);
        advance(Duration::from_secs(seconds)).await;
        connections.sweep(&TIMEOUTS);
    }

    fn is_closed(connection: &Registration<'_>) -> bool {
        connection.state.closed.load(Relaxed)
    }

    #[test]
    fn each_phase_has_its_timeout() {
        for (phase, blocked, is_http2, seconds, expected) in [
            (Phase::Idle, false, false, 30, Action::Cut("idle")),
            (Phase::Idle, false, true, 30, Action::GoAway),
            (Phase::Idle, true, true, 60, Action::Cut("stalled")),
            (Phase::Head, false, false, 10, Action::Cut("slow-head")),
            (Phase::Answering, false, false, 10, Action::Probe),
            (Phase::Answering, true, false, 60, Action::Cut("stalled")),
            (Phase::Answering, false, true, 999, Action::Keep),
            (Phase::Sending, false, true, 999, Action::Keep),
            (Phase::Sent, false, true, 60, Action::Cut("stalled")),
        ] {
            let after = |seconds| {
                let (unchanged, silent) = (Duration::from_secs(seconds), Duration::ZERO);
                let seen = Observed {
                    phase,
                    blocked,
                    is_http2,
                    said_goaway: false,
                    unchanged,
                    silent,
                };
                seen.action(&TIMEOUTS)
            };
            assert_eq!(after(seconds - 1), Action::Keep, "{phase:?}");
            assert_eq!(after(seconds), expected, "{phase:?}");
        }
    }

    #[tokio::test(start_paused = true)]
    async fn progress_restarts_a_timeout() {
        let connections = connections();
        let reader = connections.register();
        reader.state.set_phase(Phase::Sent);
        for _ in 0..3 {
            reader.state.note_progress();
            sweep_for(&connections, 59).await;
        }
        assert!(!is_closed(&reader));
        sweep_for(&connections, 1).await;
        assert!(is_closed(&reader));
    }

    #[tokio::test(start_paused = true)]
    async fn an_idle_http2_client_is_told_to_leave_and_closed_once_silent() {
        let connections = connections();
        let client = connections.register();
        client.state.set_http2();
        sweep_for(&connections, 30).await;
        assert!(client.state.is_ending());
        for _ in 0..3 {
            client.state.note_read();
            sweep_for(&connections, 4).await;
        }
        assert!(!is_closed(&client));
        sweep_for(&connections, 1).await;
        assert!(is_closed(&client));
        assert_eq!(connections.cut.with_label_values(&["idle"]).get(), 1);
    }

    #[tokio::test(start_paused = true)]
    async fn shedding_takes_the_longest_idle_and_never_one_that_waits_for_a_backend() {
        let connections = connections();
        let all: Vec<_> = (0..9).map(|_| connections.register()).collect();
        all[0].state.set_phase(Phase::Answering);
        all[1].state.set_phase(Phase::Sent);
        sweep_for(&connections, 1).await;
        all[2].state.note_progress();
        connections.shed();
        let closed: Vec<_> = (0..9).filter(|&n| is_closed(&all[n])).collect();
        assert_eq!(closed, [3]);
    }

    #[test]
    fn a_drain_also_ends_connections_that_come_later() {
        let connections = connections();
        let before = connections.register();
        connections.drain();
        assert!(before.state.is_ending() && connections.register().state.is_ending());
    }
}
