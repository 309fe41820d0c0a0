//! Finding the stored response that is for a request, and how fresh it is.

use std::time::Duration;

use super::query::Treatment;
use super::{Cache, Forward, Query, serve};
use crate::access::Reach;
use crate::clock::millis;
use crate::consistency::{self, Basis, Check, Plan};
use crate::semantics::vary::{FORMAT_1_PRIVATE_BIT, Keying};
use crate::semantics::{Permission, Standing};
use crate::store::{self, Checked, Entry, Found, Id};

#[derive(Clone)]
pub enum Lookup {
    /// It answers the request as it is.
    Usable(Stored),
    /// It takes the backend to make it usable, for this reason.
    Wanting(Stored, Forward),
    /// Nothing is stored for it. `variant` is the digest that its response is likely to have.
    Miss { why: Forward, variant: u128 },
}

#[derive(Clone)]
pub struct Stored {
    pub(super) entry: std::sync::Arc<Entry>,
    pub(super) plan: Plan,
    pub standing: Standing,
}

impl Stored {
    /// It claims no lifetime of any kind and itself took longer than `deadline`, as a long poll
    /// does. Its next answer is to be waited for, not taken for a sign of a slow link.
    pub fn is_long_poll(&self, deadline: Duration) -> bool {
        let record = &self.entry.record;
        self.plan.lifetime.is_zero()
            && record.terms.heuristic.is_none()
            && record.terms.explicit.is_none()
            && record.cost >= deadline.as_secs_f32()
    }
}

impl Lookup {
    /// A response with all that the request asks for, which only its age keeps from being served.
    pub fn stale(&self) -> Option<&Stored> {
        match self {
            Self::Wanting(stored, Forward::Stale | Forward::Request) => Some(stored),
            _ => None,
        }
    }

    pub fn reason(&self) -> Forward {
        match self {
            Self::Usable(_) => Forward::Request,
            Self::Wanting(_, why) | Self::Miss { why, .. } => *why,
        }
    }
}

impl Cache {
    pub async fn lookup(&self, query: &Query) -> Lookup {
        let miss = |why, variant| Lookup::Miss { why, variant };
        if !self.is_ready() && !Box::pin(self.wait_for_index()).await {
            return miss(Forward::UriMiss, 0);
        }
        let now = self.clock.now().steady;
        let seconds = (now / 1000) as u32;
        let own = match query.own_id() {
            Some(own) => Box::pin(self.own_copy(query, own, seconds)).await,
            None => None,
        };
        let found = match own {
            Some(own) => own,
            None => match self.select(query, query.id, seconds).await {
                Ok(found) => found,
                Err(0) => return miss(Forward::UriMiss, 0),
                Err(variant) => return miss(Forward::VaryMiss, variant),
            },
        };
        if query.needs_backend(&found.entry.fields) {
            return miss(Forward::Request, 0);
        }
        let stored = self.appraise_for(query, found, now);
        if serve::first_gap(query, &stored.entry).is_some() {
            Lookup::Wanting(stored, Forward::Partial)
        } else if stored.standing.satisfies(&query.wants) {
            Lookup::Usable(stored)
        } else {
            let why = if stored.standing.is_fresh() {
                Forward::Request
            } else {
                Forward::Stale
            };
            Lookup::Wanting(stored, why)
        }
    }

    /// What could answer with no backend: a response that is only stale, or one that holds the
    /// start of the wanted range.
    pub fn stand_in<'a>(&self, query: &Query, lookup: &'a Lookup) -> Option<&'a Stored> {
        match lookup {
            Lookup::Wanting(stored, Forward::Partial) => {
                serve::held_part(query, &stored.entry).map(|_| stored)
            }
            other => other.stale(),
        }
    }

    /// It is fresh enough, and holds all that the request asks for.
    pub fn is_usable(&self, query: &Query, stored: &Stored) -> bool {
        stored.standing.satisfies(&query.wants) && serve::first_gap(query, &stored.entry).is_none()
    }

    /// No write or purge has removed it, nor a newer version replaced it, since it was found.
    pub fn is_still_stored(&self, stored: &Stored) -> bool {
        let row = &stored.entry.row;
        self.store
            .summary(row.id)
            .is_some_and(|now| now.generation == row.generation)
    }

    pub(super) fn is_for(&self, query: &Query, entry: &Entry) -> bool {
        self.permission(query, entry).holds_online() && self.selects(query, entry)
    }

    pub(super) fn selects(&self, query: &Query, entry: &Entry) -> bool {
        let record = &entry.record;
        let keying = record.provenance.audience.keying();
        record.variant.matches(query.headers(), keying, &self.keys)
    }

    /// Every check but Vary that stands between an entry and a request.
    pub(super) fn permission(&self, query: &Query, entry: &Entry) -> Permission {
        let record = &entry.record;
        let still_ignored = |it: &String| query.rule.as_ref().is_some_and(|rule| rule.ignores(it));
        let allowed = record.url == *query.key()
            && !(record.local_only && query.reach == Reach::Remote)
            && (!record.terms.forced || query.treatment.lifetime.is_some())
            && (!record.terms.private || self.options.private)
            && (!record.has_cookies || self.options.keep_set_cookie)
            && record.provenance.ignored_query.iter().all(still_ignored);
        match allowed {
            true => record.provenance.audience.permits(&query.requester),
            false => Permission::Denied,
        }
    }

    /// A user's own response, which comes before one that anybody may have.
    async fn own_copy(&self, query: &Query, own: Id, now: u32) -> Option<Found> {
        if let Ok(found) = self.select(query, own, now).await {
            return Some(found);
        }
        let is_format_1 = |id: &Id| *id as u16 & FORMAT_1_PRIVATE_BIT != 0;
        let any = self.store.ids_of(query.id).into_iter().rfind(is_format_1)?;
        let variant = &self.store.peek(any).await?.entry.record.variant;
        let digest = variant.digest_for(query.headers(), Keying::Format1Private, &self.keys);
        let found = self.store.get(store::variant_id(query.id, digest), now);
        found.await.filter(|it| self.is_for(query, &it.entry))
    }

    /// The variant under `base` that is for the request, or else the digest that it would have.
    async fn select(&self, query: &Query, base: Id, now: u32) -> Result<Found, u128> {
        let newest = self.store.get(self.store.newest(base), now).await;
        match newest.filter(|found| found.entry.record.url == *query.key()) {
            Some(found) if self.is_for(query, &found.entry) => Ok(found),
            Some(found) => Box::pin(self.other_variant(query, base, found, now)).await,
            None => Err(0),
        }
    }

    /// The newest variant's Vary, being the backend's latest word, tells which one a request selects.
    async fn other_variant(
        &self,
        query: &Query,
        base: Id,
        any: Found,
        now: u32,
    ) -> Result<Found, u128> {
        let (variant, fields) = (&any.entry.record.variant, &any.entry.fields);
        let keying = if base == query.id {
            Keying::Shared
        } else {
            Keying::Personal
        };
        let digest = variant.digest_for(query.headers(), keying, &self.keys);
        for digest in [digest, 0] {
            let found = self.store.get(store::variant_id(base, digest), now).await;
            if let Some(found) = found.filter(|found| self.is_for(query, &found.entry)) {
                return Ok(found);
            }
        }
        let is_best = variant.is_first_choice(fields, query.headers())
            && self.permission(query, &any.entry).holds_online();
        is_best.then_some(any).ok_or(digest)
    }

    /// A copy that a lookup passes over, but that is better than an error when there is no backend
    /// to ask: one in another coding, or one that was given to a guest.
    pub async fn last_resort(&self, query: &Query) -> Option<Stored> {
        /// Variants that are read beside the one that the request selects.
        const MAX_OTHERS: usize = 8;
        let (now, offline) = (self.clock.now().steady, self.is_offline());
        for base in query.own_id().into_iter().chain([query.id]) {
            let mut ids = self.store.ids_of(base);
            let Some(newest) = self.store.peek(self.store.newest(base)).await else {
                continue;
            };
            let keying = if base == query.id {
                Keying::Shared
            } else {
                Keying::Personal
            };
            let variant = &newest.entry.record.variant;
            let digest = variant.digest_for(query.headers(), keying, &self.keys);
            ids.push(store::variant_id(base, digest));
            for id in ids.into_iter().rev().take(1 + MAX_OTHERS) {
                let Some(found) = self.store.get(id, (now / 1000) as u32).await else {
                    continue;
                };
                let entry = &found.entry;
                let permitted = match self.permission(query, entry) {
                    Permission::Denied => false,
                    Permission::WhenOffline => offline,
                    _ => true,
                };
                let suits = self.selects(query, entry)
                    || (entry.record.variant).is_acceptable(&entry.fields, query.headers(), keying);
                let is_held = serve::first_gap(query, entry).is_none()
                    || serve::held_part(query, entry).is_some();
                if !(permitted && suits && is_held) || query.needs_backend(&entry.fields) {
                    continue;
                }
                let stored = self.appraise_for(query, found, now);
                if match offline {
                    true => stored.standing.usable_offline(),
                    false => stored.standing.usable_when_cut_off(&query.wants),
                } {
                    return Some(stored);
                }
            }
        }
        None
    }

    /// How fresh a response is for this request's user.
    pub(super) fn appraise_for(&self, query: &Query, found: Found, now: u64) -> Stored {
        let mut stored = self.appraise(found, &query.treatment, now);
        let (record, Standing { age, lifetime, .. }) = (&stored.entry.record, stored.standing);
        if record.provenance.audience.permits(&query.requester) == Permission::AsDirected {
            stored.standing = Standing::as_directed(&record.terms, age, lifetime);
        }
        stored
    }

    pub(super) fn appraise(&self, found: Found, treatment: &Treatment, now: u64) -> Stored {
        /// Two readings of the clock on two threads can be out of order by a little.
        const SLACK: i64 = 5000;
        let Found { entry, checked } = found;
        let plan = self.plan(&entry, treatment);
        let mut lifetime = millis(plan.lifetime);
        let mut age = match (now as i64).saturating_sub(entry.record.terms.born) {
            // Born in the future: the clock was set back, by who knows how much.
            age if age < -SLACK => u64::MAX / 4,
            age => age.max(0) as u64,
        };
        match checked {
            Some(Checked::Current { at, .. }) => age = age.min(now.saturating_sub(at)),
            Some(Checked::Outdated) => lifetime = 0,
            None => {}
        }
        let standing = match treatment.lifetime {
            Some(_) => Standing::forced(age, lifetime),
            None => Standing::new(&entry.record.terms, age, lifetime),
        };
        Stored {
            entry,
            plan,
            standing,
        }
    }

    pub(super) fn plan(&self, entry: &Entry, treatment: &Treatment) -> Plan {
        if let Some(forced) = treatment.lifetime {
            return Plan {
                lifetime: Duration::from_millis(forced),
                check: Check::OnRead,
            };
        }
        let record = &entry.record;
        let repeatable = record.repeat_with.is_some();
        let basis = Basis {
            explicit: record.terms.explicit.map(Duration::from_millis),
            heuristic: record.terms.heuristic.map(Duration::from_millis),
            writes: record.hint.map(|hint| hint.writes),
            sync: repeatable && record.hint.is_some_and(|hint| hint.sync),
        };
        let plan = consistency::plan(treatment.mode, &self.lifetimes, &basis);
        if repeatable {
            plan
        } else {
            Plan {
                check: Check::OnRead,
                ..plan
            }
        }
    }
}
