//! A count-min sketch: how often each id was requested lately, in a few bytes for each resident.

use super::mix;
use crate::policy::Id;

/// Four rows of counters in half a cache line; an id has one counter in each row of one block.
type Block = [[u8; 8]; 4];

/// Residents for each block. A small cache gets more, since it sees far more ids than it holds.
const RESIDENTS_PER_BLOCK: usize = 2;
const SMALL_CACHE_BLOCKS: usize = 2048;

pub struct Sketch {
    blocks: Vec<Block>,
    /// Requests per resident between two halvings.
    period: usize,
    added: usize,
}

impl Sketch {
    pub fn new(period: usize) -> Self {
        Self {
            blocks: vec![Block::default()],
            period,
            added: 0,
        }
    }

    pub fn estimate(&self, id: Id) -> u8 {
        let (block, columns) = self.place(id);
        let counters = self.blocks[block].iter().zip(columns);
        counters.fold(u8::MAX, |least, (row, column)| least.min(row[column]))
    }

    /// Counts a request to a cache of `residents` entries.
    pub fn add(&mut self, id: Id, residents: usize) {
        self.raise(id, self.estimate(id).saturating_add(1), residents);
        self.added += 1;
        if self.added > self.period * (residents + 1) {
            self.added = 0;
            for counter in self.blocks.as_flattened_mut().as_flattened_mut() {
                *counter /= 2;
            }
        }
    }

    /// Makes an id's estimate at least `count`.
    pub fn raise(&mut self, id: Id, count: u8, residents: usize) {
        let wanted = (residents * 16)
            .min(SMALL_CACHE_BLOCKS)
            .max(residents / RESIDENTS_PER_BLOCK);
        while self.blocks.len() < wanted {
            // One more bit of the hash now chooses between two copies, so no count is lost.
            self.blocks.extend_from_within(..);
        }
        let (block, columns) = self.place(id);
        for (row, column) in self.blocks[block].iter_mut().zip(columns) {
            row[column] = row[column].max(count);
        }
    }

    pub fn len(&self) -> usize {
        self.blocks.len()
    }

    fn place(&self, id: Id) -> (usize, [usize; 4]) {
        let hash = mix(id);
        let columns = [52, 55, 58, 61].map(|shift| (hash >> shift) as usize % 8);
        (hash as usize & (self.blocks.len() - 1), columns)
    }
}
