//! Why each recently fetched URL was not stored. Varnish calls this hit-for-miss: requests for such
//! a URL do not queue behind each other.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crate::semantics::NotStored;
use crate::store::Id;

/// Each cell holds a URL's id, with the reason in its free low bits. A newer URL may take the cell.
pub(super) struct Uncacheable(Box<[AtomicU64]>);

impl Uncacheable {
    pub fn new() -> Self {
        Self((0..8192).map(|_| AtomicU64::new(0)).collect())
    }

    fn cell(&self, url: Id) -> &AtomicU64 {
        &self.0[(url >> 16) as usize % self.0.len()]
    }

    pub fn note(&self, url: Id, stored: Result<(), NotStored>) {
        match stored {
            Err(reason) => self.cell(url).store(url | reason as u64, Relaxed),
            Ok(()) if self.last(url).is_some() => self.cell(url).store(0, Relaxed),
            Ok(()) => {}
        }
    }

    pub fn last(&self, url: Id) -> Option<NotStored> {
        let reason = usize::try_from(self.cell(url).load(Relaxed) ^ url).ok()?;
        NotStored::ALL.get(reason).copied()
    }

    /// The URL's last response was for one client only.
    pub fn forbids_sharing(&self, url: Id) -> bool {
        self.last(url).is_some_and(NotStored::forbids_sharing)
    }
}
