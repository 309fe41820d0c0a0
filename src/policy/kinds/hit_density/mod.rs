//! Learns how soon objects come back, and evicts what will earn the fewest hits for its room and
//! time. The measure is the hit density of LHD (Beckmann, Chen and Cidon, 2018).
//!
//! Objects are put in classes by the gaps between their requests (`record`), which are remembered
//! past eviction (`history`). The `model` learns from all traffic when the objects of each class
//! return, and `breaks` notices when old objects no longer do. `trials` choose how far to trust it.

mod breaks;
mod history;
mod model;
mod record;
mod residents;
mod trials;

use self::history::History;
use self::model::Model;
use self::record::Record;
use self::residents::{Object, Residents};
use self::trials::{FIRST_STANCE, STANCES, Trials};
use super::prelude::*;
use crate::policy::Objective;

/// Waiting objects are sampled once in this many requests: a run of residents and a bucket of history.
const CENSUS_PERIOD: u64 = 8;
const CENSUS_RESIDENTS: usize = 4;
/// The model decays, and densities are computed again, after one request for this many entries.
const ENTRIES_PER_REVIEW: usize = 8;
const SHORTEST_REVIEW: usize = 1024;
/// Half-lives are reckoned for at least this many entries.
const FEWEST_ENTRIES: usize = 1000;
/// Requests closer together than this share of the number of entries are one burst.
const BURST_SHARE: usize = 50;
/// A smaller cache keeps the first stance, since a sample of it would say too little.
const TRIALS_FROM: usize = 4096;

pub struct HitDensity {
    objective: Objective,
    /// In requests per entry.
    half_life: f32,
    residents: Residents,
    history: History,
    model: Model,
    trials: Option<Trials>,
    trust: HintTrust,
    /// The object that just missed, until it is stored.
    newcomer: Option<(Id, Object)>,
    /// The victim that the newcomer was weighed against.
    planned: Option<Slot>,
    requests: u64,
    /// Requests since the last review.
    unreviewed: usize,
}

impl HitDensity {
    pub fn new(half_life: f64, objective: Objective) -> Self {
        Self {
            objective,
            half_life: half_life as f32,
            residents: Residents::new(STANCES[FIRST_STANCE]),
            history: History::default(),
            model: Model::default(),
            trials: None,
            trust: HintTrust::default(),
            newcomer: None,
            planned: None,
            requests: 0,
            unreviewed: 0,
        }
    }

    /// Counts a request for an object whose record was `known`, and returns it with its new one.
    fn count(&mut self, access: &Access, known: Option<Record>, entries: &Entries) -> Object {
        if access.hint.is_some() {
            self.trust.observe(access);
        }
        self.model.breaks.count(known, entries.now, entries.len());
        let record = match known {
            Some(record) => {
                self.model.count_request(record, entries.now);
                record.requested(entries.now, (entries.len() / BURST_SHARE) as u32)
            }
            None => Record::first(entries.now, self.hinted_count(access, entries)),
        };
        self.model.enter(record);
        let object = Object::new(record, access.size, self.objective);
        if let Some(trials) = &mut self.trials {
            trials.request(access, object, &self.model, entries);
        }
        self.requests += 1;
        if self.requests.is_multiple_of(CENSUS_PERIOD) {
            self.take_census(entries.now);
        }
        self.unreviewed += 1;
        if self.unreviewed >= SHORTEST_REVIEW.max(entries.len() / ENTRIES_PER_REVIEW) {
            self.review(entries);
        }
        object
    }

    /// The requests that a hint predicts within one half-life. The count only chooses a class, and
    /// the model learns what that class is worth, so false hints soon count for nothing.
    fn hinted_count(&self, access: &Access, entries: &Entries) -> u8 {
        let credit = self.trust.assess(access.backend, access.hint);
        let share = credit
            .filter(|credit| credit.has_other_readers)
            .map_or(0.0, |credit| credit.claim() * credit.portion);
        (1.0 + share as f32 * self.half_life * entries.len() as f32) as u8
    }

    /// Estimates, from a sample, the time that objects have waited since the last census.
    fn take_census(&mut self, now: Tick) {
        let random = mix(self.requests);
        let members = self.residents.pool.members();
        let ticks = (members.len() as u64 * CENSUS_PERIOD) as f32 / CENSUS_RESIDENTS as f32;
        if let Some(start) = (mix(random) as usize).checked_rem(members.len()) {
            for (_, object) in members[start..]
                .iter()
                .chain(members)
                .take(CENSUS_RESIDENTS)
            {
                self.model.count_waiting(object.record, ticks, now);
            }
        }
        let (records, buckets) = self.history.sample(random);
        let ticks = (buckets as u64 * CENSUS_PERIOD) as f32;
        records.for_each(|record| self.model.count_waiting(record, ticks, now));
    }

    fn review(&mut self, entries: &Entries) {
        let requests = std::mem::take(&mut self.unreviewed);
        let turns = requests as f32 / entries.len().max(FEWEST_ENTRIES) as f32;
        self.model.decay((-turns / self.half_life).exp2());
        if let Some(trials) = &mut self.trials
            && let Some(stance) = trials.review(turns, entries)
        {
            self.residents.set_stance(stance);
        }
    }

    fn track(&mut self, slot: Slot, object: Object, entries: &Entries) {
        self.planned = None;
        let pool = &mut self.residents.pool;
        pool.insert(slot, object);
        if self.trials.is_none() && pool.len() > TRIALS_FROM {
            self.trials = Some(Trials::new(pool, entries, self.objective));
        }
    }

    fn forget(&mut self, slot: Slot, entries: &Entries) {
        self.planned = None;
        let object = self.residents.pool.remove(slot);
        self.history.put(entries[slot].id, object.record, entries);
    }
}

impl Policy for HitDensity {
    fn miss(&mut self, access: &Access, entries: &Entries) {
        self.planned = None;
        if let Some((id, refused)) = self.newcomer.take() {
            self.history.put(id, refused.record, entries);
        }
        let known = self.history.take(access.id);
        self.newcomer = Some((access.id, self.count(access, known, entries)));
    }

    fn admits(&mut self, access: &Access, entries: &Entries) -> bool {
        let needs_victim = access.size > entries.room() && self.residents.pool.len() > 0;
        let Some((_, newcomer)) = self.newcomer.filter(|_| needs_victim) else {
            return true;
        };
        self.planned = self
            .residents
            .victim_for(&newcomer, &self.model, entries.now);
        self.planned.is_some()
    }

    fn evict(&mut self, _: u64, entries: &Entries) -> Option<Slot> {
        let slot = self
            .planned
            .or_else(|| self.residents.victim(&self.model, entries.now))?;
        self.forget(slot, entries);
        Some(slot)
    }

    fn insert(&mut self, slot: Slot, access: &Access, entries: &Entries) {
        match self.newcomer.take_if(|(id, _)| *id == access.id) {
            Some((_, object)) => self.track(slot, object, entries),
            None => self.restore(slot, access, 1.0, entries),
        }
    }

    fn restore(&mut self, slot: Slot, access: &Access, weight: f32, entries: &Entries) {
        let record = (self.history.take(access.id))
            .unwrap_or_else(|| Record::restored(entries[slot].last, weight as u8));
        self.model.enter(record);
        let object = Object::new(record, access.size, self.objective);
        if let Some(trials) = &mut self.trials {
            trials.restore(access, object);
        }
        self.track(slot, object, entries);
    }

    fn hit(&mut self, slot: Slot, access: &Access, entries: &Entries) {
        let size = entries[slot].size;
        let known = Some(self.residents.pool[slot].record);
        self.residents.pool[slot] = self.count(&Access { size, ..*access }, known, entries);
    }

    fn remove(&mut self, slot: Slot, entries: &Entries) {
        self.forget(slot, entries);
        if let Some(trials) = &mut self.trials {
            trials.remove(entries[slot].id);
        }
    }

    fn resize(&mut self, slot: Slot, _: u64, entries: &Entries) {
        let object = &mut self.residents.pool[slot];
        *object = Object::new(object.record, entries[slot].size, self.objective);
        if let Some(trials) = &mut self.trials {
            trials.resize(&entries.access(slot), *object);
        }
    }

    fn history(&self) -> usize {
        self.history.len() + self.trials.as_ref().map_or(0, Trials::records)
    }
}
