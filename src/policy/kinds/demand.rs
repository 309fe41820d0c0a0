//! Estimates each object's share of future requests, and keeps what is worth most for its room.
//!
//! The estimate blends a long-run share, taken from the backend's hint where that knows more than
//! this cache, with a recent one that fades. The blend follows whichever has been predicting
//! requests better. A newcomer that is worth less than its victims is refused.

use super::prelude::*;
use crate::policy::Objective;

/// The weight of one request in the blend.
const LEARNING_RATE: f32 = 0.002;
/// The least weight of either estimate. At 0 it could never regain any.
const LEAST_BLEND: f32 = 0.01;
/// The half-life is reckoned for at least this many entries.
const FEWEST_ENTRIES: usize = 64;

#[derive(Clone, Copy)]
struct Object {
    counts: Counts,
    size: f32,
    /// What the hint adds to the numerator and the denominator of the long-run share.
    other_reads: f32,
    other_total: f32,
}

#[derive(Default)]
pub struct Demand {
    objective: Objective,
    /// In requests per resident entry.
    half_life: f32,
    /// The weight of the recent share.
    blend: f32,
    pool: Pool<Object>,
    history: History,
    trust: HintTrust,
    /// The number of requests, and the same with exponential decay.
    total: f64,
    faded_total: f64,
    /// The object that just missed, until it is stored.
    newcomer: Option<(Id, Object)>,
    /// The victims that it was weighed against, next one last.
    planned: Vec<Slot>,
    ranked: Vec<(f32, Slot)>,
}

/// Rates objects at one moment.
#[derive(Clone, Copy)]
struct Rater {
    now: Tick,
    halvings_per_request: f32,
    total: f32,
    per_faded_total: f32,
    blend: f32,
    objective: Objective,
}

impl Rater {
    fn faded(&self, counts: &Counts) -> f32 {
        counts.recent * halved(self.now.since(counts.last) as f32 * self.halvings_per_request)
    }

    /// The long-run and the recent part of an object's share of requests.
    fn parts(&self, object: &Object) -> (f32, f32) {
        let long_run =
            (object.counts.all + object.other_reads).max(0.0) / (self.total + object.other_total);
        let recent = self.faded(&object.counts) * self.per_faded_total;
        ((1.0 - self.blend) * long_run, self.blend * recent)
    }

    /// What an object saves for each byte that it takes.
    fn density(&self, object: &Object) -> f32 {
        let (long_run, recent) = self.parts(object);
        match self.objective {
            Objective::Objects => (long_run + recent) / object.size,
            Objective::Bytes => long_run + recent,
        }
    }
}

/// `2^-times` within 0.3%, at a fraction of the cost of `exp2`.
fn halved(times: f32) -> f32 {
    let times = times.min(100.0);
    let whole = times as u32;
    let fraction = times - whole as f32;
    f32::from_bits((127 - whole) << 23) * (1.0 - fraction * (0.6716 - 0.1716 * fraction))
}

impl Demand {
    pub fn new(half_life: f64, objective: Objective) -> Self {
        Self {
            objective,
            half_life: half_life as f32,
            blend: 0.5,
            ..Self::default()
        }
    }

    fn rater(&self, entries: &Entries) -> Rater {
        Rater {
            now: entries.now,
            halvings_per_request: 1.0 / (self.half_life * entries.len().max(FEWEST_ENTRIES) as f32),
            total: self.total.max(1.0) as f32,
            per_faded_total: 1.0 / self.faded_total.max(1.0) as f32,
            blend: self.blend,
            objective: self.objective,
        }
    }

    /// Counts a request, after noting which estimate had expected it more.
    fn count(&mut self, object: &mut Object, entries: &Entries) {
        let rater = self.rater(entries);
        let (long_run, recent) = rater.parts(object);
        if long_run > 0.0 {
            self.blend += LEARNING_RATE * (recent / (long_run + recent) - self.blend);
            self.blend = self.blend.clamp(LEAST_BLEND, 1.0 - LEAST_BLEND);
        }
        object.counts = Counts {
            all: object.counts.all + 1.0,
            recent: rater.faded(&object.counts) + 1.0,
            last: rater.now.short(),
        };
        let fading = f64::from(rater.halvings_per_request) * std::f64::consts::LN_2;
        self.faded_total += 1.0 - self.faded_total * fading;
        self.total += 1.0;
    }

    /// Makes the hint's counts the long-run share, if they include other caches' reads.
    fn apply_hint(&self, object: &mut Object, credit: Option<Credit>) {
        if let Some(credit) = credit.filter(|credit| credit.has_other_readers) {
            let total = (credit.total / credit.portion).max(self.total);
            // The read that fetched the hint weighs what any local request does.
            let share = credit.claim() * credit.portion + 1.0 / total;
            object.other_reads = (share * total) as f32 - object.counts.all;
            object.other_total = (total - self.total) as f32;
        }
    }

    /// Scores a fresh sample into `ranked`.
    fn rank(&mut self, rater: Rater) {
        let draw = self.pool.sample();
        self.ranked.clear();
        self.pool
            .drawn(&draw)
            .for_each(|(slot, it)| self.ranked.push((rater.density(it), *slot)));
    }

    fn take_lowest(&mut self) -> Option<(f32, Slot)> {
        // Densities are not negative, so their bits order them.
        let place = (0..self.ranked.len()).min_by_key(|&place| self.ranked[place].0.to_bits())?;
        Some(self.ranked.swap_remove(place))
    }

    fn recall(&mut self, access: &Access) -> Object {
        Object {
            counts: self.history.take(access.id).unwrap_or_default(),
            size: access.size.max(1) as f32,
            other_reads: 0.0,
            other_total: 0.0,
        }
    }

    fn forget(&mut self, slot: Slot, entries: &Entries) {
        self.trust.release(slot);
        self.history
            .put(entries[slot].id, self.pool.remove(slot).counts, entries);
    }

    /// Sends a newcomer that was not stored to the history.
    fn drop_newcomer(&mut self, entries: &Entries) {
        self.planned.clear();
        if let Some((id, object)) = self.newcomer.take() {
            self.history.put(id, object.counts, entries);
        }
    }
}

impl Policy for Demand {
    fn miss(&mut self, access: &Access, entries: &Entries) {
        self.drop_newcomer(entries);
        self.trust.observe(access);
        let mut object = self.recall(access);
        self.count(&mut object, entries);
        self.apply_hint(&mut object, self.trust.assess(access.backend, access.hint));
        self.newcomer = Some((access.id, object));
    }

    fn admits(&mut self, access: &Access, entries: &Entries) -> bool {
        let lacking = access.size.saturating_sub(entries.room());
        let Some((_, newcomer)) = self.newcomer.filter(|_| lacking > 0) else {
            return true;
        };
        let rater = self.rater(entries);
        self.rank(rater);
        let (mut freed, mut lost) = (0.0, 0.0);
        let worth = rater.density(&newcomer) * newcomer.size;
        while freed < lacking as f32
            && lost <= worth
            && let Some((density, slot)) = self.take_lowest()
        {
            freed += self.pool[slot].size;
            lost += density * self.pool[slot].size;
            self.planned.push(slot);
        }
        // Densities are compared: room freed beyond the need will be put to use.
        let admitted = freed == 0.0 || worth > lost / freed * newcomer.size;
        self.planned.reverse();
        if !admitted {
            self.planned.clear();
        }
        admitted
    }

    fn evict(&mut self, _: u64, entries: &Entries) -> Option<Slot> {
        let slot = self.planned.pop().or_else(|| {
            self.rank(self.rater(entries));
            self.take_lowest().map(|(_, slot)| slot)
        })?;
        self.forget(slot, entries);
        Some(slot)
    }

    fn insert(&mut self, slot: Slot, access: &Access, entries: &Entries) {
        self.planned.clear();
        match self.newcomer.take_if(|(id, _)| *id == access.id) {
            Some((_, object)) => {
                self.trust.enter(slot, access.backend, access.hint);
                self.pool.insert(slot, object);
            }
            None => self.restore(slot, access, 1.0, entries),
        }
    }

    fn restore(&mut self, slot: Slot, access: &Access, weight: f32, entries: &Entries) {
        let mut object = self.recall(access);
        self.total += f64::from((weight - object.counts.all).max(0.0));
        object.counts = Counts {
            all: object.counts.all.max(weight),
            recent: object.counts.recent.max(1.0),
            last: entries[slot].last,
        };
        self.faded_total = self.faded_total.max(self.pool.len() as f64);
        let credit = self.trust.enter(slot, access.backend, access.hint);
        self.apply_hint(&mut object, credit);
        self.pool.insert(slot, object);
    }

    fn hit(&mut self, slot: Slot, access: &Access, entries: &Entries) {
        self.trust.observe(access);
        let mut object = self.pool[slot];
        self.count(&mut object, entries);
        self.pool[slot] = object;
    }

    fn remove(&mut self, slot: Slot, entries: &Entries) {
        self.planned.clear();
        self.forget(slot, entries);
    }

    fn resize(&mut self, slot: Slot, _: u64, entries: &Entries) {
        self.pool[slot].size = entries[slot].size.max(1) as f32;
    }

    fn rehint(&mut self, slot: Slot, hint: Hint, _: &Entries) {
        let (mut object, credit) = (self.pool[slot], self.trust.renew(slot, hint));
        self.apply_hint(&mut object, credit);
        self.pool[slot] = object;
    }

    fn weight(&self, slot: Slot, _: &Entries) -> f32 {
        self.pool[slot].counts.all
    }

    fn history(&self) -> usize {
        self.history.len()
    }
}
