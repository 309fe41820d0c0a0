//! The tier that a fleet shares through Redis. It is asked like a cache between this one and the
//! backend, so what it answers goes through every check that a backend's answer does.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use prometheus::Registry;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::query::Purpose;
use super::{Cache, Detached, Query, Stored};
use crate::clock::Now;
use crate::fleet::{self, Fleet, Notice, Object};
use crate::message::{Body, FieldsMut, Selector};
use crate::redis;
use crate::semantics::Audience;
use crate::settings::Settings;
use crate::store::{Checked, Directory, Entry, Found, Row, UNKNOWN};
use crate::upstream::Answer;

/// How long a start waits for the purges that it has missed.
const CATCH_UP: Duration = Duration::from_millis(500);
const MAX_GATHERING_BYTES: usize = 32 << 20;
/// Holds the generation up to which entries may have missed a purge.
const DISTRUST_FILE: &str = "distrusted";
/// RFC 9211 §2: the tier is one more cache on the way.
const TIER_STATUS: &[u8] = b"pannier-shared; hit";

pub(super) struct FleetTier {
    shared: Fleet,
    max_object: u64,
    /// Bytes of [`Unkept`] bodies.
    gathering: Arc<Semaphore>,
}

/// A body that this proxy has no room for, gathered for the fleet alone: a full cache refuses most
/// newcomers, and each proxy would otherwise fetch them for itself.
pub(super) struct Unkept {
    share: Share,
    body: Vec<u8>,
    room: OwnedSemaphorePermit,
}

impl Unkept {
    /// `None` once the body has outgrown its room.
    pub fn with(mut self, chunk: &[u8]) -> Option<Self> {
        (self.body.len() + chunk.len() <= self.room.num_permits()).then_some(())?;
        self.body.extend_from_slice(chunk);
        Some(self)
    }
}

/// Leave to share the answer to one fetch.
pub(super) type Share = Box<fleet::Ticket>;

impl FleetTier {
    pub fn new(
        settings: &Settings,
        directory: &Directory,
        offline: bool,
        registry: &Registry,
    ) -> anyhow::Result<Option<Self>> {
        let Some(address) = &settings.shared.redis else {
            return Ok(None);
        };
        let redis = redis::Options {
            address: address.parse()?,
            deadline: settings.shared.timeout,
            extra_roots: settings.tls.extra_roots.clone(),
            offline,
        };
        let options = fleet::Options {
            redis,
            state_file: directory.join("fleet.json"),
        };
        Ok(Some(Self {
            shared: Fleet::new(options, registry)?,
            max_object: settings.shared.max_object,
            gathering: Arc::new(Semaphore::new(MAX_GATHERING_BYTES)),
        }))
    }

    pub fn set_offline(&self, offline: bool) {
        self.shared.set_offline(offline);
    }

    pub fn purge(&self, selector: Selector) {
        self.shared.purge(selector);
    }

    pub async fn flush(&self) {
        self.shared.flush().await;
    }
}

impl Cache {
    pub(super) fn follow_fleet(self: &Arc<Self>) {
        let Some(fleet) = &self.fleet else { return };
        let cache = self.clone();
        let apply = move |notices| cache.clone().apply_notices(notices);
        self.tasks
            .spawn(fleet.shared.clone().follow(apply, self.stop.clone()));
    }

    /// Waits a little for the purges that the fleet made while this proxy was stopped.
    pub async fn catch_up_with_fleet(self: &Arc<Self>) {
        let Some(fleet) = &self.fleet else { return };
        let earlier = self
            .store
            .directory()
            .load(DISTRUST_FILE)
            .map(|generation| {
                let distrusting = self.clone().distrust(generation);
                self.tasks
                    .spawn(self.stop.clone().run_until_cancelled_owned(distrusting))
            });
        fleet.shared.caught_up(CATCH_UP).await;
        if let Some(earlier) = earlier {
            // With a large index it goes on in the background.
            let _ = tokio::time::timeout(CATCH_UP, earlier).await;
        }
    }

    async fn apply_notices(self: Arc<Self>, notices: Vec<Notice>) {
        for notice in notices {
            match notice {
                // A disk that refuses is reported by the store.
                Notice::Purge(selector) => drop(self.purge_here(&selector).await),
                Notice::Lost => self.clone().distrust(u64::MAX).await,
            }
        }
    }

    /// Has every entry up to `generation` checked before it is used, also after a restart.
    async fn distrust(self: Arc<Self>, generation: u64) {
        if !self.is_ready() && !self.store.is_writable() {
            return;
        }
        self.ready().await;
        let mut newest = 0;
        for (id, stored) in self
            .store
            .all()
            .filter(|(_, it)| it.generation <= generation)
        {
            let row = Row {
                id,
                generation: stored.generation,
                ..Row::default()
            };
            self.store.set_checked(&row, Checked::Outdated);
            newest = newest.max(stored.generation);
        }
        let save = move || {
            let directory = self.store.directory();
            let saved = directory
                .load(DISTRUST_FILE)
                .filter(|&saved| saved > generation);
            directory.save(DISTRUST_FILE, &saved.unwrap_or(newest))
        };
        // A disk that refuses is reported by the store.
        let _ = tokio::task::spawn_blocking(save).await;
    }

    /// A fresh response that another proxy fetched or else, perhaps, leave to share this one's.
    pub(super) async fn ask_fleet(
        &self,
        fleet: &FleetTier,
        query: &Query,
    ) -> Result<(Answer, Option<Audience>), Option<Share>> {
        // A forced lifetime runs from when a response arrives, so each hand-over would renew it.
        if query.is_head()
            || query.wants.no_store
            || query.treatment.lifetime.is_some()
            || (query.requester.user.is_some() && self.store.has_personal(query.id))
            || self
                .verdicts
                .last(query.id)
                .is_some_and(|it| it.forbids_sharing())
        {
            return Err(None);
        }
        let held = self.held_for(query).await;
        let accept = |record| {
            let stored = self.shared_copy(query, record)?;
            let is_news = |held| is_news(&stored.entry, held, query.purpose);
            held.as_ref().is_none_or(is_news).then_some(stored)
        };
        match fleet.shared.lookup(query.key(), accept).await {
            fleet::Lookup::Found(stored) => {
                if query.purpose == Purpose::Client
                    && query
                        .range()
                        .is_none_or(|range| range.starts_with(b"bytes=0-"))
                    && self.reports.lock().count(&stored.entry)
                {
                    self.saving.changed();
                }
                let audience = Some(stored.entry.record.provenance.audience);
                let limited = audience.filter(|it| matches!(it, Audience::WhileAllowed { .. }));
                Ok((as_answer(&stored), limited))
            }
            fleet::Lookup::Missing(ticket) => Err(Some(Box::new(ticket))),
            fleet::Lookup::Unavailable => Err(None),
        }
    }

    /// The copy here that the fetch for `query` is to confirm or replace.
    async fn held_for(&self, query: &Query) -> Option<Found> {
        for id in self.store.ids_of(query.id) {
            let is_for_it = |it: &Found| self.is_for(query, &it.entry);
            if let Some(found) = self.store.peek(id).await.filter(is_for_it) {
                return Some(found);
            }
        }
        None
    }

    /// A record from the tier, if it would be a hit for `query` had it been stored here.
    fn shared_copy(&self, query: &Query, record: Bytes) -> Option<Stored> {
        let now = self.clock.now();
        let mut entry =
            Entry::decode_from_fleet(record).filter(|it| it.bytes.is_some() && is_shareable(it))?;
        entry.record.terms.born = entry.record.terms.born.checked_add(lead(now))?;
        let is_for_it = self.is_for(query, &entry) && !query.needs_backend(&entry.fields);
        let found = Found {
            entry: Arc::new(entry),
            checked: None,
        };
        let stored = self.appraise_for(query, found, now.steady);
        (is_for_it && stored.standing.is_fresh() && stored.standing.satisfies(&query.wants))
            .then_some(stored)
    }

    /// Offers the fleet a whole response that was just fetched or revalidated.
    pub(super) fn share(self: &Arc<Self>, share: Share, entry: &Arc<Entry>) {
        let length = entry.record.length;
        let fits = self
            .fleet
            .as_ref()
            .is_some_and(|fleet| length <= fleet.max_object);
        if !fits || !is_shareable(entry) || entry.held() < length {
            return;
        }
        let (cache, entry) = (self.clone(), entry.clone());
        let sharing = async move {
            if let Some(object) = cache.object(entry).await {
                share.store(object);
            }
        };
        Detached::new(sharing).start();
    }

    /// Starts to gather a body of `length` that is not being stored, if the fleet can take it.
    pub(super) fn gather(&self, share: Share, length: u64) -> Option<Unkept> {
        let fleet = self.fleet.as_ref()?;
        let most = if length == UNKNOWN {
            fleet.max_object
        } else {
            length
        };
        let most = u32::try_from(most)
            .ok()
            .filter(|_| most <= fleet.max_object)?;
        let room = fleet.gathering.clone().try_acquire_many_owned(most).ok()?;
        Some(Unkept {
            share,
            body: Vec::new(),
            room,
        })
    }

    /// Shares a gathered body that has ended cleanly, if it is the whole of `entry`'s.
    pub(super) fn share_unkept(self: &Arc<Self>, unkept: Unkept, entry: &Entry) {
        let length = unkept.body.len() as u64;
        if [length, UNKNOWN].contains(&entry.record.length) {
            let mut entry = Entry {
                bytes: Some(unkept.body.into()),
                ..entry.clone()
            };
            entry.record.length = length;
            self.share(unkept.share, &Arc::new(entry));
        }
    }

    /// `None` if it is not fresh, and so of no use to another proxy.
    async fn object(&self, entry: Arc<Entry>) -> Option<Object> {
        let now = self.clock.now();
        let treatment = self.treatment_of(&entry.record.url);
        let found = Found {
            entry,
            checked: None,
        };
        let Stored {
            entry, standing, ..
        } = self.appraise(found, &treatment, now.steady);
        standing.is_fresh().then_some(())?;
        let mut copy = Entry {
            row: Row::default(),
            runs: Vec::new(),
            bytes: Some(self.store.read_body(&entry).await.ok()?),
            ..(*entry).clone()
        };
        copy.record.terms.born -= lead(now);
        let provenance = &mut copy.record.provenance;
        (provenance.audience, provenance.warmed) = (provenance.audience.in_fleet()?, false);
        // An older proxy would keep it for a lifetime that it guesses.
        if provenance.audience.is_shared_by_backend() && !copy.record.terms.has_lifetime() {
            return None;
        }
        let record = copy.encode_for_fleet();
        Some(Object {
            variant: copy.record.variant.digest() as u64,
            record: record.into(),
            groups: copy.record.groups,
            keep: Duration::from_millis(standing.lifetime - standing.age),
        })
    }
}

/// How far this proxy's steady time is ahead of the wall clock, which is the fleet's.
fn lead(now: Now) -> i64 {
    now.steady as i64 - now.wall as i64
}

/// Nothing in it, and nothing that chose it, is one user's.
fn is_shareable(entry: &Entry) -> bool {
    entry.record.provenance.audience.in_fleet().is_some()
        && entry.record.variant.is_public()
        && !entry.record.terms.forced
        && !entry.fields.has("set-cookie")
        && !entry.fields.has("set-cookie2")
}

/// Whether the tier's `copy` can stand in for asking the backend about the one that is `held`.
fn is_news(copy: &Entry, held: &Found, purpose: Purpose) -> bool {
    let version = |entry: &Entry| entry.record.hint.and_then(|hint| hint.version);
    let versions = version(copy).zip(version(&held.entry));
    // A check is there to find a change, and a copy that is only younger may be from before it.
    if purpose == Purpose::Check || matches!(held.checked, Some(Checked::Outdated)) {
        return versions.is_some_and(|(copy, held)| copy > held);
    }
    versions.is_none_or(|(copy, held)| copy >= held)
        && copy.record.terms.born >= held.entry.record.terms.born
}

fn as_answer(stored: &Stored) -> Answer {
    let (entry, age) = (&stored.entry, stored.standing.age.div_ceil(1000));
    let mut fields = FieldsMut::default();
    for (name, value) in entry
        .fields
        .iter()
        .filter(|(_, value)| *value != TIER_STATUS)
    {
        fields.add(name, value);
    }
    fields.add("Age", age.to_string());
    fields.add("Cache-Status", TIER_STATUS);
    Answer {
        status: entry.status(),

        fields: fields.freeze(),
        body: Body::Whole(entry.bytes.clone().unwrap_or_default()),
        upgrade: None,
        local_only: entry.record.local_only,
    }
}
