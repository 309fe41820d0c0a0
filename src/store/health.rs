//! Whether the disk takes writes, told to the log once and not at every failure.

use std::io;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// A nearly full disk fails and recovers over and over; within this time that is one event.
const QUIET: Duration = Duration::from_secs(600);

#[derive(Default)]
pub(super) struct Health {
    failing: AtomicBool,
    /// When a failure was last logged, and whether its end has been.
    told: Mutex<Option<(Instant, bool)>>,
}

impl Health {
    pub fn is_good(&self) -> bool {
        !self.failing.load(Relaxed)
    }

    pub fn failed(&self, error: &io::Error) {
        let mut told = self.told.lock();
        if !self.failing.swap(true, Relaxed) && told.is_none_or(|(at, _)| at.elapsed() > QUIET) {
            tracing::warn!(
                "cannot write to the data directory: {error}. Requests are still served, and \
                 storing resumes when the disk allows"
            );
            *told = Some((Instant::now(), false));
        }
    }

    pub fn recovered(&self) {
        self.failing.store(false, Relaxed);
        if let Some((_, ended @ false)) = &mut *self.told.lock() {
            tracing::info!("the data directory takes writes again; storing resumes");
            *ended = true;
        }
    }
}
