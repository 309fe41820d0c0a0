//! The structures that policies are built from. All of them start empty and are indexed by slot.

mod entries;
mod ghosts;
mod heap;
mod hint_trust;
mod history;
mod index;
mod lists;
mod pool;
mod sketch;
mod slot_set;
mod tick;

pub use self::entries::{Entries, Entry};
pub use self::ghosts::Ghosts;
pub use self::heap::{Heap, ordered};
pub use self::hint_trust::{Credit, HintTrust};
pub use self::history::{Counts, History};
pub use self::lists::{Lists, Segments};
pub use self::pool::Pool;
pub use self::sketch::Sketch;
pub use self::slot_set::SlotSet;
pub use self::tick::{ShortTick, Tick};
use super::Id;

/// An entry's place in [`Entries`], and in every structure beside it.
pub type Slot = u32;

/// Spreads an id over all 64 bits, the same way in every run (SplitMix64's finaliser).
pub fn mix(id: u64) -> u64 {
    let x = id.wrapping_add(0x9e37_79b9_7f4a_7c15);
    let x = (x ^ (x >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let x = (x ^ (x >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    x ^ (x >> 31)
}

/// Whether an id is in the sample that has one id in `2^shift`. Each such sample holds the thinner ones.
pub fn in_sample(id: Id, shift: u32) -> bool {
    // Complemented, so that the sample is unrelated to where hash tables put the same ids.
    mix(!id).leading_zeros() >= shift
}

/// One value for each slot.
#[derive(Default)]
pub struct PerSlot<T>(Vec<T>);

impl<T: Default> PerSlot<T> {
    pub fn set(&mut self, slot: Slot, value: T) {
        let index = slot as usize;
        if index >= self.0.len() {
            self.0.resize_with(index + 1, T::default);
        }
        self.0[index] = value;
    }
}

impl<T> std::ops::Index<Slot> for PerSlot<T> {
    type Output = T;

    fn index(&self, slot: Slot) -> &T {
        &self.0[slot as usize]
    }
}

impl<T> std::ops::IndexMut<Slot> for PerSlot<T> {
    fn index_mut(&mut self, slot: Slot) -> &mut T {
        &mut self.0[slot as usize]
    }
}
