//! The cache: what to look up, fetch, keep, evict and refresh.
//!
//! A request goes `lookup` → `serve`, or `lookup` → `collapse` → `fetch` → `fill` → `pump`, and
//! then reads the body through `reader` like any later one. `partition` holds the policies, and `upkeep` runs
//! everything that no request should wait for.

mod admission;
mod collapse;
mod detach;
mod draft;
mod fetch;
mod fill;
mod fleet;
mod inspect;
mod lookup;
mod metrics;
mod misses;
mod partition;
mod partitions;
mod pass;
mod pins;
mod pressure;
mod pump;
mod purge;
mod query;
mod reader;
mod refresh;
mod reply;
mod reports;
mod serve;
mod spool;
mod touches;
mod upkeep;
mod warm;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use prometheus::Registry;
use ring::rand::{SecureRandom, SystemRandom};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

pub use self::detach::Detached;
pub use self::inspect::{Explanation, PartitionView, PolicyView};
pub use self::lookup::{Lookup, Stored};
pub use self::purge::PurgeError;
pub use self::query::Query;
pub use self::reply::{CacheStatus, Forward, Outcome, Reply};
pub use self::warm::{WarmError, Warmed};
use crate::clock::Clock;
use crate::consistency::Lifetimes;
use crate::message::Via;
use crate::semantics::vary;
use crate::settings::{self, Rules, Settings};
use crate::store::{Directory, Store};
use crate::upstream::Upstream;

pub struct Cache {
    options: settings::Cache,
    mode: crate::consistency::Mode,
    lifetimes: Lifetimes,
    report_interval: Duration,
    rules: ArcSwap<Rules>,
    metered: AtomicBool,
    clock: Clock,
    upstream: Upstream,
    via: Via,
    keys: vary::Keys,
    store: Store,
    partitions: partitions::Partitions,
    loading: purge::Loading,
    epochs: purge::Epochs,
    flights: collapse::Flights,
    verdicts: collapse::Verdicts,
    touches: touches::Touches,
    checks: Mutex<refresh::Checks>,
    reports: Mutex<reports::Reports>,
    misses: Mutex<misses::Misses>,
    fleet: Option<fleet::FleetTier>,
    metrics: metrics::Metrics,
    saving: upkeep::Saving,
    tasks: TaskTracker,
    stop: CancellationToken,
}

impl Cache {
    /// Returns at once, and loads the index in the background. Call it inside the runtime.
    pub fn open(
        settings: &Settings,
        directory: Directory,
        upstream: Upstream,
        clock: Clock,
        registry: &Registry,
    ) -> anyhow::Result<Arc<Self>> {
        let state = upkeep::State::load(&directory, &clock);
        upstream.set_offline(state.offline);
        let cache = Arc::new(Self {
            options: settings.cache.clone(),
            mode: settings.consistency.mode,
            lifetimes: Lifetimes {
                ttl: settings.consistency.ttl,
                mmwp_ttls: settings.consistency.mmwp_ttls,
            },
            report_interval: settings.hints.report_interval,
            rules: ArcSwap::from_pointee(settings.rules.clone()),
            metered: (settings.link.metered || state.metered).into(),
            via: Via::new(fastrand::u32(..)),
            keys: vary::Keys::new(&secret(&directory)?),
            fleet: fleet::FleetTier::new(settings, &directory, state.offline, registry)?,
            store: Store::new(directory, settings.cache.memory),
            partitions: partitions::Partitions::new(settings),
            loading: purge::Loading::new(),
            epochs: purge::Epochs::new(),
            flights: collapse::Flights::default(),
            verdicts: collapse::Verdicts::new(),
            touches: touches::Touches::default(),
            checks: Mutex::default(),
            reports: Mutex::new(state.reports),
            misses: Mutex::new(state.misses),
            metrics: metrics::Metrics::register(registry)?,
            saving: upkeep::Saving::new(state.metered),
            tasks: TaskTracker::new(),
            stop: CancellationToken::new(),
            clock,
            upstream,
        });
        cache.restore_pins(&state.pins);
        metrics::register_gauges(&cache, registry)?;
        let loading = Arc::downgrade(&cache);
        cache.store.load(move |rows| {
            if let Some(cache) = loading.upgrade() {
                cache.restore(rows);
                cache.store.restore_outdated();
                cache.finish_loading();
                crate::platform::release_freed_memory();
            }
        })?;
        cache.start_upkeep();
        cache.follow_fleet();
        Ok(cache)
    }

    pub fn upstream(&self) -> &Upstream {
        &self.upstream
    }

    pub fn via(&self) -> &Via {
        &self.via
    }

    /// Puts new rules and partitions in force.
    pub fn reload(&self, settings: &Settings) {
        self.repartition(settings);
        self.rules.store(Arc::new(settings.rules.clone()));
    }

    /// While offline, nothing is dialled and whatever is stored is served. It survives a restart.
    pub async fn set_offline(self: &Arc<Self>, offline: bool) -> std::io::Result<()> {
        self.upstream.set_offline(offline);
        if let Some(fleet) = &self.fleet {
            fleet.set_offline(offline);
        }
        if !offline {
            self.back_online();
        }
        self.save_state().await
    }

    pub fn is_offline(&self) -> bool {
        self.upstream.is_offline()
    }

    /// On a metered link, no body is downloaded that no client waits for. It survives a restart.
    pub async fn set_metered(self: &Arc<Self>, metered: bool) -> std::io::Result<()> {
        self.metered.store(metered, Relaxed);
        self.saving.chose_metered.store(metered, Relaxed);
        self.save_state().await
    }

    pub fn is_metered(&self) -> bool {
        self.metered.load(Relaxed)
    }

    /// False while the disk is full or read-only.
    pub fn is_writable(&self) -> bool {
        self.store.is_writable()
    }

    fn steady_seconds(&self) -> u64 {
        self.clock.now().steady / 1000
    }

    /// Runs `work` until it ends or the cache closes.
    fn spawn(&self, work: impl Future<Output = ()> + Send + 'static) {
        self.tasks
            .spawn(self.stop.clone().run_until_cancelled_owned(work));
    }
}

/// The key under which credentials are hashed. Losing it only makes private entries unfindable.
fn secret(directory: &Directory) -> anyhow::Result<[u8; 32]> {
    const FILE: &str = "variant-key";
    if let Some(secret) = directory.load(FILE) {
        return Ok(secret);
    }
    let mut secret = [0; 32];
    let filled = SystemRandom::new().fill(&mut secret);
    filled.map_err(|_| anyhow::anyhow!("the system gives no random numbers"))?;
    // A disk that cannot be written is reported by the store.
    let _ = directory.save(FILE, &secret);
    Ok(secret)
}
