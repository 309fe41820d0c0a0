//! First in, first out: hits change nothing. Round robin over equal files is the same order.

use super::prelude::*;

#[derive(Default)]
pub struct Fifo {
    queue: Lists,
}

impl Policy for Fifo {
    fn evict(&mut self, _: u64, _: &Entries) -> Option<Slot> {
        self.queue.pop(0)
    }

    fn insert(&mut self, slot: Slot, _: &Access, _: &Entries) {
        self.queue.push(0, slot);
    }

    fn hit(&mut self, _: Slot, _: &Access, _: &Entries) {}

    fn remove(&mut self, slot: Slot, _: &Entries) {
        self.queue.remove(slot);
    }
}
