//! Policies that run beside a cache without holding bodies, to show what each would have saved.
//!
//! They see every request while the cache is small. Above that they see one key in 2ⁿ, with as
//! much less capacity (Waldspurger et al., "miniature simulations").

use super::parts::mix;
use super::{Access, Evictor, Hint, Id, Objective, Spec};

/// Shadows are exact until one of them holds more entries than this.
const EXACT_ENTRIES: usize = 8192;
/// Once they sample, none holds more than this.
const SAMPLED_ENTRIES: usize = 4096;

/// Requests too large for a sampling shadow, beyond the others, at which the sample widens.
const MAX_OVERSIZE: u32 = 16;

/// What a policy would have done. No figure ever falls.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Score {
    pub requests: u64,
    pub hits: u64,
    pub bytes: u64,
    pub hit_bytes: u64,
    pub evictions: u64,
}

struct Shadow {
    evictor: Evictor,
    score: Score,
    /// Misses and missed bytes that the sample stands for and that are not yet in the score.
    /// Scaling misses, not hits, keeps one very popular key in or out of the sample from skewing it.
    owed: (u64, u64),
}

pub struct Shadows {
    shadows: Vec<Shadow>,
    sample: Sample,
    evicted: Vec<Id>,
}

impl Shadows {
    pub fn new(specs: &[Spec], capacity: u64, objective: Objective) -> Self {
        let shadow = |spec| Shadow {
            evictor: Evictor::new(spec, capacity, objective),
            score: Score::default(),
            owed: (0, 0),
        };
        Self {
            shadows: specs.iter().map(shadow).collect(),
            sample: Sample::new(capacity),
            evicted: Vec::new(),
        }
    }

    /// Plays a request that the cache could have answered, whether it hit or missed there.
    pub fn request(&mut self, access: &Access) {
        if let Some(access) = self.sample.scale(access) {
            let stands_for = self.sample.stands_for();
            for Shadow {
                evictor,
                score,
                owed,
            } in &mut self.shadows
            {
                if !evictor.hit(&access) {
                    evictor.admit(&access, &mut |_| false, &mut self.evicted);
                    owed.0 += stands_for;
                    owed.1 = owed
                        .1
                        .saturating_add(access.size.saturating_mul(stands_for));
                    score.evictions += self.evicted.drain(..).len() as u64 * stands_for;
                }
            }
            self.adapt();
        }
        for Shadow { score, owed, .. } in &mut self.shadows {
            let missed = (owed.0.min(1), owed.1.min(access.size));
            *owed = (owed.0 - missed.0, owed.1 - missed.1);
            score.requests += 1;
            score.hits += 1 - missed.0;
            score.bytes = score.bytes.saturating_add(access.size);
            score.hit_bytes = score.hit_bytes.saturating_add(access.size - missed.1);
        }
    }

    /// Corrects an object's size; a shadow that cannot hold it any more drops it.
    pub fn resize(&mut self, id: Id, size: u64) {
        if self.sample.includes(id) {
            for Shadow { evictor, score, .. } in &mut self.shadows {
                if !evictor.resize(id, size, &mut |_| false, &mut self.evicted) {
                    evictor.remove(id);
                }
                score.evictions += self.evicted.drain(..).len() as u64 * self.sample.stands_for();
            }
        }
    }

    pub fn rehint(&mut self, id: Id, hint: Hint) {
        if let Some(hint) = self.sample.scale_hint(hint) {
            self.shelves(id)
                .for_each(|evictor| evictor.rehint(id, hint));
        }
    }

    pub fn close(&mut self, id: Id, client: u32) {
        self.shelves(id)
            .for_each(|evictor| evictor.close(id, client));
    }

    /// Drops an object that was purged or invalidated (not one that the cache merely evicted).
    pub fn remove(&mut self, id: Id) {
        for evictor in self.shelves(id) {
            evictor.remove(id);
        }
    }

    /// Starts the shadows off with an entry that the cache already holds.
    pub fn restore(&mut self, access: &Access, weight: f32) {
        if let Some(access) = self.sample.scale(access) {
            self.shelves(access.id)
                .for_each(|evictor| evictor.restore(&access, weight));
            self.adapt();
        }
    }

    pub fn scores(&self) -> impl Iterator<Item = (&Spec, Score)> {
        self.shadows.iter().map(|it| (it.evictor.spec(), it.score))
    }

    fn shelves(&mut self, id: Id) -> impl Iterator<Item = &mut Evictor> {
        let shadows = match self.sample.includes(id) {
            true => &mut self.shadows[..],
            false => &mut [],
        };
        shadows.iter_mut().map(|shadow| &mut shadow.evictor)
    }

    fn adapt(&mut self) {
        if self.sample.adapt(self.shadows.iter().map(|it| &it.evictor)) {
            for shadow in &mut self.shadows {
                self.sample.fit(&mut shadow.evictor);
            }
        }
    }
}

/// Which keys a set of shadows sees: one in `2^shift`.
pub(super) struct Sample {
    /// The capacity of the real cache.
    pub capacity: u64,
    shift: u32,
    /// By how many, lately, requests too large for the scaled capacity outnumber the others.
    oversize: u32,
}

impl Sample {
    pub fn new(capacity: u64) -> Self {
        Self {
            capacity,
            shift: 0,
            oversize: 0,
        }
    }

    pub fn is_exact(&self) -> bool {
        self.shift == 0
    }

    /// How many keys each sampled one stands for.
    pub fn stands_for(&self) -> u64 {
        1 << self.shift
    }

    pub fn includes(&self, id: Id) -> bool {
        // Complemented, so that the sample is unrelated to where sketches put the same ids.
        self.is_exact() || mix(!id).leading_zeros() >= self.shift
    }

    /// The request as the shadows should see it, if they should.
    pub fn scale(&mut self, access: &Access) -> Option<Access> {
        if !self.includes(access.id) {
            return None;
        }
        if self.capacity >> self.shift < access.size && access.size <= self.capacity {
            self.oversize += 1;
        } else {
            self.oversize = self.oversize.saturating_sub(1);
        }
        Some(Access {
            hint: access.hint.and_then(|hint| self.scale_hint(hint)),
            ..*access
        })
    }

    /// An object's share of the sampled traffic is that much larger than of the whole.
    pub fn scale_hint(&self, hint: Hint) -> Option<Hint> {
        hint.checked().map(|hint| Hint {
            total: (hint.total >> self.shift).max(hint.reads),
            ..hint
        })
    }

    /// Thins the sample when the shelves hold too many entries, and widens it when objects have
    /// grown too large for it. Returns whether it changed; then [`fit`](Self::fit) each shelf to it.
    pub fn adapt<'a>(&mut self, shelves: impl Iterator<Item = &'a Evictor>) -> bool {
        let (most, used) = shelves.fold((0, 0), |(most, used), evictor| {
            (evictor.len().max(most), evictor.used().max(used))
        });
        let limit = match self.shift {
            0 => EXACT_ENTRIES,
            _ => SAMPLED_ENTRIES,
        };
        let scaled = self.capacity >> self.shift;
        let sparse = most < SAMPLED_ENTRIES / 8 && used > scaled - scaled / 4;
        if most > limit && self.shift < u32::BITS {
            self.shift += 1;
        } else if self.shift > 0 && (sparse || self.oversize > MAX_OVERSIZE) {
            self.shift -= 1;
        } else {
            return false;
        }
        self.oversize = 0;
        true
    }

    pub fn fit(&self, evictor: &mut Evictor) {
        let outside: Vec<Id> = evictor.ids().filter(|&id| !self.includes(id)).collect();
        for id in outside {
            evictor.remove(id);
        }
        evictor.set_capacity(self.capacity >> self.shift, &mut |_| false, &mut Vec::new());
    }
}
