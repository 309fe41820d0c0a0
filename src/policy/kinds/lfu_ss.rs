//! LFU-SS (Bžoch, 2012 and 2014): LFU in which a newcomer's count starts from the backend's hint,
//! and all counts are halved when one grows large.

use super::prelude::*;

const MANTISSA_BITS: u32 = f64::MANTISSA_DIGITS - 1;

pub struct LfuSs {
    limit: f64,
    heap: Heap,
    trust: HintTrust,
    halvings: u64,
    sum: f64,
    /// The largest count. Purging its entry leaves it too high, which costs a few extra halvings.
    largest: f64,
}

impl LfuSs {
    pub fn new(limit: f64) -> Self {
        Self {
            limit,
            heap: Heap::default(),
            trust: HintTrust::default(),
            halvings: 0,
            sum: 0.0,
            largest: 0.0,
        }
    }

    /// A count as it would be had nothing ever been halved: its float's bits with a wider exponent,
    /// followed by its time of arrival, for ties. Halving every count is then one increment, and exact.
    fn key(&self, count: f64, arrival: u32) -> (u64, u64) {
        let bits = u128::from(count.to_bits()) + (u128::from(self.halvings) << MANTISSA_BITS);
        (
            (bits >> 32) as u64,
            (bits << 32) as u64 | u64::from(arrival),
        )
    }

    fn count(&self, slot: Slot) -> f64 {
        let (high, low) = self.heap.key(slot);
        let bits = u128::from(high) << 32 | u128::from(low >> 32);
        f64::from_bits(bits.saturating_sub(u128::from(self.halvings) << MANTISSA_BITS) as u64)
    }

    fn add(&mut self, slot: Slot, count: f64, now: Tick) {
        self.heap.push(slot, self.key(count, now.requests() as u32));
        self.sum += count;
        self.largest = self.largest.max(count);
    }

    fn raise(&mut self, slot: Slot, from: f64, to: f64) {
        let arrival = self.heap.key(slot).1 as u32;
        self.heap.update(slot, self.key(to, arrival));
        self.sum += to - from;
        self.largest = self.largest.max(to);
    }
}

impl Policy for LfuSs {
    fn miss(&mut self, access: &Access, _: &Entries) {
        self.trust.observe(access);
    }

    fn evict(&mut self, _: u64, entries: &Entries) -> Option<Slot> {
        let (_, slot) = self.heap.peek()?;
        self.remove(slot, entries);
        if self.heap.len() >= 3 && self.largest > self.limit {
            self.halvings += 1;
            self.sum /= 2.0;
            self.largest /= 2.0;
        }
        Some(slot)
    }

    fn insert(&mut self, slot: Slot, access: &Access, entries: &Entries) {
        let credit = self.trust.enter(slot, access.backend, access.hint);
        let count = credit.map_or(1.0, |it| {
            it.first_count(self.sum, entries.fitting(slot), self.limit)
        });
        let lowest = self
            .heap
            .peek()
            .map(|(_, lowest)| (entries[lowest], self.count(lowest)));
        self.add(
            slot,
            count.max(self.trust.least_first_count(access.backend, lowest)),
            entries.now,
        );
    }

    fn restore(&mut self, slot: Slot, access: &Access, weight: f32, entries: &Entries) {
        self.trust.hold(slot, access.backend, None);
        self.add(slot, weight.into(), entries.last(slot));
    }

    fn hit(&mut self, slot: Slot, access: &Access, _: &Entries) {
        self.trust.observe(access);
        let count = self.count(slot);
        self.raise(slot, count, count + 1.0);
    }

    fn remove(&mut self, slot: Slot, _: &Entries) {
        self.sum = (self.sum - self.count(slot)).max(0.0);
        self.heap.remove(slot);
        self.trust.release(slot);
        self.largest = self.largest.min(self.sum);
    }

    fn rehint(&mut self, slot: Slot, hint: Hint, entries: &Entries) {
        if let Some(credit) = self.trust.renew(slot, hint) {
            let count = self.count(slot);
            // Up to the limit only: hints that keep coming must not drive the halving.
            let primed = credit.first_count(self.sum - count, entries.fitting(slot), self.limit);
            self.raise(slot, count, count.max(primed.min(self.limit)));
        }
    }

    fn weight(&self, slot: Slot, _: &Entries) -> f32 {
        self.count(slot) as f32
    }
}
