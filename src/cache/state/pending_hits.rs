//! The hits that backends have yet to be told of, since the cache kept those reads from them.

use std::collections::BTreeMap;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::Unsaved;
use crate::hints::{self, Report};
use crate::store::Entry;

/// The most bytes of paths that wait to be reported; hits on further ones go uncounted.
const MAX_UNSENT_BYTES: usize = 4 << 20;
const MAX_BACKENDS: usize = 256;

#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct HitCounts {
    /// By origin.
    backends: BTreeMap<String, BackendHits>,
    bytes: usize,
}

#[derive(Clone, Default, Serialize, Deserialize)]
struct BackendHits {
    /// By path.
    hits: BTreeMap<String, u64>,
    /// The id and hits of the report that has no answer yet. It is sent again unchanged, so that
    /// the backend can tell that it has counted it already.
    sealed: Option<(String, BTreeMap<String, u64>)>,
    local_only: bool,
}

/// A report that is ready to be sent.
pub(in crate::cache) struct SealedReport {
    pub origin: String,
    pub local_only: bool,
    pub report: Report,
}

pub(in crate::cache) struct PendingHits {
    counts: Mutex<HitCounts>,
    unsaved: Unsaved,
}

/// The memory that one path's count takes, roughly.
fn cost(path: &str) -> usize {
    path.len() + 48
}

impl BackendHits {
    fn seal(&mut self) -> Report {
        let (id, hits) = self.sealed.get_or_insert_with(|| {
            let (mut hits, mut bytes) = (BTreeMap::new(), 0);
            while hits.len() < hints::MAX_REPORT_ITEMS
                && bytes < hints::MAX_MESSAGE_BYTES / 4
                && let Some((path, count)) = self.hits.pop_first()
            {
                bytes += cost(&path);
                hits.insert(path, count);
            }
            (format!("{:032x}", fastrand::u128(..)), hits)
        });
        Report {
            id: id.clone(),
            hits: hits.clone(),
        }
    }
}

impl PendingHits {
    pub(super) fn new(counts: HitCounts, unsaved: Unsaved) -> Self {
        let counts = Mutex::new(counts);
        Self { counts, unsaved }
    }

    pub(super) fn snapshot(&self) -> HitCounts {
        self.counts.lock().clone()
    }

    /// Counts a hit, if its backend takes reports.
    pub fn count(&self, entry: &Entry) {
        let record = &entry.record;
        if !record.hint.is_some_and(|hint| hint.sync) || record.terms.private {
            return;
        }
        let (origin, path) = (record.url.origin(), record.url.path_and_query());
        let HitCounts { backends, bytes } = &mut *self.counts.lock();
        if let Some(hits) = backends
            .get_mut(origin)
            .and_then(|it| it.hits.get_mut(path))
        {
            *hits += 1;
        } else if *bytes < MAX_UNSENT_BYTES
            && (backends.len() < MAX_BACKENDS || backends.contains_key(origin))
        {
            let backend = backends.entry(origin.to_owned()).or_default();
            backend.local_only = record.local_only;
            backend.hits.insert(path.to_owned(), 1);
            *bytes += cost(path);
        }
        self.unsaved.set();
    }

    pub fn total(&self) -> u64 {
        let of = |backend: &BackendHits| {
            let sealed = backend.sealed.iter().flat_map(|(_, hits)| hits.values());
            backend.hits.values().chain(sealed).sum::<u64>()
        };
        self.counts.lock().backends.values().map(of).sum()
    }

    /// The next report for each backend that has hits.
    pub fn seal(&self) -> Vec<SealedReport> {
        let seal = |(origin, backend): (&String, &mut BackendHits)| SealedReport {
            origin: origin.clone(),
            local_only: backend.local_only,
            report: backend.seal(),
        };
        self.counts.lock().backends.iter_mut().map(seal).collect()
    }

    /// Forgets a report that was answered. Returns whether more hits wait behind it.
    pub fn answered(&self, sent: &SealedReport) -> bool {
        let HitCounts { backends, bytes } = &mut *self.counts.lock();
        let Some(backend) = backends.get_mut(&sent.origin) else {
            return false;
        };
        let Some((_, hits)) = backend.sealed.take_if(|(id, _)| *id == sent.report.id) else {
            return false;
        };
        *bytes = bytes.saturating_sub(hits.keys().map(|path| cost(path)).sum());
        let more = !backend.hits.is_empty();
        if !more {
            backends.remove(&sent.origin);
        }
        self.unsaved.set();
        more
    }
}
