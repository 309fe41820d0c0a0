//! The change feed: holds proxies' polls, and looks for changes while there is one to answer.
//!
//! A sweep checks every watched path, on disk or with the backend, which updates the counts. A change
//! is whatever then differs between the counts and the log. The log's lock is taken before the counts'.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::stream;
use http_body::Frame;
use http_body_util::StreamBody;
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::change_log::ChangeLog;
use super::counters::{Counters, Key, State};
use super::source::Source;
use crate::link::{Cursor, HEARTBEAT};
use crate::message::Body;

const SWEEP_EVERY: Duration = Duration::from_secs(5);
/// How soon a write that passed through is logged, and the least rest between sweeps.
const TICK: Duration = Duration::from_millis(100);
/// Paths that are checked together. Changes among them are told before the next ones are checked.
const SWEEP_STEP: usize = 64;
/// How long a poll that is to vouch for copies waits for a sweep.
const SWEEP_WAIT: Duration = Duration::from_secs(3);

pub struct Poll {
    pub since: Cursor,
    /// Zero asks for an answer that vouches for the unchanged paths.
    pub wait: Duration,
    pub limit: usize,
}

pub struct Feed {
    log: Mutex<ChangeLog>,
    counters: Counters,
    /// The log's end. Each poll holds a receiver, so these also count the polls.
    end: watch::Sender<Cursor>,
    /// When the last finished sweep began.
    swept: watch::Sender<Option<Instant>>,
    poll_arrived: Notify,
    disk_changed: Arc<AtomicBool>,
    closed: CancellationToken,
}

impl Feed {
    /// It watches at most `capacity` paths.
    pub fn new(capacity: usize, counters: Counters) -> Arc<Self> {
        let log = ChangeLog::new(capacity, fastrand::u64(..1 << 48));
        Arc::new(Self {
            end: watch::Sender::new(log.end()),
            log: Mutex::new(log),
            counters,
            swept: watch::Sender::new(None),
            poll_arrived: Notify::new(),
            disk_changed: Arc::default(),
            closed: CancellationToken::new(),
        })
    }

    /// Watches copies, each given by its path, key and validator. Returns the cursor from which the
    /// feed covers them, and the paths of those that it does not cover.
    pub fn watch<'a>(
        &self,
        copies: impl IntoIterator<Item = (&'a str, &'a Key, &'a str)>,
    ) -> (Cursor, Vec<String>) {
        self.update(|log| {
            let (counts, now) = (self.counters.counts(), Instant::now());
            let refused = (copies.into_iter())
                .filter(|(path, key, validator)| !log.watch(path, key, validator, &counts, now))
                .map(|(path, ..)| path.to_owned())
                .collect();
            (log.end(), refused)
        })
    }

    /// Changes the log, and wakes the polls if it has grown.
    fn update<T>(&self, change: impl FnOnce(&mut ChangeLog) -> T) -> T {
        let mut log = self.log.lock();
        let result = change(&mut log);
        self.end
            .send_if_modified(|end| std::mem::replace(end, log.end()) != log.end());
        result
    }

    fn compare(&self) {
        self.update(|log| log.compare(&self.counters.counts(), Instant::now()));
    }

    /// The body of the answer to a poll: spaces while nothing happens, and then the changes.
    pub fn answer(self: &Arc<Self>, poll: Poll) -> Body {
        let (feed, end) = (self.clone(), self.end.subscribe());
        self.poll_arrived.notify_one();
        let answering = Box::pin(async move { feed.changes(poll, end).await });
        let frames = stream::unfold(Some(answering), |answering| async {
            let mut answering = answering?;
            let (bytes, rest) = match timeout(HEARTBEAT, &mut answering).await {
                Ok(json) => (json, None),
                Err(_) => (Bytes::from_static(b" "), Some(answering)),
            };
            Some((Ok::<_, Infallible>(Frame::data(bytes)), rest))
        });
        Body::stream(StreamBody::new(frames))
    }

    async fn changes(&self, poll: Poll, mut end: watch::Receiver<Cursor>) -> Bytes {
        let age = if poll.wait.is_zero() {
            let is_recent = |at: &Option<Instant>| at.is_some_and(|at| at.elapsed() < SWEEP_EVERY);
            let _ = timeout(SWEEP_WAIT, self.swept.subscribe().wait_for(is_recent)).await;
            let swept = *self.swept.borrow();
            self.compare();
            swept.map(|at| at.elapsed())
        } else {
            let moved = async { end.wait_for(|end| *end != poll.since).await.is_ok() };
            let _ = timeout(poll.wait, self.closed.run_until_cancelled(moved)).await;
            None
        };
        let changes = self.log.lock().since(poll.since, poll.limit, age);
        serde_json::to_vec(&changes).unwrap_or_default().into()
    }

    /// Looks for changes until `stop`, and then answers the polls that are held.
    pub async fn run(&self, source: &Source, stop: &CancellationToken) {
        stop.run_until_cancelled(self.keep_looking(source)).await;
        self.closed.cancel();
    }

    async fn keep_looking(&self, source: &Source) {
        let (mut watcher, mut compared) = (None, None);
        loop {
            while self.end.receiver_count() == 0 {
                self.poll_arrived.notified().await;
            }
            let is_due = self
                .swept
                .borrow()
                .is_none_or(|at| at.elapsed() >= SWEEP_EVERY);
            let began = Instant::now();
            if self.disk_changed.swap(false, Relaxed) || is_due {
                if let Source::Files(files) = source {
                    let changed = self.disk_changed.clone();
                    watcher = files
                        .keep_watching(watcher, move || changed.store(true, Relaxed))
                        .await;
                }
                self.sweep(source).await;
                self.swept.send_replace(Some(began));
            }
            let epoch = Some(self.counters.counts().epoch());
            if std::mem::replace(&mut compared, epoch) != epoch {
                self.compare();
            }
            // A directory that never stops changing must not take a whole core.
            sleep(began.elapsed().clamp(TICK, 10 * TICK)).await;
        }
    }

    async fn sweep(&self, source: &Source) {
        let paths = self.log.lock().paths();
        for step in paths.chunks(SWEEP_STEP) {
            let epoch = self.counters.counts().epoch();
            let found = source.observe_all(step.to_vec()).await.unwrap_or_default();
            self.update(|log| {
                for (at, path) in step.iter().enumerate() {
                    let answered = found.get(at).is_some_and(|it| it.state != State::Unknown);
                    log.checked(path, answered, Instant::now());
                }
            });
            if self.counters.counts().epoch() != epoch {
                self.compare();
            }
        }
        self.compare();
    }
}
