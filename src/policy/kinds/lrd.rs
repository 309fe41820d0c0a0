//! Least reference density (Effelsberg and Haerder, 1984): evicts the lowest uses per request since
//! insertion. The second version also divides all counts at fixed intervals.

use super::prelude::*;

struct Density {
    /// The logarithm of the count as it would be had none ever been divided.
    log_count: f64,
    since: Tick,
}

pub struct Lrd {
    log_divisor: f64,
    period: u64,
    pool: Pool<Density>,
}

impl Lrd {
    pub fn new(divisor: f64, period: u64) -> Self {
        Self {
            log_divisor: divisor.ln(),
            period,
            pool: Pool::default(),
        }
    }

    /// The logarithm of all divisions so far.
    fn divided(&self, now: Tick) -> f64 {
        (now.requests() / self.period) as f64 * self.log_divisor
    }
}

impl Policy for Lrd {
    fn evict(&mut self, _: u64, entries: &Entries) -> Option<Slot> {
        self.pool.evict(|it| {
            let age = (entries.now.requests() - it.since.requests()).max(1) as f64;
            // Counts are at least 1 and ages below e⁴⁵, so this is never negative.
            (ordered(it.log_count + 45.0 - age.ln()), it.since)
        })
    }

    fn insert(&mut self, slot: Slot, _: &Access, entries: &Entries) {
        let since = entries.last(slot);
        let log_count = f64::from(entries[slot].count).ln() + self.divided(since);
        self.pool.insert(slot, Density { log_count, since });
    }

    fn hit(&mut self, slot: Slot, _: &Access, entries: &Entries) {
        let divided = self.divided(entries.now);
        let log_count = &mut self.pool[slot].log_count;
        *log_count = (*log_count - divided).exp().ln_1p() + divided;
    }

    fn remove(&mut self, slot: Slot, _: &Entries) {
        self.pool.remove(slot);
    }
}
