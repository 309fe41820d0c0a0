//! What a fleet of proxies shares through Redis: a second tier of records, and purges.
//! The records are opaque here; what may be shared is the cache's decision.

mod follower;
mod log;
mod metrics;
mod notice;
mod outbox;
mod paths;
mod purges;
mod tier;
mod value;
mod view;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use prometheus::Registry;
use tokio_util::sync::CancellationToken;
use tracing::{Instrument, debug_span};

use self::follower::Follower;
use self::metrics::Metrics;
pub use self::notice::Notice;
use self::purges::Purges;
use self::tier::Tier;
pub use self::tier::{Lookup, Object, Ticket};
use crate::message::{Selector, Url};
use crate::redis::{self, Redis, SetupError};

pub struct Options {
    pub redis: redis::Options,
    /// Keeps this proxy's position in the purge log, and the purges that it has yet to send.
    pub state_file: PathBuf,
}

#[derive(Clone)]
pub struct Fleet {
    redis: Redis,
    tier: Arc<Tier>,
    purges: Arc<Purges>,
    metrics: Metrics,
    state_file: PathBuf,
}

impl Fleet {
    /// Needs a tokio runtime, but no running Redis. Nothing is shared until [`Self::follow`] runs.
    pub fn new(options: Options, registry: &Registry) -> Result<Self, SetupError> {
        let redis = Redis::new(options.redis, registry)?;
        let (purges, metrics) = (Arc::new(Purges::new()), Metrics::new(registry)?);
        Ok(Self {
            tier: Arc::new(Tier::new(redis.clone(), purges.clone(), metrics.clone())),
            redis,
            purges,
            metrics,
            state_file: options.state_file,
        })
    }

    /// While offline there is no connection to Redis, and purges wait.
    pub fn set_offline(&self, offline: bool) {
        self.redis.set_offline(offline);
        self.purges.wake.notify_one();
    }

    /// Offers each intact, unpurged record of `url` to `accept`. If none is accepted and another
    /// proxy is fetching the URL, waits for that fetch. Takes at most about the Redis deadline.
    pub async fn lookup<T>(&self, url: &Url, accept: impl FnMut(Bytes) -> Option<T>) -> Lookup<T> {
        self.tier.lookup(url, accept).await
    }

    /// Tells the fleet of a purge that the caller applies to its own store. From now on no lookup
    /// here finds what the purge covers, whether or not Redis can be reached.
    pub fn purge(&self, selector: Selector) {
        self.purges.queue(Notice::Purge(selector));
    }

    /// Waits, for at most the deadline, until the purges made so far are in Redis.
    pub async fn flush(&self) -> bool {
        let limit = if self.redis.is_down() {
            Duration::ZERO
        } else {
            self.redis.deadline()
        };
        self.purges.wait_for_delivery(limit).await
    }

    /// Waits, for at most `limit`, until the purges that were missed while this proxy was not
    /// running have been applied, or Redis has turned out to be down.
    pub async fn caught_up(&self, limit: Duration) {
        self.purges.wait_for_first_read(limit).await;
    }

    /// Sends this proxy's purges and applies the others', until `stop`. The saved position moves
    /// past a batch of notices once `apply` returns, so `apply` must make its work survive a crash.
    pub async fn follow<F>(self, apply: impl FnMut(Vec<Notice>) -> F, stop: CancellationToken)
    where
        F: Future<Output = ()>,
    {
        let Self {
            redis,
            tier,
            purges,
            metrics,
            state_file,
        } = self;
        Follower::new(redis, tier, purges, metrics, state_file, apply)
            .run(stop)
            .instrument(debug_span!("purge_log"))
            .await;
    }
}
