//! The residents of one cache, ranked under one stance.

use super::model::{Densities, Model, Prior};
use super::record::Record;
use crate::policy::Objective;
use crate::policy::parts::{Pool, Slot, Tick};

/// A victim is the least of a shortlist of this many and of [`RUNS`] fresh runs of as many neighbours.
const RUN: usize = 8;
const RUNS: usize = 5;

/// How residents are ranked.
#[derive(Clone, Copy)]
pub enum Stance {
    /// By age alone, for traffic whose past misleads the model.
    Recency,
    Density(Prior),
}

#[derive(Clone, Copy)]
pub struct Object {
    pub record: Record,
    /// What a hit on it counts for, given the room that it takes.
    gain: f32,
}

impl Object {
    pub fn new(record: Record, size: u64, objective: Objective) -> Self {
        let gain = match objective {
            // One over the size to the power ¾. The classes know nothing of size, so the full power
            // would trade popular objects for small ones that only share their class. Near the
            // margin, where the two powers disagree, either choice is otherwise worth about the same.
            Objective::Objects => {
                let root = (size.max(1) as f32).sqrt();
                1.0 / (root * root.sqrt())
            }
            Objective::Bytes => 1.0,
        };
        Self { record, gain }
    }

    fn worth(&self, densities: Option<&Densities>, now: Tick) -> f32 {
        match densities {
            Some(densities) => densities.of(self.record, now) * self.gain,
            None => 1.0 / (1.0 + self.record.age(now) as f32),
        }
    }
}

pub struct Residents {
    pub pool: Pool<Object>,
    /// `None` under [`Stance::Recency`].
    densities: Option<Densities>,
    /// The places in the pool that held the least worth lately. Where few residents deserve to go,
    /// as in a loop, a fresh sample alone would often miss them all.
    shortlist: [u32; RUN],
}

impl Residents {
    pub fn new(stance: Stance) -> Self {
        let mut residents = Self {
            pool: Pool::default(),
            densities: None,
            shortlist: [0; RUN],
        };
        residents.set_stance(stance);
        residents
    }

    pub fn set_stance(&mut self, stance: Stance) {
        self.densities = match stance {
            Stance::Recency => None,
            Stance::Density(prior) => Some(Densities::new(prior)),
        };
    }

    /// The resident of least worth in a sample.
    pub fn victim(&mut self, model: &Model, now: Tick) -> Option<Slot> {
        if let Some(densities) = &mut self.densities {
            densities.update(model, now);
        }
        let last = self.pool.len().checked_sub(1)?;
        let starts: [usize; RUNS] = std::array::from_fn(|_| self.pool.any_run(RUN));
        let members = self.pool.members();
        // Worths are not negative, so their bits order them.
        let rank = |place: usize| {
            let place = place.min(last);
            let worth = members[place].1.worth(self.densities.as_ref(), now);
            u64::from(worth.to_bits()) << 32 | place as u64
        };
        let mut least = self.shortlist.map(|place| rank(place as usize));
        for start in starts {
            for (offset, least) in least.iter_mut().enumerate() {
                *least = rank(start + offset).min(*least);
            }
        }
        self.shortlist = least.map(|rank| rank as u32);
        let place = least.into_iter().min()? as u32;
        Some(members[place as usize].0)
    }

    /// The first victim for `newcomer`, unless that is worth as much as the newcomer.
    pub fn victim_for(&mut self, newcomer: &Object, model: &Model, now: Tick) -> Option<Slot> {
        let victim = self.victim(model, now)?;
        let worth = |object: &Object| object.worth(self.densities.as_ref(), now);
        (worth(newcomer) > worth(&self.pool[victim])).then_some(victim)
    }
}
