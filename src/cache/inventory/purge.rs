//! Removes the entries that a purge or a write selects.

use std::sync::Arc;

use super::{Inventory, PurgeError};
use crate::message::Selector;
use crate::semantics::Audience;
use crate::store::{Entry, Found, Id};

/// What a write does to the entries that it selects. Their pins always stay.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::cache) enum Invalidation {
    Remove,
    /// For a POST. Offline, a list that lacks its newest item is better than no list.
    SpareRecorded,
    /// For a write that a captive portal may have answered.
    MarkOutdated,
}

fn selects(selector: &Selector, Found { entry, .. }: &Found) -> bool {
    match selector {
        Selector::Format1 => entry.record.provenance.audience == Audience::Format1Unknown,
        Selector::OfflineCopies => entry.record.is_offline_copy(),
        _ => selector.matches(&entry.record.url, &entry.record.groups),
    }
}

impl Inventory {
    /// Removes the selected responses and their pins. Returns how many there were.
    pub async fn purge(self: &Arc<Self>, selector: &Selector) -> Result<u64, PurgeError> {
        if !self.is_ready() && !self.store.is_writable() {
            return Err(PurgeError);
        }
        self.ready().await;
        self.tickets.void(std::slice::from_ref(selector));
        let unpinned = self.pins.lift(selector);
        self.wait_for_commits();
        let mut removed = 0;
        self.for_each_selected(selector, |Found { entry, .. }| {
            removed += u64::from(self.remove(entry.row.id, None));
        })
        .await;
        let settled = self.store.settle(removed > 0).await
            && (unpinned.is_empty() || self.settle_pins().await);
        settled.then_some(removed).ok_or(PurgeError)
    }

    /// Applies a write. It would outlast a kill when this returns, unless the index is loading.
    pub async fn invalidate(self: &Arc<Self>, selectors: &[Selector], how: Invalidation) {
        self.tickets.void(selectors);
        if self.loading.defer(selectors, how) {
            return;
        }
        self.wait_for_commits();
        let (mut doomed, mut any_pinned) = (Vec::new(), false);
        for selector in selectors {
            for id in self.to_invalidate(selector, how) {
                tokio::task::coop::consume_budget().await;
                if let Some(found) = self.store.peek(id).await
                    && selects(selector, &found)
                    && !self.spares(&found.entry, how)
                {
                    doomed.push(id);
                    any_pinned |= found.entry.row.pinned;
                }
            }
        }
        // Saved first, so that no crash comes between the record that held a pin and the file.
        if any_pinned {
            self.settle_pins().await;
        }
        for id in doomed {
            self.remove(id, None);
        }
        // Also when nothing was stored: a copy that was evicted just now is still on the disk.
        self.store.settle(false).await;
    }

    /// As [`Self::invalidate`], on the store's thread while it loads the index. Blocks.
    pub(super) fn invalidate_blocking(&self, selector: &Selector, how: Invalidation) {
        for id in self.to_invalidate(selector, how) {
            if let Some(found) = self.store.peek_blocking(id)
                && selects(selector, &found)
                && !self.spares(&found.entry, how)
            {
                self.remove(id, None);
            }
        }
    }

    /// The entries that a write has to read. An app's many recorded queries are not among them.
    fn to_invalidate(&self, selector: &Selector, how: Invalidation) -> Vec<Id> {
        let mut ids = self.store.candidates(selector);
        if how != Invalidation::Remove {
            ids.retain(|&id| (self.store.summary(id)).is_some_and(|it| !it.keeping.offline_only));
        }
        ids
    }

    /// Takes an entry out of use online if it may stay. Otherwise prepares for its removal.
    fn spares(&self, entry: &Entry, how: Invalidation) -> bool {
        let is_spared = match how {
            Invalidation::MarkOutdated => {
                self.mark_outdated(&entry.row);
                true
            }
            Invalidation::SpareRecorded if entry.record.provenance.keeping.recorded => {
                let mut copy = entry.clone();
                copy.record.provenance.keeping.offline_only = true;
                self.amend(copy, entry);
                (self.store.summary(entry.row.id)).is_some_and(|it| it.keeping.offline_only)
            }
            _ => false,
        };
        if !is_spared && entry.row.pinned {
            self.pins.expect_removal(&entry.record.url);
        }
        is_spared
    }

    /// A commit that found its ticket valid holds its partition's lock until its entry is stored.
    /// After this barrier each such entry can be seen, and so removed.
    pub(super) fn wait_for_commits(&self) {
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
            if let Some(found) = (self.store.peek(id).await).filter(|it| selects(selector, it)) {
                visit(found);
            }
        }
    }
}
