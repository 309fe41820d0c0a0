//! GreedyDual-Size (Cao and Irani, 1997) and its form with frequency, GDSF (Cherkasova, 1998).
//!
//! A use sets an entry's priority to its value plus the last victim's priority, so entries that are
//! not used fall behind. The lowest goes; under GDSF that may be the newcomer itself.

use super::prelude::*;

/// The fetch time assumed where it is unknown or less.
const LEAST_COST: f32 = 0.001;

#[derive(Default)]
pub struct GreedyDual {
    counts_uses: bool,
    size_exponent: f64,
    cost_exponent: f64,
    heap: Heap,
    floor: f64,
    /// The priority of the object that just missed, fixed before any eviction raises the floor.
    newcomer: Option<(Id, f64)>,
}

impl GreedyDual {
    pub fn by_size(cost_exponent: f64) -> Self {
        Self {
            size_exponent: 1.0,
            cost_exponent,
            ..Self::default()
        }
    }

    pub fn by_frequency(size_exponent: f64, cost_exponent: f64) -> Self {
        Self {
            counts_uses: true,
            size_exponent,
            cost_exponent,
            ..Self::default()
        }
    }

    fn priority(&self, count: u32, size: u64, cost: f32) -> f64 {
        let uses = if self.counts_uses { count.into() } else { 1.0 };
        let cost = if cost.is_finite() {
            cost.max(LEAST_COST)
        } else {
            LEAST_COST
        };
        let size = power(size.max(1) as f64, self.size_exponent);
        self.floor + uses * power(cost.into(), self.cost_exponent) * 1e6 / size
    }

    fn priority_of(&self, entry: &Entry) -> f64 {
        self.priority(entry.count, entry.size, entry.cost)
    }
}

/// `powf`, without its cost for the usual exponents.
fn power(base: f64, exponent: f64) -> f64 {
    match exponent {
        0.0 => 1.0,
        1.0 => base,
        _ => base.powf(exponent),
    }
}

impl Policy for GreedyDual {
    fn miss(&mut self, access: &Access, _: &Entries) {
        if self.counts_uses {
            self.newcomer = Some((access.id, self.priority(1, access.size, access.cost)));
        }
    }

    fn rejects_newcomer(&mut self, _: &Access) -> bool {
        match (self.newcomer, self.heap.peek()) {
            (Some((_, priority)), Some(((lowest, _), _))) if ordered(priority) < lowest => {
                self.floor = priority;
                true
            }
            _ => false,
        }
    }

    fn evict(&mut self, _: u64, _: &Entries) -> Option<Slot> {
        let ((priority, _), _) = self.heap.peek()?;
        self.floor = f64::from_bits(priority);
        self.heap.pop()
    }

    fn insert(&mut self, slot: Slot, access: &Access, entries: &Entries) {
        let priority = match self.newcomer.take() {
            Some((id, priority)) if id == access.id => priority,
            _ => self.priority_of(&entries[slot]),
        };
        self.heap
            .push(slot, (ordered(priority), entries.last(slot).requests()));
    }

    fn hit(&mut self, slot: Slot, _: &Access, entries: &Entries) {
        self.heap.update(
            slot,
            (
                ordered(self.priority_of(&entries[slot])),
                entries.now.requests(),
            ),
        );
    }

    fn remove(&mut self, slot: Slot, _: &Entries) {
        self.heap.remove(slot);
    }

    fn resize(&mut self, slot: Slot, old: u64, entries: &Entries) {
        if old != entries[slot].size {
            self.heap.update(
                slot,
                (
                    ordered(self.priority_of(&entries[slot])),
                    entries.last(slot).requests(),
                ),
            );
        }
    }
}
