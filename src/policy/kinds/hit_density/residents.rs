//! The residents of one cache, ranked under one stance.

use super::model::{Densities, Model, Prior};
use super::record::Record;
use crate::policy::Objective;
use crate::policy::parts::{Pool, Slot, Tick};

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
    /// What a hit on it saves for each byte that it takes.
    gain: f32,
}

impl Object {
    pub fn new(record: Record, size: u64, objective: Objective) -> Self {
        let gain = match objective {
            Objective::Objects => 1.0 / size.max(1) as f32,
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
}

impl Residents {
    pub fn new(stance: Stance) -> Self {
        let mut residents = Self {
            pool: Pool::default(),
            densities: None,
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

    /// The resident of least worth in a fresh sample.
    pub fn victim(&mut self, model: &Model, now: Tick) -> Option<Slot> {
        if let Some(densities) = &mut self.densities {
            densities.update(model, now);
        }
        let draw = self.pool.sample();
        // Worths are not negative, so their bits order them.
        let ranks = self.pool.drawn(&draw).map(|(slot, object)| {
            u64::from(object.worth(self.densities.as_ref(), now).to_bits()) << 32 | u64::from(*slot)
        });
        ranks.min().map(|rank| rank as Slot)
    }

    /// The first victim for `newcomer`, unless that is worth as much as the newcomer.
    pub fn victim_for(&mut self, newcomer: &Object, model: &Model, now: Tick) -> Option<Slot> {
        let victim = self.victim(model, now)?;
        let worth = |object: &Object| object.worth(self.densities.as_ref(), now);
        (worth(newcomer) > worth(&self.pool[victim])).then_some(victim)
    }
}
