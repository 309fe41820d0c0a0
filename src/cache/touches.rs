//! Reads, noted in a buffer and applied in batches, so that a hit takes no global lock.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::partition::access;
use super::query::Purpose;
use super::{Cache, Query, Stored};
use crate::consistency::{Check, Plan};
use crate::policy::Access;
use crate::store::Entry;

const STRIPES: usize = 8;
/// A buffer this full asks to be drained.
const BATCH: usize = 128;
/// One this full drops what comes: the policies lose a little, and no request waits.
const LIMIT: usize = 1 << 16;

struct Touch {
    entry: Arc<Entry>,
    client: u32,
    kind: Kind,
}

enum Kind {
    Read {
        plan: Plan,
        /// The backend did not see this read.
        unseen: bool,
    },
    /// A body that was streamed has been sent.
    End,
}

/// Padded, so that two threads' buffers share no cache line.
#[derive(Default)]
#[repr(align(128))]
struct Stripe(Mutex<Vec<Touch>>);

#[derive(Default)]
pub(super) struct Touches {
    stripes: [Stripe; STRIPES],
    pub filled: Notify,
}

impl Touches {
    fn push(&self, touch: Touch) {
        static THREADS: AtomicUsize = AtomicUsize::new(0);
        thread_local!(static STRIPE: usize = THREADS.fetch_add(1, Relaxed) % STRIPES);
        let mut buffer = self.stripes[STRIPE.with(|stripe| *stripe)].0.lock();
        if buffer.len() < LIMIT {
            buffer.push(touch);
        }
        if buffer.len() == BATCH {
            self.filled.notify_one();
        }
    }
}

impl Cache {
    pub(super) fn touch(&self, query: &Query, stored: &Stored, unseen: bool) {
        if query.purpose == Purpose::Client {
            // As at the backend, a download counts once however many ranges it takes.
            let from_start = query
                .range()
                .is_none_or(|range| range.starts_with(b"bytes=0-"));
            let kind = Kind::Read {
                plan: stored.plan,
                unseen: unseen && from_start && !query.is_head(),
            };
            self.touches.push(Touch {
                entry: stored.entry.clone(),
                client: query.client,
                kind,
            });
        }
    }

    pub(super) fn touch_end(&self, query: &Query, entry: &Arc<Entry>) {
        self.touches.push(Touch {
            entry: entry.clone(),
            client: query.client,
            kind: Kind::End,
        });
    }

    /// Tells the policies, the reports and the schedule of the reads so far.
    pub(super) fn apply_touches(&self) {
        for stripe in &self.touches.stripes {
            let touches = match stripe.0.lock() {
                buffer if buffer.is_empty() => continue,
                mut buffer => {
                    std::mem::replace(&mut *buffer, Vec::with_capacity(BATCH + BATCH / 2))
                }
            };
            for same in touches.chunk_by(|a, b| a.entry.row.partition == b.entry.row.partition) {
                let partition = self.partitions.get(same[0].entry.row.partition);
                let mut ledger = partition.ledger.lock();
                for Touch {
                    entry,
                    client,
                    kind,
                } in same
                {
                    if let Kind::Read { .. } = kind {
                        let access = Access {
                            cost: entry.record.cost,
                            client: *client,
                            hint: None,
                            ..access(&entry.row, entry.size())
                        };
                        ledger.evictor.hit(&access);
                        ledger.count(access, true);
                    }
                    if entry.bytes.is_some() || matches!(kind, Kind::End) {
                        ledger.close(entry.row.id, *client);
                    }
                }
            }
            self.follow_up(&touches);
        }
    }

    fn follow_up(&self, touches: &[Touch]) {
        let now = self.clock.now().steady;
        let (mut reports, mut checks) = (self.reports.lock(), self.checks.lock());
        for Touch { entry, kind, .. } in touches {
            let Kind::Read { plan, unseen } = kind else {
                continue;
            };
            if *unseen && reports.count(entry) {
                self.saving.changed();
            }
            if plan.check != Check::OnRead && !checks.schedule.read(entry.row.id, now) {
                checks.watch(entry, plan, now);
            }
        }
    }
}
