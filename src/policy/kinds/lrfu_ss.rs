//! LRFU-SS (Bžoch, 2012 and 2014): the hinted counts of LFU-SS, never halved, blended with recency.
//! Both are scaled between the least and the most among the entries, or among a sample of many.

use super::prelude::*;

const SCALE: f64 = 65_535.0;

struct Rank {
    count: f64,
    last: Tick,
    /// Its place after the last sort, which breaks ties as a stable sort of one list would.
    place: u64,
}

#[derive(Default)]
pub struct LrfuSs {
    recency: f64,
    frequency: f64,
    pool: Pool<Rank>,
    trust: HintTrust,
    sum: f64,
    places: u64,
    /// The latest victim and its count.
    victim: Option<(Entry, f64)>,
    /// The rest of the ranking made for the current miss, next victim last.
    ranking: Vec<(u64, u64, Slot)>,
}

impl LrfuSs {
    pub fn new(recency: f64, frequency: f64) -> Self {
        Self {
            recency,
            frequency,
            ..Self::default()
        }
    }

    fn add(&mut self, slot: Slot, count: f64, last: Tick) {
        self.ranking.clear();
        self.sum += count;
        self.places += 1;
        let place = self.places;
        self.pool.insert(slot, Rank { count, last, place });
    }

    fn rank(&mut self) {
        let draw = self.pool.draw();
        let drawn = || self.pool.drawn(&draw);
        let frequency = Span::of(drawn().map(|(_, it)| it.count));
        let recency = Span::of(drawn().map(|(_, it)| it.last.requests() as f64));
        self.ranking.extend(drawn().map(|(slot, it)| {
            let priority = self.recency * recency.scale(it.last.requests() as f64)
                + self.frequency * frequency.scale(it.count);
            (priority as u64, it.place, *slot)
        }));
        self.ranking.sort_unstable_by(|a, b| b.cmp(a));
        if self.ranking.len() < self.pool.len() {
            // Only the low end of a sample is fit to evict.
            self.ranking.drain(..self.ranking.len() - 1);
            return;
        }
        for &(_, _, slot) in self.ranking.iter().rev() {
            self.places += 1;
            self.pool[slot].place = self.places;
        }
    }

    fn forget(&mut self, slot: Slot) {
        self.sum = (self.sum - self.pool.remove(slot).count).max(0.0);
        self.trust.release(slot);
    }
}

/// The least and the most of some values.
struct Span(f64, f64);

impl Span {
    fn of(values: impl Iterator<Item = f64>) -> Self {
        values.fold(Self(f64::MAX, 0.0), |span, it| {
            Self(span.0.min(it), span.1.max(it))
        })
    }

    /// Maps the span onto the whole numbers up to [`SCALE`].
    fn scale(&self, value: f64) -> f64 {
        // The cast truncates, and turns the 0/0 of an empty span into 0.
        f64::from(((value - self.0) * SCALE / (self.1 - self.0)) as u32)
    }
}

impl Policy for LrfuSs {
    fn miss(&mut self, access: &Access, _: &Entries) {
        self.ranking.clear();
        self.trust.observe(access);
    }

    fn evict(&mut self, _: u64, entries: &Entries) -> Option<Slot> {
        if self.ranking.is_empty() {
            self.rank();
        }
        let (_, _, slot) = self.ranking.pop()?;
        self.victim = Some((entries[slot], self.pool[slot].count));
        self.forget(slot);
        Some(slot)
    }

    fn insert(&mut self, slot: Slot, access: &Access, entries: &Entries) {
        let credit = self.trust.enter(slot, access.backend, access.hint);
        // No halving would ever undo a count beyond what requests could have earned.
        let ceiling = entries.now.requests() as f64 + entries.fitting(slot);
        let count = credit.map_or(1.0, |it| {
            it.first_count(self.sum, entries.fitting(slot), ceiling)
                .min(ceiling)
        });
        let least = self
            .trust
            .least_first_count(access.backend, self.victim.take());
        self.add(slot, count.max(least), entries.now);
    }

    fn restore(&mut self, slot: Slot, access: &Access, weight: f32, entries: &Entries) {
        self.trust.hold(slot, access.backend, None);
        self.add(slot, weight.into(), entries.last(slot));
    }

    fn hit(&mut self, slot: Slot, access: &Access, entries: &Entries) {
        self.ranking.clear();
        self.trust.observe(access);
        self.sum += 1.0;
        self.pool[slot].count += 1.0;
        self.pool[slot].last = entries.now;
    }

    fn remove(&mut self, slot: Slot, _: &Entries) {
        self.ranking.clear();
        self.forget(slot);
    }

    fn weight(&self, slot: Slot, _: &Entries) -> f32 {
        self.pool[slot].count as f32
    }
}
