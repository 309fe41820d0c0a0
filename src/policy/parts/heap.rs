//! A min-heap of slots in which any slot can be found, changed or removed in O(log n).

use super::{PerSlot, Slot};

/// Children of a node. Four lie side by side in memory and halve the depth.
const ARITY: usize = 4;

/// A priority, then what breaks its ties.
pub type Key = (u64, u64);

/// Turns a number that is not negative into a priority of the same order.
pub fn ordered(value: f64) -> u64 {
    value.to_bits()
}

#[derive(Default)]
pub struct Heap {
    nodes: Vec<(Key, Slot)>,
    places: PerSlot<u32>,
}

impl Heap {
    pub fn push(&mut self, slot: Slot, key: Key) {
        self.places.set(slot, 0);
        self.nodes.push((key, slot));
        self.settle(self.nodes.len() - 1, (key, slot));
    }

    pub fn update(&mut self, slot: Slot, key: Key) {
        self.settle(self.places[slot] as usize, (key, slot));
    }

    pub fn remove(&mut self, slot: Slot) {
        let place = self.places[slot] as usize;
        if let Some(last) = self.nodes.pop()
            && place < self.nodes.len()
        {
            self.settle(place, last);
        }
    }

    pub fn peek(&self) -> Option<(Key, Slot)> {
        self.nodes.first().copied()
    }

    pub fn pop(&mut self) -> Option<Slot> {
        let (_, slot) = self.peek()?;
        self.remove(slot);
        Some(slot)
    }

    pub fn key(&self, slot: Slot) -> Key {
        self.nodes[self.places[slot] as usize].0
    }

    pub fn len(&self) -> usize {
        self.nodes.len()
    }

    /// Puts `node` in the hole at `place`, or as far above or below it as its key belongs.
    fn settle(&mut self, mut place: usize, node: (Key, Slot)) {
        while place > 0 && node.0 < self.nodes[(place - 1) / ARITY].0 {
            let parent = (place - 1) / ARITY;
            self.put(place, self.nodes[parent]);
            place = parent;
        }
        loop {
            let first = place * ARITY + 1;
            let children = first..self.nodes.len().min(first + ARITY);
            match children.min_by_key(|&child| self.nodes[child].0) {
                Some(child) if self.nodes[child].0 < node.0 => {
                    self.put(place, self.nodes[child]);
                    place = child;
                }
                _ => return self.put(place, node),
            }
        }
    }

    fn put(&mut self, place: usize, node: (Key, Slot)) {
        self.nodes[place] = node;
        self.places[node.1] = place as u32;
    }
}
