//! Counts of purges, by which a fetch finds out that its answer has been overtaken.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::SeqCst;

use crate::store::Id;

/// One count for all broad purges, and one for each stripe of URLs.
pub(super) struct Epochs {
    broad: AtomicU32,
    by_url: Box<[AtomicU32]>,
}

/// The counts when a fetch began. Its answer may be stored only while they stand.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::cache) struct Ticket {
    url: Id,
    broad: u32,
    of_url: u32,
}

impl Ticket {
    /// The ticket that a write's own answer is stored under.
    pub fn after_one_write(self) -> Self {
        let of_url = self.of_url.wrapping_add(1);
        Self { of_url, ..self }
    }
}

impl Epochs {
    pub fn new() -> Self {
        Self {
            broad: 0.into(),
            by_url: (0..16384).map(|_| 0.into()).collect(),
        }
    }

    fn stripe(&self, url: Id) -> &AtomicU32 {
        &self.by_url[(url >> 16) as usize % self.by_url.len()]
    }

    pub fn ticket(&self, url: Id) -> Ticket {
        Ticket {
            url,
            broad: self.broad.load(SeqCst),
            of_url: self.stripe(url).load(SeqCst),
        }
    }

    pub fn holds(&self, ticket: Ticket) -> bool {
        self.ticket(ticket.url) == ticket
    }

    pub fn void_url(&self, url: Id) {
        self.stripe(url).fetch_add(1, SeqCst);
    }

    pub fn void_all(&self) {
        self.broad.fetch_add(1, SeqCst);
    }
}
