//! ARC (Megiddo and Modha, 2003), counted in bytes: one LRU for entries seen once and one for the
//! rest, each with ghosts. A request for a ghost moves the boundary in favour of its side.

use super::prelude::*;

const ONCE: usize = 0;
const AGAIN: usize = 1;

#[derive(Default)]
pub struct Arc {
    queues: Segments<2>,
    ghosts: [Ghosts; 2],
    /// The room that entries seen once should have.
    target: f64,
    /// The object that just missed, and the side its ghost was on.
    returning: Option<(Id, usize)>,
}

impl Policy for Arc {
    fn miss(&mut self, access: &Access, entries: &Entries) {
        let bytes = [ONCE, AGAIN].map(|side| self.ghosts[side].bytes().max(1) as f64);
        let side = [ONCE, AGAIN]
            .into_iter()
            .find(|&side| self.ghosts[side].take(access.id).is_some());
        self.returning = side.map(|side| (access.id, side));
        if let Some(side) = side {
            let step = (bytes[1 - side] / bytes[side]).max(1.0) * access.size as f64;
            let moved = self.target + if side == ONCE { step } else { -step };
            self.target = moved.clamp(0.0, entries.capacity as f64);
        }
    }

    fn evict(&mut self, size: u64, entries: &Entries) -> Option<Slot> {
        let once = self.queues.bytes(ONCE) as f64;
        let yields = matches!(self.returning, Some((_, AGAIN)));
        let first = if once > self.target || yields && once == self.target {
            ONCE
        } else {
            AGAIN
        };
        let (side, slot) = [first, 1 - first]
            .into_iter()
            .find_map(|side| Some((side, self.queues.pop(side, entries)?)))?;
        // The first side with its ghosts may fill the capacity, and everything together twice that.
        let incoming = if self.returning.is_some() { 0 } else { size };
        let taken = match side {
            ONCE => self.queues.bytes(ONCE).saturating_add(incoming),
            _ => self.ghosts[ONCE].bytes(),
        };
        self.ghosts[side].remember(slot, entries.capacity.saturating_sub(taken), entries);
        Some(slot)
    }

    fn insert(&mut self, slot: Slot, access: &Access, entries: &Entries) {
        let known =
            self.returning.is_some_and(|(id, _)| id == access.id) || entries[slot].is_reused();
        self.queues
            .push(if known { AGAIN } else { ONCE }, slot, entries);
        self.ghosts[ONCE].trim(
            entries.capacity.saturating_sub(self.queues.bytes(ONCE)),
            entries,
        );
        let left = entries.capacity.saturating_sub(self.ghosts[ONCE].bytes());
        self.ghosts[AGAIN].trim(left, entries);
    }

    fn hit(&mut self, slot: Slot, _: &Access, entries: &Entries) {
        self.queues.move_to(AGAIN, slot, entries);
    }

    fn remove(&mut self, slot: Slot, entries: &Entries) {
        self.queues.remove(slot, entries);
    }

    fn resize(&mut self, slot: Slot, old: u64, entries: &Entries) {
        self.queues.resize(slot, old, entries);
    }

    fn history(&self) -> usize {
        self.ghosts.iter().map(Ghosts::len).sum()
    }
}
