//! LRFU (Lee et al., 2001): each past use of age x is worth `(1/p)^(λx)`; the lowest sum goes.
//!
//! All sums fade at one rate, so the heap holds the logarithm of each as it would have been at
//! time 0, which only a hit changes.

use super::prelude::*;

pub struct Lrfu {
    /// Halvings of a use's worth per request.
    fading: f64,
    heap: Heap,
}

impl Lrfu {
    pub fn new(lambda: f64, p: f64) -> Self {
        Self {
            fading: lambda * p.log2(),
            heap: Heap::default(),
        }
    }

    fn key(&self, sum: f64, time: Tick) -> (u64, u64) {
        let time = time.requests();
        (ordered(sum.log2() + self.fading * time as f64), time)
    }
}

impl Policy for Lrfu {
    fn evict(&mut self, _: u64, _: &Entries) -> Option<Slot> {
        self.heap.pop()
    }

    fn insert(&mut self, slot: Slot, _: &Access, entries: &Entries) {
        self.heap.push(
            slot,
            self.key(entries[slot].count.into(), entries.last(slot)),
        );
    }

    fn hit(&mut self, slot: Slot, _: &Access, entries: &Entries) {
        let faded = (f64::from_bits(self.heap.key(slot).0)
            - self.fading * entries.now.requests() as f64)
            .exp2();
        self.heap.update(slot, self.key(1.0 + faded, entries.now));
    }

    fn remove(&mut self, slot: Slot, _: &Entries) {
        self.heap.remove(slot);
    }
}
