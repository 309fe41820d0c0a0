//! Forgetting. A purge or a write wins over any fetch that began before it, and has
//! reached the disk by the time that it is answered.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::Instant;

use super::Cache;
use crate::message::Selector;
use crate::semantics::Audience;
use crate::store::{self, Found, Id};

/// Past this many writes before the index is loaded, every entry is taken to be out of date.
const MAX_DEFERRED: usize = 1 << 20;

/// Counts of purges: one for all broad ones, and one for each stripe of URLs.
pub(super) struct Epochs {
    broad: AtomicU32,
    by_url: Box<[AtomicU32]>,
}

/// The counts when a fetch began. Its answer may be stored only while they stand.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Ticket(u32, u32, Id);

impl Ticket {
    /// The ticket that a write's own answer is stored under.
    pub fn after_one_write(self) -> Self {
        Self(self.0, self.1.wrapping_add(1), self.2)
    }
}

impl Epochs {
    pub fn new() -> Self {
        Self {
            broad: 0.into(),
            by_url: (0..16384).map(|_| 0.into()).collect(),
        }
    }

    fn stripe(&self, id: Id) -> &AtomicU32 {
        &self.by_url[(id >> 16) as usize % self.by_url.len()]
    }

    pub fn ticket(&self, id: Id) -> Ticket {
        Ticket(self.broad.load(SeqCst), self.stripe(id).load(SeqCst), id)
    }

    pub fn holds(&self, ticket: Ticket) -> bool {
        self.ticket(ticket.2) == ticket
    }
}

/// Until the index is loaded requests pass the cache by, and what their writes invalidate waits here.
pub(super) struct Loading {
    ready: AtomicBool,
    loaded: Notify,
    /// A small index loads sooner than a backend answers, so the first requests wait until this.
    grace: Instant,
    deferred: Mutex<Vec<Id>>,
}

impl Loading {
    pub fn new() -> Self {
        Self {
            ready: false.into(),
            loaded: Notify::new(),
            grace: Instant::now() + Duration::from_millis(600),
            deferred: Mutex::default(),
        }
    }
}

#[derive(Debug, thiserror::Error)]
#[error("the disk refused the change: it holds for now, but a restart may undo it")]
pub struct PurgeError;

impl Cache {
    /// The index is loaded.
    pub fn is_ready(&self) -> bool {
        self.loading.ready.load(SeqCst)
    }

    pub async fn ready(&self) {
        let loaded = self.loading.loaded.notified();
        if !self.is_ready() {
            loaded.await;
        }
    }

    pub(super) async fn wait_for_index(&self) -> bool {
        // Offline there is nothing else to answer from.
        let longer = if self.is_offline() && self.store.is_writable() {
            60
        } else {
            0
        };
        let until = self.loading.grace + Duration::from_secs(longer);
        tokio::time::timeout_at(until, self.ready()).await.is_ok()
    }

    pub(super) fn finish_loading(&self) {
        let mut deferred = self.loading.deferred.lock();
        if deferred.len() > MAX_DEFERRED {
            deferred.extend(self.store.all().map(|(id, _)| store::base_of(id)));
        }
        for url in std::mem::take(&mut *deferred) {
            self.remove_url(url);
        }
        self.loading.ready.store(true, SeqCst);
        self.loading.loaded.notify_waiters();
    }

    /// Forgets the selected responses, pinned or not, here and in the fleet. Returns how many
    /// were stored here.
    pub async fn purge(&self, selector: Selector) -> Result<u64, PurgeError> {
        let selector = self.keyed(selector);
        if let Some(fleet) = (self.fleet.as_ref()).filter(|_| selector != Selector::Format1) {
            fleet.purge(selector.clone());
            fleet.flush().await;
        }
        self.purge_here(&selector).await
    }

    pub(super) async fn purge_here(&self, selector: &Selector) -> Result<u64, PurgeError> {
        if !self.is_ready() && !self.store.is_writable() {
            return Err(PurgeError);
        }
        self.ready().await;
        let removed = self.forget(selector).await;
        self.lift_pins(selector, &removed);
        let settled = self.store.settle(!removed.is_empty()).await;
        settled.then_some(removed.len() as u64).ok_or(PurgeError)
    }

    /// Drops what a write has made out of date. A pin stays, for the next version.
    pub(super) async fn invalidate(self: &Arc<Self>, selectors: Vec<Selector>) {
        let is_write = !selectors.is_empty();
        for selector in selectors.into_iter().map(|selector| self.keyed(selector)) {
            self.fleet
                .iter()
                .for_each(|fleet| fleet.purge(selector.clone()));
            if let Selector::Url(url) = &selector {
                let mut deferred = self.loading.deferred.lock();
                if !self.is_ready() {
                    self.epochs.stripe(store::url_id(url)).fetch_add(1, SeqCst);
                    if deferred.len() <= MAX_DEFERRED {
                        deferred.push(store::url_id(url));
                    }
                    continue;
                }
            } else if self.store.is_writable() {
                self.ready().await;
            }
            self.forget(&selector).await;
        }
        // Also when nothing was stored: a copy that was evicted just now is still on the disk.
        if is_write && self.is_ready() {
            self.store.settle(false).await;
        }
    }

    pub(super) fn keyed(&self, selector: Selector) -> Selector {
        match selector {
            Selector::Url(url) => Selector::Url(self.key_of(&url)),
            broad => broad,
        }
    }

    async fn forget(&self, selector: &Selector) -> Vec<Id> {
        if let Selector::Url(url) = selector {
            return self.remove_url(store::url_id(url));
        }
        self.epochs.broad.fetch_add(1, SeqCst);
        self.let_commits_finish();
        let mut removed = Vec::new();
        self.for_each_selected(selector, |Found { entry, .. }| {
            removed.extend(self.remove(entry.row.id, None).then_some(entry.row.id));
        })
        .await;
        removed
    }

    fn remove_url(&self, url: Id) -> Vec<Id> {
        self.epochs.stripe(url).fetch_add(1, SeqCst);
        self.let_commits_finish();
        self.store
            .ids_of(url)
            .into_iter()
            .chain(self.store.personal(url))
            .filter(|&id| self.remove(id, None))
            .collect()
    }

    /// A commit that saw its ticket still good holds its partition's lock until its entry is in.
    fn let_commits_finish(&self) {
        self.partitions
            .all()
            .iter()
            .for_each(|partition| drop(partition.ledger.lock()));
    }

    pub(super) async fn for_each_selected(
        &self,
        selector: &Selector,
        mut visit: impl FnMut(Found),
    ) {
        for id in self.store.candidates(selector) {
            tokio::task::coop::consume_budget().await;
            let is_selected = |Found { entry, .. }: &Found| match selector {
                Selector::Format1 => entry.record.provenance.audience == Audience::Format1Unknown,
                _ => selector.matches(&entry.record.url, &entry.record.groups),
            };
            if let Some(found) = self.store.peek(id).await.filter(is_selected) {
                visit(found);
            }
        }
    }
}
