//! Evicts what the leader of a [`Duel`] does not hold. The candidates see every request, so a new
//! leader brings all its history with it.

use super::duel::Duel;
use crate::policy::kinds::prelude::*;

/// Entries that the leader does not hold, and those that it does; each in order of use.
const DROPPED: usize = 0;
const HELD: usize = 1;

pub struct Mirror {
    duel: Duel,
    lists: Lists<2>,
    /// Whether each slot is on a list.
    listed: SlotSet,
}

impl Mirror {
    pub fn new(duel: Duel) -> Self {
        Self {
            duel,
            lists: Lists::default(),
            listed: SlotSet::default(),
        }
    }

    /// Sets the capacity of the candidates.
    pub fn set_capacity(&mut self, capacity: u64, entries: &Entries) {
        self.duel.set_capacity(capacity);
        self.follow(entries);
    }

    /// Takes an object that is not resident out of the candidates.
    pub fn withdraw(&mut self, id: Id) {
        self.duel.remove(id);
    }

    /// The most entries that any candidate holds.
    pub fn most_entries(&self) -> usize {
        self.duel.most_entries()
    }

    fn list_for(&self, id: Id) -> usize {
        if self.duel.leader_holds(id) {
            HELD
        } else {
            DROPPED
        }
    }

    /// Brings the lists in line with what the leader holds.
    fn follow(&mut self, entries: &Entries) {
        if self.duel.take_change() {
            for slot in entries.oldest_first(self.listed.iter()) {
                self.lists.move_to(self.list_for(entries[slot].id), slot);
            }
        }
        while let Some(id) = self.duel.pop_dropped() {
            if let Some(slot) = entries.find(id).filter(|&slot| self.listed.contains(slot)) {
                self.lists.move_to(DROPPED, slot);
            }
        }
    }
}

impl Policy for Mirror {
    fn miss(&mut self, access: &Access, entries: &Entries) {
        self.duel.request(access);
        self.follow(entries);
    }

    fn admits(&mut self, access: &Access, _: &Entries) -> bool {
        self.duel.leader_holds(access.id)
    }

    fn evict(&mut self, _: u64, _: &Entries) -> Option<Slot> {
        let slot = self.lists.pop(DROPPED).or_else(|| self.lists.pop(HELD))?;
        self.listed.remove(slot);
        Some(slot)
    }

    fn insert(&mut self, slot: Slot, access: &Access, _: &Entries) {
        self.listed.insert(slot);
        self.lists.push(self.list_for(access.id), slot);
    }

    fn restore(&mut self, slot: Slot, access: &Access, weight: f32, entries: &Entries) {
        self.duel.restore(access, weight);
        self.insert(slot, access, entries);
    }

    fn hit(&mut self, slot: Slot, access: &Access, entries: &Entries) {
        let size = entries[slot].size;
        self.duel.request(&Access { size, ..*access });
        self.follow(entries);
        self.lists.move_to(self.list_for(access.id), slot);
    }

    fn remove(&mut self, slot: Slot, entries: &Entries) {
        self.duel.remove(entries[slot].id);
        self.listed.remove(slot);
        self.lists.remove(slot);
    }

    fn resize(&mut self, slot: Slot, _: u64, entries: &Entries) {
        self.duel.resize(entries[slot].id, entries[slot].size);
    }

    fn rehint(&mut self, slot: Slot, hint: Hint, entries: &Entries) {
        self.duel.rehint(entries[slot].id, hint);
    }

    fn following(&self) -> Option<&str> {
        Some(self.duel.leader())
    }

    fn history(&self) -> usize {
        self.duel.history()
    }
}
