//! Whole responses on disk: records in slab files, large bodies in files of their own, a sled index
//! over both and a moka tier before them. It keeps what it is given; `cache` decides what that is.
//!
//! A change shows in the table at once and reaches the disk with the writer's next batch. Whatever
//! is read from the disk is checked first, so damage costs only the entry that it touches.

mod catalog;
mod dense_map;
mod directory;
mod entry;
mod health;
mod id;
mod index;
mod memory;
mod provenance;
mod reading;
mod recovery;
mod runs;
mod slabs;
mod table;
mod writer;

use std::fs::File;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::thread::JoinHandle;

use bytes::Bytes;
use parking_lot::{Condvar, Mutex};
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;
use tokio::sync::{Notify, oneshot};

pub use self::directory::Directory;
pub use self::entry::{Entry, INLINE_MAX, Record, Row, UNKNOWN};
pub use self::id::{Id, base_id, base_of, read_id, url_id, variant_id};
pub use self::provenance::{Keeping, Provenance, ReadKey};
pub use self::reading::{FileHold, Found};
pub use self::runs::{BLOCK, Run, RunFile};
pub use self::table::{Checked, MAX_CHARGE, Summary};
use crate::clock::{Timestamp, as_seconds};
use crate::message::Selector;
use crate::platform;

/// The bytes of entries that may wait for the writer before fetches have to. Body files count too:
/// the files of the entries that they displaced stay on the disk until the writer comes to them.
const BACKLOG: usize = 8 << 20;

const OUTDATED_FILE: &str = "outdated";

/// How much and how lately an entry was used: what a policy starts from after a restart.
#[derive(Serialize, Deserialize)]
pub struct Usage {
    pub id: Id,
    pub weight: f32,
    #[serde(with = "as_seconds")]
    pub last_used: Timestamp,
}

/// Every row with its saved weight, least recently used first. Each is in the table once it is taken.
pub type LoadedRows<'a> = &'a mut dyn Iterator<Item = (Row, f32)>;

pub struct Store {
    shared: Arc<Shared>,
    writer: Mutex<Option<JoinHandle<()>>>,
    outdated_changed: AtomicBool,
    /// How many of the removals are known to have reached the disk.
    settled: AtomicU64,
}

/// What the writer shares with everyone else.
struct Shared {
    directory: Directory,
    table: table::Table,
    slabs: slabs::Slabs,
    bodies: runs::Bodies,
    memory: memory::Memory,
    health: health::Health,
    generation: AtomicU64,
    /// Entries removed or replaced so far.
    removals: AtomicU64,
    jobs: Mutex<writer::Jobs>,
    wake_writer: Condvar,
    backlog_taken: Notify,
    /// Entries that the store dropped by itself, with their partitions.
    lost: Mutex<Vec<(Id, u32)>>,
}

impl Shared {
    fn enqueue(&self, add: impl FnOnce(&mut writer::Jobs)) {
        let mut jobs = self.jobs.lock();
        let was_empty = jobs.is_empty();
        add(&mut jobs);
        if was_empty || jobs.is_urgent() {
            self.wake_writer.notify_one();
        }
    }

    fn dispose_of(&self, garbage: table::Garbage) {
        if let Some(generation) = garbage.generation {
            self.memory.remove(generation);
            self.enqueue(|jobs| {
                jobs.erasures.extend(garbage.place);
                jobs.deletions.extend(garbage.files);
            });
            self.removals.fetch_add(1, Relaxed);
        }
    }

    fn lose(&self, id: Id, generation: u64) {
        if let Some((summary, garbage)) = self.table.remove(id, Some(generation)) {
            self.dispose_of(garbage);
            self.lost.lock().push((id, summary.partition));
        }
    }
}

impl Store {
    /// A store that is empty until [`Self::load`] has run.
    pub fn new(directory: Directory, memory: u64) -> Self {
        let shared = Shared {
            table: table::Table::new(),
            slabs: slabs::Slabs::new(directory.join("records")),
            bodies: runs::Bodies::new(directory.join("bodies")),
            memory: memory::Memory::new(memory),
            directory,
            health: health::Health::default(),
            generation: AtomicU64::new(1),
            removals: 0.into(),
            jobs: Mutex::default(),
            wake_writer: Condvar::new(),
            backlog_taken: Notify::new(),
            lost: Mutex::default(),
        };
        Self {
            shared: Arc::new(shared),
            writer: Mutex::new(None),
            outdated_changed: false.into(),
            settled: 0.into(),
        }
    }

    /// Reads the index on the writer's thread, then calls `loaded` there. Nothing may be put
    /// before that has taken the last row.
    pub fn load(&self, loaded: impl FnOnce(LoadedRows) + Send + 'static) -> io::Result<()> {
        let shared = self.shared.clone();
        let thread = std::thread::Builder::new().name("store".into());
        *self.writer.lock() = Some(thread.spawn(move || writer::run(shared, loaded))?);
        Ok(())
    }

    /// Writes out what is waiting and lets go of the directory. Blocks.
    pub fn close(&self) {
        self.shared.enqueue(|jobs| jobs.stop = true);
        if let Some(writer) = self.writer.lock().take() {
            let _ = writer.join();
        }
        self.shared.directory.release();
    }

    pub fn directory(&self) -> &Directory {
        &self.shared.directory
    }

    pub fn is_writable(&self) -> bool {
        self.shared.health.is_good()
    }

    /// Not before the index is loaded.
    pub fn next_generation(&self) -> u64 {
        self.shared.generation.fetch_add(1, Relaxed)
    }

    /// Stores an entry that [`Entry::measure`] has accepted, in place of any with its id. It keeps
    /// its generation if that is later than the other's.
    pub fn put(&self, mut entry: Entry, now: Timestamp) -> Arc<Entry> {
        let stored = self
            .summary(entry.row.id)
            .map_or(0, |stored| stored.generation);
        if entry.row.generation <= stored {
            entry.row.generation = self.next_generation();
        }
        let entry = Arc::new(entry);
        let garbage = self.shared.table.insert(
            &entry.row,
            table::Whereabouts::Unwritten(entry.clone()),
            now,
        );
        self.shared.enqueue(|jobs| {
            jobs.write_bytes += entry.row.charge.min(BACKLOG as u64) as usize;
            jobs.writes.push(entry.clone());
        });
        self.shared.dispose_of(garbage);
        entry
    }

    pub fn remove(&self, id: Id) -> Option<Summary> {
        let (summary, garbage) = self.shared.table.remove(id, None)?;
        self.shared.dispose_of(garbage);
        Some(summary)
    }

    /// Waits while the writer is far behind, so that a slow disk slows fetches and fills no memory.
    pub async fn wait_for_backlog(&self) {
        let is_behind = || self.shared.jobs.lock().write_bytes > BACKLOG;
        while is_behind() {
            let taken = self.shared.backlog_taken.notified();
            if is_behind() {
                taken.await;
            }
        }
    }

    /// Waits until every removal so far would outlast a kill or, if `durable`, every change a
    /// power cut. False if the disk refused.
    pub async fn settle(&self, durable: bool) -> bool {
        let removals = self.shared.removals.load(Relaxed);
        if !durable && self.settled.load(Relaxed) >= removals {
            return true;
        }
        let (done, outcome) = oneshot::channel();
        self.shared
            .enqueue(|jobs| jobs.waiters.push((durable, done)));
        let settled = outcome.await.unwrap_or(false);
        self.settled
            .fetch_max(if settled { removals } else { 0 }, Relaxed);
        settled
    }

    /// Writes `data` at `offset` of a body file, which is made if there is none yet.
    pub async fn write_run(&self, file: &mut Option<RunFile>, offset: u64, data: Bytes) -> bool {
        let (shared, open) = (self.shared.clone(), file.clone());
        let writing = blocking(move || {
            let made = open.map_or_else(|| shared.bodies.create(), Ok)?;
            let written = made.write(offset, &data);
            Ok((made, written))
        });
        let written = writing.await.and_then(|(made, written)| {
            *file = Some(made);
            written
        });
        match &written {
            Err(error) if !platform::is_out_of_descriptors(error) => {
                self.shared.health.failed(error)
            }
            _ => {}
        }
        written.is_ok()
    }

    /// Deletes a body file that no entry names.
    pub fn discard_run(&self, file: u64) {
        self.shared.enqueue(|jobs| jobs.deletions.push(file));
    }

    /// The entries, with their partitions, that were found damaged or could not be written.
    pub fn take_lost(&self) -> Vec<(Id, u32)> {
        std::mem::take(&mut self.shared.lost.lock())
    }

    pub fn summary(&self, id: Id) -> Option<Summary> {
        self.shared.table.summary(id)
    }

    /// The id of the newest variant under `base`, or `base` itself.
    pub fn newest(&self, base: Id) -> Id {
        self.shared.table.newest(base)
    }

    /// The ids of a URL's variants, oldest first.
    pub fn ids_of(&self, url: Id) -> SmallVec<[Id; 4]> {
        self.shared.table.ids_of(url)
    }

    /// The URL with this id has a user's own copy, or a recorded read.
    pub fn has_personal(&self, url: Id) -> bool {
        self.shared.table.catalog().personal(url).next().is_some()
    }

    /// The users' copies and the recorded reads of the URL with this id.
    pub fn personal(&self, url: Id) -> Vec<Id> {
        self.shared.table.catalog().personal(url).collect()
    }

    /// Every entry that `selector` selects, and perhaps others.
    pub fn candidates(&self, selector: &Selector) -> Vec<Id> {
        let mut ids = self.shared.table.catalog().candidates(selector);
        if let Selector::Url(url) = selector {
            ids.splice(..0, self.ids_of(url_id(url)));
        }
        ids
    }

    /// Takes an entry out but leaves its body files, for [`Self::put`] to store under another id.
    pub fn remove_keeping_files(&self, id: Id) {
        if let Some((_, garbage)) = self.shared.table.remove(id, None) {
            self.shared.dispose_of(table::Garbage {
                files: Vec::new(),
                ..garbage
            });
        }
    }

    pub fn all(&self) -> impl Iterator<Item = (Id, Summary)> {
        self.shared.table.all()
    }

    pub fn checked(&self, id: Id) -> Option<Checked> {
        self.shared.table.locate(id, None)?.checked
    }

    pub fn set_checked(&self, row: &Row, checked: Checked) {
        self.shared.table.set_checked(row, checked);
        self.outdated_changed
            .fetch_or(checked == Checked::Outdated, Relaxed);
    }

    /// Saves which entries are known to be out of date, if any were added. Blocks.
    pub fn save_outdated(&self) {
        if self.outdated_changed.swap(false, Relaxed) {
            let saved = self
                .directory()
                .save(OUTDATED_FILE, &self.shared.table.outdated());
            self.outdated_changed.fetch_or(saved.is_err(), Relaxed);
        }
    }

    pub fn has_unsaved_outdated(&self) -> bool {
        self.outdated_changed.load(Relaxed)
    }

    /// Reads that back, once the index is loaded. Blocks.
    pub fn restore_outdated(&self) {
        for (id, generation) in self
            .directory()
            .load::<Vec<_>>(OUTDATED_FILE)
            .unwrap_or_default()
        {
            self.shared.table.set_checked(
                &Row {
                    id,
                    generation,
                    ..Row::default()
                },
                Checked::Outdated,
            );
        }
    }

    pub fn set_partition(&self, id: Id, partition: u32) {
        self.shared.table.set_partition(id, partition);
    }

    /// Blocks.
    pub fn save_usage(&self, usage: &[Usage]) -> io::Result<()> {
        self.shared.directory.save(recovery::USAGE_FILE, &usage)
    }

    /// The RAM tier's bytes in use, and its capacity.
    pub fn memory(&self) -> (u64, u64) {
        (self.shared.memory.used(), self.shared.memory.capacity())
    }

    pub fn resize_memory(&self, capacity: u64) {
        self.shared.memory.resize(capacity);
    }
}

async fn read(file: &Arc<File>, offset: u64, length: usize) -> io::Result<Bytes> {
    if let Some(bytes) = platform::read_without_waiting(file, offset, length) {
        return Ok(bytes.into());
    }
    let file = file.clone();
    blocking(move || platform::read_at(&file, offset, length))
        .await
        .map(Bytes::from)
}

async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> io::Result<T> {
    tokio::task::spawn_blocking(work)
        .await
        .map_err(io::Error::other)?
}
