//! Finding the stored response that is for a request, and how fresh it is.

use std::time::Duration;

use super::query::Treatment;
use super::{Cache, Forward, Query, serve};
use crate::access::Reach;
use crate::clock::millis;
use crate::consistency::{self, Basis, Check, Plan};
use crate::semantics::{Standing, vary};
use crate::store::{self, Checked, Entry, Found};
use crate::upstream::Link;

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
        let newest = self.store.get(self.store.newest(query.id), seconds).await;
        let Some(mut found) = newest.filter(|found| found.entry.record.url == *query.key()) else {
            return miss(Forward::UriMiss, 0);
        };
        // A credential's own response comes before one that anybody may have.
        let may_have_own = self.options.private
            && !found.entry.record.terms.private
            && vary::has_credential(query.headers());
        if may_have_own || !self.is_for(query, &found.entry) {
            match Box::pin(self.other_variant(query, found, seconds)).await {
                Ok(other) => found = other,
                Err(0) => return miss(Forward::UriMiss, 0),
                Err(variant) => return miss(Forward::VaryMiss, variant),
            }
        }
        if query.needs_backend(&found.entry.fields) {
            return miss(Forward::Request, 0);
        }
        let stored = self.appraise(found, &query.treatment, now);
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

    /// No write or purge has removed it, nor a newer version replaced it, since it was found.
    pub fn is_still_stored(&self, stored: &Stored) -> bool {
        let row = &stored.entry.row;
        self.store
            .summary(row.id)
            .is_some_and(|now| now.generation == row.generation)
    }

    fn is_for(&self, query: &Query, entry: &Entry) -> bool {
        self.may_see(query, entry) && entry.record.variant.matches(query.headers(), &self.keys)
    }

    /// Every check but Vary that stands between an entry and a request.
    pub(super) fn may_see(&self, query: &Query, entry: &Entry) -> bool {
        let record = &entry.record;
        record.url == *query.key()
            && !(record.local_only && query.reach == Reach::Remote)
            && (!record.terms.forced || query.treatment.lifetime.is_some())
            && (!record.terms.private || self.options.private)
            && (!record.has_cookies || self.options.keep_set_cookie)
    }

    /// The newest variant's Vary, being the backend's latest word, tells which one a request selects.
    async fn other_variant(&self, query: &Query, any: Found, now: u32) -> Result<Found, u128> {
        let (variant, fields) = (&any.entry.record.variant, &any.entry.fields);
        let digest = |private| variant.digest_for(query.headers(), private, &self.keys);
        let own =
            (self.options.private && vary::has_credential(query.headers())).then(|| digest(true));
        for digest in own.into_iter().chain([digest(false), 0]) {
            let found = self
                .store
                .get(store::variant_id(query.id, digest), now)
                .await;
            if let Some(found) = found.filter(|found| self.is_for(query, &found.entry)) {
                return Ok(found);
            }
        }
        if variant.is_first_choice(fields, query.headers()) && self.may_see(query, &any.entry) {
            return Ok(any);
        }
        if self.upstream.link(query.url.origin()) == Link::Gone {
            for &id in self.store.ids_of(query.id).iter().rev().take(8) {
                let will_do = |Found { entry, .. }: &Found| {
                    self.may_see(query, entry)
                        && entry
                            .record
                            .variant
                            .is_decodable(&entry.fields, query.headers())
                };
                if let Some(found) = self.store.get(id, now).await.filter(will_do) {
                    return Ok(found);
                }
            }
        }
        Err(digest(any.entry.record.terms.private))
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
