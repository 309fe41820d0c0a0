//! Saves what must outlast a restart beside the entries, and reads it back.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep};

use super::Background;
use crate::cache::inventory::Format1Pin;
use crate::cache::state::{Snapshot, State};
use crate::clock::{Clock, Now};
use crate::settings::Settings;
use crate::store::Directory;

const STATE_FILE: &str = "state";
const RECORDING_FILE: &str = "recording";
const SAVE_EVERY: Duration = Duration::from_secs(1);

/// The order of the fields is part of the stored format.
#[derive(Default, Serialize, Deserialize)]
struct StateFile {
    /// The clock's last reading.
    clock: Now,
    tables: Snapshot,
    /// Only format 1 put any here.
    pins: Vec<Format1Pin>,
}

/// Reads what the last run saved, and has `clock` carry on from where that run's stood.
pub(in crate::cache) fn restore(
    settings: &Settings,
    directory: &Directory,
    clock: &Clock,
) -> (State, Vec<Format1Pin>) {
    let saved: StateFile = directory.load(STATE_FILE).unwrap_or_default();
    clock.resume(saved.clock);
    let state = State::new(saved.tables, settings.link.metered);
    (state.switches).set_recording(directory.load(RECORDING_FILE).unwrap_or(false));
    (state, saved.pins)
}

impl Background {
    pub(super) async fn keep_saving(self: Arc<Self>) {
        let (mut saved_at, mut saved_requests) = (Instant::now(), 0);
        loop {
            sleep(SAVE_EVERY).await;
            let (requests, entries) = self.inventory.totals();
            // The larger the cache, the more a save costs and the less a few reads change.
            let usage_due = saved_at.elapsed() > Duration::from_millis(2000 + entries as u64);
            if requests != saved_requests && usage_due {
                let this = self.clone();
                let saving = tokio::task::spawn_blocking(move || this.write_usage());
                let _ = saving.await;
                (saved_at, saved_requests) = (Instant::now(), requests);
                // The clock's reading is saved with the state.
                self.state.unsaved.set();
            }
            let changed = self.state.unsaved.take() || self.inventory.has_unsaved_outdated();
            if changed && self.save().await.is_err() {
                self.state.unsaved.set();
            }
        }
    }

    /// Saves the state now.
    pub async fn save(self: &Arc<Self>) -> io::Result<()> {
        let this = self.clone();
        let saving = tokio::task::spawn_blocking(move || this.write_state());
        saving.await.map_err(io::Error::other)?
    }

    /// Saves the record switch now.
    pub async fn save_recording(self: &Arc<Self>) -> io::Result<()> {
        let this = self.clone();
        let saving = tokio::task::spawn_blocking(move || {
            let (_saving, directory) = (this.saving.lock(), this.inventory.directory());
            directory.save(RECORDING_FILE, &this.state.switches.is_recording())
        });
        saving.await.map_err(io::Error::other)?
    }

    /// Blocks.
    pub(super) fn write_state(&self) -> io::Result<()> {
        let _saving = self.saving.lock();
        let file = StateFile {
            clock: self.inventory.now(),
            tables: self.state.snapshot(),
            pins: Vec::new(),
        };
        self.inventory.save_outdated();
        self.inventory.save_pins()?;
        self.inventory.directory().save(STATE_FILE, &file)
    }

    /// Blocks.
    pub(super) fn write_usage(&self) {
        let _saving = self.saving.lock();
        self.inventory.save_usage();
    }
}
