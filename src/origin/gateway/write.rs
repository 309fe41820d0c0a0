//! A write on its way to the backend. It counts unless the backend is known not to have made it.

use http::StatusCode;

use crate::message::Selector;
use crate::origin::counters::Counters;

/// Dropping it counts the write: a client that hangs up does not stop the backend.
pub struct PendingWrite<'a> {
    counters: &'a Counters,
    /// Empty for a safe request, and once the write is settled.
    selectors: Vec<Selector>,
}

impl<'a> PendingWrite<'a> {
    pub fn new(counters: &'a Counters, selectors: Vec<Selector>) -> Self {
        Self {
            counters,
            selectors,
        }
    }

    /// Counts and saves the write if it `may_have_happened`.
    pub async fn settle(mut self, may_have_happened: bool) {
        if !may_have_happened {
            self.selectors.clear();
        } else if !self.selectors.is_empty() {
            self.count();
            self.counters.commit().await;
        }
    }

    fn count(&mut self) {
        let selectors = std::mem::take(&mut self.selectors);
        let objects = self.counters.counts().write_selected(&selectors);
        tracing::debug!(objects, "counted a write");
    }
}

impl Drop for PendingWrite<'_> {
    fn drop(&mut self) {
        if !self.selectors.is_empty() {
            self.count();
        }
    }
}

/// A 502 or a 504 comes from a server before the backend, which lost the backend's answer.
pub fn may_have_written(status: StatusCode) -> bool {
    matches!(status.as_u16(), 101 | 200..400 | 502 | 504)
}
