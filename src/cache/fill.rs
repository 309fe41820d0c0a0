//! Moves a body from the backend into its spool and the store. It belongs to no client: it goes on
//! while anyone reads, and makes an entry only of bytes that are known to be right.

use std::future::poll_fn;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::BytesMut;
use http_body_util::BodyExt;

use super::collapse::{Landing, Lead};
use super::fetch::{Arrival, is_resumable};
use super::partition::Reservation;
use super::partitions::{Admission, Uncommitted};
use super::purge::Ticket;
use super::query::Purpose;
use super::serve::UNKNOWN;
use super::spool::{Demand, End, READ_AHEAD, Spool, Tap};
use super::{Cache, Detached, Query};
use crate::message::Body;
use crate::semantics::NotStored;
use crate::semantics::conditional::{self, strong_validator};
use crate::store::{self, BLOCK, Entry, INLINE_MAX, Run, RunFile};

/// The most stretches that one partly held body may have.
const MAX_RUNS: usize = 4096;
/// The room taken at first for a body of unknown length.
const FIRST_GUESS: u64 = 4 << 10;
/// How long a reader may hold up the others of a body that is not being stored.
const LAGGARD_LIMIT: Duration = Duration::from_secs(5);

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
        let keeper = room.ok().map(|(reservation, allowance)| Keeper {
            unwritten: BytesMut::with_capacity((span.end - span.start).min(BLOCK as u64) as usize),
            file: None,
            written: 0,
            allowance,
            reservation,
            ticket: arrival.sent.ticket,
            share: arrival.share,
        });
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
            _ if is_resumable(entry) && length > INLINE_MAX => {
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

struct Pump {
    cache: Arc<Cache>,
    query: Arc<Query>,
    entry: Arc<Entry>,
    spool: Arc<Spool>,
    /// `None` once, or if, the body is not being stored.
    keeper: Option<Keeper>,
    received: u64,
    lead: Option<Lead>,
}

struct Keeper {
    unwritten: BytesMut,
    file: Option<RunFile>,
    written: u64,
    allowance: u64,
    reservation: Reservation,
    ticket: Ticket,
    share: Option<super::fleet::Share>,
}

impl Pump {
    async fn run(mut self, mut body: Body) {
        let span = self.spool.span.clone();
        let expected = (span.end != UNKNOWN).then(|| span.end - span.start);
        let mut last = None;
        let end = loop {
            if Some(self.received) == expected && http_body::Body::is_end_stream(&body) {
                break End::Complete;
            }
            if self.received > 0 && last.is_none() && !self.is_wanted().await {
                break End::Abandoned;
            }
            let chunk = match body.frame().await {
                Some(Ok(frame)) => frame.into_data().unwrap_or_default(),
                Some(Err(error)) => break End::Broken(error.to_string().into()),
                None if expected.is_none_or(|expected| expected == self.received) => {
                    break End::Complete;
                }
                None => break End::Broken("the backend sent less than its range".into()),
            };
            if chunk.is_empty() {
                continue;
            }
            self.received += chunk.len() as u64;
            if expected.is_some_and(|expected| self.received > expected) {
                break End::Broken("the backend sent more than its range".into());
            }
            self.keep(&chunk).await;
            // The last chunk waits for the entry, so that a client's next request finds it.
            match Some(self.received) == expected {
                true => last = Some(chunk),
                false => self.spool.push(chunk),
            }
        };
        drop(body);
        match end {
            End::Complete => self.store(true).await,
            End::Abandoned => self.store(false).await,
            End::Broken(_) => last = None,
        }
        self.lead = None;
        last.into_iter().for_each(|chunk| self.spool.push(chunk));
        self.spool.finish(end);
    }

    /// Waits until there is a reason to read on, or none left.
    async fn is_wanted(&self) -> bool {
        loop {
            let demand = poll_fn(|cx| self.spool.poll_demand(cx));
            match tokio::time::timeout(LAGGARD_LIMIT, demand).await {
                Ok(Demand::More) => return true,
                Ok(Demand::NoReaders) if self.lead.as_ref().is_some_and(Lead::has_waiters) => {
                    tokio::task::yield_now().await;
                }
                Ok(Demand::NoReaders) => return self.is_worth_finishing(),
                Err(_) => self.spool.drop_laggards(),
            }
        }
    }

    /// With no reader left, a whole response is finished if little is left of it.
    fn is_worth_finishing(&self) -> bool {
        let left = match self.spool.span.end {
            UNKNOWN => self.received,
            length => length - self.received,
        };
        self.keeper.is_some() && self.spool.whole && left <= READ_AHEAD && !self.cache.is_metered()
    }

    async fn keep(&mut self, chunk: &[u8]) {
        let Some(keeper) = &mut self.keeper else {
            return;
        };
        let held = keeper.written + keeper.unwritten.len() as u64;
        let mut taken = &chunk[..(keeper.allowance - held).min(chunk.len() as u64) as usize];
        let needed = self.entry.charge_with(held + taken.len() as u64);
        let most = self.entry.charge_with(keeper.allowance);
        if !self.cache.grow(&mut keeper.reservation, needed, most) {
            taken = &[];
        }
        keeper.unwritten.extend_from_slice(taken);
        if taken.len() < chunk.len() {
            return Box::pin(self.store(false)).await;
        }
        if keeper.unwritten.len() >= 2 * BLOCK {
            let whole_blocks = keeper.unwritten.len() / BLOCK * BLOCK;
            Box::pin(self.write(whole_blocks)).await;
        }
    }

    /// Moves `length` bytes to the file. If the disk refuses, storing stops.
    async fn write(&mut self, length: usize) {
        let Some(keeper) = &mut self.keeper else {
            return;
        };
        let data = keeper.unwritten.split_to(length).freeze();
        let done = self
            .cache
            .store
            .write_run(&mut keeper.file, keeper.written, data)
            .await;
        match &keeper.file {
            Some(file) if done => {
                keeper.written += length as u64;
                self.spool.written(file, keeper.written);
            }
            _ => self.discard(),
        }
    }

    /// Makes an entry of what was kept: all that was asked for, or else a start that can be resumed.
    async fn store(&mut self, complete: bool) {
        let Some(keeper) = &mut self.keeper else {
            return;
        };
        let (start, kept) = (
            self.spool.span.start,
            keeper.written + keeper.unwritten.len() as u64,
        );
        if !complete && (kept == 0 || !is_resumable(&self.entry)) {
            self.cache
                .verdicts
                .note(self.query.id, Err(NotStored::TooLarge));
            return self.discard();
        }
        let mut entry = Entry {
            runs: Vec::new(),
            bytes: None,
            ..(*self.entry).clone()
        };
        if entry.record.length == UNKNOWN {
            entry.record.length = kept;
        }
        let is_whole = kept == entry.record.length;
        if is_whole && kept <= INLINE_MAX {
            entry.bytes = Some(std::mem::take(&mut keeper.unwritten).freeze());
        } else {
            let rest = keeper.unwritten.len();
            Box::pin(self.write(rest)).await;
            let Some(file) = self.keeper.as_ref().and_then(|keeper| keeper.file.as_ref()) else {
                return;
            };
            entry.runs.push(Run {
                start,
                length: kept,
                file: file.name,
            });
        }
        self.cache.store.room().await;
        let stored = match is_whole {
            true => self.commit(entry, None),
            false => Box::pin(self.commit_piece(entry)).await,
        };
        let Some(keeper) = self.keeper.take() else {
            return;
        };
        let named = |file: &RunFile| {
            stored
                .as_ref()
                .is_ok_and(|entry| entry.row.files.contains(&file.name))
        };
        if let Some(file) = keeper.file.filter(|file| !named(file)) {
            self.cache.store.discard_run(file.name);
        }
        self.cache.release(keeper.reservation);
        if let Ok(stored) = stored {
            self.cache.watch(&stored, &self.query.treatment);
            if let Some(share) = keeper.share.filter(|_| is_whole) {
                self.cache.share(share, &stored);
            }
        }
    }

    fn commit(
        &mut self,
        entry: Entry,
        replacing: Option<Option<u64>>,
    ) -> Result<Arc<Entry>, Uncommitted> {
        let keeper = self.keeper.as_mut().ok_or(Uncommitted::Refused)?;
        self.cache
            .commit(entry, &mut keeper.reservation, keeper.ticket, replacing)
    }

    /// Adds a piece to those that are stored under the same strong validator, or replaces them.
    async fn commit_piece(&mut self, piece: Entry) -> Result<Arc<Entry>, Uncommitted> {
        loop {
            let current = self
                .cache
                .store
                .peek(piece.row.id)
                .await
                .map(|found| found.entry);
            let mut joined = piece.clone();
            if let Some(current) = current
                .as_ref()
                .filter(|current| is_same_body(current, &piece))
            {
                if current.runs.is_empty() || current.runs.len() >= MAX_RUNS {
                    return Err(Uncommitted::Refused);
                }
                joined.fields = conditional::freshen(&current.fields, &piece.fields);
                joined.runs = current.runs.clone();
                joined.row.generation = self.cache.store.next_generation();
                piece.runs.iter().for_each(|run| joined.add_run(*run));
            }
            // Another fetch may have added its piece since the entry was read.
            match self.commit(joined, Some(current.map(|entry| entry.row.generation))) {
                Err(Uncommitted::Replaced) => {}
                done => return done,
            }
        }
    }

    fn discard(&mut self) {
        if let Some(keeper) = self.keeper.take() {
            keeper
                .file
                .iter()
                .for_each(|file| self.cache.store.discard_run(file.name));
            self.cache.release(keeper.reservation);
        }
    }
}

/// Both are the same representation, byte for byte.
pub(super) fn is_same_body(a: &Entry, b: &Entry) -> bool {
    is_resumable(a)
        && is_resumable(b)
        && strong_validator(&a.fields) == strong_validator(&b.fields)
        && a.fields.first("content-encoding") == b.fields.first("content-encoding")
        && a.record.length == b.record.length
        && a.record.url == b.record.url
        && a.record.variant == b.record.variant
}

impl Drop for Pump {
    fn drop(&mut self) {
        self.discard();
        self.spool.finish(End::Abandoned);
    }
}
