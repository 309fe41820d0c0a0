//! One partition: its policy, the room that stored and arriving bodies take, its pins,
//! and the shadows that it is compared with.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use foldhash::{HashMap, HashSet};
use parking_lot::{Mutex, MutexGuard};

use crate::cache::query::{Purpose, Query};
use crate::clock::Timestamp;
use crate::policy::{self, Access, Evictor, Objective, Score, Shadows, Spec};
use crate::store::{Entry, Id, Row, Store};

pub(super) struct Partition {
    pub name: String,
    pub key: u32,
    capacity: AtomicU64,
    state: Mutex<PartitionState>,
    pub shadows: Mutex<Shadows>,
}

/// Room that is held for a body while it arrives. It goes back through `Inventory::release`.
pub(super) struct Reservation {
    pub partition: Arc<Partition>,
    pub id: Id,
    pub bytes: u64,
}

/// What the shadows have yet to be told.
pub(super) enum Event {
    Request(Access),
    Resize(Id, u64),
    Rehint(Id, policy::Hint),
    Close(Id, u32),
    Remove(Id),
}

/// The evictor holds an id while it is stored or arriving, at the sum of both sizes.
pub(super) struct PartitionState {
    pub evictor: Evictor,
    /// The policy that the settings named, which a reload compares with.
    pub configured: Spec,
    pub score: Score,
    /// The stored entries whose URLs are pinned.
    pub pinned: HashSet<Id>,
    pub events: Vec<Event>,
    pub arriving: HashMap<Id, u64>,
    /// When each entry without a validator expires. Some may have gone or been replaced since.
    expiring: BinaryHeap<Reverse<(Timestamp, Id)>>,
    key: u32,
}

/// What an eviction needs beside its partition.
#[derive(Clone, Copy)]
pub(super) struct Room<'a> {
    pub store: &'a Store,
    /// Steady, in whole seconds.
    pub now: Timestamp,
    pub veto_fresh: bool,
}

impl Partition {
    pub fn new(
        name: &str,
        key: u32,
        capacity: u64,
        policy: &Spec,
        compare: &[Spec],
        objective: Objective,
    ) -> Self {
        let state = PartitionState {
            evictor: Evictor::new(policy, capacity, objective),
            configured: policy.clone(),
            score: Score::default(),
            pinned: HashSet::default(),
            events: Vec::new(),
            arriving: HashMap::default(),
            expiring: BinaryHeap::new(),
            key,
        };
        Self {
            name: name.to_owned(),
            key,
            capacity: capacity.into(),
            state: Mutex::new(state),
            shadows: Mutex::new(Shadows::new(compare, capacity, objective)),
        }
    }

    pub fn lock(&self) -> MutexGuard<'_, PartitionState> {
        self.state.lock()
    }

    /// Counts a miss that the policy is not asked about.
    pub fn count_miss(&self, query: &Query, entry: &Entry, size: u64) {
        if query.purpose == Purpose::Client {
            self.lock()
                .count(access_by(query.client, entry, size), false);
        }
    }

    pub fn capacity(&self) -> u64 {
        self.capacity.load(Relaxed)
    }

    /// Evicts down to `capacity`: what is pinned or vetoed goes only if nothing else is left.
    pub fn fit(&self, capacity: u64, room: Room<'_>) {
        self.capacity.store(capacity, Relaxed);
        let mut state = self.lock();
        let over = state.evictor.used().saturating_sub(capacity);
        state.evict_expired(capacity, 0, room);
        state.evicting(room, |evictor, keep, evicted| {
            evictor.set_capacity(capacity, keep, evicted)
        });
        if over > 0 {
            state.evicting(room, |evictor, _, evicted| {
                evictor.set_capacity(capacity, &mut |_| false, evicted)
            });
        }
    }

    /// Replays to the shadows what has happened since the last call.
    pub fn update_shadows(&self) {
        let mut shadows = self.shadows.lock();
        let events = std::mem::take(&mut self.lock().events);
        for event in events {
            match event {
                Event::Request(access) => shadows.request(&access),
                Event::Resize(id, size) => shadows.resize(id, size),
                Event::Rehint(id, hint) => shadows.rehint(id, hint),
                Event::Close(id, client) => shadows.close(id, client),
                Event::Remove(id) => shadows.remove(id),
            }
        }
    }
}

impl PartitionState {
    /// Counts a request for a response that could be stored.
    pub fn count(&mut self, access: Access, hit: bool) {
        self.score.requests += 1;
        self.score.bytes += access.size;
        self.score.hits += u64::from(hit);
        self.score.hit_bytes += if hit { access.size } else { 0 };
        self.events.push(Event::Request(access));
    }

    pub fn close(&mut self, id: Id, client: u32) {
        self.evictor.close(id, client);
        self.events.push(Event::Close(id, client));
    }

    pub fn rehint(&mut self, id: Id, hint: policy::Hint) {
        self.evictor.rehint(id, hint);
        self.events.push(Event::Rehint(id, hint));
    }

    /// What `id` takes here, stored and arriving.
    pub fn size_of(&self, id: Id, store: &Store) -> u64 {
        let stored = store
            .summary(id)
            .filter(|summary| summary.partition == self.key);
        stored.map_or(0, |summary| summary.charge) + self.arriving.get(&id).copied().unwrap_or(0)
    }

    /// Notes what a newly stored or restored row means for eviction.
    pub fn enter(&mut self, row: &Row, store: &Store) {
        match row.pinned {
            true => self.pinned.insert(row.id),
            false => self.pinned.remove(&row.id),
        };
        if row.dies_when_stale {
            self.expiring.push(Reverse((row.expires, row.id)));
        }
        if self.expiring.len() > 1024 + 2 * self.evictor.len() {
            let mut seen = HashSet::default();
            self.expiring
                .retain(|&Reverse((at, id))| expires_at(store, id, at) && seen.insert(id));
        }
    }

    /// Runs an operation of the evictor that may evict, and removes its victims from the store.
    pub fn evicting<T>(
        &mut self,
        room: Room<'_>,
        operation: impl FnOnce(&mut Evictor, &mut dyn FnMut(Id) -> bool, &mut Vec<Id>) -> T,
    ) -> T {
        let is_fresh = |id| {
            room.store
                .summary(id)
                .is_some_and(|summary| summary.expires > room.now)
        };
        let mut keep = |id| {
            self.pinned.contains(&id)
                || self.arriving.contains_key(&id)
                || (room.veto_fresh && is_fresh(id))
        };
        let mut evicted = Vec::new();
        let outcome = operation(&mut self.evictor, &mut keep, &mut evicted);
        for id in evicted {
            self.score.evictions += u64::from(room.store.remove(id).is_some());
        }
        outcome
    }

    /// Frees room for `bytes` more from entries that are stale and cannot be revalidated, before
    /// the policy is asked for a victim.
    pub fn evict_expired(&mut self, capacity: u64, bytes: u64, room: Room<'_>) {
        while self.evictor.used() + bytes > capacity
            && let Some(&Reverse((at, id))) = self
                .expiring
                .peek()
                .filter(|Reverse((at, _))| *at < room.now)
        {
            self.expiring.pop();
            let held = self.pinned.contains(&id) || self.arriving.contains_key(&id);
            if !held && expires_at(room.store, id, at) && self.evictor.remove(id) {
                room.store.remove(id);
                self.score.evictions += 1;
            }
        }
    }

    /// Gives a resident the size `size`. False if there is no room.
    pub fn resize(&mut self, id: Id, size: u64, room: Room<'_>) -> bool {
        let growth = size.saturating_sub(self.size_of(id, room.store));
        self.evict_expired(self.evictor.capacity(), growth, room);
        self.evicting(room, |evictor, keep, evicted| {
            evictor.resize(id, size, keep, evicted)
        })
    }

    /// Brings the evictor into line after `id` has shrunk or gone.
    pub fn reconcile(&mut self, id: Id, room: Room<'_>) {
        match self.size_of(id, room.store) {
            0 => drop(self.evictor.remove(id)),
            size => drop(self.resize(id, size, room)),
        }
    }

    pub fn unreserve(&mut self, id: Id, bytes: u64) {
        if let Some(arriving) = self.arriving.get_mut(&id) {
            *arriving = arriving.saturating_sub(bytes);
            if *arriving == 0 {
                self.arriving.remove(&id);
            }
        }
    }
}

fn expires_at(store: &Store, id: Id, at: Timestamp) -> bool {
    store
        .summary(id)
        .is_some_and(|summary| summary.expires == at)
}

pub(super) fn access(row: &Row, size: u64) -> Access {
    Access {
        id: row.id,
        size,
        hint: row.hint.map(policy_hint),
        backend: row.backend,
        group: row.directory.into(),
        ..Access::default()
    }
}

pub(super) fn access_by(client: u32, entry: &Entry, size: u64) -> Access {
    Access {
        cost: entry.record.latency.as_secs_f32(),
        client,
        ..access(&entry.row, size)
    }
}

pub(super) fn policy_hint(hint: crate::hints::Hint) -> policy::Hint {
    policy::Hint {
        reads: hint.reads,
        writes: hint.writes,
        total: hint.total,
    }
}
