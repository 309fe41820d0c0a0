//! Body files. Each holds one run, a stretch of a body that one fetch brought, in blocks that carry
//! their own checksums, so that any range is verified without reading the rest.

use std::collections::HashSet;
use std::fs::{self, File};
use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use bytes::Bytes;
use foldhash::HashMap;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::platform;

pub const BLOCK: usize = 128 << 10;
const SUM: usize = 8;
const FRAME: u64 = (BLOCK + SUM) as u64;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Run {
    /// Its offset in the body.
    pub start: u64,
    pub length: u64,
    /// The random number that names the file and seeds its checksums.
    pub file: u64,
}

impl Run {
    pub fn end(&self) -> u64 {
        self.start + self.length
    }

    fn file_length(&self) -> u64 {
        self.length + self.length.div_ceil(BLOCK as u64) * SUM as u64
    }

    /// The disk space that it takes.
    pub fn cost(&self) -> u64 {
        self.file_length().next_multiple_of(4096)
    }
}

/// The folder of body files.
pub(super) struct Bodies {
    pub folder: PathBuf,
    /// The files that readers are about to open.
    held: Mutex<HashMap<u64, Holders>>,
}

#[derive(Default)]
struct Holders {
    count: usize,
    deletion_waits: bool,
}

impl Bodies {
    pub fn new(folder: PathBuf) -> Self {
        let held = Mutex::default();
        Self { folder, held }
    }

    fn path(&self, file: u64) -> PathBuf {
        self.folder.join(format!("{file:016x}"))
    }

    /// Puts off the file's deletion until [`Self::release`].
    pub fn hold(&self, file: u64) {
        self.held.lock().entry(file).or_default().count += 1;
    }

    /// True if the file is now to be deleted.
    pub fn release(&self, file: u64) -> bool {
        let mut held = self.held.lock();
        let is_last = held.get_mut(&file).is_some_and(|holders| {
            holders.count -= 1;
            holders.count == 0
        });
        is_last && held.remove(&file).is_some_and(|it| it.deletion_waits)
    }

    pub fn create(&self) -> io::Result<RunFile> {
        let name = fastrand::u64(..);
        let file = platform::private_file()
            .create_new(true)
            .open(self.path(name))?;
        Ok(RunFile {
            file: Arc::new(file),
            name,
        })
    }

    pub fn open(&self, run: &Run) -> io::Result<RunFile> {
        let file = File::open(self.path(run.file))?;
        if file.metadata()?.len() < run.file_length() {
            return Err(damaged());
        }
        Ok(RunFile {
            file: Arc::new(file),
            name: run.file,
        })
    }

    pub fn delete(&self, file: u64) {
        if let Some(holders) = self.held.lock().get_mut(&file) {
            holders.deletion_waits = true;
            return;
        }
        // One that cannot be deleted now is an orphan for the next start to reclaim.
        let _ = fs::remove_file(self.path(file));
    }

    pub fn delete_all_but(&self, live: &HashSet<u64>) -> io::Result<()> {
        for found in fs::read_dir(&self.folder)? {
            let name = found?.file_name();
            let file = name
                .to_str()
                .and_then(|name| u64::from_str_radix(name, 16).ok());
            if let Some(file) = file.filter(|file| !live.contains(file)) {
                self.delete(file);
            }
        }
        Ok(())
    }
}

/// An open body file. It stays readable after its entry is evicted.
#[derive(Clone)]
pub struct RunFile {
    file: Arc<File>,
    pub name: u64,
}

impl RunFile {
    fn sum(&self, block: u64, data: &[u8]) -> [u8; SUM] {
        xxh3_64_with_seed(data, self.name.wrapping_add(block)).to_le_bytes()
    }

    /// Writes `data` at `offset` of the run, which is at the start of a block.
    pub(super) fn write(&self, offset: u64, data: &[u8]) -> io::Result<()> {
        let first = offset / BLOCK as u64;
        let mut framed = Vec::with_capacity(data.len() + data.len().div_ceil(BLOCK) * SUM);
        for (block, data) in (first..).zip(data.chunks(BLOCK)) {
            framed.extend_from_slice(data);
            framed.extend(self.sum(block, data));
        }
        platform::write_at(&self.file, first * FRAME, &framed)
    }

    /// The verified bytes from `offset` to the end of its block, in a run of `length` bytes.
    pub async fn read(&self, offset: u64, length: u64) -> io::Result<Bytes> {
        let (block, skip) = (offset / BLOCK as u64, offset as usize % BLOCK);
        let size = (length - block * BLOCK as u64).min(BLOCK as u64) as usize;
        let framed = super::read(&self.file, block * FRAME, size + SUM).await?;
        match framed.split_at_checked(size) {
            Some((data, sum)) if sum == self.sum(block, data) => Ok(framed.slice(skip..size)),
            _ => Err(damaged()),
        }
    }
}

fn damaged() -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, "a stored body is damaged")
}

/// The file's own fault, as opposed to a shortage of descriptors or memory that will pass.
pub fn is_damage(error: &io::Error) -> bool {
    matches!(
        error.kind(),
        io::ErrorKind::InvalidData | io::ErrorKind::NotFound
    ) || platform::is_media_error(error)
}
