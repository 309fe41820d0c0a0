//! Reads entries and their bodies. Files are opened on blocking threads, and a read is made on an
//! async worker only if the page cache has the bytes.

use std::io;
use std::sync::Arc;

use bytes::Bytes;

use super::entry::Entry;
use super::id::Id;
use super::runs::{self, Run, RunFile};
use super::table::Checked;
use super::{Shared, Store, blocking, read, slabs};
use crate::clock::Timestamp;

/// A stored entry as a lookup found it.
#[derive(Clone)]
pub struct Found {
    pub entry: Arc<Entry>,
    pub checked: Option<Checked>,
}

impl Found {
    /// An entry of which the backend has said nothing since it sent it.
    pub fn new(entry: impl Into<Arc<Entry>>) -> Self {
        Self {
            entry: entry.into(),
            checked: None,
        }
    }
}

/// Keeps a body file on the disk, whatever becomes of its entry, until a reader has opened it.
pub struct FileHold {
    shared: Arc<Shared>,
    file: u64,
}

impl Drop for FileHold {
    fn drop(&mut self) {
        if self.shared.bodies.release(self.file) {
            self.shared.enqueue(|jobs| jobs.deletions.push(self.file));
        }
    }
}

impl Store {
    /// Looks an entry up for a client at the steady time `now`, and copies it to the RAM tier.
    pub async fn get(&self, id: Id, now: Timestamp) -> Option<Found> {
        self.find(id, Some(now)).await
    }

    /// Looks an entry up without that counting as a use.
    pub async fn peek(&self, id: Id) -> Option<Found> {
        self.find(id, None).await
    }

    async fn find(&self, id: Id, used_at: Option<Timestamp>) -> Option<Found> {
        loop {
            let at = self.shared.table.locate(id, used_at)?;
            let copy = || used_at.and_then(|_| self.shared.memory.get(at.generation));
            if let Some(entry) = at.unwritten.or_else(copy) {
                return Some(Found {
                    entry,
                    checked: at.checked,
                });
            }
            match Box::pin(self.read_record(at.place, used_at.is_some())).await {
                Some(entry) if entry.row.generation == at.generation && entry.row.id == id => {
                    return Some(Found {
                        entry,
                        checked: at.checked,
                    });
                }
                _ => {}
            }
            // The writer may have moved or replaced it during the read. If not, it is damaged.
            let now = self.shared.table.locate(id, None)?;
            if (now.generation, now.place) == (at.generation, at.place) {
                tracing::warn!("a stored record is damaged and has been dropped");
                self.shared.lose(id, at.generation);
                return None;
            }
        }
    }

    async fn read_record(&self, place: slabs::Place, keep_copy: bool) -> Option<Arc<Entry>> {
        let file = match self.shared.slabs.file_if_open(place.class()) {
            Some(file) => file,
            None => {
                let shared = self.shared.clone();
                let opening = blocking(move || shared.slabs.file(place.class()));
                opening.await.ok()?
            }
        };
        let mut entry = Entry::decode(read(&file, place.offset(), place.size()).await.ok()?)?;
        if !keep_copy {
            return Some(Arc::new(entry));
        }
        let length = entry.record.length;
        if !entry.runs.is_empty() && entry.held() == length && self.shared.memory.takes(length) {
            let Some(permit) = self.shared.memory.allow(length) else {
                return Some(Arc::new(entry));
            };
            match self.read_runs(&entry).await {
                Ok(body) => entry.bytes = Some(permit.hold(body)),
                Err(error) if runs::is_damage(&error) => return None,
                Err(_) => return Some(Arc::new(entry)),
            }
        }
        // A file that is missing or short shows now, while the request can still become a miss.
        for run in entry.runs.iter().take(4).filter(|_| entry.bytes.is_none()) {
            if self
                .open_run(run)
                .await
                .is_err_and(|it| runs::is_damage(&it))
            {
                return None;
            }
        }
        Some(self.shared.memory.offer(entry))
    }

    /// The body of an entry that holds all of it.
    pub async fn read_body(&self, entry: &Entry) -> io::Result<Bytes> {
        match &entry.bytes {
            Some(bytes) => Ok(bytes.clone()),
            None => self.read_runs(entry).await.map(Bytes::from),
        }
    }

    async fn read_runs(&self, entry: &Entry) -> io::Result<Vec<u8>> {
        let mut body = Vec::with_capacity(entry.record.length as usize);
        for run in &entry.runs {
            let file = self.open_run(run).await?;
            while (body.len() as u64) < run.end() {
                body.extend_from_slice(
                    &file.read(body.len() as u64 - run.start, run.length).await?,
                );
            }
        }
        Ok(body)
    }

    /// As [`Self::peek`], for the store's own thread. Blocks.
    pub fn peek_blocking(&self, id: Id) -> Option<Found> {
        let at = self.shared.table.locate(id, None)?;
        let read = || Entry::decode(self.shared.slabs.read(at.place).ok()?.into()).map(Arc::new);
        let entry = at.unwritten.clone().or_else(read)?;
        let checked = at.checked;
        (entry.row.id == id).then_some(Found { entry, checked })
    }

    pub fn hold_run(&self, run: &Run) -> FileHold {
        self.shared.bodies.hold(run.file);
        FileHold {
            shared: self.shared.clone(),
            file: run.file,
        }
    }

    pub async fn open_run(&self, run: &Run) -> io::Result<RunFile> {
        let (shared, run) = (self.shared.clone(), *run);
        blocking(move || shared.bodies.open(&run)).await
    }

    /// Drops the entries that name a body file which could not be read for its own fault.
    pub async fn run_failed(&self, id: Id, run: &Run, error: &io::Error) {
        let current = self
            .peek(id)
            .await
            .filter(|found| found.entry.runs.contains(run));
        if let Some(found) = current.filter(|_| runs::is_damage(error)) {
            tracing::warn!("a stored body has been dropped: {error}");
            self.shared.lose(id, found.entry.row.generation);
        }
    }
}
