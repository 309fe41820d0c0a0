//! Revalidates with no client waiting. It asks backends which watched entries have changed, in one
//! message where they offer that, and refetches those, the most valuable first.

use std::sync::Arc;
use std::time::Duration;

use foldhash::{HashMap, HashSet};
use futures_util::StreamExt;
use http::StatusCode;
use tokio::time::timeout;

use super::Background;
use super::hint_client::{self, Wanted, WarmError};
use crate::cache::fetch::{Leader, Seen, validator_of};
use crate::cache::query::{Purpose, Query};
use crate::cache::reply::{Forward, Outcome, Reply};
use crate::cache::stored::{Lookup, Stored};
use crate::clock::Timestamp;
use crate::consistency::{Check, Due, close_enough, refetch_priority};
use crate::hints;
use crate::link::Watched;
use crate::semantics::Audience;
use crate::store::{self, Entry, Id};

/// Conditional requests in flight to one backend.
const PARALLEL: usize = 4;
const TIMEOUT: Duration = Duration::from_secs(15);

/// The backend did not answer a check.
pub(super) struct Unreachable;

impl Background {
    /// Brings a stale response up to date, unless that is under way.
    pub fn refresh(self: &Arc<Self>, query: &Query, stale: Stored) {
        if let Some(leader) = self.fetcher.lead_refresh(query, &stale) {
            self.refetch(
                query,
                Lookup::NeedsBackend(stale, Forward::Stale),
                Some(leader),
            );
        }
    }

    /// Fetches beside any fetch that hangs, to learn if the backend is back.
    pub fn probe(self: &Arc<Self>, query: &Query, lookup: Lookup) {
        self.refetch(query, lookup, None);
    }

    fn refetch(self: &Arc<Self>, query: &Query, lookup: Lookup, leader: Option<Leader>) {
        let (this, query) = (self.clone(), query.for_background());
        self.tasks.spawn("refresh", async move {
            if let Ok(reply) = this.fetcher.fetch_alone(&query, lookup, leader).await {
                this.finish_download(reply).await;
            }
        });
    }

    /// Lets the download of a new version finish, as far as it can be kept.
    async fn finish_download(&self, reply: Reply) {
        if reply.cache.outcome == Outcome::Miss
            && reply.cache.stored
            && reply.status != StatusCode::PARTIAL_CONTENT
            && !self.state.switches.is_metered()
        {
            let _ = hint_client::drain(reply.body, self.max_refetch).await;
        }
    }

    pub(super) fn start_due_checks(self: &Arc<Self>) {
        if !self.state.switches.is_offline() {
            let due = self.state.checks.due(self.inventory.now().steady());
            due.into_iter().for_each(|due| self.start_round(due));
        }
    }

    pub(super) fn start_round(self: &Arc<Self>, due: Due) {
        let Some(due) = self.state.checks.start_round(due) else {
            return;
        };
        let this = self.clone();
        self.tasks.spawn("check", async move {
            let reached = this.round(&due).await.is_ok();
            tracing::debug!(entries = due.ids.len(), reached, "checked");
            (this.state.checks).end_round(&due, reached, this.inventory.now().steady());
        });
    }

    async fn round(self: &Arc<Self>, due: &Due) -> Result<(), Unreachable> {
        let now = self.inventory.now().steady();
        let batches = due.batch && self.state.checks.takes_batches(due.backend, now);
        let (mut together, mut singly) = (Vec::new(), Vec::new());
        for &id in &due.ids {
            match self.to_check(id).await {
                Some((Check::Batch, entry)) if batches && fits_batch(&together, &entry) => {
                    together.push(entry);
                }
                Some((_, entry)) => singly.push(entry.row.id),
                None => {}
            }
            if together.len() == hints::MAX_VALIDATE_ITEMS {
                singly.extend(self.check_batch(std::mem::take(&mut together)).await?);
            }
        }
        singly.extend(self.check_batch(together).await?);
        // A conditional request may bring a body, which a metered link is not to pay for.
        if self.state.switches.is_metered() {
            return Ok(());
        }
        let checks = futures_util::stream::iter(singly).map(|id| self.clone().check_one(id));
        let mut checks = checks.buffer_unordered(PARALLEL);
        while checks.next().await.transpose()?.is_some() {}
        Ok(())
    }

    /// If the entry still wants a check: how it is checked, and the entry as a batch needs it.
    async fn to_check(&self, id: Id) -> Option<(Check, Entry)> {
        let found = self.inventory.peek(id).await;
        let found =
            found.filter(|it| it.entry.record.provenance.audience != Audience::Format1Unknown);
        let stored = found.map(|found| {
            let options = self.rules.options_for(&found.entry.record.url);
            (self.rules).freshness(found, &options, self.inventory.now().steady())
        });
        let watched = (stored.as_ref()).is_some_and(|it| it.plan.check != Check::OnRead);
        if !watched {
            self.state.checks.forget(id);
        }
        let Stored { entry, plan, .. } = stored.filter(|it| watched || !it.freshness.is_fresh())?;
        Some((plan.check, hint_client::for_batch(&entry)))
    }

    /// Checks entries of one backend together. Returns those that need a request of their own.
    async fn check_batch(&self, entries: Vec<Entry>) -> Result<Vec<Id>, Unreachable> {
        self.validate(&self.confirm_by_feed(entries).await).await
    }

    /// Asks about entries of one backend in one message. Returns those that need a request of their
    /// own, the most valuable first.
    pub(super) async fn validate(&self, entries: &[Entry]) -> Result<Vec<Id>, Unreachable> {
        let Some(first) = entries.first() else {
            return Ok(Vec::new());
        };
        let (origin, upstream) = (first.record.url.origin(), self.fetcher.upstream());
        let sent = self.inventory.now().steady();
        self.checks_sent.with_label_values(&["batch"]).inc();
        let asking = async {
            if self.origins().knows(origin) {
                match hint_client::validate(upstream, entries, Wanted::Watch).await {
                    // An older release has taken its place.
                    Err(WarmError::Status(StatusCode::BAD_REQUEST)) => {
                        self.origins().forget(origin)
                    }
                    answer => return answer,
                }
            }
            hint_client::validate(upstream, entries, Wanted::Hints).await
        };
        match timeout(TIMEOUT, asking).await {
            Ok(Ok(answer)) => Ok(self.apply_validated(entries, &answer, sent)),
            Err(_) | Ok(Err(WarmError::Upstream(_))) => Err(Unreachable),
            Ok(Err(WarmError::Status(status))) if matches!(status.as_u16(), 429 | 502..=504) => {
                Err(Unreachable)
            }
            Ok(Err(_)) => {
                self.state.checks.refused_batch(first.row.backend, sent);
                Ok(entries.iter().map(|entry| entry.row.id).collect())
            }
        }
    }

    /// Returns the entries to fetch again, the most valuable first.
    fn apply_validated(&self, entries: &[Entry], watched: &Watched, sent: Timestamp) -> Vec<Id> {
        let answer = &watched.validated;
        let unwatched: HashSet<_> = watched.unwatched.iter().map(String::as_str).collect();
        let changed: HashMap<_, _> =
            (answer.changed.iter().map(|it| (it.path.as_str(), it))).collect();
        let unknown: HashSet<_> = answer.unknown.iter().map(String::as_str).collect();
        let mut wanted = Vec::new();
        for entry in entries {
            let (row, path) = (&entry.row, entry.record.url.path_and_query());
            if let Some(hint) = answer.hints.get(path) {
                self.inventory.rehint(row, *hint);
            }
            let allowed = self.rules.options_for(&entry.record.url).versions_behind;
            let is_accepted = |behind| behind > 0 && close_enough(behind, allowed);
            let behind = match changed.get(path) {
                None if unknown.contains(path) => 0,
                Some(change) if change.gone => {
                    self.inventory.drop_entry(row);
                    continue;
                }
                Some(change) if !change.behind.is_some_and(is_accepted) => {
                    self.inventory.mark_outdated(row);
                    change.behind.unwrap_or(1)
                }
                accepted => {
                    self.inventory.confirm(entry, sent);
                    if watched.cursor.is_some() && accepted.is_none() && !unwatched.contains(path) {
                        let seen = Seen {
                            id: store::base_of(row.id),
                            url: &entry.record.url,
                            validator: validator_of(&entry.fields),
                            is_page: false,
                        };
                        self.origins().note(&seen, watched.cursor, sent);
                    }
                    continue;
                }
            };
            let worth = self.inventory.weight(row.id, row.partition);
            wanted.push((refetch_priority(worth, behind, entry.record.length), row.id));
        }
        wanted.sort_by(|a, b| b.0.total_cmp(&a.0));
        wanted.into_iter().map(|(_, id)| id).collect()
    }

    /// Revalidates or refetches one entry.
    async fn check_one(self: Arc<Self>, id: Id) -> Result<(), Unreachable> {
        let Some(found) = self.inventory.peek(id).await else {
            return Ok(());
        };
        let (entry, record) = (&found.entry, &found.entry.record);
        let Some(fields) = &record.repeat_with else {
            return Ok(());
        };
        let reach = hint_client::reach(record.local_only);
        let query = (self.rules).own_query(record.url.clone(), fields, reach, Purpose::Check);
        // The rest of a partly held body is fetched only for a client.
        if !entry.is_whole() || query.bypass().is_some() || !self.rules.is_for(&query, entry) {
            return Ok(());
        }
        let stored = (self.rules).freshness(found, &query.options, self.inventory.now().steady());
        self.checks_sent.with_label_values(&["single"]).inc();
        let lookup = Lookup::NeedsBackend(stored, Forward::Stale);
        let asking = self.fetcher.fetch_alone(&query, lookup, None);
        let Ok(Ok(reply)) = timeout(TIMEOUT, asking).await else {
            return Err(Unreachable);
        };
        let failed = reply.status.is_server_error();
        self.finish_download(reply).await;
        if failed { Err(Unreachable) } else { Ok(()) }
    }
}

/// One message goes to one origin and names a path once.
fn fits_batch(batch: &[Entry], entry: &Entry) -> bool {
    let url = &entry.record.url;
    (batch.first()).is_none_or(|first| first.record.url.origin() == url.origin())
        && (!entry.record.variant.has_vary() || batch.iter().all(|other| other.record.url != *url))
}
