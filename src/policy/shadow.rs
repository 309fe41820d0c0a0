//! A cache that holds no bodies and has no pins: it only tells what a policy would have kept.

use super::parts::{Entries, Slot};
use super::{Access, Hint, Id, Policy};

/// Methods that make room append the ids that they evict to `evicted`.
pub struct Shadow {
    policy: Box<dyn Policy>,
    entries: Entries,
    victims: Vec<Slot>,
}

impl Shadow {
    pub fn new(policy: Box<dyn Policy>, capacity: u64) -> Self {
        Self {
            policy,
            entries: Entries::with_capacity(capacity),
            victims: Vec::new(),
        }
    }

    /// Plays a request, and returns whether it hit.
    pub fn request(&mut self, access: &Access, evicted: &mut Vec<Id>) -> bool {
        self.entries.now.advance();
        if let Some(slot) = self.entries.find(access.id) {
            self.entries.count_request(slot);
            self.policy.hit(slot, access, &self.entries);
            self.entries.touch(slot);
            return true;
        }
        self.policy.miss(access, &self.entries);
        if access.size > self.entries.capacity || !self.policy.admits(access, &self.entries) {
            return false;
        }
        if !self.make_room(access.size, access.size, Some(access), evicted) {
            return false;
        }
        let slot = self.entries.add(access, 1);
        self.policy.insert(slot, access, &self.entries);
        false
    }

    /// Adds an entry that the real cache already holds, without evicting.
    pub fn restore(&mut self, access: &Access, weight: f32) {
        if let Some((slot, weight)) = self.entries.restore(access, weight) {
            self.policy.restore(slot, access, weight, &self.entries);
        }
    }

    /// Changes a resident's size. The resident itself may be among the victims.
    pub fn resize(&mut self, id: Id, size: u64, evicted: &mut Vec<Id>) {
        let slot = self.entries.find(id);
        let Some(slot) = slot.filter(|&slot| self.entries[slot].size != size) else {
            return;
        };
        let others = self.entries.used() - self.entries[slot].size;
        if size > self.entries.capacity || others.checked_add(size).is_none() {
            self.remove(id);
            return evicted.push(id);
        }
        let old = self.entries.resize(slot, size);
        self.policy.resize(slot, old, &self.entries);
        self.make_room(0, size, None, evicted);
    }

    pub fn rehint(&mut self, id: Id, hint: Hint) {
        if let Some(slot) = self.entries.find(id) {
            self.policy.rehint(slot, hint, &self.entries);
        }
    }

    pub fn close(&mut self, id: Id, client: u32) {
        self.policy.close(id, client, &self.entries);
    }

    pub fn remove(&mut self, id: Id) {
        if let Some(slot) = self.entries.find(id) {
            self.policy.remove(slot, &self.entries);
            self.entries.remove(slot);
        }
    }

    pub fn set_capacity(&mut self, capacity: u64, evicted: &mut Vec<Id>) {
        self.entries.capacity = capacity;
        self.make_room(0, 0, None, evicted);
    }

    pub fn entries(&self) -> &Entries {
        &self.entries
    }

    /// How many records it keeps, of residents and of other objects.
    pub fn records(&self) -> usize {
        self.entries.len() + self.policy.history()
    }

    /// Evicts until `bytes` more would fit, for an object of `size` bytes, unless the policy drops
    /// the `newcomer` instead. Returns whether they fit.
    fn make_room(
        &mut self,
        bytes: u64,
        size: u64,
        newcomer: Option<&Access>,
        evicted: &mut Vec<Id>,
    ) -> bool {
        let mut lacking = self
            .entries
            .used()
            .saturating_sub(self.entries.capacity - bytes);
        while lacking > 0
            && !newcomer.is_some_and(|access| self.policy.rejects_newcomer(access))
            && let Some(slot) = self.policy.evict(size, &self.entries)
        {
            lacking = lacking.saturating_sub(self.entries[slot].size);
            self.victims.push(slot);
        }
        // Only now, as in the `Evictor`: policies read the number of entries while they choose.
        evicted.extend(
            self.victims
                .drain(..)
                .map(|slot| self.entries.remove(slot).id),
        );
        lacking == 0
    }
}
