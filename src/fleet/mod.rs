//! What a fleet of proxies shares through Redis: a second tier of records, and purges.
//! The records are opaque here; what may be shared is the cache's decision.

mod feed;
mod log;
mod outbox;
mod tier;
mod value;

use std::path::PathBuf;
use std::sync::Arc;

use parking_lot::Mutex;
use prometheus::{IntCounterVec, IntGauge, Opts, Registry};
use tokio::sync::{Notify, Semaphore, watch};

pub use self::log::Notice;
use self::log::{Log, View};
use self::outbox::Outbox;
pub use self::tier::{Lookup, Object, Ticket};
use crate::redis::{self, Redis, SetupError};

pub struct Options {
    pub redis: redis::Options,
    /// Keeps this proxy's place in the log of purges, and those that it has yet to send.
    pub state_file: PathBuf,
}

#[derive(Clone)]
pub struct Fleet(Arc<Inner>);

struct Inner {
    redis: Redis,
    log: Log,
    state_file: PathBuf,
    /// What this proxy knows of the log.
    view: watch::Sender<Standing>,
    outbox: Mutex<Outbox>,
    /// How many of the purges made here have reached Redis.
    delivered: watch::Sender<u64>,
    wake: Notify,
    /// Bytes of records on their way to Redis.
    sending: Arc<Semaphore>,
    metrics: Metrics,
}

enum Standing {
    /// The first attempt to read the log has not ended.
    Starting,
    Unread,
    Read(View),
}

impl Fleet {
    /// Needs a tokio runtime, but no running Redis. Nothing is shared until [`Self::follow`] runs.
    pub fn new(options: Options, registry: &Registry) -> Result<Self, SetupError> {
        let redis = Redis::new(options.redis, registry)?;
        Ok(Self(Arc::new(Inner {
            log: Log::new(redis.patient()),
            redis,
            state_file: options.state_file,
            view: watch::Sender::new(Standing::Starting),
            outbox: Mutex::default(),
            delivered: watch::Sender::new(0),
            wake: Notify::new(),
            sending: Arc::new(Semaphore::new(tier::MAX_SENDING_BYTES)),
            metrics: Metrics::new(registry)?,
        })))
    }

    /// While offline there is no connection to Redis, and purges wait.
    pub fn set_offline(&self, offline: bool) {
        self.0.redis.set_offline(offline);
        self.0.wake.notify_one();
    }
}

struct Metrics {
    lookups: IntCounterVec,
    stores: IntCounterVec,
    purges: IntCounterVec,
    unsent: IntGauge,
}

impl Metrics {
    fn new(registry: &Registry) -> prometheus::Result<Self> {
        let counters = |name: &str, help: &str, label: &str, values: &[&str]| {
            let counters = IntCounterVec::new(Opts::new(name, help), &[label])?;
            for value in values {
                counters.with_label_values(&[value]);
            }
            registry.register(Box::new(counters.clone()))?;
            prometheus::Result::Ok(counters)
        };
        let unsent = IntGauge::new(
            "pannier_shared_unsent_purges",
            "Purges made here that have not reached Redis yet.",
        )?;
        registry.register(Box::new(unsent.clone()))?;
        Ok(Self {
            lookups: counters(
                "pannier_shared_lookups_total",
                "Lookups in the shared tier, by result.",
                "result",
                &["hit", "miss", "damaged", "unavailable"],
            )?,
            stores: counters(
                "pannier_shared_stores_total",
                "Responses offered to the shared tier, by result.",
                "result",
                &["stored", "purged", "failed"],
            )?,
            purges: counters(
                "pannier_shared_purges_total",
                "Purges sent to and received from the fleet, and times that some were lost.",
                "event",
                &["sent", "received", "lost"],
            )?,
            unsent,
        })
    }
}
