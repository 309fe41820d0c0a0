//! A cache that holds no bodies and has no pins: it only tells what a policy would have kept.

use super::parts::Entries;
use super::{Access, Hint, Id, Policy};

/// Methods that make room append the ids that they evict to `evicted`.
pub struct Shadow {
    policy: Box<dyn Policy>,
    entries: Entries,
}

impl Shadow {
    pub fn new(policy: Box<dyn Policy>, capacity: u64) -> Self {
        Self {
            policy,
            entries: Entries::with_capacity(capacity),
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
        while self.lacks(access.size) {
            if self.policy.rejects_newcomer(access) || !self.evict(access.size, evicted) {
                return false;
            }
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
        let Some(slot) = self.entries.find(id) else {
            return;
        };
        let others = self.entries.used() - self.entries[slot].size;
        if size > self.entries.capacity || others.checked_add(size).is_none() {
            self.remove(id);
            return evicted.push(id);
        }
        let old = self.entries.resize(slot, size);
        self.policy.resize(slot, old, &self.entries);
        while self.lacks(0) && self.evict(size, evicted) {}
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
        while self.lacks(0) && self.evict(0, evicted) {}
    }

    pub fn entries(&self) -> &Entries {
        &self.entries
    }

    /// How many records it keeps, of residents and of other objects.
    pub fn records(&self) -> usize {
        self.entries.len() + self.policy.history()
    }

    fn lacks(&self, bytes: u64) -> bool {
        self.entries.used() > self.entries.capacity - bytes
    }

    /// Evicts one entry for an object of `size` bytes. Returns false if none is left.
    fn evict(&mut self, size: u64, evicted: &mut Vec<Id>) -> bool {
        let victim = self.policy.evict(size, &self.entries);
        evicted.extend(victim.map(|slot| self.entries.remove(slot).id));
        victim.is_some()
    }
}
