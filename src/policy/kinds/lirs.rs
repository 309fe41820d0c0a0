//! LIRS (Jiang and Zhang, 2002): entries whose last two uses were close together (LIR) get nearly
//! all the room, and victims come from the few others (HIR).
//!
//! The paper's stack holds whatever was used after the oldest LIR entry, so comparing the times
//! of last use stands in for it.

use super::prelude::*;

const LIR: usize = 0;
const HIR: usize = 1;

#[derive(Default)]
pub struct Lirs {
    hir_share: f64,
    ghost_share: f64,
    queues: Segments<2>,
    ghosts: Ghosts,
    returning: Option<Id>,
}

impl Lirs {
    pub fn new(hir_share: f64, ghost_share: f64) -> Self {
        Self {
            hir_share,
            ghost_share,
            ..Self::default()
        }
    }

    fn in_stack(&self, last: ShortTick, entries: &Entries) -> bool {
        self.queues
            .oldest(LIR)
            .is_none_or(|bottom| entries.age(last) < entries.age(entries[bottom].last))
    }

    fn lir_limit(&self, entries: &Entries) -> u64 {
        let hir = self.queues.share(self.hir_share, entries).max(1);
        self.queues.share(1.0, entries).saturating_sub(hir)
    }

    fn promote(&mut self, slot: Slot, entries: &Entries) {
        self.queues.move_to(LIR, slot, entries);
        self.queues
            .spill(LIR, HIR, self.lir_limit(entries), entries);
    }
}

impl Policy for Lirs {
    fn miss(&mut self, access: &Access, entries: &Entries) {
        let ghost = self.ghosts.take(access.id);
        self.returning = ghost
            .filter(|it| self.in_stack(it.last, entries))
            .map(|it| it.id);
    }

    fn evict(&mut self, _: u64, entries: &Entries) -> Option<Slot> {
        let slot = self
            .queues
            .pop(HIR, entries)
            .or_else(|| self.queues.pop(LIR, entries))?;
        if self.in_stack(entries[slot].last, entries) {
            self.ghosts
                .remember(slot, entries.share(self.ghost_share), entries);
        }
        Some(slot)
    }

    fn insert(&mut self, slot: Slot, access: &Access, entries: &Entries) {
        self.queues.push(HIR, slot, entries);
        let fits = self.queues.bytes(LIR) + entries[slot].size <= self.lir_limit(entries);
        if fits || self.returning == Some(access.id) {
            self.promote(slot, entries);
        }
    }

    fn restore(&mut self, slot: Slot, _: &Access, _: f32, entries: &Entries) {
        // Against the whole capacity, since other entries may be still to come.
        let fits =
            self.queues.bytes(LIR) + entries[slot].size <= entries.share(1.0 - self.hir_share);
        let list = if fits || entries[slot].is_reused() {
            LIR
        } else {
            HIR
        };
        self.queues.push(list, slot, entries);
    }

    fn hit(&mut self, slot: Slot, _: &Access, entries: &Entries) {
        if self.queues.list_of(slot) == LIR || self.in_stack(entries[slot].last, entries) {
            self.promote(slot, entries);
        } else {
            self.queues.move_to(HIR, slot, entries);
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
