//! A bounded part of the capacity for objects that hints call widely read. The candidates are judged
//! by local traffic, which cannot yet show that such a hint is right, so no leader would keep them.

use crate::policy::parts::*;
use crate::policy::{Access, Id};

/// An object qualifies if its share of its backend's reads is at least its share of the capacity
/// times this. At 1 it would earn more for its room than the average entry of any cache can.
const LEAST_YIELD: f64 = 0.125;
const MAX_OBJECTS: usize = 4096;
/// A hint lapses when its object goes unused for this many requests, and more for each resident.
const LAPSE: u64 = 10_000;
const LAPSE_PER_ENTRY: u64 = 16;

#[derive(Default)]
pub struct Reserve {
    /// Its share of the capacity. A single object may take twice that.
    share: f64,
    table: Entries,
    by_density: Heap,
    by_use: Lists,
    trust: HintTrust,
    /// An object that was accepted and is not stored yet.
    pending: Option<Id>,
}

impl Reserve {
    pub fn new(share: f64) -> Self {
        Self {
            share,
            ..Self::default()
        }
    }

    pub fn observe(&mut self, access: &Access) {
        if access.hint.is_some() {
            self.trust.observe(access);
        }
    }

    /// Judges an object afresh by its hint. If accepted, it must be [confirmed](Self::confirm)
    /// before the next offer.
    pub fn offer(&mut self, access: &Access, entries: &Entries) -> bool {
        if let Some(never_stored) = self.pending {
            self.remove(never_stored);
        }
        self.remove(access.id);
        let credit = self.trust.assess(access.backend, access.hint);
        let density = credit
            .filter(|it| it.has_other_readers)
            .map_or(0.0, |it| it.claim() / access.size.max(1) as f64);
        let outranks = |((lowest, _), _)| ordered(density) > lowest;
        if density * (entries.capacity as f64) < LEAST_YIELD
            || self.exceeds(1, access.size, entries)
            || self.exceeds(
                self.table.len() + 1,
                self.bytes().saturating_add(access.size),
                entries,
            ) && !self.by_density.peek().is_some_and(outranks)
        {
            return false;
        }
        self.table.now = entries.now;
        let slot = self.table.add(access, 1);
        self.trust.hold(slot, access.backend, credit);
        self.by_density
            .push(slot, (ordered(density), entries.now.requests()));
        self.by_use.push(0, slot);
        self.pending = Some(access.id);
        true
    }

    /// Notes that an object was stored, and returns whether it is in the reserve.
    pub fn confirm(&mut self, id: Id) -> bool {
        self.pending.take_if(|pending| *pending == id).is_some()
    }

    /// Gives up an object that has lapsed or no longer fits the reserve.
    pub fn pop_excess(&mut self, entries: &Entries) -> Option<Id> {
        self.table.now = entries.now;
        let idlest = self.by_use.oldest(0)?;
        let lapse = LAPSE + LAPSE_PER_ENTRY * entries.len() as u64;
        let slot = if u64::from(self.table.age(self.table[idlest].last)) > lapse {
            idlest
        } else if self.exceeds(self.table.len(), self.bytes(), entries) {
            self.by_density.peek()?.1
        } else {
            return None;
        };
        let id = self.table[slot].id;
        self.remove(id);
        Some(id)
    }

    /// Gives up the least dense resident, when nothing else is left to evict.
    pub fn pop_resident(&mut self, entries: &Entries) -> Option<Slot> {
        loop {
            let id = self.table[self.by_density.peek()?.1].id;
            self.remove(id);
            if let Some(slot) = entries.find(id) {
                return Some(slot);
            }
        }
    }

    pub fn touch(&mut self, id: Id, entries: &Entries) {
        if let Some(slot) = self.table.find(id) {
            self.table.now = entries.now;
            self.table.touch(slot);
            self.by_use.move_to(0, slot);
        }
    }

    pub fn resize(&mut self, id: Id, size: u64) {
        if let Some(slot) = self.table.find(id) {
            let old = self.table.resize(slot, size);
            let (density, since) = self.by_density.key(slot);
            let density = f64::from_bits(density) * old.max(1) as f64 / size.max(1) as f64;
            self.by_density.update(slot, (ordered(density), since));
        }
    }

    pub fn remove(&mut self, id: Id) {
        if let Some(slot) = self.table.find(id) {
            self.pending.take_if(|pending| *pending == id);
            self.by_density.remove(slot);
            self.by_use.remove(slot);
            self.trust.release(slot);
            self.table.remove(slot);
        }
    }

    pub fn contains(&self, id: Id) -> bool {
        self.table.find(id).is_some()
    }

    pub fn bytes(&self) -> u64 {
        self.table.used()
    }

    fn exceeds(&self, len: usize, bytes: u64, entries: &Entries) -> bool {
        let share = if len == 1 { 2.0 } else { 1.0 } * self.share;
        len > MAX_OBJECTS || bytes > entries.share(share) || share == 0.0
    }
}
