//! Every step by which an entry enters or leaves a partition. Each changes the store under the
//! partition's lock, so that the policy and the store never disagree.

use std::sync::Arc;

use super::Inventory;
use super::partition::{
    Event, Partition, PartitionState, Reservation, access, access_by, policy_hint,
};
use super::tickets::Ticket;
use crate::cache::query::{Purpose, Query};
use crate::policy::Access;
use crate::semantics::supersede::Effect;
use crate::semantics::vary::FORMAT_1_PRIVATE_BIT;
use crate::store::{self, Checked, Entry, INLINE_MAX, Id, Row, Summary};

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

/// What must be stored under an entry's id for its commit to go ahead.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Base {
    Any,
    Vacant,
    Generation(u64),
}

pub(super) enum Uncommitted {
    /// The stored entry is no longer the one that the caller built on.
    Replaced,
    Refused,
}

impl Inventory {
    /// Asks the policy for room. `None` if it values the entry below what it would have to evict.
    pub(super) fn admit(
        &self,
        partition: Arc<Partition>,
        query: &Query,
        entry: &Entry,
        asked: Admission,
    ) -> Option<Reservation> {
        // The policy must know of earlier hits before it picks a victim.
        self.apply_reads();
        let (id, room) = (entry.row.id, self.room());
        let stored = self.store.summary(id);
        if let Some(stored) = stored.filter(|stored| stored.partition != partition.key) {
            self.move_to(&partition, id, stored);
        }
        let is_pinned = self.pins.has(query.id);
        let mut keeping = stored.map(|stored| stored.keeping).unwrap_or_default();
        // The old version stays until the new one is whole. If the two cannot fit together it goes
        // first, unless it is pinned, or was warmed and this is only a visit.
        let may_go = !is_pinned && (!keeping.warmed || query.is_warming());
        let is_in_the_way = |old: Summary| old.charge + asked.eventually > partition.capacity();
        let mut state = partition.lock();
        if may_go && !asked.adds_to_stored && stored.is_some_and(is_in_the_way) {
            self.store.remove(id);
        }
        keeping.inherit(entry.record.provenance.keeping);
        let present = state.size_of(id, &self.store);
        let size = present + asked.bytes;
        let resident = state.evictor.contains(id);
        let access = access_by(query.client, entry, size);
        if query.purpose == Purpose::Client {
            let size = asked.eventually + if asked.adds_to_stored { present } else { 0 };
            state.count(Access { size, ..access }, resident);
        }
        state.evict_expired(partition.capacity(), asked.bytes, room);
        let forced = query.purpose != Purpose::Client || is_pinned || keeping.is_wanted_offline();
        let admitted = if state.evictor.contains(id) && (asked.adds_to_stored || forced) {
            state.resize(id, size, room)
        } else {
            state.evicting(room, |evictor, keep, evicted| match forced {
                true => evictor.force_admit(&access, keep, evicted),
                false => evictor.admit(&access, keep, evicted),
            })
        };
        if !admitted {
            state.reconcile(id, room);
            return None;
        }
        *state.arriving.entry(id).or_default() += asked.bytes;
        if asked.eventually <= 2 * INLINE_MAX {
            state.close(id, query.client);
        }
        drop(state);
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
        let (id, mut state) = (reservation.id, reservation.partition.lock());
        let size = state.size_of(id, &self.store) + extra;
        let grown = state.resize(id, size, self.room());
        if grown {
            *state.arriving.entry(id).or_default() += extra;
            reservation.bytes += extra;
        }
        grown
    }

    pub(super) fn release(&self, reservation: &Reservation) {
        if reservation.bytes > 0 {
            let mut state = reservation.partition.lock();
            state.unreserve(reservation.id, reservation.bytes);
            state.reconcile(reservation.id, self.room());
        }
    }

    /// Turns a reservation into a stored entry, unless it has been overtaken since `ticket`.
    pub(super) fn commit(
        &self,
        mut entry: Entry,
        reservation: &mut Reservation,
        ticket: &Ticket,
        base: Base,
    ) -> Result<Arc<Entry>, Uncommitted> {
        let (id, room, partition) = (entry.row.id, self.room(), &reservation.partition);
        entry.row.partition = partition.key;
        let others = self.variants(store::base_of(id));
        let keeping = &mut entry.record.provenance.keeping;
        others
            .iter()
            .for_each(|(_, it)| keeping.inherit(it.keeping));
        entry.row.dies_when_stale &= !keeping.is_wanted_offline();
        let hides_good_copy =
            entry.status().is_server_error() && others.iter().any(|(_, it)| it.success);
        if hides_good_copy
            || !entry.measure()
            || !Arc::ptr_eq(partition, &self.partitions.get(partition.key))
        {
            return Err(Uncommitted::Refused);
        }
        let mut state = partition.lock();
        let stored = self.store.summary(id);
        let found = stored.map_or(Base::Vacant, |it| Base::Generation(it.generation));
        if base != Base::Any && base != found {
            return Err(Uncommitted::Replaced);
        }
        let still_arriving = state
            .arriving
            .get(&id)
            .map_or(0, |all| all.saturating_sub(reservation.bytes));
        if !ticket.allows(&entry, &self.rules)
            || stored.is_some_and(|it| {
                it.partition != partition.key
                    || it.generation > entry.row.generation
                    || (it.whole && !entry.row.facets.whole)
            })
            || !state.resize(id, entry.row.charge + still_arriving, room)
        {
            return Err(Uncommitted::Refused);
        }
        if entry.row.charge != reservation.bytes {
            state.events.push(Event::Resize(id, entry.row.charge));
        }
        state.unreserve(id, std::mem::take(&mut reservation.bytes));
        entry.row.pinned = self.pins.cover(&entry);
        let entry = self.store.put(entry, room.now);
        state.enter(&entry.row, &self.store);
        drop(state);
        self.limit_variants(&entry.row);
        Ok(entry)
    }

    /// Keeps a URL's variants few, and retires those that were stored under another Vary field.
    fn limit_variants(&self, new: &Row) {
        let variants = self.variants(store::base_of(new.id));
        let excess = variants.len().saturating_sub(MAX_VARIANTS);
        for (index, (id, old)) in variants.into_iter().enumerate() {
            let is_superseded = old.vary != new.facets.vary
                && old.generation < new.generation
                && id as u16 & FORMAT_1_PRIVATE_BIT == 0;
            // A whole response with no Vary does for every request that the old one did for.
            let is_replaced = match new.facets.whole {
                true => new.facets.vary == 0 || !(new.pinned || old.keeping.warmed),
                false => !old.whole,
            };
            if id != new.id && (index < excess || (is_superseded && is_replaced)) {
                self.remove(id, None);
            } else if is_superseded {
                self.supersede(id, new.generation, Effect::Outdated);
            }
        }
    }

    /// Applies the answer to a request of this `generation` to what was stored before that.
    pub fn supersede(&self, id: Id, generation: u64, effect: Effect) {
        let older = (self.store.summary(id)).filter(|stored| stored.generation < generation);
        let Some(Summary { generation, .. }) = older else {
            return;
        };
        let row = Row {
            id,
            generation,
            ..Row::default()
        };
        match effect {
            Effect::None => {}
            Effect::Failing => self.store.set_checked(&row, Checked::Failing),
            Effect::Outdated => self.mark_outdated(&row),
            Effect::Removed => self.drop_entry(&row),
        }
    }

    /// Stores `entry`, which has the body of `old`, in its place. Returns it, stored or not. A
    /// change that no backend made has no ticket.
    pub fn renew(&self, mut entry: Entry, old: &Entry, ticket: Option<&Ticket>) -> Arc<Entry> {
        let (id, room) = (old.row.id, self.room());
        let Some(partition) = self
            .store
            .summary(id)
            .map(|stored| self.partitions.get(stored.partition))
        else {
            return Arc::new(entry);
        };
        let mut state = partition.lock();
        entry.row.partition = partition.key;
        let unchanged = self
            .store
            .summary(id)
            .is_some_and(|now| now.generation == old.row.generation);
        let is_allowed = ticket.is_none_or(|ticket| ticket.allows(&entry, &self.rules));
        let moves = entry.row.id != id;
        if unchanged && moves {
            // The 304 has changed whose it is or what it varies by. Its files go with it.
            self.store.remove_keeping_files(id);
            state.reconcile(id, room);
            state.events.push(Event::Remove(id));
            state.pinned.remove(&id);
        }
        let id = entry.row.id;
        let arriving = state.arriving.get(&id).copied().unwrap_or(0);
        let is_vacant = !moves || self.store.summary(id).is_none();
        let fits = |state: &mut PartitionState, row: &Row| match state.evictor.contains(id) {
            true => state.resize(id, row.charge + arriving, room),
            false => state.evicting(room, |evictor, keep, evicted| {
                evictor.force_admit(&access(row, row.charge), keep, evicted)
            }),
        };
        if !(unchanged
            && is_vacant
            && is_allowed
            && self.store.is_writable()
            && entry.measure()
            && fits(&mut state, &entry.row))
        {
            if unchanged && moves {
                (old.runs.iter()).for_each(|run| self.store.discard_run(run.file));
            }
            return Arc::new(entry);
        }
        if let Some(hint) = entry.row.hint {
            state.rehint(id, policy_hint(hint));
        }
        entry.row.pinned = self.pins.cover(&entry);
        let entry = self.store.put(entry, room.now);
        state.enter(&entry.row, &self.store);
        drop(state);
        if moves {
            self.limit_variants(&entry.row);
        }
        entry
    }

    /// Marks an entry as one that `warm` has asked for.
    pub fn keep_warm(&self, entry: &Entry) {
        if !entry.record.provenance.keeping.warmed {
            let mut warmed = entry.clone();
            warmed.record.provenance.keeping.warmed = true;
            warmed.row.dies_when_stale = false;
            self.amend(warmed, entry);
        }
    }

    /// Stores a change that no backend made, keeping what the backend has said of `old` since.
    pub(super) fn amend(&self, entry: Entry, old: &Entry) {
        let checked = self.store.checked(old.row.id);
        let renewed = self.renew(entry, old, None);
        if let Some(checked) = checked {
            self.store.set_checked(&renewed.row, checked);
        }
    }

    /// Removes an entry that is wrong or unwanted, if it is of `generation` where one is given.
    pub(super) fn remove(&self, id: Id, generation: Option<u64>) -> bool {
        let Some(stored) = self.store.summary(id) else {
            return false;
        };
        let partition = self.partitions.get(stored.partition);
        let mut state = partition.lock();
        let current = self.store.summary(id).map(|now| now.generation);
        let removed =
            generation.is_none_or(|_| generation == current) && self.store.remove(id).is_some();
        if removed {
            state.reconcile(id, self.room());
            state.events.push(Event::Remove(id));
            if state.pinned.remove(&id) {
                self.state.unsaved.set();
            }
        }
        removed
    }

    /// Removes this very version of an entry.
    pub fn drop_entry(&self, row: &Row) {
        self.remove(row.id, Some(row.generation));
    }
}
