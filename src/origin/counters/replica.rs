//! Keeps this replica's counts in step with the others' through Redis, one batch at a time.

use std::sync::LazyLock;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use ::redis::Script;
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::counts::{Batch, Counts, HALF_LIFE, MAX_OBJECTS, MAX_REPORT_IDS, Merged};
use crate::clock::{Timestamp, millis};
use crate::hints::MAX_COUNT;
use crate::redis::{Error, Redis};

/// How long reads gather when no request is waiting for Redis.
const SEND_EVERY: Duration = Duration::from_millis(250);

static MERGE: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("merge.lua")));

pub struct Replica {
    redis: Redis,
    name: String,
    wake: Notify,
    /// The numbers of the last round of sending that began, and of the last that ended.
    begun: AtomicU64,
    ended: watch::Sender<u64>,
}

impl Replica {
    pub fn new(redis: Redis) -> Self {
        Self {
            redis,
            name: format!("replica-{:016x}", fastrand::u64(..)),
            wake: Notify::new(),
            begun: AtomicU64::new(0),
            ended: watch::Sender::new(0),
        }
    }

    /// Waits for a round that begins after this call. All who wait share its batch.
    pub async fn next_round(&self) {
        if self.redis.is_down() {
            return;
        }
        let round = self.begun.load(SeqCst) + 1;
        self.wake.notify_one();
        let mut ended = self.ended.subscribe();
        let wait = ended.wait_for(|&ended| ended >= round);
        if timeout(self.redis.deadline(), wait).await.is_err() {
            self.redis.mark_timed_out();
        }
    }

    pub async fn run(&self, counts: &Mutex<Counts>, stop: &CancellationToken) {
        // A batch with no answer is sent again under the same number, so that it counts once.
        let mut unanswered = None;
        let mut refusal_logged = false;
        loop {
            let stopping = stop.is_cancelled();
            let round = self.begun.fetch_add(1, SeqCst) + 1;
            let batch = (unanswered.take()).or_else(|| Some((round, counts.lock().batch()?)));
            let mut more = false;
            if let Some((number, batch)) = batch {
                let backlog = counts.lock().has_unsent();
                match self.send(number, &batch).await {
                    Ok(merged) => {
                        tracing::debug!(number, objects = merged.objects.len(), "merged a batch");
                        counts.lock().merge(batch, merged, Instant::now());
                        (more, refusal_logged) = (backlog, false);
                    }
                    Err(error) => {
                        if matches!(error, Error::Refused(_))
                            && !std::mem::replace(&mut refusal_logged, true)
                        {
                            tracing::warn!("counts are not being shared: {error}");
                        }
                        unanswered = Some((number, batch));
                    }
                }
            }
            self.ended.send_replace(round);
            if more {
                continue;
            }
            if stopping {
                return;
            }
            tokio::select! {
                () = sleep(SEND_EVERY) => {}
                () = self.wake.notified() => {}
                () = stop.cancelled() => {}
            }
        }
    }

    async fn send(&self, number: u64, batch: &Batch) -> Result<Merged, Error> {
        if self.redis.is_down() {
            return Err(Error::Down);
        }
        let mut merge = MERGE.prepare_invoke();
        for name in ["totals", "objects", "ranks", "reports", &self.name] {
            merge.key(self.redis.key("counters", name));
        }
        merge
            .arg(serde_json::to_vec(batch).unwrap_or_default())
            .arg(number);
        merge
            .arg(MAX_OBJECTS)
            .arg(MAX_REPORT_IDS)
            .arg(millis(HALF_LIFE));
        let (created, total, objects): (u64, u64, Vec<[u64; 3]>) =
            self.redis.for_background().script(&merge).await?;
        Ok(Merged {
            created: Timestamp::from_millis(created),
            total: total.min(MAX_COUNT),
            objects: objects
                .into_iter()
                .map(|counts| counts.map(|n| n.min(MAX_COUNT)))
                .collect(),
        })
    }
}
