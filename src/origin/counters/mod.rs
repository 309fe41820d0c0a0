//! The backend's counts of reads and writes: kept in memory, journalled to disk, and shared with
//! other replicas through Redis.
//!
//! Locks: the journal's, then the counts'. The counts are never locked across I/O.

mod counts;
mod journal;
mod record;
mod replica;

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};
use tokio::task::spawn_blocking;
use tokio_util::sync::CancellationToken;
use tracing::{Instrument, debug_span};

pub use self::counts::{Counts, Epoch};
pub use self::journal::{Journal, OpenError};
pub use self::record::{Key, Observation, Record, State};
use self::replica::Replica;
use crate::clock::Clock;
use crate::redis::Redis;

/// A crash loses at most the reads counted in this time.
const SAVE_EVERY: Duration = Duration::from_millis(250);

#[derive(Clone)]
pub struct Counters(Arc<Inner>);

struct Inner {
    counts: Mutex<Counts>,
    journal: Option<Mutex<Journal>>,
    replica: Option<Replica>,
    clock: Clock,
}

impl Counters {
    /// Without a journal the counts last as long as the process.
    pub fn new(
        mut journal: Option<Journal>,
        redis: Option<Redis>,
        clock: Clock,
    ) -> Result<Self, OpenError> {
        let now = clock.now().wall();
        let mut counts = Counts::new(now, redis.is_some());
        if let Some(journal) = &mut journal {
            journal.load(&mut counts)?;
        }
        counts.decay(now);
        Ok(Self(Arc::new(Inner {
            counts: Mutex::new(counts),
            journal: journal.map(Mutex::new),
            replica: redis.map(Replica::new),
            clock,
        })))
    }

    pub fn counts(&self) -> MutexGuard<'_, Counts> {
        self.0.counts.lock()
    }

    /// Fetches the shared counts of `keys` from Redis, unless they are recent. Waits at most the
    /// Redis deadline.
    pub async fn refresh<'a>(&self, keys: impl IntoIterator<Item = &'a Key>) {
        let Some(replica) = &self.0.replica else {
            return;
        };
        let now = Instant::now();
        let wanted = {
            let mut counts = self.counts();
            keys.into_iter()
                .filter(|key| counts.request_refresh(key, now))
                .count()
        };
        if wanted > 0 {
            replica.next_round().await;
        }
    }

    /// Saves the counts and sends them to Redis. Called before a write or a report is answered,
    /// since its sender will not repeat it.
    pub async fn commit(&self) {
        if let Some(replica) = &self.0.replica {
            replica.next_round().await;
        }
        self.save(false).await;
    }

    async fn save(&self, sync: bool) {
        let inner = self.0.clone();
        let save = move || match &inner.journal {
            Some(journal) => journal.lock().save(&inner.counts, sync),
            None => drop(inner.counts.lock().take_change()),
        };
        // The panic hook reports a panic in `save`, and the next save writes a whole snapshot.
        let _ = spawn_blocking(save).await;
    }

    /// Decays, saves and shares the counts until `stop`, and then saves and shares them once more.
    pub async fn maintain(&self, stop: CancellationToken) {
        let saving = async {
            while stop
                .run_until_cancelled(tokio::time::sleep(SAVE_EVERY))
                .await
                .is_some()
            {
                let now = self.0.clock.now().wall();
                self.counts().decay(now);
                self.save(true).await;
            }
        };
        let sharing = async {
            if let Some(replica) = &self.0.replica {
                replica.run(&self.0.counts, &stop).await;
            }
        };
        tokio::join!(
            saving.instrument(debug_span!("save_counters")),
            sharing.instrument(debug_span!("share_counters")),
        );
        self.save(true).await;
    }
}
