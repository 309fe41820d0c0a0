//! The records of objects that are not resident, in a set-associative table of bounded size.

use super::record::Record;
use crate::policy::Id;
use crate::policy::parts::{Entries, Tick, mix};

const WAYS: usize = 5;
/// Each shard grows on its own, so that no request waits for the whole table to be copied.
const SHARDS: usize = 64;
/// The table may hold this many records for each resident, up to [`BASE_RECORDS`].
const BASE_RECORDS_PER_ENTRY: usize = 16;
const BASE_RECORDS: usize = 131_072;

/// Records under 32 bits of their id's hash. A rare collision lends an object another's past.
#[derive(Clone, Copy, Default)]
#[repr(align(64))]
struct Bucket([(u32, Record); WAYS]);

#[derive(Default)]
struct Shard {
    buckets: Vec<Bucket>,
    len: usize,
}

pub struct History([Shard; SHARDS]);

impl Default for History {
    fn default() -> Self {
        Self(std::array::from_fn(|_| Shard::default()))
    }
}

impl History {
    pub fn take(&mut self, id: Id) -> Option<Record> {
        let (shard, tag) = self.shard(id);
        let mut ways = shard.bucket(tag)?.iter_mut();
        let way = ways.find(|(other, record)| *other == tag && !record.is_empty())?;
        let (_, record) = std::mem::take(way);
        shard.len -= 1;
        Some(record)
    }

    pub fn put(&mut self, id: Id, record: Record, entries: &Entries) {
        let base = BASE_RECORDS.min(entries.len() * BASE_RECORDS_PER_ENTRY);
        let limit = (base + entries.len() * 3 / 2) / (SHARDS * WAYS);
        let (shard, tag) = self.shard(id);
        let buckets = shard.buckets.len();
        let wanted = (buckets * 2).min(limit).max(1);
        if shard.len * 2 >= buckets * WAYS && wanted > buckets + buckets / 8 {
            shard.grow(wanted, entries.now);
        }
        shard.store(tag, record, entries.now);
    }

    /// The records of one random bucket, and how many buckets it stands for.
    pub fn sample(&self, random: u64) -> (impl Iterator<Item = Record>, usize) {
        let shard = &self.0[(random >> 32) as usize % SHARDS];
        let ways = shard.buckets.get(shard.place(random as u32));
        let records = ways.into_iter().flat_map(|it| &it.0).map(|way| way.1);
        (
            records.filter(|record| !record.is_empty()),
            SHARDS * shard.buckets.len(),
        )
    }

    pub fn len(&self) -> usize {
        self.0.iter().map(|shard| shard.len).sum()
    }

    fn shard(&mut self, id: Id) -> (&mut Shard, u32) {
        let hash = mix(id);
        (&mut self.0[(hash >> 32) as usize % SHARDS], hash as u32)
    }
}

impl Shard {
    fn grow(&mut self, buckets: usize, now: Tick) {
        self.len = 0;
        let old = std::mem::replace(&mut self.buckets, vec![Bucket::default(); buckets]);
        for (tag, record) in old.into_iter().flat_map(|bucket| bucket.0) {
            if !record.is_empty() {
                self.store(tag, record, now);
            }
        }
    }

    /// In a full bucket, replaces the record with the fewest requests for its age.
    fn store(&mut self, tag: u32, record: Record, now: Tick) {
        if let Some(ways) = self.bucket(tag)
            && let Some(way) = ways.iter_mut().min_by_key(|way| way.1.rate(now).to_bits())
        {
            let (_, old) = std::mem::replace(way, (tag, record));
            self.len += usize::from(old.is_empty());
        }
    }

    fn bucket(&mut self, tag: u32) -> Option<&mut [(u32, Record); WAYS]> {
        let place = self.place(tag);
        self.buckets.get_mut(place).map(|bucket| &mut bucket.0)
    }

    fn place(&self, tag: u32) -> usize {
        ((u64::from(tag) * self.buckets.len() as u64) >> 32) as usize
    }
}
