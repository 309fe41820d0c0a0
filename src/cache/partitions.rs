//! The set of partitions, and every step by which an entry enters or leaves one. Each step changes
//! the store under its partition's lock, so that the policy and the store never disagree.

use std::sync::Arc;

use arc_swap::ArcSwap;
use xxhash_rust::xxh3::xxh3_64;

use super::partition::{Event, Partition, Reservation, Room, access, policy_hint};
use super::purge::Ticket;
use super::query::Purpose;
use super::{Cache, Query};
use crate::policy::{Access, Shadows, Spec};
use crate::semantics::vary::PRIVATE_BIT;
use crate::settings::{DEFAULT_PARTITION, Settings};
use crate::store::{Entry, INLINE_MAX, Id, Row};

pub(super) const DEFAULT: u32 = 0;
/// The most variants that one URL keeps; the oldest makes way.
const MAX_VARIANTS: usize = 256;

/// What stands for a partition's name on disk.
pub(super) fn key(name: &str) -> u32 {
    if name == DEFAULT_PARTITION {
        DEFAULT
    } else {
        (xxh3_64(name.as_bytes()) as u32).max(1)
    }
}

/// The default partition comes first.
pub(super) struct Partitions(ArcSwap<Vec<Arc<Partition>>>);

/// Each partition's name, capacity and policy.
fn described(settings: &Settings) -> impl Iterator<Item = (&str, u64, &Spec)> {
    let policy = &settings.cache.policy;
    let named = settings.partitions.iter();
    let named = named.map(move |(name, p)| {
        (
            name.as_str(),
            p.capacity,
            p.policy.as_ref().unwrap_or(policy),
        )
    });
    [(
        DEFAULT_PARTITION,
        settings.default_partition_capacity(),
        policy,
    )]
    .into_iter()
    .chain(named)
}

fn create((name, capacity, policy): (&str, u64, &Spec), settings: &Settings) -> Arc<Partition> {
    let cache = &settings.cache;
    Arc::new(Partition::new(
        name,
        key(name),
        capacity,
        policy,
        &cache.compare,
        cache.objective,
    ))
}

impl Partitions {
    pub fn new(settings: &Settings) -> Self {
        Self(ArcSwap::from_pointee(
            described(settings).map(|it| create(it, settings)).collect(),
        ))
    }

    /// The partition with this key, or the default one if there is none any more.
    pub fn get(&self, key: u32) -> Arc<Partition> {
        let all = self.0.load();
        all.iter()
            .find(|partition| partition.key == key)
            .unwrap_or(&all[0])
            .clone()
    }

    pub fn all(&self) -> Arc<Vec<Arc<Partition>>> {
        self.0.load_full()
    }
}

/// The room that an arriving body asks for.
pub(super) struct Admission {
    pub bytes: u64,
    /// What it is expected to take in the end.
    pub eventually: u64,
    /// It is a piece, which may join what is stored, not a whole that replaces it.
    pub adds_to_stored: bool,
}

pub(super) enum Uncommitted {
    /// The stored entry is no longer the one that the caller built on.
    Replaced,
    Refused,
}

impl Cache {
    pub(super) fn room(&self) -> Room<'_> {
        Room {
            store: &self.store,
            now: self.steady_seconds(),
            veto_fresh: self.options.veto_fresh,
        }
    }

    fn access_of(query: &Query, entry: &Entry, size: u64) -> Access {
        Access {
            cost: entry.record.cost,
            client: query.client,
            ..access(&entry.row, size)
        }
    }

    /// Counts a miss that the policy is not asked about.
    pub(super) fn count_miss(
        &self,
        partition: &Partition,
        query: &Query,
        entry: &Entry,
        size: u64,
    ) {
        if query.purpose == Purpose::Client {
            partition
                .ledger
                .lock()
                .count(Self::access_of(query, entry, size), false);
        }
    }

    pub(super) fn admit(
        &self,
        partition: Arc<Partition>,
        query: &Query,
        entry: &Entry,
        asked: Admission,
    ) -> Option<Reservation> {
        // The policy must know of earlier hits before it picks a victim.
        self.apply_touches();
        let (id, room) = (entry.row.id, self.room());
        let stored = self.store.summary(id);
        if stored.is_some_and(|stored| stored.partition != partition.key) {
            self.remove(id, None);
        }
        let mut ledger = partition.ledger.lock();
        // A small old version stays until the new one is whole; a large one would need room twice.
        if !asked.adds_to_stored && stored.is_some_and(|stored| stored.charge > 2 * INLINE_MAX) {
            self.store.remove(id);
        }
        let present = ledger.size_of(id, &self.store);
        let size = present + asked.bytes;
        let resident = ledger.shelf.contains(id);
        let access = Self::access_of(query, entry, size);
        if query.purpose == Purpose::Client {
            let size = asked.eventually + if asked.adds_to_stored { present } else { 0 };
            ledger.count(Access { size, ..access }, resident);
        }
        ledger.bury_dead(partition.capacity(), asked.bytes, room);
        let insist = query.purpose != Purpose::Client || ledger.pinned.contains(&id);
        let admitted = if ledger.shelf.contains(id) && (asked.adds_to_stored || insist) {
            ledger.resize(id, size, room)
        } else {
            ledger.evicting(room, |shelf, keep, evicted| match insist {
                true => shelf.insist(&access, keep, evicted),
                false => shelf.admit(&access, keep, evicted),
            })
        };
        if !admitted {
            ledger.reconcile(id, room);
            return None;
        }
        *ledger.arriving.entry(id).or_default() += asked.bytes;
        if asked.eventually <= 2 * INLINE_MAX {
            ledger.close(id, query.client);
        }
        drop(ledger);
        Some(Reservation {
            partition,
            id,
            bytes: asked.bytes,
        })
    }

    /// Makes a reservation cover `needed` bytes, with some to spare but no more than `most`.
    pub(super) fn grow(&self, reservation: &mut Reservation, needed: u64, most: u64) -> bool {
        if needed <= reservation.bytes {
            return true;
        }
        let extra = (needed + (needed / 8).min(4 << 20)).min(most).max(needed) - reservation.bytes;
        let (id, mut ledger) = (reservation.id, reservation.partition.ledger.lock());
        let size = ledger.size_of(id, &self.store) + extra;
        let grown = ledger.resize(id, size, self.room());
        if grown {
            *ledger.arriving.entry(id).or_default() += extra;
            reservation.bytes += extra;
        }
        grown
    }

    pub(super) fn release(&self, reservation: Reservation) {
        if reservation.bytes > 0 {
            let mut ledger = reservation.partition.ledger.lock();
            ledger.unreserve(reservation.id, reservation.bytes);
            ledger.reconcile(reservation.id, self.room());
        }
    }

    /// Turns a reservation into a stored entry, unless a write or purge has landed since `ticket`.
    /// `replacing` names the generation, or the absence, that the entry was built on.
    pub(super) fn commit(
        &self,
        mut entry: Entry,
        reservation: &mut Reservation,
        ticket: Ticket,
        replacing: Option<Option<u64>>,
    ) -> Result<Arc<Entry>, Uncommitted> {
        let (id, room, partition) = (entry.row.id, self.room(), &reservation.partition);
        entry.row.partition = partition.key;
        if !entry.measure() || !Arc::ptr_eq(partition, &self.partitions.get(partition.key)) {
            return Err(Uncommitted::Refused);
        }
        let mut ledger = partition.ledger.lock();
        let stored = self.store.summary(id);
        if replacing.is_some_and(|base| base != stored.map(|stored| stored.generation)) {
            return Err(Uncommitted::Replaced);
        }
        let still_arriving = ledger
            .arriving
            .get(&id)
            .map_or(0, |all| all.saturating_sub(reservation.bytes));
        if self.epochs.ticket(id) != ticket
            || stored.is_some_and(|it| {
                it.partition != partition.key || it.generation > entry.row.generation
            })
            || !ledger.resize(id, entry.row.charge + still_arriving, room)
        {
            return Err(Uncommitted::Refused);
        }
        if entry.row.charge != reservation.bytes {
            ledger.events.push(Event::Resize(id, entry.row.charge));
        }
        ledger.unreserve(id, std::mem::take(&mut reservation.bytes));
        entry.row.pinned = ledger.pinned.contains(&id);
        let entry = self.store.put(entry, room.now as u32);
        ledger.enter(&entry.row, &self.store);
        drop(ledger);
        self.limit_variants(id);
        Ok(entry)
    }

    /// Keeps a URL's variants few. Among shared responses, one with no Vary replaces those with
    /// one, and the reverse.
    fn limit_variants(&self, new: Id) {
        let url = new & !0xffff;
        let is_shared = |id: Id| id as u16 & PRIVATE_BIT == 0;
        let ids = self.store.ids_of(url);
        let excess = ids.len().saturating_sub(MAX_VARIANTS);
        for (index, id) in ids.into_iter().enumerate().filter(|&(_, id)| id != new) {
            if index < excess || (is_shared(new) && is_shared(id) && (new == url || id == url)) {
                self.remove(id, None);
            }
        }
    }

    /// Stores `entry`, which has the body of `old`, in its place. Returns it, stored or not.
    pub(super) fn renew(&self, mut entry: Entry, old: &Entry, ticket: Ticket) -> Arc<Entry> {
        let (id, room) = (old.row.id, self.room());
        let Some(partition) = self
            .store
            .summary(id)
            .map(|stored| self.partitions.get(stored.partition))
        else {
            return Arc::new(entry);
        };
        let mut ledger = partition.ledger.lock();
        entry.row.partition = partition.key;
        let unchanged = self
            .store
            .summary(id)
            .is_some_and(|now| now.generation == old.row.generation);
        let arriving = ledger.arriving.get(&id).copied().unwrap_or(0);
        if !(unchanged
            && entry.row.id == id
            && self.epochs.ticket(id) == ticket
            && self.store.is_writable()
            && entry.measure()
            && ledger.resize(id, entry.row.charge + arriving, room))
        {
            return Arc::new(entry);
        }
        if let Some(hint) = entry.row.hint {
            ledger.rehint(id, policy_hint(hint));
        }
        entry.row.pinned = ledger.pinned.contains(&id);
        let entry = self.store.put(entry, room.now as u32);
        ledger.enter(&entry.row, &self.store);
        entry
    }

    /// Removes an entry that is wrong or unwanted, if it is of `generation` where one is given.
    pub(super) fn remove(&self, id: Id, generation: Option<u64>) -> bool {
        let Some(stored) = self.store.summary(id) else {
            return false;
        };
        let partition = self.partitions.get(stored.partition);
        let mut ledger = partition.ledger.lock();
        let current = self.store.summary(id).map(|now| now.generation);
        let removed =
            generation.is_none_or(|_| generation == current) && self.store.remove(id).is_some();
        if removed {
            ledger.reconcile(id, self.room());
            ledger.events.push(Event::Remove(id));
        }
        removed
    }

    pub(super) fn drop_entry(&self, row: &Row) {
        self.remove(row.id, Some(row.generation));
    }

    /// Takes off the shelves what the store found damaged or could not write.
    pub(super) fn account_for_losses(&self) {
        for (id, partition) in self.store.take_lost() {
            self.metrics.lost.inc();
            self.partitions
                .get(partition)
                .ledger
                .lock()
                .reconcile(id, self.room());
        }
    }

    /// Hands the stored entries to the policies at start-up.
    pub(super) fn restore(&self, rows: Vec<(Row, f32)>) {
        for (row, weight) in rows {
            self.adopt(&self.partitions.get(row.partition), &row, weight);
        }
        for partition in self.partitions.all().iter() {
            partition.fit(partition.capacity(), self.room());
        }
    }

    fn adopt(&self, partition: &Partition, row: &Row, weight: f32) {
        if partition.key != row.partition {
            self.store.set_partition(row.id, partition.key);
        }
        let access = access(row, row.charge);
        partition.shadows.lock().restore(&access, weight);
        let mut ledger = partition.ledger.lock();
        ledger.shelf.restore(&access, weight);
        ledger.enter(row, &self.store);
    }

    /// Adds, resizes and retires partitions. A retired one's entries go to the default partition.
    pub(super) fn repartition(&self, settings: &Settings) {
        let old = self.partitions.all();
        let keep_or_create = |it: (&str, u64, &Spec)| {
            old.iter()
                .find(|old| old.name == it.0)
                .map_or_else(|| create(it, settings), Arc::clone)
        };
        let new: Vec<_> = described(settings).map(keep_or_create).collect();
        self.partitions.0.store(Arc::new(new.clone()));
        for retired in old
            .iter()
            .filter(|old| !new.iter().any(|new| Arc::ptr_eq(old, new)))
        {
            let ledger = retired.ledger.lock();
            for (id, stored) in ledger
                .shelf
                .ids()
                .filter_map(|id| Some((id, self.store.summary(id)?)))
            {
                let (charge, pinned) = (stored.charge, ledger.pinned.contains(&id));
                let row = Row {
                    id,
                    charge,
                    pinned,
                    partition: retired.key,
                    ..Row::default()
                };
                self.adopt(&new[0], &row, ledger.shelf.weight(id));
            }
        }
        for (partition, (_, capacity, policy)) in new.iter().zip(described(settings)) {
            if std::mem::replace(&mut partition.ledger.lock().configured, policy.clone()) != *policy
            {
                switch(partition, policy);
            }
            if capacity != partition.capacity() {
                *partition.shadows.lock() =
                    Shadows::new(&self.options.compare, capacity, self.options.objective);
            }
            partition.fit(capacity, self.room());
        }
    }

    /// Changes a partition's policy with no entry lost. False if there is no such partition.
    pub fn switch_policy(&self, partition: &str, policy: &Spec) -> bool {
        self.apply_touches();
        let all = self.partitions.all();
        all.iter()
            .find(|it| it.name == partition)
            .inspect(|it| switch(it, policy))
            .is_some()
    }
}

fn switch(partition: &Partition, policy: &Spec) {
    let mut ledger = partition.ledger.lock();
    if ledger.shelf.spec() != policy {
        ledger.shelf.switch(policy);
        ledger.score = Default::default();
    }
}
