//! One fetch for all the requests that want the same response at the same time.

use std::sync::Arc;

use http::header;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::Fetcher;
use super::in_flight::{FetchResult, Key, Leader, Role, Waiter};
use super::serve::Source;
use crate::cache::query::Query;
use crate::cache::reply::{CacheStatus, Forward, Outcome, Reply};
use crate::cache::stored::{Lookup, Stored};
use crate::semantics::conditional;
use crate::store::Found;
use crate::task::Detached;
use crate::upstream;

/// How often a request waits for a fetch that then turns out to be another variant's.
const MAX_REGROUPINGS: usize = 3;

/// What became of waiting for another request's fetch.
enum Waited {
    Answered(Result<Reply, upstream::Error>),
    /// The response was another variant, or has stalled. Join those who want the one with this digest.
    Regroup(u128),
    FetchAlone,
}

impl Fetcher {
    /// Gets from the backend what `lookup` lacked, together with any others who want the same.
    pub async fn fetch(
        self: Arc<Self>,
        query: Arc<Query>,
        lookup: Lookup,
    ) -> Result<Reply, upstream::Error> {
        let mut variant = match &lookup {
            Lookup::Usable(it) | Lookup::NeedsBackend(it, _) => it.entry.record.variant.digest(),
            Lookup::Miss { variant, .. } => *variant,
        };
        for _ in 0..MAX_REGROUPINGS {
            if !self.may_collapse(&query, &lookup) {
                break;
            }
            let waiter = match self.join_or_lead(&query, variant) {
                Role::Waiter(waiter) => waiter,
                // A fetch may have ended between the lookup and now, so look again.
                Role::Leader(leader) => match self.finder().lookup(&query).await {
                    Lookup::Usable(stored) => {
                        return Ok(self.serve(&query, stored, CacheStatus::new(Outcome::Hit)));
                    }
                    lookup => {
                        let leading =
                            async move || self.fetch_alone(&query, lookup, Some(leader)).await;
                        return Detached::new(leading).await;
                    }
                },
            };
            tracing::debug!("waiting for another request's fetch");
            match Box::pin(self.wait(&query, waiter, lookup.reason())).await {
                Waited::Answered(reply) => return reply,
                Waited::Regroup(digest) => variant = digest,
                Waited::FetchAlone => break,
            }
        }
        self.fetch_alone(&query, lookup, None).await
    }

    /// Makes the caller the one to refresh `stale`, unless a fetch for it is under way.
    pub fn lead_refresh(&self, query: &Query, stale: &Stored) -> Option<Leader> {
        match self.join_or_lead(query, stale.entry.record.variant.digest()) {
            Role::Leader(leader) => Some(leader),
            Role::Waiter(_) => None,
        }
    }

    fn may_collapse(&self, query: &Query, lookup: &Lookup) -> bool {
        let never_fresh = lookup.stored().is_some_and(|it| it.plan.lifetime.is_zero());
        !(query.is_head()
            || query.directives.no_cache
            || query.directives.no_store
            || never_fresh
            || conditional::has_precondition(query.headers())
            || self.uncacheable.forbids_sharing(query.id))
    }

    fn join_or_lead(&self, query: &Query, variant: u128) -> Role {
        let of_range = [header::RANGE, header::IF_RANGE].map(|name| query.headers().get(name));
        let range = (of_range.iter().flatten())
            .fold(0, |seed, value| xxh3_64_with_seed(value.as_bytes(), seed));
        // Where users are known to get their own answers, none waits for another's.
        let own = (query.own_id()).filter(|_| self.inventory.has_personal(query.id));
        let base = own.unwrap_or(query.id);
        let (ticket, now) = (self.inventory.ticket(query), self.inventory.now());
        (self.in_flight).join_or_lead(
            Key {
                base,
                variant,
                range,
            },
            ticket,
            now.steady(),
        )
    }

    async fn wait(self: &Arc<Self>, query: &Arc<Query>, waiter: Waiter, why: Forward) -> Waited {
        // The time spent waiting for this very answer does not make it stale.
        let as_of = match waiter.result() {
            Some(_) => self.inventory.now().steady(),
            None => waiter.fetch_started(),
        };
        waiter.wait().await;
        let shared = match waiter.result() {
            Some(FetchResult::Shared(shared)) => shared,
            // That one client may not dial the backend says nothing about the next.
            Some(FetchResult::Failed(error)) if error.is_unreachable() => {
                return Waited::Answered(Err(error.clone()));
            }
            _ => return Waited::FetchAlone,
        };

        let (entry, record) = (&shared.entry, &shared.entry.record);
        if !self.rules.permission(query, entry).holds_online()
            || !waiter.ticket().allows(entry, &self.rules)
        {
            return Waited::FetchAlone;
        }
        if !self.rules.selects(query, entry) {
            let keying = record.provenance.audience.keying();
            return Waited::Regroup(self.rules.digest_for(query, entry, keying));
        }
        let as_of = as_of.max(record.terms.age_zero_at.reaches(Default::default()));
        let stored = (self.rules).freshness_for(query, Found::new(entry.clone()), as_of);
        if !stored.freshness.satisfies(&query.directives) {
            return Waited::FetchAlone;
        }
        let cursor = match &shared.buffer {
            Some(buffer) => match buffer.cursor() {
                None => return Waited::FetchAlone,
                Some(_) if !buffer.proves_alive().await => {
                    return Waited::Regroup(record.variant.digest());
                }
                cursor => cursor,
            },
            None => None,
        };
        self.inventory.note_read(query, &stored, false);
        let status = CacheStatus {
            forward_status: Some(shared.status),
            collapsed: true,
            ..CacheStatus::forwarded(Outcome::Hit, why)
        };
        let source = Source {
            cursor,
            range: shared.range.clone(),
            ..stored.into()
        };
        Waited::Answered(Ok(self.reply(query, source, status)))
    }
}
