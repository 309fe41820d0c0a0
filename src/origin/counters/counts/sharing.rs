//! The batches of counts that go to Redis, and how its answers are merged. No I/O.

use std::collections::{HashSet, VecDeque};
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::super::record::{Key, Unsent};
use super::{Backlog, Counts};
use crate::clock::Timestamp;

/// How long another replica's reads may go unseen by a request.
const REFRESH_AFTER: Duration = Duration::from_millis(500);
/// Objects in one batch, beside those of its reports. A script blocks Redis while it runs.
const BATCH_OBJECTS: usize = 1_000;
/// Entries of reports that wait while Redis is down. Past this, reports are answered with 503.
const MAX_QUEUED_HITS: usize = 200_000;

#[derive(Default)]
pub struct Sharing {
    /// Objects whose shared counts a request is waiting for.
    urgent: HashSet<Key>,
    /// Objects with counts that Redis does not have yet.
    changed: HashSet<Key>,
    reports: VecDeque<QueuedReport>,
    queued_hits: usize,
    /// When the counts in Redis were created. It changes if Redis loses them.
    created: Option<Timestamp>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct QueuedReport {
    pub id: u64,
    pub hits: Vec<(Key, u64)>,
}

/// What the merge script reads.
#[derive(Serialize)]
pub struct Batch {
    objects: Vec<Object>,
    /// Each id is text, since a number in Lua cannot hold it.
    reports: Vec<(String, Vec<(Key, u64)>)>,
}

#[derive(Serialize)]
struct Object {
    key: Key,
    /// The counts without the unsent part, for a Redis that has none.
    reads: u64,
    writes: u64,
    version: u64,
    mark: String,
    unsent: Unsent,
}

/// What the merge script answers.
pub struct Merged {
    pub created: Timestamp,
    pub total: u64,
    /// Reads, writes and version of each object of the batch.
    pub objects: Vec<[u64; 3]>,
}

impl QueuedReport {
    fn weight(&self) -> usize {
        self.hits.len() + 1
    }
}

impl Sharing {
    pub fn mark_changed(&mut self, key: &Key) {
        self.changed.insert(key.clone());
    }

    pub fn forget(&mut self, key: &Key) {
        self.changed.remove(key);
        self.urgent.remove(key);
    }

    pub fn queue(&mut self, report: QueuedReport) -> Result<(), Backlog> {
        if self.queued_hits + report.weight() > MAX_QUEUED_HITS {
            return Err(Backlog);
        }
        self.restore(vec![report], &[]);
        Ok(())
    }

    pub fn queued(&self) -> impl Iterator<Item = &QueuedReport> {
        self.reports.iter()
    }

    /// Reports are settled in the order in which they were queued.
    pub fn restore(&mut self, queued: Vec<QueuedReport>, settled: &[u64]) {
        self.queued_hits += queued.iter().map(QueuedReport::weight).sum::<usize>();
        self.reports.extend(queued);
        for id in settled {
            let at = self.reports.iter().position(|report| report.id == *id);
            let report = at.and_then(|at| self.reports.remove(at));
            self.queued_hits -= report.map_or(0, |report| report.weight());
        }
    }
}

impl Counts {
    /// Puts `key` in the next batch if its shared counts are old, and returns whether they are.
    pub fn request_refresh(&mut self, key: &Key, now: Instant) -> bool {
        let old = self
            .get(key)
            .is_some_and(|record| record.refreshed.is_none_or(|at| now >= at + REFRESH_AFTER));
        if let Some(sharing) = self.sharing.as_mut().filter(|_| old) {
            sharing.urgent.insert(key.clone());
        }
        old
    }

    /// Whether a batch would have anything in it.
    pub fn has_unsent(&self) -> bool {
        (self.sharing.as_ref())
            .is_some_and(|s| !(s.urgent.is_empty() && s.changed.is_empty() && s.reports.is_empty()))
    }

    /// The next batch. Its counts stay unsent until [`Self::merge`] is given Redis's answer.
    pub fn batch(&mut self) -> Option<Batch> {
        let sharing = self.sharing.as_mut()?;
        let mut keys: HashSet<Key> = sharing
            .urgent
            .extract_if(|_| true)
            .take(BATCH_OBJECTS)
            .collect();
        let room = BATCH_OBJECTS - keys.len();
        keys.extend(sharing.changed.extract_if(|_| true).take(room));
        let mut reports = Vec::new();
        let mut weight = 0;
        for report in &sharing.reports {
            if weight >= BATCH_OBJECTS {
                break;
            }
            weight += report.weight();
            keys.extend(report.hits.iter().map(|(key, _)| key.clone()));
            reports.push((report.id.to_string(), report.hits.clone()));
        }
        let objects: Vec<_> = (keys.into_iter())
            .map(|key| {
                sharing.forget(&key);
                let record = self.records.get(&key).cloned().unwrap_or_default();
                Object {
                    key,
                    reads: record.reads.saturating_sub(record.unsent.reads),
                    writes: record.writes.saturating_sub(record.unsent.writes()),
                    version: record.version.saturating_sub(record.unsent.writes()),
                    mark: record.state.mark().to_owned(),
                    unsent: record.unsent,
                }
            })
            .collect();
        (objects.len() + reports.len() > 0).then_some(Batch { objects, reports })
    }

    /// Takes the shared counts, plus whatever was counted here while the batch was under way.
    pub fn merge(&mut self, batch: Batch, merged: Merged, now: Instant) {
        let mut unsent_reads = 0;
        for (object, [reads, writes, version]) in batch.objects.iter().zip(merged.objects) {
            self.edit(&object.key, |record| {
                let unsent = record.unsent.less(object.unsent);
                record.unsent = unsent;
                record.reads = reads + unsent.reads;
                record.writes = writes + unsent.writes();
                record.version = version + unsent.writes();
                record.refreshed = (unsent.writes() + unsent.sighted == 0).then_some(now);
                unsent_reads += unsent.reads;
            });
        }
        self.totals.reads = merged.total + unsent_reads;
        let Some(sharing) = &mut self.sharing else {
            return;
        };
        let settled: Vec<_> = sharing
            .queued()
            .take(batch.reports.len())
            .map(|r| r.id)
            .collect();
        sharing.restore(Vec::new(), &settled);
        self.unsaved.settled.extend(settled);
        // A Redis that is new to this process may have lost counts that are known here.
        if sharing.created.replace(merged.created) != Some(merged.created) {
            sharing.changed.extend(self.records.keys().cloned());
        }
    }
}
