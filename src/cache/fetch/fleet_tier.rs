//! The tier that a fleet shares through Redis. It is asked like a cache between this one and the
//! backend, so what it answers goes through every check that a backend's answer does.

use std::sync::Arc;

use bytes::Bytes;
use prometheus::Registry;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::cache::entry_for::has_cookies;
use crate::cache::inventory::Inventory;
use crate::cache::query::{Purpose, Query};
use crate::cache::rules::CacheRules;
use crate::cache::state::State;
use crate::cache::stored::Stored;
use crate::clock::millis;
use crate::fleet::{self, Fleet, Object};
use crate::message::{Body, FieldsMut};
use crate::redis;
use crate::semantics::Audience;
use crate::settings::Settings;
use crate::store::{Checked, Entry, Found, Row, UNKNOWN};
use crate::task::Detached;
use crate::upstream::Answer;

const MAX_COLLECTED_BYTES: usize = 32 << 20;
/// RFC 9211 §2: the tier is one more cache on the way.
const TIER_STATUS: &[u8] = b"pannier-shared; hit";

pub(super) struct FleetTier {
    fleet: Fleet,
    max_object: u64,
    /// Bytes of [`Collected`] bodies.
    collecting: Arc<Semaphore>,
    rules: Arc<CacheRules>,
    state: Arc<State>,
    inventory: Arc<Inventory>,
}

pub(super) enum FleetAnswer {
    /// Another proxy's fresh response, and its audience if that is narrower than its fields show.
    Hit(Box<Answer>, Option<Audience>),
    /// Ask the backend, and publish its answer if there is a permit.
    Miss(Option<Permit>),
}

/// Lets the answer to one fetch be put in Redis. Other proxies wait for it until this is dropped.
pub(super) struct Permit {
    tier: Arc<FleetTier>,
    ticket: Box<fleet::Ticket>,
}

/// How a body that is still arriving will get to the fleet.
pub(super) enum Publishing {
    OnceStored(Permit),
    Collected(Collected),
}

/// A body that this proxy has no room for, collected in memory for the fleet alone. A full cache
/// refuses most newcomers, and each proxy would otherwise fetch them for itself.
pub(super) struct Collected {
    permit: Permit,
    body: Vec<u8>,
    room: OwnedSemaphorePermit,
}

impl FleetTier {
    /// `None` unless `shared.redis` is set.
    pub fn new(
        settings: &Settings,
        rules: &Arc<CacheRules>,
        state: &Arc<State>,
        inventory: &Arc<Inventory>,
        registry: &Registry,
    ) -> anyhow::Result<Option<Arc<Self>>> {
        let Some(address) = &settings.shared.redis else {
            return Ok(None);
        };
        let redis = redis::Options {
            address: address.parse()?,
            deadline: settings.shared.timeout,
            extra_roots: settings.tls.extra_roots.clone(),
            offline: state.switches.is_offline(),
        };
        let state_file = inventory.directory().join("fleet.json");
        Ok(Some(Arc::new(Self {
            fleet: Fleet::new(fleet::Options { redis, state_file }, registry)?,
            max_object: settings.shared.max_object,
            collecting: Arc::new(Semaphore::new(MAX_COLLECTED_BYTES)),
            rules: rules.clone(),
            state: state.clone(),
            inventory: inventory.clone(),
        })))
    }

    pub fn fleet(&self) -> &Fleet {
        &self.fleet
    }

    /// Looks in Redis. On a miss, may return a permit to publish our own response.
    pub async fn ask(self: &Arc<Self>, query: &Query) -> FleetAnswer {
        // A rule's lifetime runs from when a response arrives, so each hand-over would renew it.
        if query.is_head()
            || query.directives.no_store
            || query.options.lifetime.is_some()
            || (query.requester.user.is_some() && self.inventory.has_personal(query.id))
        {
            return FleetAnswer::Miss(None);
        }
        let held = self.held_for(query).await;
        let accept = |record| {
            let stored = self.usable_copy(query, record)?;
            let is_newer = |held| is_newer(&stored.entry, held, query.purpose);
            held.as_ref().is_none_or(is_newer).then_some(stored)
        };
        match self.fleet.lookup(query.key(), accept).await {
            fleet::Lookup::Found(stored) => {
                tracing::debug!("another proxy has fetched it");
                if query.purpose == Purpose::Client && query.counts_as_download() {
                    self.state.pending_hits.count(&stored.entry);
                }
                let audience = Some(stored.entry.record.provenance.audience);
                let limited = audience.filter(|it| matches!(it, Audience::WhileAllowed { .. }));
                FleetAnswer::Hit(Box::new(as_answer(&stored)), limited)
            }
            fleet::Lookup::Missing(ticket) => FleetAnswer::Miss(Some(Permit {
                tier: self.clone(),
                ticket: Box::new(ticket),
            })),
            fleet::Lookup::Unavailable => FleetAnswer::Miss(None),
        }
    }

    /// The copy here that the fetch for `query` is to confirm or replace.
    async fn held_for(&self, query: &Query) -> Option<Found> {
        for id in self.inventory.ids_of(query.id) {
            let found = self.inventory.peek(id).await;
            if let Some(found) = found.filter(|it| self.rules.is_for(query, &it.entry)) {
                return Some(found);
            }
        }
        None
    }

    /// A record from Redis, if it would be a hit for `query` had it been stored here.
    fn usable_copy(&self, query: &Query, record: Bytes) -> Option<Stored> {
        let now = self.inventory.now();
        let mut entry = Entry::decode_from_fleet(record)?;
        let terms = &mut entry.record.terms;
        terms.age_zero_at = terms.age_zero_at.on_other_clock(now.wall(), now.steady());
        let is_for_it = entry.bytes.is_some()
            && is_shareable(&entry)
            && self.rules.is_for(query, &entry)
            && !query.needs_backend(&entry.fields);
        let stored = (self.rules).freshness_for(query, Found::new(entry), now.steady());
        let freshness = &stored.freshness;
        (is_for_it && freshness.is_fresh() && freshness.satisfies(&query.directives))
            .then_some(stored)
    }

    /// What goes to Redis for `entry`; `None` if it is of no use to another proxy.
    async fn object(&self, entry: Arc<Entry>) -> Option<Object> {
        let (now, options) = (
            self.inventory.now(),
            self.rules.options_for(&entry.record.url),
        );
        let Stored {
            entry, freshness, ..
        } = self
            .rules
            .freshness(Found::new(entry), &options, now.steady());
        let (terms, audience) = (entry.record.terms, entry.record.provenance.audience);
        // An older proxy would share a signed-in user's answer for a lifetime that it guesses.
        if !freshness.is_fresh() || (audience.is_shared_by_backend() && !terms.has_lifetime()) {
            return None;
        }
        let mut copy = Entry {
            row: Row::default(),
            runs: Vec::new(),
            bytes: Some(self.inventory.read_body(&entry).await.ok()?),
            ..(*entry).clone()
        };
        let record = &mut copy.record;
        // The fleet's time is the wall clock's.
        record.terms.age_zero_at = terms.age_zero_at.on_other_clock(now.steady(), now.wall());
        record.provenance.audience = audience.in_fleet()?;
        record.provenance.keeping = Default::default();
        Some(Object {
            variant: copy.record.variant.digest() as u64,
            record: copy.encode_for_fleet().into(),
            groups: copy.record.groups,
            keep: freshness.lifetime - freshness.age,
        })
    }
}

impl Permit {
    /// Offers the fleet a response that was just fetched or revalidated.
    pub fn publish(self, entry: &Arc<Entry>) {
        let Self { tier, ticket } = self;
        if entry.record.length > tier.max_object || !is_shareable(entry) || !entry.is_whole() {
            return;
        }
        let entry = entry.clone();
        let publishing = async move {
            if let Some(object) = tier.object(entry).await {
                ticket.store(object);
            }
        };
        Detached::new(|| publishing).start();
    }

    /// Starts to collect a body of `length` that is not being stored, if the fleet can take it.
    pub fn collect(self, length: u64) -> Option<Collected> {
        let limit = self.tier.max_object;
        let most = if length == UNKNOWN { limit } else { length };
        let most = u32::try_from(most).ok().filter(|_| most <= limit)?;
        let room = self.tier.collecting.clone().try_acquire_many_owned(most);
        Some(Collected {
            room: room.ok()?,
            permit: self,
            body: Vec::new(),
        })
    }
}

impl Collected {
    pub fn has_room_for(&self, chunk: &[u8]) -> bool {
        self.body.len() + chunk.len() <= self.room.num_permits()
    }

    pub fn append(&mut self, chunk: &[u8]) {
        self.body.extend_from_slice(chunk);
    }

    /// Publishes a body that has ended cleanly, if it is the whole of `entry`'s.
    pub fn publish(self, entry: &Entry) {
        let length = self.body.len() as u64;
        if [length, UNKNOWN].contains(&entry.record.length) {
            let mut entry = Entry {
                bytes: Some(self.body.into()),
                ..entry.clone()
            };
            entry.record.length = length;
            self.permit.publish(&Arc::new(entry));
        }
    }
}

/// Nothing in it, and nothing that chose it, is one user's.
fn is_shareable(entry: &Entry) -> bool {
    entry.record.provenance.audience.in_fleet().is_some()
        && entry.record.variant.is_public()
        && !entry.record.terms.forced
        && !entry.record.provenance.keeping.offline_only
        && entry.record.provenance.ignored_vary.is_empty()
        && !has_cookies(&entry.fields)
}

/// Whether the tier's `copy` can take the place of asking the backend about the one that is `held`.
fn is_newer(copy: &Entry, held: &Found, purpose: Purpose) -> bool {
    let version = |entry: &Entry| entry.record.hint.and_then(|hint| hint.version);
    let versions = version(copy).zip(version(&held.entry));
    // A check is there to find a change, and a copy that is only younger may be from before it.
    if purpose == Purpose::Check || matches!(held.checked, Some(Checked::Outdated)) {
        return versions.is_some_and(|(copy, held)| copy > held);
    }
    versions.is_none_or(|(copy, held)| copy >= held)
        && copy.record.terms.age_zero_at >= held.entry.record.terms.age_zero_at
}

fn as_answer(stored: &Stored) -> Answer {
    let (entry, mut fields) = (&stored.entry, FieldsMut::default());
    for (name, value) in entry.fields.iter().filter(|(_, it)| *it != TIER_STATUS) {
        fields.add(name, value);
    }
    fields.add(
        "Age",
        millis(stored.freshness.age).div_ceil(1000).to_string(),
    );
    fields.add("Cache-Status", TIER_STATUS);
    let body = Body::Whole(entry.bytes.clone().unwrap_or_default());
    Answer::new(
        entry.status(),
        fields.freeze(),
        body,
        entry.record.local_only,
    )
}
