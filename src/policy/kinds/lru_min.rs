//! LRU-MIN (Abrams et al., 1995): evicts in LRU order among the objects at least as large as the
//! newcomer, then among those at least half as large, and so on.

use super::prelude::*;

struct Use {
    size: u64,
    last: Tick,
}

#[derive(Default)]
pub struct LruMin {
    pool: Pool<Use>,
}

impl Policy for LruMin {
    fn evict(&mut self, size: u64, _: &Entries) -> Option<Slot> {
        self.pool.evict(|it| {
            let times_smaller = size.div_ceil(it.size.max(1));
            let halvings = u64::BITS - times_smaller.saturating_sub(1).leading_zeros();
            (halvings, it.last)
        })
    }

    fn insert(&mut self, slot: Slot, access: &Access, entries: &Entries) {
        self.pool.insert(
            slot,
            Use {
                size: access.size,
                last: entries.last(slot),
            },
        );
    }

    fn hit(&mut self, slot: Slot, _: &Access, entries: &Entries) {
        self.pool[slot].last = entries.now;
    }

    fn remove(&mut self, slot: Slot, _: &Entries) {
        self.pool.remove(slot);
    }

    fn resize(&mut self, slot: Slot, _: u64, entries: &Entries) {
        self.pool[slot].size = entries[slot].size;
    }
}
