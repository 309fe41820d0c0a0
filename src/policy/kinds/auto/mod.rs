//! Runs several policies as shadows and follows whichever has lately saved the most.
//!
//! While the shadows are exact, the cache mirrors the leader: it evicts what the leader does not
//! hold, so a new leader brings all its history with it. Once they sample, the cache runs its own
//! copy of the leader. Objects in the reserve are kept whoever leads.

mod duel;
mod reserve;

use self::duel::Duel;
use self::reserve::Reserve;
use super::prelude::*;
use crate::policy::Objective;

/// Entries that the leader does not hold, and those it does; each in order of use.
const STRAY: usize = 0;
const BACKED: usize = 1;

/// What orders the entries outside the reserve.
enum Order {
    Mirror(Lists<2>),
    Copy(Box<dyn Policy>),
}

pub struct Auto {
    duel: Duel,
    reserve: Reserve,
    order: Order,
    /// Whether `order` holds each slot. It is rebuilt from these when the lead changes.
    ordered: Vec<bool>,
}

impl Auto {
    pub fn new(margin: f64, horizon: f64, share: f64, objective: Objective) -> Self {
        Self {
            duel: Duel::new(margin, horizon, objective),
            reserve: Reserve::new(share),
            order: Order::Mirror(Lists::default()),
            ordered: Vec::new(),
        }
    }

    fn is_ordered(&self, slot: Slot) -> bool {
        self.ordered.get(slot as usize) == Some(&true)
    }

    fn set_ordered(&mut self, slot: Slot, ordered: bool) {
        if self.ordered.len() <= slot as usize {
            self.ordered.resize(slot as usize + 1, false);
        }
        self.ordered[slot as usize] = ordered;
    }

    /// Puts an entry in the order; `weight` is `None` for one that was just requested.
    fn enlist(&mut self, slot: Slot, access: &Access, weight: Option<f32>, entries: &Entries) {
        self.set_ordered(slot, true);
        match (&mut self.order, weight) {
            (Order::Mirror(lists), _) => lists.push(list_for(&self.duel, access.id), slot),
            (Order::Copy(policy), None) => policy.insert(slot, access, entries),
            (Order::Copy(policy), Some(weight)) => policy.restore(slot, access, weight, entries),
        }
    }

    fn delist(&mut self, slot: Slot, entries: &Entries) {
        self.set_ordered(slot, false);
        self.duel.remove(entries[slot].id);
        match &mut self.order {
            Order::Mirror(lists) => _ = lists.remove(slot),
            Order::Copy(policy) => policy.remove(slot, entries),
        }
    }

    /// Hands the duel the room outside the reserve, and the entries that have left it.
    fn share_room(&mut self, entries: &Entries) {
        while let Some(id) = self.reserve.pop_excess(entries) {
            if let Some(slot) = entries.find(id) {
                self.rejoin(
                    slot,
                    &entries.access(slot),
                    entries[slot].count as f32,
                    entries,
                );
            }
        }
        self.duel
            .set_capacity(entries.capacity.saturating_sub(self.reserve.bytes()));
        self.follow(entries);
    }

    fn rejoin(&mut self, slot: Slot, access: &Access, weight: f32, entries: &Entries) {
        self.duel.restore(access, weight);
        self.enlist(slot, access, Some(weight), entries);
    }

    /// Brings the order in line with what has happened in the duel.
    fn follow(&mut self, entries: &Entries) {
        if self.duel.take_change() {
            self.order = match self.duel.is_exact() {
                true => Order::Mirror(Lists::default()),
                false => Order::Copy(self.duel.copy_of_leader()),
            };
            for slot in entries.oldest_first(entries.slots().filter(|&slot| self.is_ordered(slot)))
            {
                self.enlist(
                    slot,
                    &entries.access(slot),
                    Some(entries[slot].count as f32),
                    entries,
                );
            }
        }
        while let Some(id) = self.duel.pop_dropped() {
            if let Some(slot) = entries.find(id).filter(|&slot| self.is_ordered(slot))
                && let Order::Mirror(lists) = &mut self.order
            {
                lists.move_to(STRAY, slot);
            }
        }
    }
}

fn list_for(duel: &Duel, id: Id) -> usize {
    if duel.leader_holds(id) { BACKED } else { STRAY }
}

impl Policy for Auto {
    fn miss(&mut self, access: &Access, entries: &Entries) {
        self.reserve.observe(access);
        if self.reserve.offer(access, entries) {
            self.duel.remove(access.id);
        }
        self.share_room(entries);
        if !self.reserve.contains(access.id) {
            self.duel.request(access);
            self.follow(entries);
            if let Order::Copy(policy) = &mut self.order {
                policy.miss(access, entries);
            }
        }
    }

    fn admits(&mut self, access: &Access, entries: &Entries) -> bool {
        access.size <= entries.room()
            || self.reserve.contains(access.id)
            || match &mut self.order {
                Order::Mirror(_) => self.duel.leader_holds(access.id),
                Order::Copy(policy) => policy.admits(access, entries),
            }
    }

    fn rejects_newcomer(&mut self, access: &Access) -> bool {
        match &mut self.order {
            Order::Mirror(_) => false,
            Order::Copy(policy) => {
                !self.reserve.contains(access.id) && policy.rejects_newcomer(access)
            }
        }
    }

    fn evict(&mut self, size: u64, entries: &Entries) -> Option<Slot> {
        let slot = match &mut self.order {
            Order::Mirror(lists) => lists.pop(STRAY).or_else(|| lists.pop(BACKED)),
            Order::Copy(policy) => policy.evict(size, entries),
        };
        let slot = slot.or_else(|| self.reserve.pop_resident(entries))?;
        self.set_ordered(slot, false);
        Some(slot)
    }

    fn insert(&mut self, slot: Slot, access: &Access, entries: &Entries) {
        if !self.reserve.confirm(access.id) {
            self.enlist(slot, access, None, entries);
        }
    }

    fn restore(&mut self, slot: Slot, access: &Access, weight: f32, entries: &Entries) {
        if !(self.reserve.offer(access, entries) && self.reserve.confirm(access.id)) {
            self.rejoin(slot, access, weight, entries);
        }
        self.share_room(entries);
    }

    fn hit(&mut self, slot: Slot, access: &Access, entries: &Entries) {
        self.reserve.observe(access);
        if !self.is_ordered(slot) {
            return self.reserve.touch(access.id, entries);
        }
        let size = entries[slot].size;
        self.duel.request(&Access { size, ..*access });
        self.follow(entries);
        match &mut self.order {
            Order::Mirror(lists) => lists.move_to(list_for(&self.duel, access.id), slot),
            Order::Copy(policy) => policy.hit(slot, access, entries),
        }
    }

    fn remove(&mut self, slot: Slot, entries: &Entries) {
        if self.is_ordered(slot) {
            self.delist(slot, entries);
        } else {
            self.reserve.remove(entries[slot].id);
        }
    }

    fn resize(&mut self, slot: Slot, old: u64, entries: &Entries) {
        let Entry { id, size, .. } = entries[slot];
        if !self.is_ordered(slot) {
            self.reserve.resize(id, size);
        } else {
            self.duel.resize(id, size);
            if let Order::Copy(policy) = &mut self.order {
                policy.resize(slot, old, entries);
            }
        }
        self.share_room(entries);
    }

    fn rehint(&mut self, slot: Slot, hint: Hint, entries: &Entries) {
        let access = Access {
            hint: Some(hint),
            ..entries.access(slot)
        };
        self.reserve.observe(&access);
        let reserved = self.reserve.offer(&access, entries) && self.reserve.confirm(access.id);
        match (self.is_ordered(slot), reserved) {
            (true, true) => self.delist(slot, entries),
            (true, false) => {
                self.duel.rehint(access.id, hint);
                if let Order::Copy(policy) = &mut self.order {
                    policy.rehint(slot, hint, entries);
                }
            }
            (false, true) => {}
            (false, false) => self.rejoin(slot, &access, entries[slot].count as f32, entries),
        }
        self.share_room(entries);
    }

    fn following(&self) -> Option<&str> {
        Some(self.duel.leader())
    }

    fn history(&self) -> usize {
        self.duel.history()
            + match &self.order {
                Order::Mirror(_) => 0,
                Order::Copy(policy) => policy.history(),
            }
    }
}
