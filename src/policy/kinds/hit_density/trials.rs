//! Chooses the stance: a miniature cache for each runs on a sample of the keys.
//!
//! The miniatures share the real cache's model and records, so they hold no history of their own,
//! and a change of stance only replaces one small table.

use super::model::{Model, Prior};
use super::residents::{Object, Residents, Stance};
use crate::policy::parts::{Entries, Pool, in_sample};
use crate::policy::{Access, Id, Objective};

/// From the one that follows new traffic soonest to the one that keeps most of a loop.
pub const STANCES: [Stance; 3] = [
    Stance::Recency,
    // Believes what the model has counted.
    Stance::Density(Prior {
        late_hazard: 2.0,
        prior_requests: 1.0,
        repeat_weight: 0.0,
    }),
    // Also hopes that old objects return.
    Stance::Density(Prior {
        late_hazard: 30.0,
        prior_requests: 4.0,
        repeat_weight: 0.3,
    }),
];
pub const FIRST_STANCE: usize = 2;

/// A rival takes over when its lead exceeds this many standard deviations, plus a cost.
const MARGIN: f32 = 2.0;
/// The cost of moving to a later stance, as a share of the cache.
const CAUTIOUS_COST: f32 = 0.005;
/// The cost of moving to an earlier one. It evicts old objects, which cannot be undone, so one burst
/// of new traffic must not be enough: a turn adds no more than [`BOLD_GAIN`] to its lead.
const BOLD_COST: f32 = 0.06;
const BOLD_GAIN: f32 = 0.04;
/// The cost of moving to recency, which evicts every old object: most of what they could yet earn.
const RECENCY_COST: f32 = 0.7;
/// Turns in a round, after which the stances are compared. A turn is one request for each entry.
const ROUND: f32 = 0.5;
/// Turns after which a lead counts half.
const LEAD_HALF_LIFE: f32 = 8.0;

/// The sample is halved when a trial holds more entries than this.
const MAX_ENTRIES: usize = 2048;
const MIN_SHIFT: u32 = 2;

struct Trial {
    entries: Entries,
    residents: Residents,
    /// What it has saved beyond the leader in this round.
    gain: f32,
    /// The gains of earlier rounds, with decay.
    lead: f32,
    /// The variance that `lead` would have if the two were equally good.
    noise: f32,
}

pub struct Trials {
    objective: Objective,
    trials: [Trial; STANCES.len()],
    leader: usize,
    /// How long this round has lasted.
    turns: f32,
    /// One key in `2^shift` is sampled.
    shift: u32,
}

impl Trials {
    /// Starts each trial with the sampled part of what the real cache holds.
    pub fn new(pool: &Pool<Object>, entries: &Entries, objective: Objective) -> Self {
        let mut trials = Self {
            objective,
            trials: STANCES.map(|stance| Trial {
                entries: Entries::default(),
                residents: Residents::new(stance),
                gain: 0.0,
                lead: 0.0,
                noise: 0.0,
            }),
            leader: FIRST_STANCE,
            turns: 0.0,
            shift: MIN_SHIFT,
        };
        for &(slot, object) in pool.members() {
            trials.restore(&entries.access(slot), object);
        }
        trials
    }

    /// Plays a request, after which the real cache knows the object as `object`.
    pub fn request(&mut self, access: &Access, object: Object, model: &Model, real: &Entries) {
        if !in_sample(access.id, self.shift) {
            return;
        }
        let hits = self.trials.each_mut().map(|trial| {
            trial.entries.capacity = real.capacity >> self.shift;
            trial.entries.now = real.now;
            trial.request(access, object, model)
        });
        let stake = match self.objective {
            Objective::Objects => 1.0,
            Objective::Bytes => access.size as f32,
        };
        for (trial, hit) in self.trials.iter_mut().zip(hits) {
            if hit != hits[self.leader] {
                trial.gain += if hit { stake } else { -stake };
                trial.noise += stake * stake;
            }
        }
    }

    pub fn restore(&mut self, access: &Access, object: Object) {
        if !in_sample(access.id, self.shift) {
            return;
        }
        for trial in &mut self.trials {
            if trial.entries.find(access.id).is_none() {
                trial.insert(access, object);
            }
        }
        self.thin();
    }

    pub fn resize(&mut self, access: &Access, object: Object) {
        if in_sample(access.id, self.shift) {
            for trial in &mut self.trials {
                if trial.remove(access.id) {
                    trial.insert(access, object);
                }
            }
        }
    }

    pub fn remove(&mut self, id: Id) {
        if in_sample(id, self.shift) {
            self.trials.iter_mut().for_each(|it| _ = it.remove(id));
        }
    }

    /// Notes that `turns` have passed, and returns a rival's stance if it takes over.
    pub fn review(&mut self, turns: f32, real: &Entries) -> Option<Stance> {
        self.thin();
        if self.shift > MIN_SHIFT
            && real.len() >> self.shift < MAX_ENTRIES / 8
            && real.is_nearly_full()
        {
            self.shift -= 1;
        }
        self.turns += turns;
        if self.turns < ROUND {
            return None;
        }
        let turns = std::mem::take(&mut self.turns);
        self.end_round(turns)
    }

    fn end_round(&mut self, turns: f32) -> Option<Stance> {
        let factor = (-turns / LEAD_HALF_LIFE).exp2();
        let leader = &self.trials[self.leader].entries;
        let size = match self.objective {
            Objective::Objects => leader.len() as f32,
            Objective::Bytes => leader.used() as f32,
        };
        let mut best = (0.0, self.leader);
        for (index, trial) in self.trials.iter_mut().enumerate() {
            let (cost, most_gain) = match STANCES[index] {
                Stance::Recency => (RECENCY_COST, f32::INFINITY),
                Stance::Density(_) if index < self.leader => (BOLD_COST, BOLD_GAIN * turns * size),
                Stance::Density(_) => (CAUTIOUS_COST, f32::INFINITY),
            };
            trial.lead = trial.lead * factor + std::mem::take(&mut trial.gain).min(most_gain);
            trial.noise *= factor * factor;
            if trial.lead > (MARGIN * trial.noise.sqrt() + cost * size).max(best.0) {
                best = (trial.lead, index);
            }
        }
        if best.1 == self.leader {
            return None;
        }
        self.leader = best.1;
        let noise = self.trials[self.leader].noise;
        for trial in &mut self.trials {
            trial.lead -= best.0;
            trial.noise = trial.noise.max(noise);
        }
        Some(STANCES[self.leader])
    }

    pub fn records(&self) -> usize {
        self.trials.iter().map(|trial| trial.entries.len()).sum()
    }

    /// Halves the sample if a trial holds too many entries.
    fn thin(&mut self) {
        if self.trials.iter().all(|it| it.entries.len() <= MAX_ENTRIES) {
            return;
        }
        self.shift += 1;
        for trial in &mut self.trials {
            let outside = trial.entries.ids().filter(|&id| !in_sample(id, self.shift));
            for id in outside.collect::<Vec<_>>() {
                trial.remove(id);
            }
        }
    }
}

impl Trial {
    /// Plays a request, and returns whether it hit.
    fn request(&mut self, access: &Access, object: Object, model: &Model) -> bool {
        if let Some(slot) = self.entries.find(access.id) {
            self.residents.pool[slot] = object;
            return true;
        }
        if access.size > self.entries.capacity {
            return false;
        }
        let now = self.entries.now;
        let mut admitted = false;
        while access.size > self.entries.room() {
            let victim = match admitted {
                true => self.residents.victim(model, now),
                false => self.residents.victim_for(&object, model, now),
            };
            let Some(victim) = victim else {
                return false;
            };
            self.residents.pool.remove(victim);
            self.entries.remove(victim);
            admitted = true;
        }
        self.insert(access, object);
        false
    }

    fn insert(&mut self, access: &Access, object: Object) {
        let slot = self.entries.add(access, 1);
        self.residents.pool.insert(slot, object);
    }

    /// Returns whether the object was resident.
    fn remove(&mut self, id: Id) -> bool {
        let slot = self.entries.find(id);
        if let Some(slot) = slot {
            self.residents.pool.remove(slot);
            self.entries.remove(slot);
        }
        slot.is_some()
    }
}
