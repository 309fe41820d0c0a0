//! The sled index: a row for each slot in use, so that a start need not read every record.
//!
//! Rows are small because sled writes a value many times over and is slow to give space back. The
//! records hold everything that the rows do, so an index that fails is dropped and made again.

use std::fs;
use std::io;
use std::panic::{self, AssertUnwindSafe};
use std::path::PathBuf;

use super::entry::Row;
use super::slabs::Place;

pub(super) struct Index {
    path: PathBuf,
    /// `None` from a failure until the index is rebuilt.
    db: Option<sled::Db>,
    unflushed: bool,
}

impl Index {
    /// Opens the index and reads its rows. A damaged one is set aside and an empty one begun.
    pub fn open(path: PathBuf) -> (Self, Vec<(Place, Row)>) {
        let mut index = Self {
            path,
            db: None,
            unflushed: false,
        };
        // sled aborts the process on some damage. A marker that outlives an attempt tells of that,
        // or of a kill at that moment, when rebuilding costs only time.
        let marker = index.path.with_extension("opening");
        let read = if marker.exists() {
            Err(io::Error::other(
                "the last attempt to open it did not finish",
            ))
        } else {
            let _ = fs::write(&marker, "");
            index.guarded(|index| {
                index.connect()?;
                index.rows()
            })
        };
        let rows = read.unwrap_or_else(|error| {
            let aside = index.path.with_extension("damaged");
            tracing::warn!(
                "the index is damaged ({error}); setting it aside as {} and rebuilding it",
                aside.display()
            );
            let _ = fs::remove_dir_all(&aside);
            let _ = fs::rename(&index.path, &aside);
            let _ = index.reset();
            Vec::new()
        });
        let _ = fs::remove_file(marker);
        (index, rows)
    }

    fn connect(&mut self) -> io::Result<()> {
        let config = sled::Config::new()
            .path(&self.path)
            .cache_capacity(256 << 10)
            .segment_size(128 << 10)
            .flush_every_ms(None);
        self.db = Some(config.open()?);
        Ok(())
    }

    fn rows(&self) -> io::Result<Vec<(Place, Row)>> {
        let pairs = self.db.iter().flat_map(|db| db.iter());
        pairs
            .map(|pair| {
                let (key, value) = pair?;
                let row = Place::from_key(&key).zip(postcard::from_bytes(&value).ok());
                row.ok_or_else(|| io::Error::other("a row cannot be read"))
            })
            .collect()
    }

    /// Runs `work`, and closes the index if it fails or if sled panics.
    fn guarded<T>(&mut self, work: impl FnOnce(&mut Self) -> io::Result<T>) -> io::Result<T> {
        let done = panic::catch_unwind(AssertUnwindSafe(|| work(self)))
            .unwrap_or_else(|_| Err(io::Error::other("sled panicked")));
        if done.is_err() {
            self.db = None;
        }
        done
    }

    /// Applies a change. Rows that missed one would mislead the next start, so a failure deletes them.
    fn change(&mut self, work: impl FnOnce(&sled::Db) -> sled::Result<()>) {
        let done = self.guarded(|index| Ok(index.db.as_ref().map_or(Ok(()), work)?));
        self.unflushed = true;
        if let Err(error) = done {
            tracing::debug!("the index failed and will be rebuilt: {error}");
            let _ = fs::remove_dir_all(&self.path);
        }
    }

    pub fn insert(&mut self, place: Place, row: &Row) {
        let value = postcard::to_stdvec(row).unwrap_or_default();
        self.change(|db| db.insert(place.key(), value).map(drop));
    }

    pub fn remove(&mut self, place: Place) {
        self.change(|db| db.remove(place.key()).map(drop));
    }

    pub fn copy(&mut self, from: Place, to: Place) {
        self.change(|db| {
            db.get(from.key())?
                .map_or(Ok(()), |row| db.insert(to.key(), row).map(drop))
        });
    }

    pub fn flush(&mut self) {
        if self.unflushed {
            self.change(|db| db.flush().map(drop));
            self.unflushed = false;
        }
    }

    /// It has failed, or takes far more space than `rows` rows need.
    pub fn wants_rebuilding(&self, rows: usize) -> bool {
        let allowed = (6 << 20) + 256 * rows as u64;
        self.db
            .as_ref()
            .is_none_or(|db| db.size_on_disk().is_ok_and(|size| size > allowed))
    }

    /// Begins again with no rows.
    pub fn reset(&mut self) -> io::Result<()> {
        self.db = None;
        let _ = fs::remove_dir_all(&self.path);
        self.guarded(Self::connect)
    }
}
