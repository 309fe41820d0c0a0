//! Evicts the entry with the fewest requests since it was stored; of equals, the least recent.

use super::prelude::*;

#[derive(Default)]
pub struct Lfu {
    heap: Heap,
}

impl Policy for Lfu {
    fn evict(&mut self, _: u64, _: &Entries) -> Option<Slot> {
        self.heap.pop()
    }

    fn insert(&mut self, slot: Slot, _: &Access, entries: &Entries) {
        self.heap.push(
            slot,
            (entries[slot].count.into(), entries.last(slot).requests()),
        );
    }

    fn hit(&mut self, slot: Slot, _: &Access, entries: &Entries) {
        self.heap
            .update(slot, (entries[slot].count.into(), entries.now.requests()));
    }

    fn remove(&mut self, slot: Slot, _: &Entries) {
        self.heap.remove(slot);
    }
}
