//! Request counts of objects that are not resident, in a table of bounded size. When a bucket is
//! full, the record with the fewest requests for its age is replaced.

use super::{Entries, ShortTick, mix};
use crate::policy::Id;

const WAYS: usize = 4;
/// The table may grow to this many records, or to one for each resident if that is more.
const BASE_RECORDS: usize = 32_768;

#[derive(Clone, Copy, Default)]
pub struct Counts {
    /// Every request; 0 marks an empty record.
    pub all: f32,
    /// The same with exponential decay, as of the time `last`.
    pub recent: f32,
    pub last: ShortTick,
}

/// Records under 32 bits of their id's hash. A rare collision lends an object another's counts.
#[derive(Clone, Copy, Default)]
#[repr(align(64))]
struct Bucket([(u32, Counts); WAYS]);

#[derive(Default)]
pub struct History {
    buckets: Vec<Bucket>,
    len: usize,
}

impl History {
    pub fn take(&mut self, id: Id) -> Option<Counts> {
        let tag = mix(id) as u32;
        let (_, counts) = self
            .bucket(tag)?
            .iter_mut()
            .find(|(other, counts)| *other == tag && counts.all > 0.0)?;
        let counts = std::mem::take(counts);
        self.len -= 1;
        Some(counts)
    }

    pub fn put(&mut self, id: Id, counts: Counts, entries: &Entries) {
        let records = self.buckets.len() * WAYS;
        if self.len >= records / 2 && records * 2 <= BASE_RECORDS.max(entries.len()) {
            let doubled = vec![Bucket::default(); (self.buckets.len() * 2).max(1)];
            self.len = 0;
            for bucket in std::mem::replace(&mut self.buckets, doubled) {
                for (tag, counts) in bucket.0 {
                    self.store(tag, counts, entries);
                }
            }
        }
        self.store(mix(id) as u32, counts, entries);
    }

    pub fn len(&self) -> usize {
        self.len
    }

    fn store(&mut self, tag: u32, counts: Counts, entries: &Entries) {
        let rate =
            |counts: &Counts| (counts.all / (entries.age(counts.last) as f32 + 1.0)).to_bits();
        if counts.all > 0.0
            && let Some(bucket) = self.bucket(tag)
            && let Some(record) = bucket.iter_mut().min_by_key(|(_, counts)| rate(counts))
        {
            let (_, old) = std::mem::replace(record, (tag, counts));
            self.len += usize::from(old.all == 0.0);
        }
    }

    fn bucket(&mut self, tag: u32) -> Option<&mut [(u32, Counts); WAYS]> {
        let mask = self.buckets.len().checked_sub(1)?;
        Some(&mut self.buckets[tag as usize & mask].0)
    }
}
