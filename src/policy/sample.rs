//! Spatial sampling for shadows. They see every request while the cache is small. Above that they
//! see one key in 2ⁿ, with as much less capacity (Waldspurger et al., "miniature simulations").

use super::parts::in_sample;
use super::shadow::Shadow;
use super::{Access, Hint, Id};

/// Shadows are exact until one of them holds more entries than this.
const EXACT_ENTRIES: usize = 8192;
/// Once they sample, none holds more than this.
const SAMPLED_ENTRIES: usize = 4096;

/// Requests too large for a sampling shadow, beyond the others, at which the sample widens.
const MAX_OVERSIZE: u32 = 16;

/// Which keys a set of shadows sees: one in `2^shift`.
pub struct Sample {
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
        self.is_exact() || in_sample(id, self.shift)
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

    /// Thins the sample when the shadows hold too many entries, and widens it when objects have
    /// grown too large for it. Returns whether it changed; then [`fit`](Self::fit) each shadow to it.
    pub fn adapt<'a>(&mut self, shadows: impl Iterator<Item = &'a Shadow>) -> bool {
        let (most, used) = shadows
            .map(Shadow::entries)
            .fold((0, 0), |(most, used), entries| {
                (entries.len().max(most), entries.used().max(used))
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

    pub fn fit(&self, shadow: &mut Shadow) {
        let outside: Vec<Id> = shadow
            .entries()
            .ids()
            .filter(|&id| !self.includes(id))
            .collect();
        for id in outside {
            shadow.remove(id);
        }
        shadow.set_capacity(self.capacity >> self.shift, &mut Vec::new());
    }
}
