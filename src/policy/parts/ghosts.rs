//! A queue of entries that a policy has given up, searchable by id.

use super::{Entries, Entry, Lists, Slot};
use crate::policy::Id;

/// A queue may hold this many ghosts, and one more for every two residents. Byte limits alone
/// would let tiny objects grow it without bound.
const BASE_GHOSTS: usize = 65_536;

#[derive(Default)]
pub struct Ghosts {
    table: Entries,
    order: Lists,
}

impl Ghosts {
    /// Adds an entry as the newest, in place of any older ghost of it.
    pub fn push(&mut self, entry: Entry) {
        self.take(entry.id);
        self.order.push(0, self.table.insert(entry));
    }

    /// Adds a victim, then forgets the oldest until those left stand for at most `bytes`.
    pub fn remember(&mut self, slot: Slot, bytes: u64, entries: &Entries) {
        self.push(entries[slot]);
        self.trim(bytes, entries);
    }

    pub fn trim(&mut self, bytes: u64, entries: &Entries) {
        while self.bytes() > bytes || self.len() > BASE_GHOSTS + entries.len() / 2 {
            self.pop();
        }
    }

    pub fn take(&mut self, id: Id) -> Option<Entry> {
        let slot = self.table.find(id)?;
        self.order.remove(slot);
        Some(self.table.remove(slot))
    }

    pub fn pop(&mut self) -> Option<Entry> {
        self.order.pop(0).map(|slot| self.table.remove(slot))
    }

    pub fn contains(&self, id: Id) -> bool {
        self.table.find(id).is_some()
    }

    pub fn len(&self) -> usize {
        self.table.len()
    }

    pub fn bytes(&self) -> u64 {
        self.table.used()
    }
}
