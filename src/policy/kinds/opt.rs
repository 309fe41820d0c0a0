//! Belady's rule: evicts the entry that is next used farthest ahead. Optimal only for equal sizes.

use super::prelude::*;

#[derive(Default)]
pub struct Opt {
    heap: Heap,
}

impl Policy for Opt {
    fn evict(&mut self, _: u64, _: &Entries) -> Option<Slot> {
        self.heap.pop()
    }

    fn insert(&mut self, slot: Slot, access: &Access, entries: &Entries) {
        self.heap
            .push(slot, (!access.next_use, entries.now.requests()));
    }

    fn hit(&mut self, slot: Slot, access: &Access, entries: &Entries) {
        self.heap
            .update(slot, (!access.next_use, entries.now.requests()));
    }

    fn remove(&mut self, slot: Slot, _: &Entries) {
        self.heap.remove(slot);
    }
}
