//! The one thread that changes the record files and the index, in batches.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::oneshot;

use super::directory::FORMAT_FILE;
use super::entry::{Entry, PREFIX};
use super::index::Index;
use super::recovery::{self, Recovered};
use super::slabs::{self, Place, Slots};
use super::{LoadedRows, Shared};
use crate::platform;

/// How long the first job of a batch waits for others to join it.
const LINGER: Duration = Duration::from_millis(20);
/// A batch of this many entries waits no longer. Where the writer shares a core with the requests, they
/// wait for as long as it works.
const FULL_BATCH: usize = 128;
/// How often the index is flushed, and a failing disk tried again.
const TICK: Duration = Duration::from_secs(1);
/// The dead space that is tolerated before it is reclaimed.
const SLACK: u64 = 1 << 20;

#[derive(Default)]
pub(super) struct Jobs {
    pub writes: Vec<Arc<Entry>>,
    pub write_bytes: usize,
    pub erasures: Vec<Place>,
    pub deletions: Vec<u64>,
    /// Each waits for the jobs before it, and says whether they must outlast a power cut.
    pub waiters: Vec<(bool, oneshot::Sender<bool>)>,
    pub stop: bool,
}

impl Jobs {
    pub fn is_empty(&self) -> bool {
        self.writes.is_empty() && self.erasures.is_empty() && self.deletions.is_empty()
    }

    pub fn is_urgent(&self) -> bool {
        let is_full = self.writes.len() >= FULL_BATCH || self.write_bytes > super::BACKLOG / 4;
        self.stop || !self.waiters.is_empty() || is_full
    }
}

struct Writer {
    shared: Arc<Shared>,
    index: Index,
    slots: Slots,
    /// Slots to erase. One whose erasure fails stays here, so that its record never comes back.
    unused: Vec<Place>,
    buffer: Vec<u8>,
}

pub(super) fn run(shared: Arc<Shared>, loaded: impl FnOnce(LoadedRows)) {
    let Recovered {
        index,
        slots,
        unused,
        rows,
    } = loop {
        match recovery::recover(&shared) {
            Ok(recovered) => break recovered,
            Err(error) => shared.health.failed(&error),
        }
        if next_batch(&shared).stop {
            return;
        }
    };
    let mut rows = recovery::enter(&shared, rows);
    loaded(&mut rows);
    // The table must be whole, even if `loaded` stopped early.
    rows.for_each(drop);

    let mut writer = Writer {
        shared,
        index,
        slots,
        unused,
        buffer: Vec::new(),
    };
    let mut ticked = None::<Instant>;
    loop {
        if ticked.is_none_or(|at| at.elapsed() >= TICK) {
            writer.tick();
            ticked = Some(Instant::now());
        }
        let jobs = next_batch(&writer.shared);
        let stop = jobs.stop;
        writer.work(jobs);
        if stop {
            writer.index.flush();
            return;
        }
    }
}

fn next_batch(shared: &Shared) -> Jobs {
    let mut jobs = shared.jobs.lock();
    if jobs.is_empty() && !jobs.is_urgent() {
        shared.wake_writer.wait_for(&mut jobs, TICK);
    }
    if !jobs.is_empty() {
        shared
            .wake_writer
            .wait_while_for(&mut jobs, |jobs| !jobs.is_urgent(), LINGER);
    }
    let batch = std::mem::take(&mut *jobs);
    drop(jobs);
    shared.backlog_taken.notify_waiters();
    batch
}

impl Writer {
    fn work(&mut self, jobs: Jobs) {
        self.write(jobs.writes);
        self.unused.extend(jobs.erasures);
        let erased = self.erase();
        jobs.deletions
            .into_iter()
            .for_each(|file| self.shared.bodies.delete(file));
        let durable = jobs.waiters.iter().any(|(durable, _)| *durable);
        let done = erased.and_then(|()| {
            if durable {
                self.shared.slabs.sync()
            } else {
                Ok(())
            }
        });
        for (_, waiter) in jobs.waiters {
            let _ = waiter.send(done.is_ok());
        }
        let flushed = done.and_then(|()| match self.slots.cooling_bytes() > 2 * SLACK {
            true => self.reclaim(),
            false => Ok(()),
        });
        if let Err(error) = flushed {
            self.shared.health.failed(&error);
        }
    }

    fn write(&mut self, entries: Vec<Arc<Entry>>) {
        let mut placed = Vec::with_capacity(entries.len());
        for entry in entries
            .iter()
            .filter(|entry| self.shared.table.is_current(&entry.row))
        {
            let class = slabs::class_for(entry.slot_size());
            match class.and_then(|class| self.slots.allocate(class, entry.row.id)) {
                Some(place) => placed.push((place, entry)),
                None => self.shared.lose(entry.row.id, entry.row.generation),
            }
        }
        placed.sort_unstable_by_key(|(place, _)| *place);
        let stretches = placed.chunk_by(|(a, _), (b, _)| b.is_right_after(*a));
        for stretch in stretches.flat_map(|all| all.chunks(SLACK as usize / all[0].0.size())) {
            self.buffer.clear();
            for (place, entry) in stretch {
                let end = self.buffer.len() + place.size();
                entry.encode(&mut self.buffer);
                self.buffer.resize(end, 0);
            }
            let written = self.shared.slabs.write(stretch[0].0, &self.buffer);
            for &(place, entry) in stretch {
                if written.is_ok() {
                    self.index.insert(place, &entry.row);
                    self.unused
                        .extend(self.shared.table.written(&entry.row, place));
                } else {
                    self.unused.push(place);
                    self.shared.lose(entry.row.id, entry.row.generation);
                }
            }
            if let Err(error) = written {
                self.shared.health.failed(&error);
            }
        }
    }

    fn erase(&mut self) -> io::Result<()> {
        let mut outcome = Ok(());
        self.index.remove(&self.unused);
        self.unused.retain(|&place| {
            let erased = self.shared.slabs.write(place, &[0; PREFIX]);
            // A slot that a full disk never let be written holds nothing to erase.
            if erased.is_ok() || recovery::row_at(&self.shared, place).is_none() {
                self.slots.free(place);
                return false;
            }
            outcome = erased;
            true
        });
        outcome
    }

    /// Makes freed slots reusable and gives dead space back to the disk.
    fn reclaim(&mut self) -> io::Result<()> {
        loop {
            self.index.flush();
            self.slots.cooled();
            self.slots.trim(&self.shared.slabs)?;
            if self.slots.hole_bytes() <= 3 * SLACK + self.slots.total_bytes() / 32 {
                return Ok(());
            }
            let stragglers = self.slots.stragglers(16 * SLACK as usize);
            if stragglers.is_empty() {
                return Ok(());
            }
            stragglers
                .into_iter()
                .try_for_each(|place| self.move_forward(place))?;
            self.erase()?;
        }
    }

    fn move_forward(&mut self, from: Place) -> io::Result<()> {
        let Some(id) = self.slots.owner(from) else {
            return Ok(());
        };
        // An unreadable record moves as an empty one, for its next reader to find damaged.
        let mut record = self.shared.slabs.read(from).unwrap_or_default();
        record.resize(from.size(), 0);
        let Some(to) = self.slots.allocate(from.class(), id) else {
            return Ok(());
        };
        let copied = self.shared.slabs.write(to, &record);
        if copied.is_ok() && self.shared.table.moved(id, from, to) {
            if let Some(entry) = Entry::decode(record.into()) {
                self.index.insert(to, &entry.into_row());
            }
            self.unused.push(from);
        } else {
            self.unused.push(to);
            // The entry was removed meanwhile: take its erasure now, or it would be moved for ever.
            self.unused.append(&mut self.shared.jobs.lock().erasures);
        }
        copied
    }

    fn tick(&mut self) {
        self.buffer = Vec::new();
        self.shared.table.catalog().sweep();
        let tended = self.replace_deleted().and_then(|()| {
            self.reclaim()?;
            if !self.shared.health.is_good() {
                self.probe()?;
                self.shared.health.recovered();
            }
            if self.index.wants_rebuilding(self.shared.table.len()) {
                self.rebuild_index()?;
            }
            Ok(())
        });
        if let Err(error) = tended {
            self.shared.health.failed(&error);
        }
    }

    /// A file that was deleted while open would take writes that no later start could find.
    fn replace_deleted(&mut self) -> io::Result<()> {
        let shared = &self.shared;
        if !shared.directory.join("lock").exists() {
            shared.directory.release();
        }
        if !shared.directory.is_claimed() || !shared.directory.join(FORMAT_FILE).exists() {
            recovery::claim(shared)?;
        }
        for class in shared.slabs.close_deleted()? {
            tracing::warn!("a file of stored records was deleted; its entries have been dropped");
            let places = self.slots.places().filter(|place| place.class() == class);
            for id in places.filter_map(|place| self.slots.owner(place)) {
                if let Some(stored) = shared.table.summary(id) {
                    shared.lose(id, stored.generation);
                }
            }
        }
        Ok(())
    }

    /// Whether the disk takes a write of a useful size again.
    fn probe(&self) -> io::Result<()> {
        platform::create_private_dir(&self.shared.bodies.folder)?;
        let file = self.shared.bodies.create()?;
        let written = file.write(0, &vec![0; SLACK as usize]);
        self.shared.bodies.delete(file.name);
        written
    }

    fn rebuild_index(&mut self) -> io::Result<()> {
        self.index.reset()?;
        for place in self
            .slots
            .places()
            .filter(|&place| self.slots.owner(place).is_some())
        {
            if let Some(row) = recovery::row_at(&self.shared, place) {
                self.index.insert(place, &row);
            }
        }
        Ok(())
    }
}
