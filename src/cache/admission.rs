//! Every step by which an entry enters or leaves a partition. Each changes the store under the
//! partition's lock, so that the policy and the store never disagree.

use std::sync::Arc;

use super::partition::{Event, Ledger, Partition, Reservation, Room, access, policy_hint};
use super::purge::Ticket;
use super::query::Purpose;
use super::{Cache, Query};
use crate::policy::Access;
use crate::semantics::vary::FORMAT_1_PRIVATE_BIT;
use crate::store::{Entry, INLINE_MAX, Id, Row};

/// The most variants that one URL keeps; the oldest makes way.
const MAX_VARIANTS: usize = 256;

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
        let resident = ledger.evictor.contains(id);
        let access = Self::access_of(query, entry, size);
        if query.purpose == Purpose::Client {
            let size = asked.eventually + if asked.adds_to_stored { present } else { 0 };
            ledger.count(Access { size, ..access }, resident);
        }
        ledger.bury_dead(partition.capacity(), asked.bytes, room);
        let insist = query.purpose != Purpose::Client || ledger.pinned.contains(&id);
        let admitted = if ledger.evictor.contains(id) && (asked.adds_to_stored || insist) {
            ledger.resize(id, size, room)
        } else {
            ledger.evicting(room, |evictor, keep, evicted| match insist {
                true => evictor.force_admit(&access, keep, evicted),
                false => evictor.admit(&access, keep, evicted),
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
        if !self.epochs.holds(ticket)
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
        let url = crate::store::base_of(new);
        let is_shared = |id: Id| id as u16 & FORMAT_1_PRIVATE_BIT == 0;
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
        let moves = entry.row.id != id;
        if unchanged && moves {
            // The 304 has changed whose it is or what it varies by. Its pin and files go with it.
            self.store.remove_keeping_files(id);
            ledger.reconcile(id, room);
            ledger.events.push(Event::Remove(id));
            if ledger.pinned.remove(&id) {
                ledger.pinned.insert(entry.row.id);
            }
        }
        let id = entry.row.id;
        let arriving = ledger.arriving.get(&id).copied().unwrap_or(0);
        let is_vacant = !moves || self.store.summary(id).is_none();
        let fits = |ledger: &mut Ledger, row: &Row| match ledger.evictor.contains(id) {
            true => ledger.resize(id, row.charge + arriving, room),
            false => ledger.evicting(room, |evictor, keep, evicted| {
                evictor.force_admit(&access(row, row.charge), keep, evicted)
            }),
        };
        if !(unchanged
            && is_vacant
            && self.epochs.holds(ticket)
            && self.store.is_writable()
            && entry.measure()
            && fits(&mut ledger, &entry.row))
        {
            if unchanged && moves {
                (old.runs.iter()).for_each(|run| self.store.discard_run(run.file));
            }
            return Arc::new(entry);
        }
        if let Some(hint) = entry.row.hint {
            ledger.rehint(id, policy_hint(hint));
        }
        entry.row.pinned = ledger.pinned.contains(&id);
        let entry = self.store.put(entry, room.now as u32);
        ledger.enter(&entry.row, &self.store);
        drop(ledger);
        if moves {
            self.limit_variants(id);
        }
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
            if ledger.pinned.contains(&id) {
                self.saving.changed();
            }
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
}
