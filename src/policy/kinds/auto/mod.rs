//! Chooses victims in the way that suits the traffic and the size of the cache.
//!
//! A small cache runs several policies as shadows (`duel`) and evicts what the best of them does not
//! hold (`mirror`). A large one cannot afford exact shadows, and a change of policy would take it too
//! long to pay off, so it runs `hit-density`, which adapts without losing anything that it knows.
//! In both, objects that hints call widely read are kept in a `reserve`.

mod duel;
mod mirror;
mod reserve;

use self::duel::Duel;
use self::mirror::Mirror;
use self::reserve::Reserve;
use super::hit_density::HitDensity;
use super::prelude::*;
use crate::policy::Objective;

/// A cache is large once any candidate holds more entries than this.
const LARGE_ABOVE: usize = 4096;
/// It is small again once it is nearly full with fewer than this.
const SMALL_BELOW: usize = 1024;
const HIT_DENSITY_HALF_LIFE: f64 = 8.0;

/// What orders the entries outside the reserve.
enum Order {
    Small(Box<Mirror>),
    Large(Box<HitDensity>),
}

pub struct Auto {
    margin: f64,
    horizon: f64,
    objective: Objective,
    reserve: Reserve,
    order: Order,
    /// The slots that `order` tracks.
    ordered: SlotSet,
}

impl Order {
    fn small(margin: f64, horizon: f64, objective: Objective) -> Self {
        Self::Small(Box::new(Mirror::new(Duel::new(margin, horizon, objective))))
    }

    fn policy(&mut self) -> &mut dyn Policy {
        match self {
            Self::Small(mirror) => &mut **mirror,
            Self::Large(policy) => &mut **policy,
        }
    }
}

impl Auto {
    pub fn new(margin: f64, horizon: f64, reserve: f64, objective: Objective) -> Self {
        Self {
            margin,
            horizon,
            objective,
            reserve: Reserve::new(reserve),
            order: Order::small(margin, horizon, objective),
            ordered: SlotSet::default(),
        }
    }

    /// Hands the order an entry that was not just requested.
    fn add_to_order(&mut self, slot: Slot, access: &Access, weight: f32, entries: &Entries) {
        self.ordered.insert(slot);
        self.order.policy().restore(slot, access, weight, entries);
    }

    fn remove_from_order(&mut self, slot: Slot, entries: &Entries) {
        self.ordered.remove(slot);
        self.order.policy().remove(slot, entries);
    }

    /// Hands the order the room outside the reserve, and the entries that have left the reserve.
    fn share_room(&mut self, entries: &Entries) {
        self.suit_size(entries);
        while let Some(id) = self.reserve.pop_excess(entries) {
            if let Some(slot) = entries.find(id) {
                let weight = entries[slot].count as f32;
                self.add_to_order(slot, &entries.access(slot), weight, entries);
            }
        }
        if let Order::Small(mirror) = &mut self.order {
            let room = entries.capacity.saturating_sub(self.reserve.bytes());
            mirror.set_capacity(room, entries);
        }
    }

    /// Changes the order if the cache has become large or small. Either happens while the cache has
    /// a few thousand entries, so handing them all over is quick.
    fn suit_size(&mut self, entries: &Entries) {
        self.order = match &self.order {
            Order::Small(mirror) if mirror.most_entries() > LARGE_ABOVE => {
                let policy = HitDensity::new(HIT_DENSITY_HALF_LIFE, self.objective);
                Order::Large(Box::new(policy))
            }
            Order::Large(_) if entries.len() < SMALL_BELOW && entries.is_nearly_full() => {
                Order::small(self.margin, self.horizon, self.objective)
            }
            _ => return,
        };
        if let Order::Small(mirror) = &mut self.order {
            mirror.set_capacity(entries.capacity, entries);
        }
        for slot in entries.oldest_first(self.ordered.iter()) {
            let (access, weight) = (entries.access(slot), entries[slot].count as f32);
            self.order.policy().restore(slot, &access, weight, entries);
        }
    }
}

impl Policy for Auto {
    fn miss(&mut self, access: &Access, entries: &Entries) {
        self.reserve.observe(access);
        if self.reserve.offer(access, entries)
            && let Order::Small(mirror) = &mut self.order
        {
            mirror.withdraw(access.id);
        }
        self.share_room(entries);
        if !self.reserve.contains(access.id) {
            self.order.policy().miss(access, entries);
        }
    }

    fn admits(&mut self, access: &Access, entries: &Entries) -> bool {
        access.size <= entries.room()
            || self.reserve.contains(access.id)
            || self.order.policy().admits(access, entries)
    }

    fn evict(&mut self, size: u64, entries: &Entries) -> Option<Slot> {
        let slot = self.order.policy().evict(size, entries);
        let slot = slot.or_else(|| self.reserve.pop_resident(entries))?;
        self.ordered.remove(slot);
        Some(slot)
    }

    fn insert(&mut self, slot: Slot, access: &Access, entries: &Entries) {
        if !self.reserve.confirm(access.id) {
            self.ordered.insert(slot);
            self.order.policy().insert(slot, access, entries);
        }
    }

    fn restore(&mut self, slot: Slot, access: &Access, weight: f32, entries: &Entries) {
        if !(self.reserve.offer(access, entries) && self.reserve.confirm(access.id)) {
            self.add_to_order(slot, access, weight, entries);
        }
        self.share_room(entries);
    }

    fn hit(&mut self, slot: Slot, access: &Access, entries: &Entries) {
        self.reserve.observe(access);
        if self.ordered.contains(slot) {
            self.order.policy().hit(slot, access, entries);
        } else {
            self.reserve.touch(access.id, entries);
        }
    }

    fn remove(&mut self, slot: Slot, entries: &Entries) {
        if self.ordered.contains(slot) {
            self.remove_from_order(slot, entries);
        } else {
            self.reserve.remove(entries[slot].id);
        }
    }

    fn resize(&mut self, slot: Slot, old: u64, entries: &Entries) {
        if self.ordered.contains(slot) {
            self.order.policy().resize(slot, old, entries);
        } else {
            self.reserve.resize(entries[slot].id, entries[slot].size);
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
        match (self.ordered.contains(slot), reserved) {
            (true, true) => self.remove_from_order(slot, entries),
            (true, false) => self.order.policy().rehint(slot, hint, entries),
            (false, true) => {}
            (false, false) => {
                self.add_to_order(slot, &access, entries[slot].count as f32, entries);
            }
        }
        self.share_room(entries);
    }

    fn following(&self) -> Option<&str> {
        match &self.order {
            Order::Small(mirror) => mirror.following(),
            Order::Large(_) => Some("hit-density"),
        }
    }

    fn history(&self) -> usize {
        match &self.order {
            Order::Small(mirror) => mirror.history(),
            Order::Large(policy) => policy.history(),
        }
    }
}
