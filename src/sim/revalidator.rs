//! Keeps one simulated cache's copies current, with the daemon's plans and schedule.
//!
//! Messages take no time and are never lost, and the backend sends no lifetime of its own.

use foldhash::HashMap;

use super::backend::Backend;
use super::trace::{Request, Trace};
use super::{Model, Tally};
use crate::clock::Timestamp;
use crate::consistency::{Basis, Mode, Plan, Schedule, close_enough, plan};
use crate::policy::Id;

struct StoredCopy {
    version: u64,
    plan: Plan,
    expires_at: Timestamp,
}

pub struct Revalidator<'a> {
    mode: Mode,
    trace: &'a Trace,
    model: &'a Model,
    copies: HashMap<Id, StoredCopy>,
    schedule: Schedule,
}

impl<'a> Revalidator<'a> {
    pub fn new(mode: Mode, trace: &'a Trace, model: &'a Model) -> Self {
        Self {
            mode,
            trace,
            model,
            copies: HashMap::default(),
            schedule: Schedule::default(),
        }
    }

    /// Makes every background check that falls due by `now`.
    pub fn check_due(&mut self, now: Timestamp, backend: &Backend, tally: &mut Tally) {
        while let Some(at) = self.schedule.next_due().filter(|&at| at <= now) {
            for due in self.schedule.due(at) {
                tally.messages += if due.batch { 1 } else { due.ids.len() as u64 };
                for id in due.ids {
                    if !self.check(id, at, backend) {
                        tally.refetches += 1;
                        tally.refetched_bytes += u128::from(self.trace.objects[id as usize].size);
                    }
                }
            }
        }
    }

    /// Whether a read of a stored object is answered from its copy. If not, the copy is replaced.
    pub fn serves_from_copy(
        &mut self,
        request: &Request,
        backend: &Backend,
        tally: &mut Tally,
    ) -> bool {
        let (id, now) = (Id::from(request.object), request.time);
        let Some(copy) = self.copies.get(&id) else {
            return false;
        };
        let outdated = copy.version != backend.version(request.object);
        if !self.schedule.read(id, now) && now < copy.expires_at {
            self.schedule.watch(id, 0, &copy.plan, copy.expires_at, now);
        }
        if now >= copy.expires_at {
            tally.messages += 1;
            if !self.check(id, now, backend) {
                return false;
            }
            tally.waits += 1;
        }
        tally.stale_reads += u64::from(outdated);
        true
    }

    /// Asks the backend, and returns whether the copy was kept rather than downloaded again.
    fn check(&mut self, id: Id, now: Timestamp, backend: &Backend) -> bool {
        let latest = backend.version(id as u32);
        let copy = self.copies.get(&id).map(|copy| copy.version);
        let kept = copy.filter(|copy| close_enough(latest - copy, self.model.versions_behind));
        self.renew(id, kept.unwrap_or(latest), now, backend);
        kept.is_some()
    }

    pub fn download(&mut self, id: Id, now: Timestamp, backend: &Backend) {
        self.renew(id, backend.version(id as u32), now, backend);
    }

    fn renew(&mut self, id: Id, version: u64, now: Timestamp, backend: &Backend) {
        let basis = Basis {
            writes: self.model.hints.then(|| backend.hint(id as u32).writes),
            sync: self.model.hints,
            ..Basis::default()
        };
        let plan = plan(self.mode, &self.model.lifetimes, &basis);
        let expires_at = now + plan.lifetime;
        self.schedule.watch(id, 0, &plan, expires_at, now);
        self.copies.insert(
            id,
            StoredCopy {
                version,
                plan,
                expires_at,
            },
        );
    }

    pub fn forget(&mut self, id: Id) {
        self.copies.remove(&id);
        self.schedule.forget(id);
    }
}
