//! Moves a body from the backend into its spool and the store. It belongs to no client: it goes on
//! while anyone reads, and makes an entry only of bytes that are known to be right.

use std::future::poll_fn;
use std::sync::Arc;
use std::time::Duration;

use bytes::BytesMut;
use http_body_util::BodyExt;

use super::admission::Uncommitted;
use super::collapse::Lead;
use super::fill::MAX_RUNS;
use super::partition::Reservation;
use super::purge::Ticket;
use super::spool::{Demand, End, READ_AHEAD, Spool, WINDOW};
use super::{Cache, Query};
use crate::message::Body;
use crate::semantics::NotStored;
use crate::semantics::conditional::{self};
use crate::store::{BLOCK, Entry, INLINE_MAX, Run, RunFile, UNKNOWN};

/// How long a reader may hold up the others of a body that is not being stored.
const LAGGARD_LIMIT: Duration = Duration::from_secs(5);

pub(super) struct Pump {
    pub cache: Arc<Cache>,
    pub query: Arc<Query>,
    pub entry: Arc<Entry>,
    pub spool: Arc<Spool>,
    /// `None` once, or if, the body is not being stored.
    pub keeper: Option<Keeper>,
    pub unkept: Option<super::fleet::Unkept>,
    pub received: u64,
    pub lead: Option<Lead>,
}

pub(super) struct Keeper {
    pub unwritten: BytesMut,
    pub file: Option<RunFile>,
    pub written: u64,
    pub allowance: u64,
    pub reservation: Reservation,
    pub ticket: Ticket,
    pub share: Option<super::fleet::Share>,
}

impl Pump {
    pub async fn run(mut self, mut body: Body) {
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
            self.unkept = self.unkept.take().and_then(|unkept| unkept.with(&chunk));
            // The last chunk waits for the entry, so that a client's next request finds it.
            match Some(self.received) == expected {
                true => last = Some(chunk),
                false => self.spool.push(chunk),
            }
        };
        drop(body);
        if let (End::Complete, Some(unkept)) = (&end, self.unkept.take()) {
            self.cache.share_unkept(unkept, &self.entry);
        }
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
            let ahead = if self.cache.is_metered() {
                WINDOW as u64
            } else {
                READ_AHEAD
            };
            let demand = poll_fn(|cx| self.spool.poll_demand(ahead, cx));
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
        if !complete && (kept == 0 || !self.entry.is_resumable()) {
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
            true => self.commit_whole(entry).await,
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

    /// A response that was asked for later stays, unless it is a piece of this very body.
    async fn commit_whole(&mut self, mut whole: Entry) -> Result<Arc<Entry>, Uncommitted> {
        let store = &self.cache.store;
        if store
            .summary(whole.row.id)
            .is_some_and(|it| it.generation > whole.row.generation)
            && let Some(later) = Box::pin(store.peek(whole.row.id)).await
            && later.entry.is_same_body(&whole)
        {
            whole.row.generation = store.next_generation();
        }
        self.commit(whole, None)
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
                .filter(|current| current.is_same_body(&piece))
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

impl Drop for Pump {
    fn drop(&mut self) {
        self.discard();
        self.spool.finish(End::Abandoned);
    }
}
