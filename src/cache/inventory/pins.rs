//! Pins: entries that stay whatever the policy says. A pin is in its entry's record, and outlives
//! an entry that a write removes, so that the next version is pinned too.

use super::{Inventory, PurgeError};
use crate::message::Selector;
use crate::store::{self, Entry, Found, Id};

/// A partition's key and an id.
pub(in crate::cache) type WaitingPin = (u32, Id);

impl Inventory {
    pub fn is_pinned(&self, Entry { row, .. }: &Entry) -> bool {
        self.partitions
            .get(row.partition)
            .lock()
            .pinned
            .contains(&row.id)
    }

    /// The pins that wait for their entry's next version.
    pub fn waiting_pins(&self) -> Vec<WaitingPin> {
        let mut vacant = Vec::new();
        for partition in self.partitions.all().iter() {
            let state = partition.lock();
            let ids = state
                .pinned
                .iter()
                .filter(|&&id| self.store.summary(id).is_none());
            vacant.extend(ids.map(|&id| (partition.key, id)));
        }
        vacant
    }

    pub(super) fn restore_pins(&self, pins: &[WaitingPin]) {
        for &(partition, id) in pins {
            self.partitions.get(partition).lock().pinned.insert(id);
        }
    }

    /// Lifts the pins on `ids`, and those without an entry that `selector` is known to cover.
    pub(super) fn lift_pins(&self, selector: &Selector, ids: &[Id]) {
        let url = match selector {
            Selector::Url(url) => Some(store::url_id(url)),
            _ => None,
        };
        for partition in self.partitions.all().iter() {
            let pinned = &mut partition.lock().pinned;
            let before = pinned.len();
            for id in ids {
                pinned.remove(id);
            }
            pinned.retain(|&id| *selector != Selector::All && Some(store::base_of(id)) != url);
            if pinned.len() < before {
                self.state.unsaved.set();
            }
        }
    }

    /// Pins or unpins the selected responses that are stored. Returns how many there are.
    pub async fn pin(&self, selector: &Selector, pinned: bool) -> Result<u64, PurgeError> {
        if !self.store.is_writable() {
            return Err(PurgeError);
        }
        self.ready().await;
        let mut count = 0;
        if !pinned {
            self.lift_pins(selector, &[]);
        }
        self.for_each_selected(selector, |Found { entry, checked }| {
            let id = entry.row.id;
            let Some(stored) = self.store.summary(id) else {
                return;
            };
            let partition = self.partitions.get(stored.partition);
            match pinned {
                true => partition.lock().pinned.insert(id),
                false => partition.lock().pinned.remove(&id),
            };
            if entry.row.pinned != pinned {
                let renewed = self.renew(
                    (*entry).clone(),
                    &entry,
                    self.epochs.ticket(store::url_id(&entry.record.url)),
                );
                checked
                    .into_iter()
                    .for_each(|it| self.store.set_checked(&renewed.row, it));
            }
            count += 1;
        })
        .await;
        self.store
            .settle(true)
            .await
            .then_some(count)
            .ok_or(PurgeError)
    }
}
