//! Evicts the most recently used entry, so that part of a long loop stays put.

use super::prelude::*;

#[derive(Default)]
pub struct Mru {
    queue: Lists,
}

impl Policy for Mru {
    fn evict(&mut self, _: u64, entries: &Entries) -> Option<Slot> {
        self.queue
            .newest(0)
            .inspect(|&slot| self.remove(slot, entries))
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
