//! The start of a download: how much of it may be kept, and the room that takes.

use std::ops::Range;
use std::sync::Arc;

use bytes::BytesMut;

use super::admission::Admission;
use super::collapse::{Landing, Lead};
use super::fetch::Arrival;
use super::partition::Reservation;
use super::pump::{Keeper, Pump};
use super::purge::Ticket;
use super::query::Purpose;
use super::spool::{READ_AHEAD, Spool, Tap, WINDOW};
use super::{Cache, Detached, Query};
use crate::semantics::NotStored;
use crate::store::{self, BLOCK, Entry, INLINE_MAX, UNKNOWN};

/// The most stretches that one partly held body may have.
pub(super) const MAX_RUNS: usize = 4096;
/// The room taken at first for a body of unknown length.
const FIRST_GUESS: u64 = 4 << 10;

/// A body to take in.
pub(super) struct Fill {
    entry: Entry,
    span: Range<u64>,
    kind: Kind,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    Whole,
    /// The answer to a client's own Range.
    AskedRange,
    /// A stretch that a stored entry lacked.
    Gap,
}

impl Fill {
    pub fn id(&self) -> store::Id {
        self.entry.row.id
    }

    pub fn whole(mut entry: Entry, length: u64) -> Self {
        entry.record.length = length;
        Self {
            entry,
            span: 0..length,
            kind: Kind::Whole,
        }
    }

    pub fn first_piece(mut entry: Entry, span: Range<u64>, length: u64) -> Self {
        entry.record.length = length;
        Self {
            entry,
            span,
            kind: Kind::AskedRange,
        }
    }

    pub fn piece(entry: Entry, span: Range<u64>) -> Self {
        Self {
            entry,
            span,
            kind: Kind::Gap,
        }
    }
}

pub(super) struct Started {
    pub entry: Arc<Entry>,
    pub tap: Tap,
    pub given: Option<Range<u64>>,
    pub verdict: Result<(), NotStored>,
}

impl Cache {
    pub(super) fn start_fill(
        self: &Arc<Self>,
        query: &Arc<Query>,
        fill: Fill,
        arrival: Arrival,
        lead: Option<Lead>,
    ) -> Started {
        let Fill { entry, span, kind } = fill;
        let entry = Arc::new(entry);
        let given = (kind == Kind::AskedRange).then(|| span.clone());
        let tap = Spool::start(span.clone(), kind == Kind::Whole);
        let room = self.make_room(query, &entry, &span, kind, arrival.sent.ticket);
        let verdict = room.as_ref().map(drop).map_err(|reason| *reason);
        let (share, unkept) = match arrival.share {
            Some(share) if room.is_err() => (None, self.gather(share, entry.record.length)),
            share => (share, None),
        };
        let keeper = room.ok().map(|(reservation, allowance)| Keeper {
            unwritten: BytesMut::with_capacity((span.end - span.start).min(BLOCK as u64) as usize),
            file: None,
            written: 0,
            allowance,
            reservation,
            ticket: arrival.sent.ticket,
            share,
        });
        // With no file behind it, a long body's readers go at the pace of the slowest or lose it.
        let is_shareable =
            keeper.is_some() || entry.is_resumable() || span.end - span.start <= WINDOW as u64;
        let lead = lead.filter(|_| is_shareable);
        if let Some(lead) = &lead {
            let (entry, spool, given) = (entry.clone(), Some(tap.spool.clone()), given.clone());
            lead.land(Landing::Shared {
                entry,
                spool,
                given,
                status: arrival.answer.status,
            });
        }
        let pump = Pump {
            cache: self.clone(),
            query: query.clone(),
            entry: entry.clone(),
            spool: tap.spool.clone(),
            keeper,
            unkept,
            received: 0,
            lead,
        };
        Detached::new(pump.run(arrival.answer.body)).start();
        Started {
            entry,
            tap,
            given,
            verdict,
        }
    }

    /// Asks the policy for a place. Returns it, and the most bytes of `span` that may be kept.
    fn make_room(
        &self,
        query: &Query,
        entry: &Entry,
        span: &Range<u64>,
        kind: Kind,
        ticket: Ticket,
    ) -> Result<(Reservation, u64), NotStored> {
        if !self.store.is_writable() {
            return Err(NotStored::Disk);
        } else if !self.is_ready() {
            return Err(NotStored::Loading);
        } else if self.epochs.ticket(query.id) != ticket {
            return Err(NotStored::Purged);
        }
        let partition = self.partitions.get(entry.row.partition);
        let capacity = partition.capacity().min(store::MAX_CHARGE);
        let length = entry.record.length;
        let mut allowance = match length {
            // Finding out that it does not fit must not cost everything else.
            UNKNOWN => capacity / 2,
            _ if entry.charge_with(length) <= capacity => span.end - span.start,
            // Too large to keep whole, it keeps the part that was read first.
            _ if entry.is_resumable() && length > INLINE_MAX => {
                let held = self
                    .store
                    .summary(entry.row.id)
                    .filter(|_| kind != Kind::Whole);
                (capacity / 4).saturating_sub(held.map_or(0, |held| held.charge))
            }
            _ => 0,
        };
        if let Purpose::Warm(most) = query.purpose {
            allowance = if length == UNKNOWN || span.end - span.start <= most {
                allowance.min(most)
            } else {
                0
            };
        }
        let expected = if length == UNKNOWN {
            FIRST_GUESS
        } else {
            span.end - span.start
        };
        if (allowance == 0 && expected > 0)
            || entry.charge_with(0) > capacity
            || entry.runs.len() >= MAX_RUNS
        {
            self.count_miss(&partition, query, entry, entry.charge_with(expected));
            return Err(NotStored::TooLarge);
        }
        let bytes = entry.charge_with(expected.min(allowance).min(READ_AHEAD));
        let request = Admission {
            bytes,
            eventually: entry.charge_with(expected.min(allowance)),
            adds_to_stored: kind != Kind::Whole,
        };
        Ok((
            self.admit(partition, query, entry, request)
                .ok_or(NotStored::Refused)?,
            allowance,
        ))
    }
}
