//! S3-FIFO (Yang et al., 2023): a small FIFO weeds out objects read once. Those hit there, or that
//! return while their ghost lasts, enter a main FIFO that requeues entries while they have hits.

use super::prelude::*;

const SMALL: usize = 0;
const MAIN: usize = 1;
const MAX_HITS: u8 = 3;

#[derive(Default)]
pub struct S3Fifo {
    small_share: f64,
    ghost_share: f64,
    promote: u8,
    queues: Segments<2>,
    hits: PerSlot<u8>,
    ghosts: Ghosts,
    returning: Option<Id>,
    has_evicted: bool,
}

impl S3Fifo {
    pub fn new(small_share: f64, ghost_share: f64, promote: u8) -> Self {
        Self {
            small_share,
            ghost_share,
            promote,
            ..Self::default()
        }
    }
}

impl Policy for S3Fifo {
    fn miss(&mut self, access: &Access, _: &Entries) {
        self.returning = self.ghosts.take(access.id).map(|ghost| ghost.id);
    }

    fn evict(&mut self, _: u64, entries: &Entries) -> Option<Slot> {
        self.has_evicted = true;
        let main_limit = self.queues.share(1.0 - self.small_share, entries);
        if self.queues.bytes(MAIN) <= main_limit {
            // As in the authors' code, promotions go on until the small queue yields a victim.
            while let Some(slot) = self.queues.pop(SMALL, entries) {
                if std::mem::take(&mut self.hits[slot]) < self.promote {
                    self.ghosts
                        .remember(slot, entries.share(self.ghost_share), entries);
                    return Some(slot);
                }
                self.queues.push(MAIN, slot, entries);
            }
        }
        loop {
            let slot = self.queues.pop(MAIN, entries)?;
            if self.hits[slot] == 0 {
                return Some(slot);
            }
            self.hits[slot] -= 1;
            self.queues.push(MAIN, slot, entries);
        }
    }

    fn insert(&mut self, slot: Slot, access: &Access, entries: &Entries) {
        let filling =
            !self.has_evicted && self.queues.bytes(SMALL) >= entries.share(self.small_share);
        let main = filling || self.returning == Some(access.id) || entries[slot].is_reused();
        self.queues
            .push(if main { MAIN } else { SMALL }, slot, entries);
        self.hits
            .set(slot, (entries[slot].count - 1).min(MAX_HITS.into()) as u8);
    }

    fn hit(&mut self, slot: Slot, _: &Access, _: &Entries) {
        self.hits[slot] = MAX_HITS.min(self.hits[slot] + 1);
    }

    fn remove(&mut self, slot: Slot, entries: &Entries) {
        self.queues.remove(slot, entries);
    }

    fn resize(&mut self, slot: Slot, old: u64, entries: &Entries) {
        self.queues.resize(slot, old, entries);
    }

    fn history(&self) -> usize {
        self.ghosts.len()
    }
}
