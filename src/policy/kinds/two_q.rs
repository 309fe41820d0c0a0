//! 2Q (Johnson and Shasha, 1994): newcomers pass through a FIFO and leave a ghost. Only an object
//! that returns while its ghost lasts enters the main LRU.

use super::prelude::*;

const IN: usize = 0;
const MAIN: usize = 1;

#[derive(Default)]
pub struct TwoQ {
    in_share: f64,
    ghost_share: f64,
    queues: Segments<2>,
    ghosts: Ghosts,
    returning: Option<Id>,
}

impl TwoQ {
    pub fn new(in_share: f64, ghost_share: f64) -> Self {
        Self {
            in_share,
            ghost_share,
            ..Self::default()
        }
    }
}

impl Policy for TwoQ {
    fn miss(&mut self, access: &Access, _: &Entries) {
        self.returning = self.ghosts.take(access.id).map(|ghost| ghost.id);
    }

    fn evict(&mut self, _: u64, entries: &Entries) -> Option<Slot> {
        let over = self.queues.bytes(IN) > self.queues.share(self.in_share, entries);
        if !over && let Some(slot) = self.queues.pop(MAIN, entries) {
            return Some(slot);
        }
        let slot = self.queues.pop(IN, entries)?;
        self.ghosts
            .remember(slot, entries.share(self.ghost_share), entries);
        Some(slot)
    }

    fn insert(&mut self, slot: Slot, access: &Access, entries: &Entries) {
        let known = self.returning == Some(access.id) || entries[slot].is_reused();
        self.queues
            .push(if known { MAIN } else { IN }, slot, entries);
    }

    fn hit(&mut self, slot: Slot, _: &Access, entries: &Entries) {
        if self.queues.list_of(slot) == MAIN {
            self.queues.move_to(MAIN, slot, entries);
        }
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
