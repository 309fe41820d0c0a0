//! Start-up. Until the index is loaded requests go past the cache, and what their writes invalidate
//! waits in a queue.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::Instant;

use super::Inventory;
use super::purge::Invalidation;
use crate::message::Selector;
use crate::store::{Found, LoadedRows};

/// Past this many writes before the index is loaded, every entry is taken to be out of date.
const MAX_DEFERRED: usize = 1 << 16;
/// A small index loads sooner than a backend answers, so the first requests wait this long for it.
const GRACE: Duration = Duration::from_millis(600);
/// Offline there is nothing else to answer from, so they wait longer.
const OFFLINE_GRACE: Duration = Duration::from_secs(60);

pub(super) struct Loading {
    ready: AtomicBool,
    loaded: Notify,
    started: Instant,
    /// The writes that came meanwhile.
    deferred: Mutex<Vec<(Selector, Invalidation)>>,
}

impl Loading {
    pub fn new() -> Self {
        Self {
            ready: false.into(),
            loaded: Notify::new(),
            started: Instant::now(),
            deferred: Mutex::default(),
        }
    }

    /// Queues a write. False if the index is loaded, and the caller must apply it.
    pub fn defer(&self, selectors: &[Selector], how: Invalidation) -> bool {
        let mut deferred = self.deferred.lock();
        let is_loading = !self.ready.load(SeqCst);
        if is_loading && deferred.len() <= MAX_DEFERRED {
            deferred.extend(selectors.iter().map(|selector| (selector.clone(), how)));
        }
        is_loading
    }
}

impl Inventory {
    /// Whether the index is loaded.
    pub fn is_ready(&self) -> bool {
        self.loading.ready.load(SeqCst)
    }

    /// Waits until the index is loaded.
    pub async fn ready(&self) {
        let loaded = self.loading.loaded.notified();
        if !self.is_ready() {
            loaded.await;
        }
    }

    /// Waits for the index for as long as a request should. False if it is still loading.
    pub async fn wait_for_index(&self) -> bool {
        let grace = match self.state.switches.is_offline() && self.store.is_writable() {
            true => GRACE + OFFLINE_GRACE,
            false => GRACE,
        };
        let waiting = tokio::time::timeout_at(self.loading.started + grace, self.ready());
        waiting.await.is_ok()
    }

    /// Hands the stored rows to the policies, and applies the writes that came meanwhile.
    pub(super) fn finish_loading(&self, rows: LoadedRows) {
        self.restore(rows.inspect(|(row, _)| {
            if row.pinned
                && let Some(Found { entry, .. }) = self.store.peek_blocking(row.id)
            {
                self.pins.add(&entry);
            }
        }));
        self.store.restore_outdated();
        loop {
            let mut deferred = self.loading.deferred.lock();
            if deferred.is_empty() {
                self.loading.ready.store(true, SeqCst);
                break;
            }
            let writes = std::mem::take(&mut *deferred);
            drop(deferred);
            if writes.len() > MAX_DEFERRED {
                self.mark_all_outdated(u64::MAX);
            }
            for (selector, how) in writes {
                self.invalidate_blocking(&selector, how);
            }
        }
        self.loading.loaded.notify_waiters();
        crate::platform::release_freed_memory();
    }
}
