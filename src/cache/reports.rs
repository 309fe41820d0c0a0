//! Tells backends of the reads that the cache kept from them, so that what is popular looks it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use serde::{Deserialize, Serialize};

use super::Cache;
use super::warm::{WarmError, drain};
use crate::access::Reach;
use crate::hints::{self, Report};
use crate::message::Url;
use crate::store::Entry;

/// The most bytes of paths that wait to be reported; hits on further ones go uncounted.
const MAX_UNSENT_BYTES: usize = 4 << 20;
const MAX_BACKENDS: usize = 256;
const TIMEOUT: Duration = Duration::from_secs(15);

#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Reports {
    /// By origin.
    backends: BTreeMap<String, Tally>,
    bytes: usize,
}

#[derive(Clone, Default, Serialize, Deserialize)]
struct Tally {
    hits: BTreeMap<String, u64>,
    /// The report that has no answer yet. It is sent again as it is, under the same id.
    sealed: Option<(String, BTreeMap<String, u64>)>,
    local_only: bool,
}

fn cost(path: &str) -> usize {
    path.len() + 48
}

impl Reports {
    /// Counts a hit, if its backend takes reports.
    pub fn count(&mut self, entry: &Entry) -> bool {
        let record = &entry.record;
        if !record.hint.is_some_and(|hint| hint.sync) || record.terms.private {
            return false;
        }
        let (origin, path) = (record.url.origin(), record.url.path_and_query());
        if let Some(hits) = self
            .backends
            .get_mut(origin)
            .and_then(|tally| tally.hits.get_mut(path))
        {
            *hits += 1;
        } else if self.bytes < MAX_UNSENT_BYTES
            && (self.backends.len() < MAX_BACKENDS || self.backends.contains_key(origin))
        {
            let tally = self.backends.entry(origin.to_owned()).or_default();
            tally.local_only = record.local_only;
            tally.hits.insert(path.to_owned(), 1);
            self.bytes += cost(path);
        }
        true
    }

    pub fn unsent(&self) -> u64 {
        let of = |tally: &Tally| {
            tally
                .hits
                .values()
                .chain(tally.sealed.iter().flat_map(|(_, hits)| hits.values()))
                .sum::<u64>()
        };
        self.backends.values().map(of).sum()
    }

    /// The next report for each backend that has any.
    fn seal(&mut self) -> Vec<(String, Reach, Report)> {
        let seal = |(origin, tally): (&String, &mut Tally)| {
            let (id, hits) = tally.sealed.get_or_insert_with(|| {
                let (mut hits, mut bytes) = (BTreeMap::new(), 0);
                while hits.len() < hints::MAX_REPORT_ITEMS
                    && bytes < hints::MAX_MESSAGE_BYTES / 4
                    && let Some((path, count)) = tally.hits.pop_first()
                {
                    bytes += cost(&path);
                    hits.insert(path, count);
                }
                (format!("{:032x}", fastrand::u128(..)), hits)
            });
            let reach = if tally.local_only {
                Reach::Local
            } else {
                Reach::Remote
            };
            (
                origin.clone(),
                reach,
                Report {
                    id: id.clone(),
                    hits: hits.clone(),
                },
            )
        };
        self.backends.iter_mut().map(seal).collect()
    }

    /// Forgets a report that was answered. Returns whether another is waiting behind it.
    fn answered(&mut self, origin: &str, id: &str) -> bool {
        let Some(tally) = self.backends.get_mut(origin) else {
            return false;
        };
        let Some((_, hits)) = tally.sealed.take_if(|(sealed, _)| sealed == id) else {
            return false;
        };
        self.bytes = self
            .bytes
            .saturating_sub(hits.keys().map(|path| cost(path)).sum());
        let more = !tally.hits.is_empty();
        if !more {
            self.backends.remove(origin);
        }
        more
    }
}

impl Cache {
    pub(super) async fn send_reports(self: &Arc<Self>) {
        /// Hits that come in meanwhile wait for the next interval.
        const ROUNDS: usize = 4;
        self.apply_touches();
        for _ in 0..ROUNDS {
            let sealed = if self.is_offline() {
                Vec::new()
            } else {
                self.reports.lock().seal()
            };
            if sealed.is_empty() {
                return;
            }
            // Saved first, so that after a crash the same hits go under the same id.
            let _ = self.save_state().await;
            let sending = futures_util::stream::iter(sealed).map(|it| self.clone().send_report(it));
            let more: Vec<bool> = sending.buffer_unordered(8).collect().await;
            if !more.contains(&true) {
                return;
            }
        }
    }

    async fn send_report(
        self: Arc<Self>,
        (origin, reach, report): (String, Reach, Report),
    ) -> bool {
        let Ok(url) = format!("{origin}{}", hints::REPORT_PATH).parse::<Url>() else {
            return false;
        };
        let sending = async {
            drain(
                self.call(url, reach, serde_json::to_vec(&report).ok())
                    .await?,
                1 << 16,
            )
            .await
        };
        let result = match tokio::time::timeout(TIMEOUT, sending).await {
            Ok(Ok(()) | Err(WarmError::OverBudget)) => "sent",
            // It will never take this report, and must not block the later ones.
            Ok(Err(WarmError::Status(status)))
                if status.is_client_error() && !matches!(status.as_u16(), 408 | 429) =>
            {
                "refused"
            }
            _ => "failed",
        };
        self.metrics.reports.with_label_values(&[result]).inc();
        self.saving.changed();
        result != "failed" && self.reports.lock().answered(&origin, &report.id)
    }
}
