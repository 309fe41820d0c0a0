//! The rules of counting. No I/O: the journal and the replica take changes from here.

mod by_path;
mod sharing;
#[cfg(test)]
mod tests;

use std::cmp::Reverse;
use std::collections::{HashMap, HashSet, VecDeque};
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use self::by_path::PathIndex;
pub use self::sharing::{Batch, Merged};
use self::sharing::{QueuedReport, Sharing};
use super::record::{Key, Record, State};
use crate::clock::{Timestamp, millis};
use crate::hints::{Hint, MAX_COUNT, PopularFile};
use crate::message::{Selector, Url};

/// Past this, the least used tenth is forgotten.
pub const MAX_OBJECTS: usize = 100_000;
/// How many of the latest reports are recognised if they come again.
pub const MAX_REPORT_IDS: usize = 250_000;
/// The most that one report adds to one object.
const MAX_HITS: u64 = 1_000_000_000;
/// A longer path is not indexed, so only a write to its very URL counts for it.
const MAX_INDEXED_PATH_BYTES: usize = 1024;
pub const HALF_LIFE: Duration = Duration::from_secs(7 * 24 * 3600);

pub struct Counts {
    records: HashMap<Key, Record>,
    /// Only a gateway needs it.
    by_path: Option<PathIndex>,
    totals: Totals,
    report_ids: HashSet<u64>,
    report_order: VecDeque<u64>,
    /// Rises with each change of any object's state.
    changes: u64,
    sharing: Option<Sharing>,
    /// The records, and the other changes, that are not in the journal yet.
    dirty: HashSet<Key>,
    unsaved: Change,
    needs_snapshot: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
struct Totals {
    reads: u64,
    /// The highest version of any object that was forgotten. New records start above it, so that
    /// no version of a path ever stands for two contents.
    forgotten_version: u64,
    /// When the counts were last halved.
    halved: Timestamp,
}

/// One line of the journal, which takes effect whole or not at all.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Change {
    totals: Totals,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    records: Vec<(Key, Option<Record>)>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    report_ids: Vec<u64>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    queued: Vec<QueuedReport>,
    /// The ids of queued reports that Redis has taken.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    settled: Vec<u64>,
}

/// A count of state changes. Taken before an object is read, so that a slow read cannot overwrite
/// the state that a later one found.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Epoch(u64);

#[derive(Debug, thiserror::Error)]
#[error("too many reports are waiting for Redis")]
pub struct Backlog;

impl Counts {
    pub fn new(now: Timestamp, shared: bool) -> Self {
        Self {
            records: HashMap::new(),
            by_path: None,
            totals: Totals {
                halved: now,
                ..Totals::default()
            },
            report_ids: HashSet::new(),
            report_order: VecDeque::new(),
            changes: 0,
            sharing: shared.then(Sharing::default),
            dirty: HashSet::new(),
            unsaved: Change::default(),
            needs_snapshot: false,
        }
    }

    pub fn len(&self) -> usize {
        self.records.len()
    }

    pub fn get(&self, key: &Key) -> Option<&Record> {
        self.records.get(key)
    }

    pub fn hint(&self, key: &Key) -> Hint {
        let record = self.get(key);
        let reads = record.map_or(0, |record| record.reads);
        Hint {
            reads,
            writes: record.map_or(0, |record| record.writes),
            total: self.totals.reads.max(reads),
            version: record.map(|record| record.version),
            sync: true,
        }
    }

    /// Changes a record, which is made if need be.
    fn edit(&mut self, key: &Key, edit: impl FnOnce(&mut Record)) {
        if self.records.len() >= MAX_OBJECTS && !self.records.contains_key(key) {
            self.forget_the_least_used();
        }
        let record = self.records.entry(key.clone()).or_insert_with(|| {
            let record = Record {
                version: self.totals.forgotten_version + 1,
                ..Record::default()
            };
            if let Some(by_path) = &mut self.by_path {
                by_path.insert(key, &record);
            }
            record
        });
        edit(record);
        match &mut self.sharing {
            Some(sharing) if !record.unsent.is_empty() => sharing.mark_changed(key),
            _ => record.unsent = Default::default(),
        }
        self.dirty.insert(key.clone());
    }

    fn forget_the_least_used(&mut self) {
        let used = |(key, record): (&Key, &Record)| (record.reads + record.writes, key.clone());
        let mut ranked: Vec<_> = self.records.iter().map(used).collect();
        let (least, ..) = ranked.select_nth_unstable_by_key(MAX_OBJECTS / 10, |(used, _)| *used);
        for (_, key) in least {
            let record = self.records.remove(key).unwrap_or_default();
            if let Some(by_path) = &mut self.by_path {
                by_path.remove(key, &record);
            }
            self.totals.forgotten_version = self.totals.forgotten_version.max(record.version);
            self.dirty.insert(key.clone());
            if let Some(sharing) = &mut self.sharing {
                sharing.forget(key);
            }
        }
    }

    pub fn read(&mut self, key: &Key, times: u64) {
        self.totals.reads = (self.totals.reads + times).min(MAX_COUNT);
        self.edit(key, |record| {
            record.reads = (record.reads + times).min(MAX_COUNT);
            record.unsent.reads += times;
        });
    }

    /// Records whether `popular` may list an object, and its size.
    pub fn describe(&mut self, key: &Key, public: bool, size: Option<u64>) {
        let differs = |record: &Record| {
            record.public != public || size.is_some_and(|size| record.size != Some(size))
        };
        if self.get(key).is_some_and(differs) {
            self.edit(key, |record| {
                (record.public, record.size) = (public, size.or(record.size))
            });
        }
    }

    pub fn epoch(&self) -> Epoch {
        Epoch(self.changes)
    }

    pub fn is_unchanged_since(&self, key: &Key, epoch: Epoch) -> bool {
        self.get(key).is_none_or(|record| record.changed <= epoch.0)
    }

    /// Records the state found by a read that began at `epoch`. A new state counts as a write.
    pub fn observe(&mut self, key: &Key, epoch: Epoch, state: State, now: Instant) {
        match self.records.get_mut(key) {
            None if state == State::Gone => return,
            Some(record) if record.state == state => return record.confirmed = Some(now),
            Some(record) if record.changed > epoch.0 => return,
            _ => {}
        }
        self.changes += 1;
        let changed = self.changes;
        self.edit(key, |record| {
            if record.state == State::Unknown {
                record.unsent.sighted += 1;
            } else {
                tracing::debug!("counted a write: the validator has changed");
                record.writes += 1;
                record.version += 1;
                record.unsent.noticed += 1;
            }
            (record.state, record.changed) = (state, changed);
            (record.confirmed, record.refreshed) = (Some(now), None);
        });
    }

    /// Counts a write that went through this server and left the object in `state`.
    pub fn write(&mut self, key: &Key, state: State) {
        self.changes += 1;
        let changed = self.changes;
        self.edit(key, |record| {
            record.writes += 1;
            record.version += 1;
            record.unsent.made += 1;
            (record.state, record.changed) = (state, changed);
            (record.confirmed, record.refreshed) = (None, None);
        });
    }

    /// Indexes the objects by path from now on, for [`Self::write_selected`].
    pub fn index_paths(&mut self) {
        let by_path = self.by_path.insert(PathIndex::default());
        for (key, record) in &self.records {
            by_path.insert(key, record);
        }
    }

    /// Records the path of an object whose key is a digest, so that writes to the path find it.
    pub fn set_path(&mut self, key: &Key, url: &Url) {
        let lacks_path = |record: &Record| key.path().is_none() && record.path.is_none();
        if url.path().len() <= MAX_INDEXED_PATH_BYTES && self.get(key).is_some_and(lacks_path) {
            self.edit(key, |record| record.path = Some(url.path().into()));
            if let (Some(by_path), Some(record)) = (&mut self.by_path, self.records.get(key)) {
                by_path.insert(key, record);
            }
        }
    }

    /// Counts one write for each object that `selectors` name or cover, and returns how many.
    pub fn write_selected(&mut self, selectors: &[Selector]) -> usize {
        let mut keys = HashSet::new();
        for selector in selectors {
            if let Selector::Path(url) | Selector::Folder(url) = selector {
                keys.insert(Key::new(url.path_and_query()));
            }
            keys.extend(self.by_path.iter().flat_map(|index| index.select(selector)));
        }
        for key in &keys {
            self.write(key, State::Unknown);
        }
        keys.len()
    }

    /// Counts a cache's hits, unless a report with this id was counted before.
    pub fn report(&mut self, id: &str, mut hits: Vec<(Key, u64)>) -> Result<(), Backlog> {
        let id = xxh3_64(id.as_bytes());
        if self.report_ids.contains(&id) {
            return Ok(());
        }
        hits.retain_mut(|(_, times)| {
            *times = MAX_HITS.min(*times);
            *times > 0
        });
        match &mut self.sharing {
            // Only Redis can tell whether another replica has counted this report.
            Some(sharing) => {
                let report = QueuedReport { id, hits };
                sharing.queue(report.clone())?;
                self.unsaved.queued.push(report);
            }
            None => hits.iter().for_each(|(key, times)| self.read(key, *times)),
        }
        self.remember_report(id);
        self.unsaved.report_ids.push(id);
        Ok(())
    }

    fn remember_report(&mut self, id: u64) {
        if self.report_ids.insert(id) {
            self.report_order.push_back(id);
        }
        if self.report_order.len() > MAX_REPORT_IDS
            && let Some(oldest) = self.report_order.pop_front()
        {
            self.report_ids.remove(&oldest);
        }
    }

    /// Halves the counts once for each week that has ended, also while the server was not running.
    pub fn decay(&mut self, now: Timestamp) {
        // A clock that was once far ahead must not stop the decay until that time comes again.
        if self.totals.halved > now + HALF_LIFE {
            self.totals.halved = now;
        }
        let weeks = millis(now.since(self.totals.halved)) / millis(HALF_LIFE);
        if weeks == 0 {
            return;
        }
        let shift = weeks.min(63);
        self.totals.halved = self.totals.halved + Duration::from_millis(weeks * millis(HALF_LIFE));
        self.totals.reads >>= shift;
        for record in self.records.values_mut() {
            record.reads >>= shift;
            record.writes >>= shift;
        }
        self.needs_snapshot = true;
    }

    pub fn most_read(&self, limit: usize) -> Vec<PopularFile> {
        let listed = |(_, record): &(&Key, &Record)| {
            record.public && record.reads > 0 && record.state != State::Gone
        };
        let mut ranked: Vec<_> = (self.records.iter().filter(listed))
            .filter_map(|(key, record)| Some((Reverse(record.reads), key.path()?, record.size)))
            .collect();
        if limit < ranked.len() {
            ranked.select_nth_unstable(limit);
            ranked.truncate(limit);
        }
        ranked.sort_unstable();
        (ranked.into_iter())
            .map(|(Reverse(reads), path, size)| PopularFile {
                path: path.to_owned(),
                reads,
                size,
            })
            .collect()
    }

    /// What has changed since the last call, if anything has.
    pub fn take_change(&mut self) -> Option<Change> {
        let mut change = std::mem::take(&mut self.unsaved);
        let dirty = std::mem::take(&mut self.dirty).into_iter();
        change.records = dirty
            .map(|key| (key.clone(), self.get(&key).cloned()))
            .collect();
        change.totals = self.totals;
        let nothing =
            change.records.is_empty() && change.report_ids.is_empty() && change.settled.is_empty();
        (!nothing).then_some(change)
    }

    /// Whether every record has changed, so that a snapshot must take the journal's place.
    pub fn needs_snapshot(&self) -> bool {
        self.needs_snapshot
    }

    /// All the counts, as many small changes, so that a damaged line loses little.
    pub fn take_snapshot(&mut self) -> Vec<Change> {
        (self.unsaved, self.dirty, self.needs_snapshot) = Default::default();
        let blank = || Change {
            totals: self.totals,
            ..Change::default()
        };
        let records = self.records.iter().map(|(key, record)| Change {
            records: vec![(key.clone(), Some(record.clone()))],
            ..blank()
        });
        let (older, newer) = self.report_order.as_slices();
        let ids = (older.chunks(100).chain(newer.chunks(100))).map(|ids| Change {
            report_ids: ids.to_vec(),
            ..blank()
        });
        let queued = (self.sharing.iter().flat_map(Sharing::queued)).map(|report| Change {
            queued: vec![report.clone()],
            ..blank()
        });
        records.chain(ids).chain(queued).chain([blank()]).collect()
    }

    /// Replays a line of the journal.
    pub fn restore(&mut self, change: Change) {
        self.totals = change.totals;
        for (key, record) in change.records {
            match record {
                Some(record) => {
                    if let Some(sharing) =
                        self.sharing.as_mut().filter(|_| !record.unsent.is_empty())
                    {
                        sharing.mark_changed(&key);
                    }
                    self.records.insert(key, record)
                }
                None => self.records.remove(&key),
            };
        }
        change
            .report_ids
            .into_iter()
            .for_each(|id| self.remember_report(id));
        if let Some(sharing) = &mut self.sharing {
            sharing.restore(change.queued, &change.settled);
        }
    }
}
