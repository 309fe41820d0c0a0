//! [`Inventory`]: what is stored, and the room that it takes. It alone changes the store or locks a
//! partition.
//!
//! Callers may rely on this:
//! - The store and the eviction policy agree, because both change under the partition's lock.
//! - A purge, a write or a newer answer wins over every fetch whose [`Ticket`] is older. A purge or
//!   a write has reached the disk when it returns.
//! - A whole response is replaced only by a whole one, and a pin outlasts everything but a purge.
//! - Reading takes no global lock. Reads are noted in a buffer and applied in batches.
//!
//! Locks are taken in this order, and none is held across an `await`: a partition's shadows; that
//! partition's state; the pins or a ticket; the store's own locks. Two partitions are locked at once
//! only by a reload, the retired one first. `State`'s tables are called with none held.

mod admission;
mod body_writer;
mod listing;
mod loading;
mod partition;
mod partitions;
mod pins;
mod purge;
mod read_buffer;
#[cfg(test)]
mod tests;
mod tickets;
mod views;

use std::io;
use std::sync::Arc;

use bytes::Bytes;
use prometheus::{IntCounter, Registry};
use smallvec::SmallVec;

pub(super) use self::body_writer::{BodyWriter, FillKind};
pub use self::listing::Position;
use self::loading::Loading;
use self::partition::{Room, policy_hint};
use self::partitions::Partitions;
pub(super) use self::pins::Format1Pin;
use self::pins::Pins;
pub(super) use self::purge::Invalidation;
use self::read_buffer::ReadBuffer;
pub(super) use self::tickets::Ticket;
use self::tickets::Tickets;
pub use self::views::{PartitionView, PolicyView};
use super::query::Query;
use super::rules::CacheRules;
use super::state::State;
use crate::clock::{Clock, Now, Timestamp};
use crate::hints::Hint;
use crate::settings::Settings;
use crate::store::{
    Checked, Directory, Entry, FileHold, Found, Id, Row, Run, RunFile, Store, Summary, Usage,
};

pub(super) struct Inventory {
    store: Store,
    partitions: Partitions,
    pins: Pins,
    tickets: Tickets,
    loading: Loading,
    reads: ReadBuffer,
    veto_fresh: bool,
    lost_entries: IntCounter,
    rules: Arc<CacheRules>,
    state: Arc<State>,
    clock: Clock,
}

#[derive(Debug, thiserror::Error)]
#[error("the disk refused the change: it holds for now, but a restart may undo it")]
pub struct PurgeError;

impl Inventory {
    /// Returns at once, and loads the index on the store's thread.
    pub fn open(
        settings: &Settings,
        directory: Directory,
        rules: &Arc<CacheRules>,
        state: &Arc<State>,
        clock: Clock,
        pins: Vec<Format1Pin>,
        registry: &Registry,
    ) -> anyhow::Result<Arc<Self>> {
        let lost_entries = IntCounter::new(
            "pannier_store_lost_entries_total",
            "Entries dropped because they were damaged or could not be written.",
        )?;
        registry.register(Box::new(lost_entries.clone()))?;
        let inventory = Arc::new(Self {
            pins: Pins::restore(&directory, &pins),
            store: Store::new(directory, settings.cache.memory),
            partitions: Partitions::new(settings),
            tickets: Tickets::default(),
            loading: Loading::new(),
            reads: ReadBuffer::default(),
            veto_fresh: settings.cache.veto_fresh,
            lost_entries,
            rules: rules.clone(),
            state: state.clone(),
            clock,
        });
        let loading = Arc::downgrade(&inventory);
        inventory.store.load(move |rows| {
            if let Some(inventory) = loading.upgrade() {
                inventory.finish_loading(rows);
            }
        })?;
        Ok(inventory)
    }

    /// Writes out what is waiting and lets go of the directory. Blocks.
    pub fn close(&self) {
        self.store.close();
    }

    /// The time that the ages of entries are measured in.
    pub fn now(&self) -> Now {
        self.clock.now()
    }

    fn room(&self) -> Room<'_> {
        Room {
            store: &self.store,
            now: self.now().steady().whole_seconds(),
            veto_fresh: self.veto_fresh,
        }
    }

    /// For the small files beside the entries.
    pub fn directory(&self) -> &Directory {
        self.store.directory()
    }

    /// False while the disk is full or read-only.
    pub fn is_writable(&self) -> bool {
        self.store.is_writable()
    }

    /// Looks an entry up for a client, and copies it to the RAM tier.
    pub fn get(&self, id: Id, now: Timestamp) -> impl Future<Output = Option<Found>> {
        self.store.get(id, now)
    }

    /// Looks an entry up without that counting as a use.
    pub async fn peek(&self, id: Id) -> Option<Found> {
        self.store.peek(id).await
    }

    /// The id of the newest variant under `base`, or `base` itself.
    pub fn newest(&self, base: Id) -> Id {
        self.store.newest(base)
    }

    /// The ids of the variants under `base`, oldest first.
    pub fn ids_of(&self, base: Id) -> SmallVec<[Id; 4]> {
        self.store.ids_of(base)
    }

    /// The variants under `base`, oldest first.
    pub fn variants(&self, base: Id) -> SmallVec<[(Id, Summary); 2]> {
        let ids = self.store.ids_of(base).into_iter();
        (ids.filter_map(|id| Some((id, self.store.summary(id)?)))).collect()
    }

    /// The users' copies and the recorded reads of the URL with this id.
    pub fn personal(&self, url: Id) -> Vec<Id> {
        self.store.personal(url)
    }

    pub fn has_personal(&self, url: Id) -> bool {
        self.store.has_personal(url)
    }

    pub fn summary(&self, id: Id) -> Option<Summary> {
        self.store.summary(id)
    }

    /// Take it before a request is sent, and hand it in with the answer.
    pub fn ticket(&self, query: &Query) -> Ticket {
        self.tickets.issue(query)
    }

    /// The body of an entry that holds all of it.
    pub async fn read_body(&self, entry: &Entry) -> io::Result<Bytes> {
        self.store.read_body(entry).await
    }

    pub fn hold_run(&self, run: &Run) -> FileHold {
        self.store.hold_run(run)
    }

    pub async fn open_run(&self, run: &Run) -> io::Result<RunFile> {
        self.store.open_run(run).await
    }

    /// Drops the entry if `error` shows that its body file is damaged.
    pub async fn run_failed(&self, id: Id, run: &Run, error: &io::Error) {
        self.store.run_failed(id, run, error).await;
    }

    /// The number that an answer is stored under, taken when its request is sent, so that of two
    /// fetches that overlap the later one wins.
    pub fn next_generation(&self) -> u64 {
        match self.is_ready() {
            true => self.store.next_generation(),
            false => 0,
        }
    }

    /// The backend has said that the entry was current at the steady time `at`.
    pub fn confirm(&self, entry: &Entry, at: Timestamp) {
        let plan = (self.rules).plan(entry, &self.rules.options_for(&entry.record.url));
        let expires = at + plan.lifetime;
        (self.store).set_checked(&entry.row, Checked::Current { at, expires });
    }

    /// The backend has said that the entry has changed.
    pub fn mark_outdated(&self, row: &Row) {
        self.store.set_checked(row, Checked::Outdated);
    }

    /// Has every entry up to `generation` checked before it is used. Returns the newest generation
    /// among them.
    pub fn mark_all_outdated(&self, generation: u64) -> u64 {
        let older = (self.store.all()).filter(|(_, it)| it.generation <= generation);
        older.fold(0, |newest, (id, Summary { generation, .. })| {
            self.mark_outdated(&Row {
                id,
                generation,
                ..Row::default()
            });
            newest.max(generation)
        })
    }

    /// Gives the policy a backend's new counts for an entry.
    pub fn rehint(&self, row: &Row, hint: Hint) {
        let partition = self.partitions.get(row.partition);
        partition.lock().rehint(row.id, policy_hint(hint));
    }

    /// How much the policy values an entry.
    pub fn weight(&self, id: Id, partition: u32) -> f32 {
        self.partitions.get(partition).lock().evictor.weight(id)
    }

    /// Brings the policies and their shadows up to date with every request so far.
    pub fn catch_up(&self) {
        self.apply_reads();
        for (id, partition) in self.store.take_lost() {
            self.lost_entries.inc();
            (self.partitions.get(partition).lock()).reconcile(id, self.room());
        }
        for partition in self.partitions.all().iter() {
            partition.update_shadows();
        }
    }

    /// The RAM tier's bytes in use, and its capacity.
    pub fn memory(&self) -> (u64, u64) {
        self.store.memory()
    }

    pub fn resize_memory(&self, capacity: u64) {
        self.store.resize_memory(capacity);
    }

    pub fn has_unsaved_outdated(&self) -> bool {
        self.store.has_unsaved_outdated()
    }

    /// Saves which entries are known to be outdated. Blocks.
    pub fn save_outdated(&self) {
        self.store.save_outdated();
    }

    /// Saves each entry's weight and last use, for the policies to start from. Blocks.
    pub fn save_usage(&self) {
        let usage = |(id, stored): (Id, Summary)| Usage {
            id,
            weight: self.weight(id, stored.partition),
            last_used: stored.last_used,
        };
        if self.is_ready() {
            let usage: Vec<_> = self.store.all().map(usage).collect();
            // The store reports a disk that cannot be written.
            let _ = self.store.save_usage(&usage);
        }
    }
}
