//! LRU-K (O'Neil, O'Neil and Weikum, 1993): evicts the entry whose k-th latest use is oldest.
//! Entries with fewer uses go first, least recent first. Uses close together count as one.

use super::prelude::*;

#[derive(Default)]
pub struct LruK {
    k: usize,
    period: u32,
    /// For each slot the times of its `k` latest uses, latest first; 0 where there was none.
    uses: Vec<Tick>,
    heap: Heap,
}

impl LruK {
    pub fn new(k: usize, period: u32) -> Self {
        Self {
            k,
            period,
            ..Self::default()
        }
    }

    fn uses(&mut self, slot: Slot) -> &mut [Tick] {
        let start = slot as usize * self.k;
        if self.uses.len() < start + self.k {
            self.uses.resize(start + self.k, Tick::default());
        }
        &mut self.uses[start..start + self.k]
    }
}

impl Policy for LruK {
    fn evict(&mut self, _: u64, _: &Entries) -> Option<Slot> {
        self.heap.pop()
    }

    fn insert(&mut self, slot: Slot, _: &Access, entries: &Entries) {
        let (last, uses) = (entries.last(slot), self.uses(slot));
        let known = uses.len().min(entries[slot].count as usize);
        uses[..known].fill(last);
        uses[known..].fill(Tick::default());
        let key = (uses[uses.len() - 1].requests(), last.requests());
        self.heap.push(slot, key);
    }

    fn hit(&mut self, slot: Slot, _: &Access, entries: &Entries) {
        let correlated = entries.age(entries[slot].last) <= self.period;
        let uses = self.uses(slot);
        if !correlated {
            uses.rotate_right(1);
        }
        uses[0] = entries.now;
        let key = (uses[uses.len() - 1].requests(), entries.now.requests());
        self.heap.update(slot, key);
    }

    fn remove(&mut self, slot: Slot, _: &Entries) {
        self.heap.remove(slot);
    }
}
