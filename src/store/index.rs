//! The sled index: a row for each slot in use, so that a start need not read every record.
//!
//! Rows are small because sled writes a value many times over and is slow to give space back. The
//! records hold everything that the rows do, so an index that fails is dropped and made again. A sled
//! write costs much the same whatever its size, so changes are gathered until the next flush, and
//! the rows of neighbouring slots share one value: a page.
//!
//! A journal beside it holds the number of the last flush, and the slots freed since. The number
//! shows up an index that has lost its tail, which sled takes for a crash and passes over in silence.
//! The slots are those whose rows a kill has left behind.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, Seek, SeekFrom, Write};
use std::panic::{self, AssertUnwindSafe};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use serde::Serialize;

use super::directory::{FORMAT, is_passing};
use super::entry::Row;
use super::slabs::Place;
use crate::platform;

/// The two keys that are no page's: the number of flushes, and the format of the rows.
const FLUSHES: &[u8] = b"flushes";
const ROW_FORMAT: &[u8] = b"row-format";
/// The most changes that are gathered. More would hold up the requests on the writer's core for
/// milliseconds while they are applied.
const MAX_CHANGES: usize = 512;
/// Most rows take no more bytes than this.
const USUAL_ROW: usize = 96;
/// sled trims each of the 256 parts of its cache only at every 64th access, and a scan counts as one
/// access for each node. So a scan alone would leave the rows of a million entries in memory. Each key
/// is also looked up this many times.
const TOUCHES: usize = 2;
/// The longest wait for sled's lock.
const LOCK_WAIT: Duration = Duration::from_secs(5);

/// Each row with its slot's number in the page.
type Page<'a> = Vec<(u8, &'a [u8])>;

pub(super) struct Index {
    path: PathBuf,
    /// `None` from a failure until the index is rebuilt.
    open: Option<Open>,
    unflushed: bool,
}

struct Open {
    db: sled::Db,
    journal: File,
    flushes: u64,
    /// New rows, and `None` for those that are gone.
    changes: BTreeMap<Place, Option<Vec<u8>>>,
}

fn unreadable() -> io::Error {
    io::Error::other("a row cannot be read")
}

/// Writing a row or a page to a vector cannot fail; if it did, the next start would rebuild the index.
fn encode(value: &impl Serialize, likely_length: usize) -> Vec<u8> {
    postcard::to_extend(value, Vec::with_capacity(likely_length)).unwrap_or_default()
}

/// sled's threads hold its lock for a moment after a database is dropped. Without a wait, a store that
/// is reopened in the same process would take its index for damaged.
fn open_sled(path: &Path) -> sled::Result<sled::Db> {
    let config = sled::Config::new()
        .path(path)
        .cache_capacity(256 << 10)
        .segment_size(128 << 10)
        .flush_every_ms(None);
    let until = Instant::now() + LOCK_WAIT;
    loop {
        match config.open() {
            // Only its text tells this error from others.
            Err(error) if error.to_string().contains("acquire lock") && Instant::now() < until => {
                std::thread::sleep(Duration::from_millis(10));
            }
            opened => return opened,
        }
    }
}

impl Open {
    fn set(&mut self, place: Place, row: Option<Vec<u8>>) -> io::Result<()> {
        self.changes.insert(place, row);
        if self.changes.len() >= MAX_CHANGES {
            self.apply()?;
        }
        Ok(())
    }

    fn apply(&mut self) -> io::Result<()> {
        let changes: Vec<_> = std::mem::take(&mut self.changes).into_iter().collect();
        for of_page in changes.chunk_by(|(a, _), (b, _)| a.page().0 == b.page().0) {
            let (key, _) = of_page[0].0.page();
            let stored = self.db.get(key)?;
            let page = stored.as_deref().map(postcard::from_bytes).transpose();
            let mut page: Page = page.map_err(|_| unreadable())?.unwrap_or_default();
            for (place, row) in of_page {
                let (_, number) = place.page();
                page.retain(|(other, _)| *other != number);
                page.extend(row.as_deref().map(|row| (number, row)));
            }
            if page.is_empty() {
                self.db.remove(key)?;
            } else {
                self.db.insert(key, encode(&page, page.len() * USUAL_ROW))?;
            }
        }
        Ok(())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.apply()?;
        self.flushes += 1;
        self.db.insert(FLUSHES, &self.flushes.to_le_bytes())?;
        self.db.flush()?;
        self.journal.set_len(0)?;
        self.journal.rewind()?;
        self.journal.write_all(&self.flushes.to_le_bytes())
    }

    fn clear(&mut self) -> io::Result<()> {
        self.db.clear()?;
        self.db.insert(ROW_FORMAT, &FORMAT.to_le_bytes())?;
        self.flush()
    }

    /// Hands the rows to `add`, less those that `journal` says are gone.
    fn read(&mut self, journal: &[u8], mut add: impl FnMut(Place, Row)) -> io::Result<()> {
        let (flushes, freed) = journal.split_first_chunk().unwrap_or((&[0; 8], &[]));
        if self.flushes < u64::from_le_bytes(*flushes) {
            return Err(io::Error::other("its latest changes are missing"));
        }
        // The rows of an older format are dropped, and made again from the records.
        if self.db.get(ROW_FORMAT)?.as_deref() != Some(&FORMAT.to_le_bytes()) {
            return self.clear();
        }
        for place in freed.chunks_exact(4).filter_map(Place::from_key) {
            self.set(place, None)?;
        }
        self.flush()?;
        for pair in self.db.iter() {
            let (key, value) = pair?;
            if key == FLUSHES || key == ROW_FORMAT {
                continue;
            }
            for _ in 0..TOUCHES {
                self.db.contains_key(&key)?;
            }
            for (number, row) in postcard::from_bytes::<Page>(&value).map_err(|_| unreadable())? {
                let row = postcard::from_bytes(row).map(|(row, facets)| Row { facets, ..row });
                let row = Place::in_page(&key, number).zip(row.ok());
                let (place, row) = row.ok_or_else(unreadable)?;
                add(place, row);
            }
        }
        Ok(())
    }
}

impl Index {
    /// Opens the index and reads its rows. A damaged one is set aside, until the next start, and an
    /// empty one begun.
    pub fn open<T>(path: PathBuf, rows: &mut Vec<T>, wrap: impl Fn(Place, Row) -> T) -> Self {
        let aside = path.with_extension("damaged");
        let _ = fs::remove_dir_all(&aside);
        // sled aborts the process on some damage. A marker that outlives an attempt tells of that,
        // or of a kill at that moment, when rebuilding costs only time.
        let marker = path.with_extension("opening");
        let mut index = Self {
            path,
            open: None,
            unflushed: false,
        };
        let read = if marker.exists() {
            Err(io::Error::other(
                "the last attempt to open it did not finish",
            ))
        } else {
            let _ = fs::write(&marker, "");
            let journal = fs::read(index.journal_path()).unwrap_or_default();
            let add = |place, row| rows.push(wrap(place, row));
            index.guarded(|index| index.connect()?.read(&journal, add))
        };
        if let Err(error) = read {
            // A disk that takes no writes is the writer's to report.
            if !is_passing(&error) {
                tracing::warn!(
                    "the index is damaged ({error}); setting it aside as {} and rebuilding it",
                    aside.display()
                );
                let _ = fs::rename(&index.path, &aside);
            }
            let _ = index.reset();
            rows.clear();
        }
        let _ = fs::remove_file(marker);
        index
    }

    fn journal_path(&self) -> PathBuf {
        self.path.with_extension("journal")
    }

    fn connect(&mut self) -> io::Result<&mut Open> {
        // Not opened to append: on Windows such a file cannot be truncated.
        let mut journal = platform::private_file().open(self.journal_path())?;
        journal.seek(SeekFrom::End(0))?;
        let db = open_sled(&self.path)?;
        let flushes = db.get(FLUSHES)?;
        let flushes = flushes.and_then(|stored| stored.first_chunk().copied());
        Ok(self.open.insert(Open {
            db,
            journal,
            flushes: flushes.map_or(0, u64::from_le_bytes),
            changes: BTreeMap::new(),
        }))
    }

    /// Runs `work`, and closes the index if it fails or if sled panics.
    fn guarded<T>(&mut self, work: impl FnOnce(&mut Self) -> io::Result<T>) -> io::Result<T> {
        let done = panic::catch_unwind(AssertUnwindSafe(|| work(self)))
            .unwrap_or_else(|_| Err(io::Error::other("sled panicked")));
        if done.is_err() {
            self.open = None;
        }
        done
    }

    /// Applies a change. Rows that missed one would mislead the next start, so a failure deletes them.
    fn change(&mut self, work: impl FnOnce(&mut Open) -> io::Result<()>) {
        let done = self.guarded(|index| index.open.as_mut().map_or(Ok(()), work));
        self.unflushed = true;
        if let Err(error) = done {
            tracing::debug!("the index failed and will be rebuilt: {error}");
            self.delete();
        }
    }

    fn delete(&mut self) {
        self.open = None;
        let _ = fs::remove_dir_all(&self.path);
        let _ = fs::remove_file(self.journal_path());
    }

    pub fn insert(&mut self, place: Place, row: &Row) {
        let value = encode(&(row, &row.facets), USUAL_ROW);
        self.change(|open| open.set(place, Some(value)));
    }

    pub fn remove(&mut self, places: &[Place]) {
        if places.is_empty() {
            return;
        }
        let keys: Vec<_> = places.iter().map(|place| place.key()).collect();
        self.change(|open| {
            open.journal.write_all(keys.as_flattened())?;
            places.iter().try_for_each(|&place| open.set(place, None))
        });
    }

    pub fn flush(&mut self) {
        if self.unflushed {
            self.change(Open::flush);
            self.unflushed = false;
        }
    }

    /// It has failed, has been deleted, or takes far more space than `rows` rows need.
    pub fn wants_rebuilding(&self, rows: usize) -> bool {
        let allowed = (6 << 20) + 256 * rows as u64;
        self.open
            .as_ref()
            .is_none_or(|open| match open.db.size_on_disk() {
                Ok(size) => size > allowed,
                Err(_) => !self.path.join("blobs").exists(),
            })
    }

    /// Begins again with no rows.
    pub fn reset(&mut self) -> io::Result<()> {
        self.delete();
        self.guarded(|index| index.connect()?.clear())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_index_that_is_still_locked_is_waited_for() {
        let folder = tempfile::tempdir().unwrap();
        let (path, mut rows) = (folder.path().join("index"), Vec::new());
        let mut first = Index::open(path.clone(), &mut rows, |at, _| at);
        first.insert(Place::new(0, 7), &Row::default());
        first.flush();
        std::thread::spawn(|| {
            std::thread::sleep(Duration::from_millis(100));
            drop(first);
        });
        Index::open(path, &mut rows, |at, _| at);
        assert_eq!(rows, [Place::new(0, 7)]);
    }

    #[test]
    fn each_slot_keeps_its_own_row_through_flushes_and_restarts() {
        let (folder, mut random) = (tempfile::tempdir().unwrap(), fastrand::Rng::with_seed(1));
        let mut expected = BTreeMap::new();
        for _ in 0..4 {
            let mut rows = Vec::new();
            let mut index = Index::open(folder.path().join("index"), &mut rows, |at, row| {
                (at, row.id)
            });
            let found: BTreeMap<_, _> = rows.iter().copied().collect();
            assert_eq!((rows.len(), &found), (expected.len(), &expected));
            for id in 1..3 * MAX_CHANGES as u64 {
                let place = Place::new(random.usize(..3), random.usize(..4000));
                if expected.remove(&place).is_some() {
                    index.remove(&[place]);
                } else {
                    index.insert(
                        place,
                        &Row {
                            id,
                            ..Row::default()
                        },
                    );
                    expected.insert(place, id);
                }
            }
            index.flush();
            // Only the journal knows of these, as after a kill.
            let unflushed: Vec<_> = expected.keys().copied().step_by(50).collect();
            index.remove(&unflushed);
            expected.retain(|place, _| !unflushed.contains(place));
        }
    }
}
