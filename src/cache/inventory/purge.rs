//! Removes the entries that a purge or a write selects.

use super::epochs::Ticket;
use super::{Inventory, PurgeError};
use crate::message::Selector;
use crate::semantics::Audience;
use crate::store::{self, Found, Id};

impl Inventory {
    /// Take it before a request is sent, and hand it in with the answer.
    pub fn ticket(&self, url: Id) -> Ticket {
        self.epochs.ticket(url)
    }

    /// Removes the selected responses and their pins. Returns how many there were.
    pub async fn purge(&self, selector: &Selector) -> Result<u64, PurgeError> {
        if !self.is_ready() && !self.store.is_writable() {
            return Err(PurgeError);
        }
        self.ready().await;
        let removed = self.remove_selected(selector).await;
        self.lift_pins(selector, &removed);
        let settled = self.store.settle(!removed.is_empty()).await;
        settled.then_some(removed.len() as u64).ok_or(PurgeError)
    }

    /// Removes what a write has made out of date. A pin stays, for the next version.
    pub async fn invalidate(&self, selectors: &[Selector]) {
        for selector in selectors {
            if let Selector::Url(url) = selector {
                if self.loading.defer(store::url_id(url)) {
                    self.epochs.void_url(store::url_id(url));
                    continue;
                }
            } else if self.store.is_writable() {
                self.ready().await;
            }
            self.remove_selected(selector).await;
        }
        // Also when nothing was stored: a copy that was evicted just now is still on the disk.
        if !selectors.is_empty() && self.is_ready() {
            self.store.settle(false).await;
        }
    }

    async fn remove_selected(&self, selector: &Selector) -> Vec<Id> {
        if let Selector::Url(url) = selector {
            return self.remove_url(store::url_id(url));
        }
        self.epochs.void_all();
        self.wait_for_commits();
        let mut removed = Vec::new();
        self.for_each_selected(selector, |Found { entry, .. }| {
            removed.extend(self.remove(entry.row.id, None).then_some(entry.row.id));
        })
        .await;
        removed
    }

    pub(super) fn remove_url(&self, url: Id) -> Vec<Id> {
        self.epochs.void_url(url);
        self.wait_for_commits();
        let ids = self.store.ids_of(url).into_iter();
        let ids = ids.chain(self.store.personal(url));
        ids.filter(|&id| self.remove(id, None)).collect()
    }

    /// A commit that found its ticket valid holds its partition's lock until its entry is stored.
    /// After this barrier each such entry can be seen, and so removed.
    fn wait_for_commits(&self) {
        for partition in self.partitions.all().iter() {
            drop(partition.lock());
        }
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
