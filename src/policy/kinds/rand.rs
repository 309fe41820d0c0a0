//! Evicts an entry chosen uniformly at random, from a seeded generator.

use super::prelude::*;

#[derive(Default)]
pub struct Rand {
    pool: Pool<()>,
}

impl Rand {
    pub fn new(seed: u64) -> Self {
        Self {
            pool: Pool::seeded(seed),
        }
    }
}

impl Policy for Rand {
    fn evict(&mut self, _: u64, _: &Entries) -> Option<Slot> {
        self.pool.any().inspect(|&slot| self.pool.remove(slot))
    }

    fn insert(&mut self, slot: Slot, _: &Access, _: &Entries) {
        self.pool.insert(slot, ());
    }

    fn hit(&mut self, _: Slot, _: &Access, _: &Entries) {}

    fn remove(&mut self, slot: Slot, _: &Entries) {
        self.pool.remove(slot);
    }
}
