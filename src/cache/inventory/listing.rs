//! The entries in the order of their last use, a page at a time, and the start of their bodies.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::str::FromStr;
use std::{fmt, io};

use serde::{Serialize, Serializer};

use super::Inventory;
use crate::clock::Timestamp;
use crate::message::Selector;
use crate::store::{Entry, Id, Summary};

/// An entry's place in the order of last use. It stays a valid place once the entry is gone.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Position {
    last_used: Timestamp,
    generation: u64,
    pub(in crate::cache) id: Id,
}

impl Position {
    fn of((id, it): (Id, Summary)) -> Self {
        Self {
            last_used: it.last_used,
            generation: it.generation,
            id,
        }
    }
}

impl fmt::Display for Position {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let millis = self.last_used.as_millis();
        write!(f, "{millis:x}-{:x}-{:x}", self.generation, self.id)
    }
}

impl Serialize for Position {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        out.collect_str(self)
    }
}

#[derive(Debug, thiserror::Error)]
#[error("it is not the `cursor` of an entry")]
pub struct BadPosition;

impl FromStr for Position {
    type Err = BadPosition;

    fn from_str(text: &str) -> Result<Self, BadPosition> {
        let numbers = text.split('-').map(|part| u64::from_str_radix(part, 16));
        match numbers.take(4).collect::<Result<Vec<_>, _>>().as_deref() {
            Ok(&[millis, generation, id]) => Ok(Self {
                last_used: Timestamp::from_millis(millis),
                generation,
                id,
            }),
            _ => Err(BadPosition),
        }
    }
}

/// The `count` greatest, the greatest first, in one pass that holds no more than those.
fn greatest(all: impl Iterator<Item = Position>, count: usize) -> Vec<Position> {
    let mut kept = BinaryHeap::new();
    all.for_each(|position| {
        if kept.len() < count {
            kept.push(Reverse(position));
        } else if let Some(mut least) = kept.peek_mut().filter(|least| least.0 < position) {
            *least = Reverse(position);
        }
    });
    kept.into_sorted_vec().into_iter().map(|it| it.0).collect()
}

impl Inventory {
    /// The `count` entries that follow `after`, the last used first. It passes over the whole
    /// table, so call it off the async workers.
    pub fn page(&self, after: Option<Position>, count: usize) -> Vec<Position> {
        let all = self.store.all().map(Position::of);
        greatest(all.filter(|it| after.is_none_or(|last| *it < last)), count)
    }

    /// The `count` last used of the entries that `selector` may select. As slow as [`Self::page`]
    /// for a wide selector.
    pub fn last_used_of(&self, selector: &Selector, count: usize) -> Vec<Position> {
        let ids = self.store.candidates(selector).into_iter();
        greatest(ids.filter_map(|id| self.position(id)), count)
    }

    pub fn position(&self, id: Id) -> Option<Position> {
        Some(Position::of((id, self.store.summary(id)?)))
    }

    /// Up to `most` bytes from the start of the body, as far as they are held in one piece.
    pub async fn read_start(&self, entry: &Entry, most: usize) -> io::Result<Vec<u8>> {
        let mut start = Vec::new();
        if let Some(whole) = &entry.bytes {
            start.extend_from_slice(&whole[..whole.len().min(most)]);
        } else if let Some(run) = entry.runs.first().filter(|run| run.start == 0) {
            let file = self.store.open_run(run).await?;
            while (start.len() as u64) < run.length.min(most as u64) {
                start.extend_from_slice(&file.read(start.len() as u64, run.length).await?);
            }
            start.truncate(most);
        }
        Ok(start)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_greatest_are_those_of_a_full_sort_and_a_cursor_reads_back() {
        let mut dice = fastrand::Rng::with_seed(1);
        let position = |id| Position {
            last_used: Timestamp::from_secs(dice.u64(..5)),
            generation: dice.u64(..50),
            id,
        };
        let all: Vec<_> = (0..1000).map(position).collect();
        let mut sorted = all.clone();
        sorted.sort_by_key(|it| Reverse(*it));
        for count in [0, 1, 77, 1000, 2000] {
            assert_eq!(
                greatest(all.iter().copied(), count),
                sorted[..count.min(1000)]
            );
        }
        assert_eq!(all[9].to_string().parse::<Position>().unwrap(), all[9]);
        for bad in ["", "1-2", "1-2-3-4", "1-2-x"] {
            assert!(bad.parse::<Position>().is_err(), "{bad}");
        }
    }
}
