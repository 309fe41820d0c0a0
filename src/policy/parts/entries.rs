//! The table of what a cache holds: ids to small, reused slot numbers, and the room they take.

use std::hash::BuildHasher;

use foldhash::quality::RandomState;

use super::index::Index;
use super::{ShortTick, Slot, Tick};
use crate::policy::{Access, Id};

/// The largest weight taken from a restart or another policy.
const MAX_WEIGHT: f32 = 1e9;

#[derive(Clone, Copy)]
pub struct Entry {
    pub id: Id,
    pub size: u64,
    /// When it was last requested.
    pub last: ShortTick,
    /// Requests since it was stored; 0 marks a free slot.
    pub count: u32,
    pub backend: u32,
    /// Seconds that its fetch took.
    pub cost: f32,
}

impl Entry {
    /// Whether it has been requested more than once. In `insert`, only a restored entry has.
    pub fn is_reused(&self) -> bool {
        self.count > 1
    }
}

#[derive(Default)]
pub struct Entries {
    index: Index,
    /// Seeded at random, since clients choose the keys. No result depends on the index's order.
    hasher: RandomState,
    slots: Vec<Entry>,
    free: Vec<Slot>,
    used: u64,
    pub capacity: u64,
    /// Logical time: the number of requests so far, the current one included.
    pub now: Tick,
}

impl Entries {
    pub fn with_capacity(capacity: u64) -> Self {
        Self {
            capacity,
            ..Self::default()
        }
    }

    pub fn find(&self, id: Id) -> Option<Slot> {
        self.index.find(self.hash(id), |slot| self[slot].id == id)
    }

    fn hash(&self, id: Id) -> u32 {
        self.hasher.hash_one(id) as u32
    }

    /// Adds an id that is not in the table.
    pub fn insert(&mut self, entry: Entry) -> Slot {
        let slot = if let Some(slot) = self.free.pop() {
            self.slots[slot as usize] = entry;
            slot
        } else {
            self.slots.push(entry);
            (self.slots.len() - 1) as Slot
        };
        self.index.insert(self.hash(entry.id), slot);
        self.used = self.used.saturating_add(entry.size);
        slot
    }

    /// Adds an id that is not in the table, as requested now.
    pub fn add(&mut self, access: &Access, count: u32) -> Slot {
        self.insert(Entry {
            id: access.id,
            size: access.size,
            backend: access.backend,
            cost: access.cost,
            last: self.now.short(),
            count: count.max(1),
        })
    }

    /// Adds a saved entry, unless it is resident, and returns its slot and its weight within bounds.
    pub fn restore(&mut self, access: &Access, weight: f32) -> Option<(Slot, f32)> {
        if self.find(access.id).is_some() || self.used.checked_add(access.size).is_none() {
            return None;
        }
        let weight = if weight >= 0.0 {
            weight.min(MAX_WEIGHT)
        } else {
            1.0
        };
        self.now.advance();
        Some((self.add(access, weight as u32), weight))
    }

    /// As much of the request that stored an entry as is still known.
    pub fn access(&self, slot: Slot) -> Access {
        let entry = &self[slot];
        Access {
            id: entry.id,
            size: entry.size,
            cost: entry.cost,
            backend: entry.backend,
            ..Access::default()
        }
    }

    pub fn remove(&mut self, slot: Slot) -> Entry {
        let entry = self[slot];
        self.index.remove(self.hash(entry.id), slot);
        self.slots[slot as usize].count = 0;
        self.free.push(slot);
        self.used = self.used.saturating_sub(entry.size);
        entry
    }

    /// Sets an entry's size and returns the old one.
    pub fn resize(&mut self, slot: Slot, size: u64) -> u64 {
        let old = std::mem::replace(&mut self.slots[slot as usize].size, size);
        self.used = self.used - old + size;
        old
    }

    pub fn count_request(&mut self, slot: Slot) {
        let count = &mut self.slots[slot as usize].count;
        *count = count.saturating_add(1);
    }

    pub fn touch(&mut self, slot: Slot) {
        self.slots[slot as usize].last = self.now.short();
    }

    /// Requests since the time `last`.
    pub fn age(&self, last: ShortTick) -> u32 {
        self.now.since(last)
    }

    /// The time of an entry's latest request.
    pub fn last(&self, slot: Slot) -> Tick {
        self.now.widen(self[slot].last)
    }

    /// How many objects of this entry's size the capacity would hold, up to a million.
    pub fn fitting(&self, slot: Slot) -> f64 {
        (self.capacity as f64 / self[slot].size.max(1) as f64).min(1e6)
    }

    pub fn len(&self) -> usize {
        self.index.len()
    }

    pub fn used(&self) -> u64 {
        self.used
    }

    pub fn room(&self) -> u64 {
        self.capacity.saturating_sub(self.used)
    }

    pub fn is_nearly_full(&self) -> bool {
        self.room() < self.capacity / 4
    }

    /// A fraction of the capacity, rounded down.
    pub fn share(&self, fraction: f64) -> u64 {
        (self.capacity as f64 * fraction) as u64
    }

    pub fn slots(&self) -> impl Iterator<Item = Slot> {
        (0..self.slots.len() as Slot).filter(|&slot| self[slot].count > 0)
    }

    /// The residents, in no particular order.
    pub fn ids(&self) -> impl Iterator<Item = Id> {
        self.slots().map(|slot| self[slot].id)
    }

    /// Sorts slots from the least to the most recently requested.
    pub fn oldest_first(&self, slots: impl Iterator<Item = Slot>) -> Vec<Slot> {
        let mut aged: Vec<_> = slots
            .map(|slot| (!self.age(self[slot].last), slot))
            .collect();
        aged.sort_unstable();
        aged.into_iter().map(|(_, slot)| slot).collect()
    }
}

impl std::ops::Index<Slot> for Entries {
    type Output = Entry;

    fn index(&self, slot: Slot) -> &Entry {
        &self.slots[slot as usize]
    }
}
