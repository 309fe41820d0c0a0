//! Evicts the least recently used entry.

use super::prelude::*;

#[derive(Default)]
pub struct Lru {
    queue: Lists,
}

impl Policy for Lru {
    fn evict(&mut self, _: u64, _: &Entries) -> Option<Slot> {
        self.queue.pop(0)
    }

    fn insert(&mut self, slot: Slot, _: &Access, _: &Entries) {
        self.queue.push(0, slot);
    }

    fn hit(&mut self, slot: Slot, _: &Access, _: &Entries) {
        self.queue.move_to(0, slot);
    }

    fn remove(&mut self, slot: Slot, _: &Entries) {
        self.queue.remove(slot);
    }
}
