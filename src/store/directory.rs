//! The data directory: its format version, its lock and its small files.

use std::fs::{self, File, TryLockError};
use std::io;
use std::path::{Path, PathBuf};

use parking_lot::Mutex;
use serde::Serialize;
use serde::de::DeserializeOwned;
use xxhash_rust::xxh3::xxh3_64;

use crate::platform;

/// The version of everything that is stored. A change to any stored shape raises it and brings a
/// migration.
pub const FORMAT: u64 = 2;
pub(super) const FORMAT_FILE: &str = "format-version";

#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    #[error(
        "{path} holds cache format version {found}, written by a newer pannier; this one reads \
         version {FORMAT}. Upgrade pannier or choose another --data-dir"
    )]
    Newer { path: PathBuf, found: u64 },
    #[error("{0} is in use by another pannier. Stop that one or choose another --data-dir")]
    Locked(PathBuf),
    #[error("cannot use {path} as the data directory: {error}")]
    Io { path: PathBuf, error: io::Error },
}

pub struct Directory {
    path: PathBuf,
    /// Held from the first claim that succeeds until the directory is closed.
    lock: Mutex<Option<File>>,
}

impl Directory {
    /// Claims `path`. A full or read-only disk is no error here: the claim is made again later.
    pub fn open(path: &Path) -> Result<Self, OpenError> {
        let directory = Self {
            path: path.to_owned(),
            lock: Mutex::new(None),
        };
        // Any other want of permission is a mistake in the set-up, and better told at once.
        let is_write_protected = |error: &io::Error| {
            error.kind() == io::ErrorKind::PermissionDenied
                && fs::metadata(path).is_ok_and(|found| found.permissions().readonly())
        };
        match directory.claim() {
            Err(OpenError::Io { error, .. })
                if is_passing(&error) || is_write_protected(&error) =>
            {
                Ok(directory)
            }
            claimed => claimed.map(|()| directory),
        }
    }

    /// Checks the version before anything is written, then takes the lock.
    pub(super) fn claim(&self) -> Result<(), OpenError> {
        let failed = |error| OpenError::Io {
            path: self.path.clone(),
            error,
        };
        let stated = fs::read_to_string(self.join(FORMAT_FILE)).ok();
        let found = stated.and_then(|text| text.trim().parse().ok());
        if let Some(found) = found.filter(|&found| found > FORMAT) {
            return Err(OpenError::Newer {
                path: self.path.clone(),
                found,
            });
        }
        platform::create_private_dir(&self.path).map_err(failed)?;
        let mut lock = self.lock.lock();
        if lock.is_none() {
            let file = platform::private_file()
                .open(self.join("lock"))
                .map_err(failed)?;
            match platform::try_lock(&file) {
                Ok(()) => *lock = Some(file),
                Err(TryLockError::WouldBlock) => return Err(OpenError::Locked(self.path.clone())),
                Err(TryLockError::Error(error)) => return Err(failed(error)),
            }
        }
        // A missing or damaged version file is no reason to refuse: each record proves its own.
        if found != Some(FORMAT) {
            platform::write_atomically(&self.join(FORMAT_FILE), format!("{FORMAT}\n").as_bytes())
                .map_err(failed)?;
        }
        Ok(())
    }

    pub(super) fn is_claimed(&self) -> bool {
        self.lock.lock().is_some()
    }

    pub(super) fn release(&self) {
        // Closing is not enough: a child process holds a copy of the descriptor until it execs.
        if let Some(file) = self.lock.lock().take() {
            let _ = file.unlock();
        }
    }

    pub fn join(&self, name: &str) -> PathBuf {
        self.path.join(name)
    }

    /// Replaces the small file `name`.
    pub fn save(&self, name: &str, value: &impl Serialize) -> io::Result<()> {
        if !self.is_claimed() {
            return Err(io::Error::other("the data directory cannot be written"));
        }
        let mut bytes = postcard::to_stdvec(value).map_err(io::Error::other)?;
        bytes.extend(xxh3_64(&bytes).to_le_bytes());
        platform::write_atomically(&self.join(name), &bytes)
    }

    /// What [`Self::save`] wrote, unless it is missing or damaged.
    pub fn load<T: DeserializeOwned>(&self, name: &str) -> Option<T> {
        let bytes = fs::read(self.join(name)).ok()?;
        let value = bytes
            .split_last_chunk()
            .filter(|(body, sum)| xxh3_64(body).to_le_bytes() == **sum)
            .and_then(|(body, _)| postcard::from_bytes(body).ok());
        if value.is_none() {
            tracing::warn!(
                "{} is damaged; starting without it",
                self.join(name).display()
            );
        }
        value
    }
}

/// A state of the disk that can end without anyone changing the settings.
pub(super) fn is_passing(error: &io::Error) -> bool {
    use io::ErrorKind::{FileTooLarge, QuotaExceeded, ReadOnlyFilesystem, StorageFull};
    matches!(
        error.kind(),
        StorageFull | ReadOnlyFilesystem | QuotaExceeded | FileTooLarge
    )
}
