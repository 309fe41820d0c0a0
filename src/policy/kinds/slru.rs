//! Segmented LRU: misses enter a probationary list, which supplies the victims. A hit moves an
//! entry to a protected list, whose overflow returns to the recent end of probation.

use super::prelude::*;

const PROBATION: usize = 0;
const PROTECTED: usize = 1;

pub struct Slru {
    protected: f64,
    queues: Segments<2>,
}

impl Slru {
    pub fn new(protected: f64) -> Self {
        Self {
            protected,
            queues: Segments::default(),
        }
    }
}

impl Policy for Slru {
    fn evict(&mut self, _: u64, entries: &Entries) -> Option<Slot> {
        self.queues
            .pop(PROBATION, entries)
            .or_else(|| self.queues.pop(PROTECTED, entries))
    }

    fn insert(&mut self, slot: Slot, _: &Access, entries: &Entries) {
        let list = if entries[slot].is_reused() {
            PROTECTED
        } else {
            PROBATION
        };
        self.queues.push(list, slot, entries);
    }

    fn hit(&mut self, slot: Slot, _: &Access, entries: &Entries) {
        self.queues.move_to(PROTECTED, slot, entries);
        let limit = self.queues.share(self.protected, entries);
        self.queues.spill(PROTECTED, PROBATION, limit, entries);
    }

    fn remove(&mut self, slot: Slot, entries: &Entries) {
        self.queues.remove(slot, entries);
    }

    fn resize(&mut self, slot: Slot, old: u64, entries: &Entries) {
        self.queues.resize(slot, old, entries);
    }
}
