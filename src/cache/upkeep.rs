//! The work that no request waits for, and the state that outlasts a restart beside the entries.

use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::Notify;
use tokio::sync::broadcast::error::RecvError;
use tokio::time::{Instant, sleep, timeout};

use super::misses::Misses;
use super::reports::Reports;
use super::{Cache, pressure};
use crate::clock::{Clock, Now};
use crate::store::{Directory, Usage};

const STATE_FILE: &str = "state";
const TICK: Duration = Duration::from_millis(100);
const SAVE_EVERY: Duration = Duration::from_secs(1);
const MEMORY_EVERY: Duration = Duration::from_secs(5);

#[derive(Default, Serialize, Deserialize)]
pub(super) struct State {
    /// The clock's last reading, wall and steady.
    clock: (u64, u64),
    pub offline: bool,
    pub metered: bool,
    pub reports: Reports,
    pub misses: Misses,
    pub pins: Vec<super::pins::Pin>,
}

impl State {
    pub fn load(directory: &Directory, clock: &Clock) -> Self {
        let state: Self = directory.load(STATE_FILE).unwrap_or_default();
        clock.resume(Now {
            wall: state.clock.0,
            steady: state.clock.1,
        });
        state
    }
}

#[derive(Default)]
pub(super) struct Saving {
    changed: AtomicBool,
    /// The user, not the settings, said that the link is metered.
    pub chose_metered: AtomicBool,
    /// Held from taking a snapshot until it is written, so that an older one never wins.
    turn: Mutex<()>,
    report_now: Notify,
}

impl Saving {
    pub fn new(chose_metered: bool) -> Self {
        Self {
            chose_metered: chose_metered.into(),
            ..Self::default()
        }
    }

    pub fn changed(&self) {
        self.changed.store(true, Relaxed);
    }
}

impl Cache {
    pub(super) fn start_upkeep(self: &Arc<Self>) {
        self.spawn(self.clone().keep_accounts());
        self.spawn(self.clone().keep_saving());
        self.spawn(self.clone().keep_reporting());
        self.spawn(self.clone().watch_links());
        self.spawn(self.clone().watch_memory());
    }

    /// Brings the policies and shadows up to date with every request so far.
    pub(super) fn catch_up(&self) {
        self.apply_touches();
        self.account_for_losses();
        self.partitions
            .all()
            .iter()
            .for_each(|partition| partition.update_shadows());
    }

    async fn keep_accounts(self: Arc<Self>) {
        let mut ticks = tokio::time::interval(TICK);
        ticks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        loop {
            tokio::select! {
                () = self.touches.filled.notified() => self.catch_up(),
                _ = ticks.tick() => {
                    self.catch_up();
                    self.start_due_checks();
                }
            }
        }
    }

    async fn keep_saving(self: Arc<Self>) {
        let (mut saved_at, mut saved_requests) = (Instant::now(), 0);
        loop {
            sleep(SAVE_EVERY).await;
            let (mut requests, mut entries) = (0, 0);
            for partition in self.partitions.all().iter() {
                let ledger = partition.ledger.lock();
                requests += ledger.score.requests;
                entries += ledger.evictor.len() as u64;
            }
            // The larger the cache, the more a save costs and the less a few reads change.
            let usage_due = saved_at.elapsed() > Duration::from_millis(2000 + entries);
            if requests != saved_requests && usage_due {
                let cache = self.clone();
                let _ = tokio::task::spawn_blocking(move || {
                    cache.write_usage();
                    crate::platform::release_freed_memory();
                })
                .await;
                (saved_at, saved_requests) = (Instant::now(), requests);
                self.saving.changed();
            }
            let changed =
                self.saving.changed.swap(false, Relaxed) || self.store.has_unsaved_outdated();
            if changed && self.save_state().await.is_err() {
                self.saving.changed();
            }
        }
    }

    async fn keep_reporting(self: Arc<Self>) {
        loop {
            let _ = timeout(self.report_interval, self.saving.report_now.notified()).await;
            self.send_reports().await;
        }
    }

    async fn watch_links(self: Arc<Self>) {
        let mut recoveries = self.upstream.recoveries();
        loop {
            match recoveries.recv().await {
                Ok(origin) => self.link_is_back(Some(&origin)),
                Err(RecvError::Lagged(_)) => self.link_is_back(None),
                Err(RecvError::Closed) => return,
            }
            self.saving.report_now.notify_one();
        }
    }

    /// The offline switch has gone off, also for backends that were not dialled since the start.
    pub(super) fn back_online(self: &Arc<Self>) {
        self.link_is_back(None);
        self.saving.report_now.notify_one();
    }

    async fn watch_memory(self: Arc<Self>) {
        let mut gauge = pressure::Gauge::new(self.options.memory);
        loop {
            sleep(MEMORY_EVERY).await;
            self.store.resize_memory(gauge.next(pressure::is_pressed()));
        }
    }

    pub(super) async fn save_state(self: &Arc<Self>) -> io::Result<()> {
        let cache = self.clone();
        tokio::task::spawn_blocking(move || cache.write_state())
            .await
            .map_err(io::Error::other)?
    }

    fn write_state(&self) -> io::Result<()> {
        let _turn = self.saving.turn.lock();
        let (now, reports) = (self.clock.now(), self.reports.lock().clone());
        let state = State {
            clock: (now.wall, now.steady),
            offline: self.is_offline(),
            metered: self.saving.chose_metered.load(Relaxed),
            pins: self.vacant_pins(),
            misses: self.misses.lock().clone(),
            reports,
        };
        self.store.save_outdated();
        self.store.directory().save(STATE_FILE, &state)
    }

    fn write_usage(&self) {
        let _turn = self.saving.turn.lock();
        let usage = |(id, stored): (_, crate::store::Summary)| {
            let weight = self
                .partitions
                .get(stored.partition)
                .ledger
                .lock()
                .evictor
                .weight(id);
            Usage {
                id,
                weight,
                last_used: stored.last_used,
            }
        };
        // A disk that cannot be written is reported by the store.
        if self.is_ready() {
            let _ = self
                .store
                .save_usage(&self.store.all().map(usage).collect::<Vec<_>>());
        }
    }

    /// Stops background work, writes everything out and lets go of the data directory.
    pub async fn close(self: &Arc<Self>) {
        /// For the last reports and purges. What is not sent by then waits for the next start.
        const GRACE: Duration = Duration::from_secs(1);
        let last_messages = async {
            self.send_reports().await;
            if let Some(fleet) = &self.fleet {
                fleet.flush().await;
            }
        };
        let _ = timeout(GRACE, last_messages).await;
        self.stop.cancel();
        self.tasks.close();
        self.tasks.wait().await;
        self.catch_up();
        let cache = self.clone();
        let closing = tokio::task::spawn_blocking(move || {
            cache.write_usage();
            if let Err(error) = cache.write_state() {
                tracing::warn!("cannot save unsent reports and switches: {error}");
            }
            cache.store.close();
        });
        let _ = closing.await;
    }
}
