//! Background checks: asks backends which watched entries have changed, in one message where they
//! offer that, and refetches those in order of worth.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashSet;
use futures_util::StreamExt;

use super::draft::backend_key;
use super::partition::policy_hint;
use super::query::{Purpose, Treatment};
use super::warm::{WarmError, read_json};
use super::{Cache, Forward, Lookup};
use crate::access::Reach;
use crate::clock::millis;
use crate::consistency::{Check, Due, Plan, Schedule, close_enough, refetch_priority};
use crate::hints::{self, Held, Validate, Validated};
use crate::semantics::Audience;
use crate::store::{Checked, Entry, Found, Id};

/// Conditional requests in flight to one backend.
const PARALLEL: usize = 4;
/// Rounds of checks in flight, over all backends.
const MAX_ROUNDS: usize = 32;
/// Entries remembered as served stale.
const MAX_OWED: usize = 10_000;
/// How long a backend that refused a batch is asked entry by entry.
const NO_BATCH_FOR: Duration = Duration::from_secs(600);
const TIMEOUT: Duration = Duration::from_secs(15);

#[derive(Default)]
pub(super) struct Checks {
    pub schedule: Schedule,
    /// Entries that were served stale, with their backends: they are checked when the link is back.
    owed: HashMap<Id, u32>,
    /// Entries whose check is under way.
    busy: HashSet<Id>,
    rounds: usize,
    /// Backends that refused a batch, and when to try again.
    no_batch: HashMap<u32, u64>,
}

impl Checks {
    pub fn watch(&mut self, entry: &Entry, plan: &Plan, now: u64) {
        let expires = entry.record.terms.born.max(0) as u64 + millis(plan.lifetime);
        self.schedule
            .watch(entry.row.id, entry.row.backend, plan, expires, now);
    }
}

impl Cache {
    /// Keeps a newly stored entry checked, if its consistency mode says so.
    pub(super) fn watch(&self, entry: &Entry, treatment: &Treatment) {
        let plan = self.plan(entry, treatment);
        // One that no longer needs checks is forgotten when it is next due.
        if plan.check != Check::OnRead {
            self.checks
                .lock()
                .watch(entry, &plan, self.clock.now().steady);
        }
    }

    /// The backend has said that an entry was good at the steady time `at`.
    pub(super) fn confirm(&self, entry: &Entry, treatment: &Treatment, at: u64) {
        let expires = (at + millis(self.plan(entry, treatment).lifetime)) / 1000;
        self.store
            .set_checked(&entry.row, Checked::Current { at, expires });
    }

    pub(super) fn owe_check(&self, entry: &Entry) {
        let mut checks = self.checks.lock();
        if entry.record.repeat_with.is_some() && checks.owed.len() < MAX_OWED {
            checks.owed.insert(entry.row.id, entry.row.backend);
        }
    }

    pub(super) fn start_due_checks(self: &Arc<Self>) {
        if !self.is_offline() {
            let due = self.checks.lock().schedule.due(self.clock.now().steady);
            due.into_iter().for_each(|due| self.start_round(due));
        }
    }

    pub(super) fn link_is_back(self: &Arc<Self>, origin: Option<&str>) {
        let backend = origin.map(backend_key);
        let mut owed: HashMap<u32, Vec<Id>> = HashMap::new();
        let mut checks = self.checks.lock();
        for (id, of) in checks
            .owed
            .extract_if(|_, of| backend.is_none_or(|backend| backend == *of))
        {
            owed.entry(of).or_default().push(id);
        }
        if let Some(backend) = backend {
            checks.schedule.hurry(backend, self.clock.now().steady);
        }
        drop(checks);
        for (backend, ids) in owed {
            self.start_round(Due {
                backend,
                batch: true,
                ids,
            });
        }
    }

    fn start_round(self: &Arc<Self>, mut due: Due) {
        let mut checks = self.checks.lock();
        if checks.rounds >= MAX_ROUNDS {
            return;
        }
        checks.rounds += 1;
        due.ids.retain(|&id| checks.busy.insert(id));
        let cache = self.clone();
        self.spawn(async move {
            let reached = cache.round(&due).await;
            let mut checks = cache.checks.lock();
            checks.rounds -= 1;
            for id in &due.ids {
                checks.busy.remove(id);
            }
            match reached {
                true => checks.schedule.succeeded(due.backend),
                false => checks
                    .schedule
                    .failed(due.backend, cache.clock.now().steady),
            }
        });
    }

    /// False if the backend could not be reached.
    async fn round(self: &Arc<Self>, due: &Due) -> bool {
        let now = self.clock.now().steady;
        let batches = due.batch
            && self
                .checks
                .lock()
                .no_batch
                .get(&due.backend)
                .is_none_or(|&at| at <= now);
        let (mut together, mut singly) = (Vec::new(), Vec::new());
        for &id in &due.ids {
            match self.to_check(id).await {
                Some((check, entry))
                    if batches && check == Check::Batch && is_alike(&together, &entry) =>
                {
                    together.push(entry);
                }
                Some((_, entry)) => singly.push(entry.row.id),
                None => {}
            }
            if together.len() == hints::MAX_VALIDATE_ITEMS {
                match self.validate(&std::mem::take(&mut together)).await {
                    Some(changed) => singly.extend(changed),
                    None => return false,
                }
            }
        }
        match self.validate(&together).await {
            Some(changed) => singly.extend(changed),
            None => return false,
        }
        // A conditional request may bring a body, which a metered link is not to pay for.
        if self.is_metered() {
            return true;
        }
        let checks = futures_util::stream::iter(singly).map(|id| self.clone().check_one(id));
        checks
            .buffer_unordered(PARALLEL)
            .all(std::future::ready)
            .await
    }

    /// The entry, without its body, and how it is checked, if it still wants a check.
    async fn to_check(&self, id: Id) -> Option<(Check, Entry)> {
        let found = self.store.peek(id).await;
        let found =
            found.filter(|it| it.entry.record.provenance.audience != Audience::Format1Unknown);
        let stored = found.map(|found| {
            let treatment = self.treatment_of(&found.entry.record.url);
            self.appraise(found, &treatment, self.clock.now().steady)
        });
        let watched = stored
            .as_ref()
            .is_some_and(|stored| stored.plan.check != Check::OnRead);
        if !watched {
            self.checks.lock().schedule.forget(id);
        }
        let stored = stored.filter(|stored| watched || !stored.standing.is_fresh())?;
        let validators = stored
            .entry
            .fields
            .filter(|name| name.eq_ignore_ascii_case(b"etag"))
            .freeze();
        Some((
            stored.plan.check,
            Entry {
                bytes: None,
                fields: validators,
                ..(*stored.entry).clone()
            },
        ))
    }

    /// Asks about entries of one backend in one message. Returns those that need a request of their
    /// own, the most valuable first, or `None` if the backend could not be reached.
    async fn validate(&self, entries: &[Entry]) -> Option<Vec<Id>> {
        let Some(first) = entries.first() else {
            return Some(Vec::new());
        };
        let held = |entry: &Entry| Held {
            path: entry.record.url.path_and_query().to_owned(),
            version: entry.record.hint.and_then(|hint| hint.version),
            etag: entry.fields.text("etag").map(str::to_owned),
        };
        let message = serde_json::to_vec(&Validate {
            items: entries.iter().map(held).collect(),
        })
        .ok();
        let (url, sent) = (
            first.record.url.with_path(hints::VALIDATE_PATH),
            self.clock.now().steady,
        );
        self.metrics.checks.with_label_values(&["batch"]).inc();
        let asking =
            async { read_json::<Validated>(self.call(url, reach_of(first), message).await?).await };
        match tokio::time::timeout(TIMEOUT, asking).await {
            Ok(Ok(answer)) => Some(self.take_answer(entries, &answer, sent)),
            Err(_) | Ok(Err(WarmError::Upstream(_))) => None,
            Ok(Err(WarmError::Status(status))) if matches!(status.as_u16(), 429 | 502..=504) => {
                None
            }
            Ok(Err(_)) => {
                let mut checks = self.checks.lock();
                checks.no_batch.retain(|_, until| *until > sent);
                checks
                    .no_batch
                    .insert(first.row.backend, sent + millis(NO_BATCH_FOR));
                Some(entries.iter().map(|entry| entry.row.id).collect())
            }
        }
    }

    fn take_answer(&self, entries: &[Entry], answer: &Validated, sent: u64) -> Vec<Id> {
        let changed: HashMap<_, _> = answer
            .changed
            .iter()
            .map(|it| (it.path.as_str(), it))
            .collect();
        let unknown: HashSet<_> = answer.unknown.iter().map(String::as_str).collect();
        let mut wanted = Vec::new();
        for entry in entries {
            let (row, path) = (&entry.row, entry.record.url.path_and_query());
            let partition = self.partitions.get(row.partition);
            if let Some(hint) = answer.hints.get(path) {
                partition.ledger.lock().rehint(row.id, policy_hint(*hint));
            }
            let treatment = self.treatment_of(&entry.record.url);
            let allowed = treatment.versions_behind;
            let behind = match changed.get(path) {
                None if unknown.contains(path) => 0,
                Some(change) if change.gone => {
                    self.drop_entry(row);
                    continue;
                }
                Some(change)
                    if !change
                        .behind
                        .is_some_and(|n| n > 0 && close_enough(n, allowed)) =>
                {
                    self.store.set_checked(row, Checked::Outdated);
                    change.behind.unwrap_or(1)
                }
                _ => {
                    self.confirm(entry, &treatment, sent);
                    continue;
                }
            };
            let worth = partition.ledger.lock().evictor.weight(row.id);
            wanted.push((refetch_priority(worth, behind, entry.record.length), row.id));
        }
        wanted.sort_by(|a, b| b.0.total_cmp(&a.0));
        wanted.into_iter().map(|(_, id)| id).collect()
    }

    /// Revalidates or refetches one entry. False if the backend could not be reached.
    async fn check_one(self: Arc<Self>, id: Id) -> bool {
        let Some(Found { entry, checked }) = self.store.peek(id).await else {
            return true;
        };
        let Some(fields) = &entry.record.repeat_with else {
            return true;
        };
        let query = self.own_query(
            entry.record.url.clone(),
            fields,
            reach_of(&entry),
            Purpose::Check,
        );
        // The rest of a partly held body is fetched only for a client.
        if !entry.is_whole() || query.bypass().is_some() || !self.is_for(&query, &entry) {
            return true;
        }
        let stored = self.appraise(
            Found { entry, checked },
            &query.treatment,
            self.clock.now().steady,
        );
        self.metrics.checks.with_label_values(&["single"]).inc();
        let asking = self.fetch_alone(&query, Lookup::Wanting(stored, Forward::Stale), None);
        let Ok(Ok(reply)) = tokio::time::timeout(TIMEOUT, asking).await else {
            return false;
        };
        let answered = !reply.status.is_server_error();
        self.drain_if_new(reply).await;
        answered
    }
}

/// One message goes to one origin and names a path once.
fn is_alike(batch: &[Entry], entry: &Entry) -> bool {
    batch
        .first()
        .is_none_or(|first| first.record.url.origin() == entry.record.url.origin())
        && (!entry.record.variant.has_vary()
            || batch
                .iter()
                .all(|other| other.record.url != entry.record.url))
}

fn reach_of(entry: &Entry) -> Reach {
    if entry.record.local_only {
        Reach::Local
    } else {
        Reach::Remote
    }
}
