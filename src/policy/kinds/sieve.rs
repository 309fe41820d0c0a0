//! SIEVE (Zhang et al., 2024): a hand moves from old entries to new ones and evicts the first that
//! was not hit since it last passed. Survivors keep their place, so newcomers are tried sooner.

use super::prelude::*;

#[derive(Default)]
pub struct Sieve {
    queue: Lists,
    used: PerSlot<bool>,
    hand: Option<Slot>,
}

impl Policy for Sieve {
    fn evict(&mut self, _: u64, _: &Entries) -> Option<Slot> {
        loop {
            let slot = self.hand.or(self.queue.oldest(0))?;
            self.hand = self.queue.newer(slot);
            if !std::mem::take(&mut self.used[slot]) {
                self.queue.remove(slot);
                return Some(slot);
            }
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
        if self.hand == Some(slot) {
            self.hand = self.queue.newer(slot);
        }
        self.queue.remove(slot);
    }
}
