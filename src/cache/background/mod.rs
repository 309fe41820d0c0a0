//! [`Background`]: the work that no client waits for.
//!
//! Each loop is a task that [`Background::start`] spawns. They change entries only through the
//! inventory and the fetcher, and nothing that a client is told depends on them: an entry whose check
//! is late expires, and its next read checks it. After [`Background::close`] none is running, and
//! everything is on disk.
//!
//! One lock here is held while the state is saved, on a blocking thread, and is taken before any lock
//! of the other parts. No other is taken under the lock of the revisits.

mod change_feed;
mod fleet_feed;
mod hint_client;
mod memory;
mod persist;
mod report;
mod revalidate;
mod revisit;
#[cfg(test)]
mod tests;
mod warm;

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use prometheus::{IntCounterVec, Registry};
use tokio::sync::Notify;
use tokio::sync::broadcast::error::RecvError;
use tokio::time::{MissedTickBehavior, timeout};

pub use self::hint_client::WarmError;
pub(super) use self::persist::restore;
use self::revisit::Revisits;
pub use self::warm::{WarmAnswer, WarmRequest, Warmed, Warming};
use super::counters;
use super::entry_for::backend_key;
use super::fetch::{Fetcher, Origins};
use super::inventory::Inventory;
use super::rules::CacheRules;
use super::state::State;
use crate::settings::Settings;
use crate::task::Tasks;

/// How often reads are applied and due checks are started.
const TICK: Duration = Duration::from_millis(100);

pub(super) struct Background {
    tasks: Tasks,
    /// The most of a new version that is downloaded with no client waiting.
    max_refetch: u64,
    report_interval: Duration,
    report_now: Notify,
    /// Held from taking a snapshot until it is written, so that an older one never wins.
    saving: Mutex<()>,
    revisits: Revisits,
    reports_sent: IntCounterVec,
    checks_sent: IntCounterVec,
    rules: Arc<CacheRules>,
    state: Arc<State>,
    inventory: Arc<Inventory>,
    fetcher: Arc<Fetcher>,
}

impl Background {
    pub fn new(
        settings: &Settings,
        rules: &Arc<CacheRules>,
        state: &Arc<State>,
        inventory: &Arc<Inventory>,
        fetcher: &Arc<Fetcher>,
        registry: &Registry,
    ) -> prometheus::Result<Arc<Self>> {
        let reports = ("pannier_hint_reports_total", "Reports of hits to backends.");
        let checks = (
            "pannier_background_checks_total",
            "Messages that checked entries in the background.",
        );
        Ok(Arc::new(Self {
            tasks: Tasks::default(),
            max_refetch: settings.cache.capacity / 4,
            report_interval: settings.hints.report_interval,
            report_now: Notify::new(),
            saving: Mutex::default(),
            revisits: Revisits::default(),
            reports_sent: counters::labelled(
                registry,
                reports,
                "result",
                &["sent", "refused", "failed"],
            )?,
            checks_sent: counters::labelled(
                registry,
                checks,
                "kind",
                &["batch", "single", "feed", "revisit"],
            )?,
            rules: rules.clone(),
            state: state.clone(),
            inventory: inventory.clone(),
            fetcher: fetcher.clone(),
        }))
    }

    /// Spawns the loops. Call it inside the runtime.
    pub fn start(self: &Arc<Self>) {
        self.tasks.spawn("tick", self.clone().tick());
        self.tasks.spawn("save", self.clone().keep_saving());
        self.tasks
            .spawn("origins", self.clone().keep_saving_origins());
        self.tasks.spawn("report", self.clone().keep_reporting());
        self.tasks.spawn("links", self.clone().watch_links());
        self.tasks
            .spawn("memory", memory::watch(self.inventory.clone()));
        self.follow_fleet();
    }

    fn origins(&self) -> &Origins {
        self.fetcher.origins()
    }

    async fn tick(self: Arc<Self>) {
        let mut ticks = tokio::time::interval(TICK);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            tokio::select! {
                () = self.inventory.reads_gathered() => self.inventory.catch_up(),
                _ = ticks.tick() => {
                    self.inventory.catch_up();
                    self.start_due_checks();
                    self.start_feeds();
                }
            }
        }
    }

    async fn watch_links(self: Arc<Self>) {
        let mut recoveries = self.fetcher.upstream().recoveries();
        loop {
            match recoveries.recv().await {
                Ok(origin) => self.link_is_back(Some(&origin)),
                Err(RecvError::Lagged(_)) => self.link_is_back(None),
                Err(RecvError::Closed) => return,
            }
        }
    }

    /// Sends the checks and reports that were waiting for the backend at `origin`, or for any.
    pub fn link_is_back(self: &Arc<Self>, origin: Option<&str>) {
        tracing::debug!(origin, "the link is back");
        let now = self.inventory.now().steady();
        for due in self.state.checks.link_is_back(origin.map(backend_key), now) {
            self.start_round(due);
        }
        self.report_now.notify_one();
    }

    /// Stops the loops, writes everything out and lets go of the data directory.
    pub async fn close(self: &Arc<Self>) {
        /// For the last reports and purges. What is not sent by then waits for the next start.
        const GRACE: Duration = Duration::from_secs(1);
        let last_messages = async {
            self.send_reports().await;
            if let Some(fleet) = self.fetcher.fleet() {
                fleet.flush().await;
            }
        };
        let _ = timeout(GRACE, last_messages).await;
        self.tasks.stop().await;
        self.inventory.catch_up();
        let this = self.clone();
        let closing = tokio::task::spawn_blocking(move || {
            this.write_usage();
            this.write_origins();
            if let Err(error) = this.write_state() {
                tracing::warn!("cannot save unsent reports and switches: {error}");
            }
            this.inventory.close();
        });
        let _ = closing.await;
    }
}
