//! One fetch for all the requests that want the same response at the same time.

use std::ops::Range;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use foldhash::HashMap;
use http::{StatusCode, header};
use parking_lot::Mutex;
use tokio::sync::Notify;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::purge::Ticket;
use super::serve::Source;
use super::spool::Spool;
use super::{Cache, CacheStatus, Detached, Forward, Lookup, Outcome, Query, Reply, Stored};
use crate::clock::millis;
use crate::semantics::{NotStored, conditional};
use crate::store::{Entry, Found, Id};
use crate::upstream;

/// How long a request waits for another's answer before it asks for itself.
const PATIENCE: Duration = Duration::from_secs(15);

/// The URL, the expected variant and a hash of the range.
type Key = (Id, u128, u64);

#[derive(Default)]
pub(super) struct Flights(Arc<Mutex<HashMap<Key, Arc<Flight>>>>);

struct Flight {
    ticket: Ticket,
    started: u64,
    landing: OnceLock<Landing>,
    landed: Notify,
}

/// What a fetch has for those who wait on it.
pub(super) enum Landing {
    Shared {
        entry: Arc<Entry>,
        spool: Option<Arc<Spool>>,
        given: Option<Range<u64>>,
        status: StatusCode,
    },
    /// The answer was for its own client only.
    Unshared,
    Failed(upstream::Error),
}

/// The right and duty to fetch for a flight. Dropping it ends the flight.
pub(super) struct Lead {
    flights: Flights,
    key: Key,
    flight: Arc<Flight>,
}

impl Lead {
    pub fn land(&self, landing: Landing) {
        if self.flight.landing.set(landing).is_ok() {
            self.flight.landed.notify_waiters();
        }
    }

    /// The table and the lead hold one reference each, unless another flight has taken its place.
    pub fn has_waiters(&self) -> bool {
        Arc::strong_count(&self.flight) > 2
    }
}

impl Drop for Lead {
    fn drop(&mut self) {
        let mut flights = self.flights.0.lock();
        if flights
            .get(&self.key)
            .is_some_and(|listed| Arc::ptr_eq(listed, &self.flight))
        {
            flights.remove(&self.key);
        }
        drop(flights);
        self.land(Landing::Unshared);
    }
}

/// Why each recently fetched URL was not stored. A newer URL may take an older one's cell.
pub(super) struct Verdicts(Box<[AtomicU64]>);

impl Verdicts {
    pub fn new() -> Self {
        Self((0..8192).map(|_| AtomicU64::new(0)).collect())
    }

    fn cell(&self, url: Id) -> &AtomicU64 {
        &self.0[(url >> 16) as usize % self.0.len()]
    }

    pub fn note(&self, url: Id, verdict: Result<(), NotStored>) {
        match verdict {
            Err(reason) => self.cell(url).store(url | reason as u64, Relaxed),
            Ok(()) if self.last(url).is_some() => self.cell(url).store(0, Relaxed),
            Ok(()) => {}
        }
    }

    pub fn last(&self, url: Id) -> Option<NotStored> {
        NotStored::ALL
            .get(usize::try_from(self.cell(url).load(Relaxed) ^ url).ok()?)
            .copied()
    }
}

/// What became of waiting on a flight.
enum Waited {
    Answered(Result<Reply, upstream::Error>),
    /// The response was another variant's: wait with those who want this one.
    Regroup(u128),
    Alone,
}

impl Cache {
    /// Gets from the backend what `lookup` lacked, together with any others who want the same.
    pub async fn fetch(
        self: &Arc<Self>,
        query: &Arc<Query>,
        mut lookup: Lookup,
    ) -> Result<Reply, upstream::Error> {
        let mut variant = expected_variant(&lookup);
        for _ in 0..3 {
            if !self.may_collapse(query, &lookup) {
                break;
            }
            let boarded = self.board(query, variant);
            // A fetch may have ended between the lookup and now.
            if boarded.is_ok() {
                lookup = self.lookup(query).await;
            }
            let flight = match (boarded, lookup) {
                (Ok(_), Lookup::Usable(stored)) => {
                    return Ok(self.serve(query, stored, CacheStatus::new(Outcome::Hit)));
                }
                (Ok(lead), lookup) => {
                    let (cache, query) = (self.clone(), query.clone());
                    let leading =
                        async move { cache.fetch_alone(&query, lookup, Some(lead)).await };
                    return Detached::new(leading).await;
                }
                (Err(flight), unchanged) => {
                    lookup = unchanged;
                    flight
                }
            };
            match Box::pin(self.wait(query, flight, lookup.reason())).await {
                Waited::Answered(reply) => return reply,
                Waited::Regroup(digest) => variant = digest,
                Waited::Alone => break,
            }
        }
        self.fetch_alone(query, lookup, None).await
    }

    /// Brings a stale response up to date in the background, unless that is under way.
    pub fn refresh(self: &Arc<Self>, query: &Arc<Query>, stale: Stored) {
        if let Ok(lead) = self.board(query, stale.entry.record.variant.digest()) {
            self.refresh_with(query, Lookup::Wanting(stale, Forward::Stale), Some(lead));
        }
    }

    /// Like [`Self::refresh`], but beside any fetch that hangs, to learn if the backend is back.
    pub fn probe(self: &Arc<Self>, query: &Arc<Query>, lookup: Lookup) {
        self.refresh_with(query, lookup, None);
    }

    fn refresh_with(self: &Arc<Self>, query: &Arc<Query>, lookup: Lookup, lead: Option<Lead>) {
        let (cache, query) = (self.clone(), self.background_copy(query));
        self.spawn(async move {
            if let Ok(reply) = cache.fetch_alone(&query, lookup, lead).await {
                cache.drain_if_new(reply).await;
            }
        });
    }

    fn may_collapse(&self, query: &Query, lookup: &Lookup) -> bool {
        let never_fresh =
            matches!(lookup, Lookup::Wanting(stored, _) if stored.plan.lifetime.is_zero());
        !(query.is_head()
            || query.wants.no_cache
            || query.wants.no_store
            || never_fresh
            || conditional::has_precondition(query.headers())
            || self
                .verdicts
                .last(query.id)
                .is_some_and(NotStored::forbids_sharing))
    }

    /// Leads a new flight, or else returns the one to wait on.
    fn board(&self, query: &Query, variant: u128) -> Result<Lead, Arc<Flight>> {
        let of_range = [header::RANGE, header::IF_RANGE].map(|name| query.headers().get(name));
        let range = of_range
            .iter()
            .flatten()
            .fold(0, |seed, value| xxh3_64_with_seed(value.as_bytes(), seed));
        // Where users are known to get their own answers, none waits for another's.
        let own = query.own_id().filter(|_| self.store.has_personal(query.id));
        let (key, started) = (
            (own.unwrap_or(query.id), variant, range),
            self.clock.now().steady,
        );
        let ticket = self.epochs.ticket(query.id);
        let mut flights = self.flights.0.lock();
        // One that began before a write or purge, or that hangs, is left to those already on it.
        let joinable = |flight: &&Arc<Flight>| {
            let alive =
                flight.landing.get().is_some() || started < flight.started + millis(PATIENCE);
            alive && flight.ticket == ticket
        };
        if let Some(flight) = flights.get(&key).filter(joinable) {
            return Err(flight.clone());
        }
        let flight = Arc::new(Flight {
            ticket,
            started,
            landing: OnceLock::new(),
            landed: Notify::new(),
        });
        flights.insert(key, flight.clone());
        Ok(Lead {
            flights: Flights(self.flights.0.clone()),
            key,
            flight,
        })
    }

    async fn wait(
        self: &Arc<Self>,
        query: &Arc<Query>,
        flight: Arc<Flight>,
        why: Forward,
    ) -> Waited {
        let landed = flight.landed.notified();
        let waited = flight.landing.get().is_none();
        if waited {
            let _ = tokio::time::timeout(PATIENCE, landed).await;
        }
        let (entry, spool, given, status) = match flight.landing.get() {
            Some(Landing::Shared {
                entry,
                spool,
                given,
                status,
            }) => (entry, spool, given, status),
            // A guard's refusal of one client says nothing about the next.
            Some(Landing::Failed(error)) if error.is_unreachable() => {
                return Waited::Answered(Err(error.clone()));
            }
            _ => return Waited::Alone,
        };

        if !self.permission(query, entry).holds_online() {
            return Waited::Alone;
        }
        if !self.selects(query, entry) {
            let (variant, audience) = (&entry.record.variant, entry.record.provenance.audience);
            return Waited::Regroup(variant.digest_for(
                query.headers(),
                audience.keying(),
                &self.keys,
            ));
        }
        let found = Found {
            entry: entry.clone(),
            checked: None,
        };
        // The time spent waiting for this very answer does not make it stale.
        let as_of = if waited {
            flight.started
        } else {
            self.clock.now().steady
        };
        let as_of = as_of.max(entry.record.terms.born.max(0) as u64);
        let stored = self.appraise_for(query, found, as_of);
        if !stored.standing.satisfies(&query.wants) {
            return Waited::Alone;
        }
        let tap = match spool.as_ref().map(Spool::tap) {
            Some(None) => return Waited::Alone,
            tap => tap.flatten(),
        };
        self.touch(query, &stored, true);
        let status = CacheStatus {
            forward_status: Some(*status),
            collapsed: true,
            ..CacheStatus::forwarded(Outcome::Hit, why)
        };
        let source = Source {
            stored,
            tap,
            given: given.clone(),
            cookies: None,
        };
        Waited::Answered(Ok(self.answer(query, source, status)))
    }
}

fn expected_variant(lookup: &Lookup) -> u128 {
    match lookup {
        Lookup::Usable(stored) | Lookup::Wanting(stored, _) => stored.entry.record.variant.digest(),
        Lookup::Miss { variant, .. } => *variant,
    }
}
