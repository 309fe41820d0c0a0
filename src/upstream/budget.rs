//! A limit on the memory that many requests hold together.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

/// A shared handle on the bytes that are still free.
#[derive(Clone)]
pub(super) struct Budget(Arc<AtomicUsize>);

/// Bytes taken from a [`Budget`], which go back when this is dropped.
pub(super) struct Reservation {
    budget: Budget,
    bytes: usize,
}

impl Budget {
    pub fn new(bytes: usize) -> Self {
        Self(Arc::new(bytes.into()))
    }

    /// An empty reservation.
    pub fn reserve(&self) -> Reservation {
        Reservation {
            budget: self.clone(),
            bytes: 0,
        }
    }

    fn take(&self, bytes: usize) -> bool {
        let mut free = self.0.load(Relaxed);
        while let Some(rest) = free.checked_sub(bytes) {
            match self.0.compare_exchange(free, rest, Relaxed, Relaxed) {
                Ok(_) => return true,
                Err(changed) => free = changed,
            }
        }
        false
    }
}

impl Reservation {
    /// Changes it to `bytes`, unless the budget lacks them. Shrinking always succeeds.
    pub fn resize(&mut self, bytes: usize) -> bool {
        if bytes < self.bytes {
            self.budget.0.fetch_add(self.bytes - bytes, Relaxed);
        } else if bytes > self.bytes && !self.budget.take(bytes - self.bytes) {
            return false;
        }
        self.bytes = bytes;
        true
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.resize(0);
    }
}
