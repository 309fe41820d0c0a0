//! From hashes to slots, by linear probing.
//!
//! A cell holds the slot beside its hash, so a look-up reads one cache line where a Swiss table
//! reads two, and neither growth nor removal has to visit the entries. With a million entries
//! those reads are most of a request's cost.

use super::Slot;

#[derive(Clone, Copy)]
struct Cell {
    hash: u32,
    slot: Slot,
}

const EMPTY: Cell = Cell {
    hash: 0,
    slot: Slot::MAX,
};

impl Cell {
    fn is_empty(self) -> bool {
        self.slot == EMPTY.slot
    }
}

#[derive(Default)]
pub struct Index {
    /// None, or a power of two of which at most five eighths are in use.
    cells: Vec<Cell>,
    len: usize,
}

impl Index {
    /// The slot under `hash` that `wanted` accepts.
    pub fn find(&self, hash: u32, wanted: impl Fn(Slot) -> bool) -> Option<Slot> {
        let place = self.probe(hash, |cell| cell.hash == hash && wanted(cell.slot))?;
        Some(self.cells[place])
            .filter(|cell| !cell.is_empty())
            .map(|cell| cell.slot)
    }

    pub fn insert(&mut self, hash: u32, slot: Slot) {
        if self.len * 8 >= self.cells.len() * 5 {
            let doubled = vec![EMPTY; (self.cells.len() * 2).max(8)];
            for cell in std::mem::replace(&mut self.cells, doubled) {
                if !cell.is_empty() {
                    self.put(cell);
                }
            }
        }
        self.put(Cell { hash, slot });
        self.len += 1;
    }

    /// Removes a slot that was inserted under `hash`.
    pub fn remove(&mut self, hash: u32, slot: Slot) {
        let Some(mut hole) = self.probe(hash, |cell| cell.slot == slot) else {
            return;
        };
        let mask = self.cells.len() - 1;
        let mut place = (hole + 1) & mask;
        // Each later cell of the run moves into the hole unless its probe starts after it.
        while !self.cells[place].is_empty() {
            let cell = self.cells[place];
            if place.wrapping_sub(cell.hash as usize) & mask >= place.wrapping_sub(hole) & mask {
                self.cells[hole] = cell;
                hole = place;
            }
            place = (place + 1) & mask;
        }
        self.cells[hole] = EMPTY;
        self.len -= 1;
    }

    pub fn len(&self) -> usize {
        self.len
    }

    fn put(&mut self, cell: Cell) {
        if let Some(place) = self.probe(cell.hash, |_| false) {
            self.cells[place] = cell;
        }
    }

    /// The first place on the way of `hash` that is empty or that `stop` accepts.
    fn probe(&self, hash: u32, stop: impl Fn(Cell) -> bool) -> Option<usize> {
        let mask = self.cells.len().checked_sub(1)?;
        let mut place = hash as usize & mask;
        while !self.cells[place].is_empty() && !stop(self.cells[place]) {
            place = (place + 1) & mask;
        }
        Some(place)
    }
}
