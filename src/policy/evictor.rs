//! One policy with its capacity and logical time: how a real cache drives a policy.

use super::parts::{Entries, Ghosts, Slot};
use super::{Access, Hint, Id, Objective, Policy, Spec};

/// Each time room is needed, this many spared entries are offered to `keep` again before the policy
/// is asked for a victim.
const RECHECKS: usize = 2;
/// How many more are offered once the policy has no victim left. It bounds the cost of a miss in a
/// cache full of pinned entries.
const LAST_RECHECKS: usize = 64;

/// The entries of one cache, and the policy that decides which stay.
///
/// Methods that make room take `keep`, which says whether an entry must be passed over, and append
/// the ids they evict to `evicted`.
pub struct Evictor {
    spec: Spec,
    objective: Objective,
    policy: Box<dyn Policy>,
    entries: Entries,
    /// Victims that `keep` protected. The policy no longer tracks them, so it does not offer them on
    /// every miss. Each is evicted once `keep` allows it, or returns to the policy on a hit.
    spared: Ghosts,
    victims: Vec<Slot>,
}

/// Who needs room, which decides how hard to look for it.
#[derive(Clone, Copy)]
enum Need<'a> {
    Newcomer(&'a Access),
    Forced { size: u64 },
    Shrinking,
}

impl Evictor {
    pub fn new(spec: &Spec, capacity: u64, objective: Objective) -> Self {
        Self {
            spec: spec.clone(),
            objective,
            policy: spec.build(objective),
            entries: Entries::with_capacity(capacity),
            spared: Ghosts::default(),
            victims: Vec::new(),
        }
    }

    /// Records a hit. Returns false, and does nothing, if the object is not resident.
    pub fn hit(&mut self, access: &Access) -> bool {
        let Some(slot) = self.tracked(access.id) else {
            return false;
        };
        self.entries.now.advance();
        self.entries.count_request(slot);
        self.policy.hit(slot, access, &self.entries);
        self.entries.touch(slot);
        true
    }

    /// Records a miss and stores the object, unless the policy refuses it or no room can be made.
    /// A resident id is a new version: it keeps its rank, or is evicted if it no longer fits.
    pub fn admit(
        &mut self,
        access: &Access,
        keep: &mut dyn FnMut(Id) -> bool,
        evicted: &mut Vec<Id>,
    ) -> bool {
        self.store(access, Need::Newcomer(access), keep, evicted)
    }

    /// As [`admit`](Self::admit), but the policy may not refuse.
    pub fn force_admit(
        &mut self,
        access: &Access,
        keep: &mut dyn FnMut(Id) -> bool,
        evicted: &mut Vec<Id>,
    ) -> bool {
        let size = access.size;
        self.store(access, Need::Forced { size }, keep, evicted)
    }

    /// Changes a resident's size. Returns false, and leaves the old size, if there is no room.
    pub fn resize(
        &mut self,
        id: Id,
        size: u64,
        keep: &mut dyn FnMut(Id) -> bool,
        evicted: &mut Vec<Id>,
    ) -> bool {
        let Some(slot) = self.entries.find(id) else {
            return false;
        };
        let growth = size.saturating_sub(self.entries[slot].size);
        let keep = &mut |other| other == id || keep(other);
        let fits = growth == 0
            || size <= self.entries.capacity
                && self.make_room(growth, Need::Forced { size }, keep, evicted);
        self.track_again(slot);
        if fits && size != self.entries[slot].size {
            let old = self.entries.resize(slot, size);
            self.policy.resize(slot, old, &self.entries);
        }
        fits
    }

    /// Takes a newer hint on a resident, as from a 304.
    pub fn rehint(&mut self, id: Id, hint: Hint) {
        if let Some(slot) = self.tracked(id) {
            self.policy.rehint(slot, hint, &self.entries);
        }
    }

    /// Notes that a response has been sent in full. Only `inter`, `intra` and `both` care.
    pub fn close(&mut self, id: Id, client: u32) {
        self.policy.close(id, client, &self.entries);
    }

    /// Drops an entry that was purged or invalidated. Returns whether it was resident.
    pub fn remove(&mut self, id: Id) -> bool {
        let Some(slot) = self.tracked(id) else {
            return false;
        };
        self.policy.remove(slot, &self.entries);
        self.entries.remove(slot);
        true
    }

    /// An entry's frequency, to save across a restart or to rank refetches; 0 if not resident.
    pub fn weight(&self, id: Id) -> f32 {
        self.entries
            .find(id)
            .map_or(0.0, |slot| self.weight_at(slot))
    }

    /// Puts back a saved entry; call it for the oldest first. It never evicts, so the cache may
    /// end up over its capacity until [`set_capacity`](Self::set_capacity) or the next miss.
    pub fn restore(&mut self, access: &Access, weight: f32) {
        if let Some((slot, weight)) = self.entries.restore(access, weight) {
            self.policy.restore(slot, access, weight, &self.entries);
        }
    }

    /// Sets the capacity and evicts down to it, as far as `keep` allows.
    pub fn set_capacity(
        &mut self,
        capacity: u64,
        keep: &mut dyn FnMut(Id) -> bool,
        evicted: &mut Vec<Id>,
    ) {
        self.entries.capacity = capacity;
        self.make_room(0, Need::Shrinking, keep, evicted);
    }

    /// Hands every entry, with its recency and weight, to another policy.
    pub fn switch(&mut self, spec: &Spec) {
        if *spec == self.spec {
            return;
        }
        let mut policy = spec.build(self.objective);
        for slot in self.entries.oldest_first(self.entries.slots()) {
            let access = self.entries.access(slot);
            policy.restore(slot, &access, self.weight_at(slot), &self.entries);
        }
        self.spec = spec.clone();
        self.policy = policy;
        self.spared = Ghosts::default();
    }

    pub fn used(&self) -> u64 {
        self.entries.used()
    }

    pub fn capacity(&self) -> u64 {
        self.entries.capacity
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn contains(&self, id: Id) -> bool {
        self.entries.find(id).is_some()
    }

    /// The residents, in no particular order.
    pub fn ids(&self) -> impl Iterator<Item = Id> {
        self.entries.ids()
    }

    pub fn spec(&self) -> &Spec {
        &self.spec
    }

    /// The candidate that `auto` follows; `None` under any other policy.
    pub fn following(&self) -> Option<&str> {
        self.policy.following()
    }

    /// How many records the policy keeps of objects that are not resident.
    pub fn history(&self) -> usize {
        self.policy.history()
    }

    fn store(
        &mut self,
        access: &Access,
        need: Need,
        keep: &mut dyn FnMut(Id) -> bool,
        evicted: &mut Vec<Id>,
    ) -> bool {
        if self.hit(access) {
            let fits = self.resize(access.id, access.size, keep, evicted);
            if !fits {
                self.remove(access.id);
                evicted.push(access.id);
            } else if let Some(hint) = access.hint {
                self.rehint(access.id, hint);
            }
            return fits;
        }
        self.entries.now.advance();
        self.policy.miss(access, &self.entries);
        let stored = access.size <= self.entries.capacity
            && (!matches!(need, Need::Newcomer(_)) || self.policy.admits(access, &self.entries))
            && self.make_room(access.size, need, keep, evicted);
        if stored {
            let slot = self.entries.add(access, 1);
            self.policy.insert(slot, access, &self.entries);
        }
        stored
    }

    /// Evicts until `bytes` more would fit. If kept entries make that impossible, nothing is
    /// evicted, unless the cache is shrinking.
    fn make_room(
        &mut self,
        bytes: u64,
        need: Need,
        keep: &mut dyn FnMut(Id) -> bool,
        evicted: &mut Vec<Id>,
    ) -> bool {
        let mut lacking = self.used().saturating_sub(self.entries.capacity - bytes);
        if lacking == 0 {
            return true;
        }
        let (size, last_rechecks) = match need {
            Need::Newcomer(access) => (access.size, LAST_RECHECKS),
            Need::Forced { size } => (size, usize::MAX),
            Need::Shrinking => (0, usize::MAX),
        };
        let mut rejected = false;
        self.recheck(RECHECKS, &mut lacking, keep);
        while lacking > 0 {
            rejected =
                matches!(need, Need::Newcomer(access) if self.policy.rejects_newcomer(access));
            if rejected {
                break;
            }
            let Some(slot) = self.policy.evict(size, &self.entries) else {
                self.recheck(last_rechecks, &mut lacking, keep);
                break;
            };
            self.take_victim(slot, &mut lacking, keep);
        }
        let carried_out = lacking == 0 || rejected || matches!(need, Need::Shrinking);
        for slot in self.victims.drain(..) {
            if carried_out {
                evicted.push(self.entries.remove(slot).id);
            } else {
                self.spared.push(self.entries[slot]);
            }
        }
        lacking == 0
    }

    /// Takes victims from the spared, in rotation, until `keep` has protected `tries` of them.
    fn recheck(&mut self, mut tries: usize, lacking: &mut u64, keep: &mut dyn FnMut(Id) -> bool) {
        for _ in 0..self.spared.len() {
            if *lacking == 0 || tries == 0 {
                break;
            }
            let slot = self.spared.pop().and_then(|it| self.entries.find(it.id));
            if slot.is_some_and(|slot| !self.take_victim(slot, lacking, keep)) {
                tries -= 1;
            }
        }
    }

    /// Lists an untracked entry as a victim, or spares it and returns false.
    fn take_victim(
        &mut self,
        slot: Slot,
        lacking: &mut u64,
        keep: &mut dyn FnMut(Id) -> bool,
    ) -> bool {
        let entry = self.entries[slot];
        if keep(entry.id) {
            self.spared.push(entry);
            return false;
        }
        *lacking = lacking.saturating_sub(entry.size);
        self.victims.push(slot);
        true
    }

    /// A resident's slot, after making sure that the policy tracks it.
    fn tracked(&mut self, id: Id) -> Option<Slot> {
        let slot = self.entries.find(id)?;
        self.track_again(slot);
        Some(slot)
    }

    fn track_again(&mut self, slot: Slot) {
        if self.spared.len() > 0
            && let Some(entry) = self.spared.take(self.entries[slot].id)
        {
            let access = self.entries.access(slot);
            self.policy
                .restore(slot, &access, entry.count as f32, &self.entries);
        }
    }

    fn weight_at(&self, slot: Slot) -> f32 {
        if self.spared.contains(self.entries[slot].id) {
            self.entries[slot].count as f32
        } else {
            self.policy.weight(slot, &self.entries)
        }
    }
}
