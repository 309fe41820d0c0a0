//! FBR (Robinson and Devarakonda, 1990): an LRU stack in three sections. Hits in the new section
//! are not counted, and the victim is the old section's lowest count.

use super::prelude::*;

const NEW: usize = 0;
const MIDDLE: usize = 1;
const OLD: usize = 2;

#[derive(Default)]
pub struct Fbr {
    new_share: f64,
    old_share: f64,
    queues: Segments<3>,
    counts: PerSlot<u32>,
    /// The old section, by count and then by recency.
    old: Heap,
}

impl Fbr {
    pub fn new(new_share: f64, old_share: f64) -> Self {
        Self {
            new_share,
            old_share,
            ..Self::default()
        }
    }

    fn put_on_top(&mut self, slot: Slot, entries: &Entries) {
        self.queues.push(NEW, slot, entries);
        let new_limit = self.queues.share(self.new_share, entries);
        self.queues.spill(NEW, MIDDLE, new_limit, entries);
        let above_old = self.queues.share(1.0 - self.old_share, entries);
        while self.queues.bytes(NEW) + self.queues.bytes(MIDDLE) > above_old
            && let Some(oldest) = self.queues.oldest(MIDDLE)
        {
            self.queues.move_to(OLD, oldest, entries);
            self.old.push(
                oldest,
                (self.counts[oldest].into(), entries.last(oldest).requests()),
            );
        }
    }
}

impl Policy for Fbr {
    fn evict(&mut self, _: u64, entries: &Entries) -> Option<Slot> {
        let lowest = self.old.peek().map(|(_, slot)| slot);
        let slot = lowest
            .or(self.queues.oldest(MIDDLE))
            .or(self.queues.oldest(NEW))?;
        self.remove(slot, entries);
        Some(slot)
    }

    fn insert(&mut self, slot: Slot, _: &Access, entries: &Entries) {
        self.counts.set(slot, entries[slot].count);
        self.put_on_top(slot, entries);
    }

    fn hit(&mut self, slot: Slot, _: &Access, entries: &Entries) {
        if self.queues.list_of(slot) != NEW {
            self.counts[slot] = self.counts[slot].saturating_add(1);
        }
        self.remove(slot, entries);
        self.put_on_top(slot, entries);
    }

    fn remove(&mut self, slot: Slot, entries: &Entries) {
        if self.queues.list_of(slot) == OLD {
            self.old.remove(slot);
        }
        self.queues.remove(slot, entries);
    }

    fn resize(&mut self, slot: Slot, old: u64, entries: &Entries) {
        self.queues.resize(slot, old, entries);
    }
}
