//! LRU-Threshold (Abrams et al., 1995): LRU that refuses objects above a size.

use super::prelude::*;

const OVERSIZE: usize = 0;
const ALLOWED: usize = 1;

#[derive(Default)]
pub struct LruThreshold {
    /// The largest size stored; 0 leaves it to `share`.
    size: u64,
    share: f64,
    /// Objects stored by `force_admit`, or that grew past the threshold, queue apart and go first.
    queues: Lists<2>,
}

impl LruThreshold {
    pub fn new(size: u64, share: f64) -> Self {
        Self {
            size,
            share,
            ..Self::default()
        }
    }

    fn queue_for(&self, size: u64, entries: &Entries) -> usize {
        let threshold = match self.size {
            0 => entries.share(self.share).max(1),
            threshold => threshold,
        };
        if size > threshold { OVERSIZE } else { ALLOWED }
    }
}

impl Policy for LruThreshold {
    fn admits(&mut self, access: &Access, entries: &Entries) -> bool {
        self.queue_for(access.size, entries) == ALLOWED
    }

    fn evict(&mut self, _: u64, _: &Entries) -> Option<Slot> {
        self.queues
            .pop(OVERSIZE)
            .or_else(|| self.queues.pop(ALLOWED))
    }

    fn insert(&mut self, slot: Slot, access: &Access, entries: &Entries) {
        self.queues.push(self.queue_for(access.size, entries), slot);
    }

    fn hit(&mut self, slot: Slot, _: &Access, entries: &Entries) {
        self.queues
            .move_to(self.queue_for(entries[slot].size, entries), slot);
    }

    fn remove(&mut self, slot: Slot, _: &Entries) {
        self.queues.remove(slot);
    }

    fn resize(&mut self, slot: Slot, _: u64, entries: &Entries) {
        self.queues
            .move_to(self.queue_for(entries[slot].size, entries), slot);
    }
}
