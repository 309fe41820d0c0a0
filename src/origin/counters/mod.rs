//! The backend's counts of reads and writes: kept in memory, journalled to disk, and shared with
//! other replicas through Redis.

mod journal;
mod ledger;
mod record;
mod replica;

use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};
use tokio::task::spawn_blocking;
use tokio_util::sync::CancellationToken;

pub use self::journal::{Journal, OpenError};
pub use self::ledger::{Ledger, Look};
pub use self::record::{Key, Record, State};
use self::replica::Replica;
use crate::clock::Clock;
use crate::redis::Redis;

/// The most counting of reads that a crash can lose.
const SAVE_EVERY: Duration = Duration::from_millis(250);

#[derive(Clone)]
pub struct Counters(Arc<Inner>);

struct Inner {
    ledger: Mutex<Ledger>,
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
        let mut ledger = Ledger::new(clock.now().wall, redis.is_some());
        if let Some(journal) = &mut journal {
            journal.load(&mut ledger)?;
        }
        ledger.age(clock.now().wall);
        Ok(Self(Arc::new(Inner {
            ledger: Mutex::new(ledger),
            journal: journal.map(Mutex::new),
            replica: redis.map(Replica::new),
            clock,
        })))
    }

    pub fn ledger(&self) -> MutexGuard<'_, Ledger> {
        self.0.ledger.lock()
    }

    /// Waits, within the deadline, for the other replicas' news of `keys`, unless it is recent.
    pub async fn refresh<'a>(&self, keys: impl IntoIterator<Item = &'a Key>) {
        let Some(replica) = &self.0.replica else {
            return;
        };
        let now = self.0.clock.now().steady;
        let wanted = {
            let mut ledger = self.ledger();
            keys.into_iter().filter(|key| ledger.want(key, now)).count()
        };
        if wanted > 0 {
            replica.next_round().await;
        }
    }

    /// Makes what was counted so far outlast the process, and known to the other replicas. For
    /// writes and reports, whose senders will not say them again.
    pub async fn commit(&self) {
        if let Some(replica) = &self.0.replica {
            replica.next_round().await;
        }
        self.save(false).await;
    }

    async fn save(&self, to_the_platter: bool) {
        let inner = self.0.clone();
        let save = move || match &inner.journal {
            Some(journal) => journal.lock().save(&inner.ledger, to_the_platter),
            None => drop(inner.ledger.lock().take_change()),
        };
        // A panic there has been reported already, and the next save starts afresh.
        let _ = spawn_blocking(save).await;
    }

    /// Ages, saves and shares the counts until `stop`, and once more then.
    pub async fn maintain(&self, stop: CancellationToken) {
        let saving = async {
            while stop
                .run_until_cancelled(tokio::time::sleep(SAVE_EVERY))
                .await
                .is_some()
            {
                self.ledger().age(self.0.clock.now().wall);
                self.save(true).await;
            }
        };
        let sharing = async {
            if let Some(replica) = &self.0.replica {
                replica.run(&self.0.ledger, &self.0.clock, &stop).await;
            }
        };
        tokio::join!(saving, sharing);
        self.save(true).await;
    }
}
