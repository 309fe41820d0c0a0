//! Entries with no standing order, for policies whose scores change with time: all are scored
//! while there are few, and a sample once there are many.

use std::ops::Range;

use super::{PerSlot, Slot};

/// A pool of up to this many is scored whole.
const EXACT: usize = 512;
/// The size of a sample.
const SAMPLE: usize = 64;
/// A sample is drawn in runs of neighbours, which costs few cache misses in a large pool.
const RUN: usize = 16;

pub struct Pool<T> {
    members: Vec<(Slot, T)>,
    places: PerSlot<u32>,
    random: fastrand::Rng,
}

impl<T> Default for Pool<T> {
    fn default() -> Self {
        Self::seeded(0)
    }
}

impl<T> Pool<T> {
    pub fn seeded(seed: u64) -> Self {
        Self {
            members: Vec::new(),
            places: PerSlot::default(),
            random: fastrand::Rng::with_seed(seed),
        }
    }

    pub fn insert(&mut self, slot: Slot, value: T) {
        self.places.set(slot, self.members.len() as u32);
        self.members.push((slot, value));
    }

    pub fn remove(&mut self, slot: Slot) -> T {
        let place = self.places[slot];
        let (_, value) = self.members.swap_remove(place as usize);
        if let Some(&(moved, _)) = self.members.get(place as usize) {
            self.places[moved] = place;
        }
        value
    }

    pub fn len(&self) -> usize {
        self.members.len()
    }

    pub fn members(&self) -> &[(Slot, T)] {
        &self.members
    }

    /// One member, uniformly at random.
    pub fn any(&mut self) -> Option<Slot> {
        let len = self.len() as u64;
        (len > 0).then(|| self.members[self.random.u64(..len) as usize].0)
    }

    /// The first place of a random run of `len` members, or 0 if there are fewer.
    pub fn any_run(&mut self, len: usize) -> usize {
        self.random.u64(..=self.len().saturating_sub(len) as u64) as usize
    }

    /// Chooses whom to score: everyone in a small pool, or else a sample.
    pub fn draw(&mut self) -> Draw {
        if self.len() <= EXACT {
            self.everyone()
        } else {
            self.sample()
        }
    }

    /// Chooses [`SAMPLE`] distinct members, or all if there are no more.
    pub fn sample(&mut self) -> Draw {
        if self.len() <= SAMPLE {
            return self.everyone();
        }
        // Evenly spaced runs from a random start, going round the end.
        let len = self.len();
        let first = self.random.u64(..len as u64) as usize;
        let mut runs = [const { 0..0 }; SAMPLE / RUN + 1];
        for run in 0..SAMPLE / RUN {
            let start = (first + run * (len / (SAMPLE / RUN))) % len;
            runs[run] = start..len.min(start + RUN);
            if start + RUN > len {
                runs[SAMPLE / RUN] = 0..start + RUN - len;
            }
        }
        Draw(runs)
    }

    fn everyone(&self) -> Draw {
        let mut runs = [const { 0..0 }; SAMPLE / RUN + 1];
        runs[0] = 0..self.len();
        Draw(runs)
    }

    pub fn drawn<'a>(&'a self, draw: &'a Draw) -> impl Iterator<Item = &'a (Slot, T)> {
        draw.0.iter().flat_map(|run| &self.members[run.clone()])
    }

    /// Removes the member of a fresh draw that has the lowest score.
    pub fn evict<K: Ord>(&mut self, score: impl Fn(&T) -> K) -> Option<Slot> {
        let draw = self.draw();
        let &(slot, _) = self.drawn(&draw).min_by_key(|(_, value)| score(value))?;
        self.remove(slot);
        Some(slot)
    }
}

/// Places in a pool, valid until it changes.
pub struct Draw([Range<usize>; SAMPLE / RUN + 1]);

impl<T> std::ops::Index<Slot> for Pool<T> {
    type Output = T;

    fn index(&self, slot: Slot) -> &T {
        &self.members[self.places[slot] as usize].1
    }
}

impl<T> std::ops::IndexMut<Slot> for Pool<T> {
    fn index_mut(&mut self, slot: Slot) -> &mut T {
        &mut self.members[self.places[slot] as usize].1
    }
}
