//! Which entries are to be checked in the background, and which checks are under way.

use std::collections::BTreeMap;
use std::time::Duration;

use foldhash::{HashMap, HashSet};
use parking_lot::Mutex;

use crate::clock::Timestamp;
use crate::consistency::{Check, Due, Plan, Schedule};
use crate::store::{Entry, Id};

/// Rounds of checks in flight, over all backends.
const MAX_ROUNDS: usize = 32;
/// Entries remembered as served stale.
const MAX_SERVED_STALE: usize = 10_000;
/// How long a backend that refused a batch is asked entry by entry.
const NO_BATCH_FOR: Duration = Duration::from_secs(600);

/// Times are steady.
#[derive(Default)]
pub(in crate::cache) struct Checks(Mutex<Tables>);

#[derive(Default)]
struct Tables {
    schedule: Schedule,
    /// With their backends. They are checked when the link is back.
    served_stale: HashMap<Id, u32>,
    /// Entries whose check is under way.
    busy: HashSet<Id>,
    rounds: usize,
    /// Backends that refused a batch, and when to try again.
    no_batch: HashMap<u32, Timestamp>,
}

impl Checks {
    /// Keeps a newly stored entry checked, if `plan` says so. An entry that no longer needs checks
    /// is forgotten when it is next due.
    pub fn watch(&self, entry: &Entry, plan: &Plan, now: Timestamp) {
        if plan.check != Check::OnRead {
            let expires = entry.record.terms.age_zero_at.reaches(plan.lifetime);
            let (row, mut tables) = (&entry.row, self.0.lock());
            tables
                .schedule
                .watch(row.id, row.backend, plan, expires, now);
        }
    }

    /// Notes a client's read, which starts the checks again if they had stopped.
    pub fn note_read(&self, entry: &Entry, plan: &Plan, now: Timestamp) {
        if plan.check != Check::OnRead && !self.0.lock().schedule.read(entry.row.id, now) {
            self.watch(entry, plan, now);
        }
    }

    pub fn forget(&self, id: Id) {
        self.0.lock().schedule.forget(id);
    }

    pub fn is_watched(&self, id: Id) -> bool {
        self.0.lock().schedule.is_watched(id)
    }

    pub fn watched(&self) -> usize {
        self.0.lock().schedule.watched()
    }

    /// Has an entry that was served stale checked when its link is back.
    pub fn note_served_stale(&self, entry: &Entry) {
        let served_stale = &mut self.0.lock().served_stale;
        if entry.record.repeat_with.is_some() && served_stale.len() < MAX_SERVED_STALE {
            served_stale.insert(entry.row.id, entry.row.backend);
        }
    }

    pub fn due(&self, now: Timestamp) -> Vec<Due> {
        self.0.lock().schedule.due(now)
    }

    /// The link to one backend, or to all, is back. Returns the checks to make at once.
    pub fn link_is_back(&self, backend: Option<u32>, now: Timestamp) -> Vec<Due> {
        let mut tables = self.0.lock();
        let is_back = |_: &Id, of: &mut u32| backend.is_none_or(|backend| backend == *of);
        let mut by_backend = BTreeMap::<_, Vec<_>>::new();
        for (id, of) in tables.served_stale.extract_if(is_back) {
            by_backend.entry(of).or_default().push(id);
        }
        if let Some(backend) = backend {
            tables.schedule.hurry(backend, now);
        }
        let due = |(backend, ids)| Due {
            backend,
            batch: true,
            ids,
        };
        by_backend.into_iter().map(due).collect()
    }

    /// `due` without the entries whose check is under way; `None` if too many rounds are.
    /// [`Self::end_round`] must follow.
    pub fn start_round(&self, mut due: Due) -> Option<Due> {
        let mut tables = self.0.lock();
        (tables.rounds < MAX_ROUNDS).then(|| {
            tables.rounds += 1;
            due.ids.retain(|&id| tables.busy.insert(id));
            due
        })
    }

    pub fn end_round(&self, due: &Due, reached_backend: bool, now: Timestamp) {
        let mut tables = self.0.lock();
        tables.rounds -= 1;
        for id in &due.ids {
            tables.busy.remove(id);
        }
        match reached_backend {
            true => tables.schedule.succeeded(due.backend),
            false => tables.schedule.failed(due.backend, now),
        }
    }

    pub fn takes_batches(&self, backend: u32, now: Timestamp) -> bool {
        (self.0.lock().no_batch.get(&backend)).is_none_or(|&until| until <= now)
    }

    pub fn refused_batch(&self, backend: u32, now: Timestamp) {
        let no_batch = &mut self.0.lock().no_batch;
        no_batch.retain(|_, until| *until > now);
        no_batch.insert(backend, now + NO_BATCH_FOR);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cache::testing::{NOW, entry, query, rules};

    #[test]
    fn an_entry_served_stale_is_checked_once_when_its_link_is_back() {
        let (checks, rules) = (Checks::default(), rules(&[]));
        let entry = entry(&rules, &query(&rules, "/", &[]), &[("ETag", "1")], b"");
        checks.note_served_stale(&entry);
        assert_eq!(checks.link_is_back(Some(!entry.row.backend), NOW), []);
        let due = checks.link_is_back(Some(entry.row.backend), NOW).remove(0);
        let round = checks.start_round(due.clone()).unwrap();
        assert_eq!(round.ids, [entry.row.id]);
        assert!(checks.start_round(due.clone()).unwrap().ids.is_empty());
        checks.end_round(&round, true, NOW);
        assert_eq!(checks.start_round(due).unwrap().ids, [entry.row.id]);
    }
}
