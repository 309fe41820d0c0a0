//! A set of slots, at one bit each.

use super::Slot;

#[derive(Default)]
pub struct SlotSet(Vec<u64>);

impl SlotSet {
    pub fn insert(&mut self, slot: Slot) {
        let word = slot as usize / 64;
        if word >= self.0.len() {
            self.0.resize(word + 1, 0);
        }
        self.0[word] |= 1 << (slot % 64);
    }

    pub fn remove(&mut self, slot: Slot) {
        if let Some(word) = self.0.get_mut(slot as usize / 64) {
            *word &= !(1 << (slot % 64));
        }
    }

    pub fn contains(&self, slot: Slot) -> bool {
        (self.0.get(slot as usize / 64)).is_some_and(|word| word >> (slot % 64) & 1 == 1)
    }

    pub fn iter(&self) -> impl Iterator<Item = Slot> {
        let words = (0..).zip(&self.0).filter(|(_, word)| **word != 0);
        let slots = words.flat_map(|(index, _)| index * 64..(index + 1) * 64);
        slots.filter(|&slot| self.contains(slot))
    }
}
