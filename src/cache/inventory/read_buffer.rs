//! Reads, noted in a buffer and applied in batches, so that a hit takes no global lock.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::Inventory;
use super::partition::access_by;
use crate::cache::query::{Purpose, Query};
use crate::cache::stored::Stored;
use crate::consistency::Plan;
use crate::policy::Access;
use crate::store::Entry;

const STRIPES: usize = 8;
/// A stripe this full asks to be drained.
const BATCH: usize = 128;
/// A stripe this full drops further reads: the policies lose a little, and no request waits.
const LIMIT: usize = 1 << 16;

struct Read {
    entry: Arc<Entry>,
    client: u32,
    kind: Kind,
}

enum Kind {
    Start {
        plan: Plan,
        /// The backend would have counted this read, and did not see it.
        to_report: bool,
    },
    /// A body that was streamed has been sent.
    End,
}

/// Padded, so that two threads' buffers share no cache line.
#[derive(Default)]
#[repr(align(128))]
struct Stripe(Mutex<Vec<Read>>);

#[derive(Default)]
pub(super) struct ReadBuffer {
    stripes: [Stripe; STRIPES],
    filled: Notify,
}

impl ReadBuffer {
    fn push(&self, query: &Query, entry: &Arc<Entry>, kind: Kind) {
        static THREADS: AtomicUsize = AtomicUsize::new(0);
        thread_local!(static STRIPE: usize = THREADS.fetch_add(1, Relaxed) % STRIPES);
        let (entry, client) = (entry.clone(), query.client);
        let mut buffer = self.stripes[STRIPE.with(|stripe| *stripe)].0.lock();
        if buffer.len() < LIMIT {
            buffer.push(Read {
                entry,
                client,
                kind,
            });
        }
        if buffer.len() == BATCH {
            self.filled.notify_one();
        }
    }
}

impl Inventory {
    /// Notes a client's read of a stored response. `seen_by_backend` is true after a revalidation.
    pub fn note_read(&self, query: &Query, stored: &Stored, seen_by_backend: bool) {
        if query.purpose == Purpose::Client {
            let kind = Kind::Start {
                plan: stored.plan,
                to_report: !seen_by_backend && query.counts_as_download(),
            };
            self.reads.push(query, &stored.entry, kind);
        }
    }

    /// Notes that a client has stopped reading a streamed body.
    pub fn note_read_end(&self, query: &Query, entry: &Arc<Entry>) {
        self.reads.push(query, entry, Kind::End);
    }

    /// Completes when enough reads have gathered for [`Self::catch_up`] to be worth a call.
    pub async fn reads_gathered(&self) {
        self.reads.filled.notified().await;
    }

    /// Tells the policies, the pending hits and the schedule of checks of the reads so far.
    pub fn apply_reads(&self) {
        for stripe in &self.reads.stripes {
            let reads = match stripe.0.lock() {
                buffer if buffer.is_empty() => continue,
                mut buffer => std::mem::replace(&mut *buffer, Vec::with_capacity(BATCH * 3 / 2)),
            };
            for same in reads.chunk_by(|a, b| a.entry.row.partition == b.entry.row.partition) {
                self.tell_policy(same);
            }
            let now = self.now().steady();
            for Read { entry, kind, .. } in &reads {
                if let Kind::Start { plan, to_report } = kind {
                    if *to_report {
                        self.state.pending_hits.count(entry);
                    }
                    self.state.checks.note_read(entry, plan, now);
                }
            }
        }
    }

    /// All of `reads` are of one partition.
    fn tell_policy(&self, reads: &[Read]) {
        let partition = self.partitions.get(reads[0].entry.row.partition);
        let mut state = partition.lock();
        for Read {
            entry,
            client,
            kind,
        } in reads
        {
            if let Kind::Start { .. } = kind {
                let access = Access {
                    hint: None,
                    ..access_by(*client, entry, entry.size())
                };
                state.evictor.hit(&access);
                state.count(access, true);
            }
            if entry.bytes.is_some() || matches!(kind, Kind::End) {
                state.close(entry.row.id, *client);
            }
        }
    }
}
