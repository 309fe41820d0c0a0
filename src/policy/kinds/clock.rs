//! CLOCK, or FIFO with a second chance: the oldest entry is requeued if it was hit since it last
//! came round.

use super::prelude::*;

#[derive(Default)]
pub struct Clock {
    queue: Lists,
    used: PerSlot<bool>,
}

impl Policy for Clock {
    fn evict(&mut self, _: u64, _: &Entries) -> Option<Slot> {
        loop {
            let slot = self.queue.pop(0)?;
            if !std::mem::take(&mut self.used[slot]) {
                return Some(slot);
            }
            self.queue.push(0, slot);
        }
    }

    fn insert(&mut self, slot: Slot, _: &Access, _: &Entries) {
        self.queue.push(0, slot);
        self.used.set(slot, false);
    }

    fn hit(&mut self, slot: Slot, _: &Access, _: &Entries) {
        self.used[slot] = true;
    }

    fn remove(&mut self, slot: Slot, _: &Entries) {
        self.queue.remove(slot);
    }
}
