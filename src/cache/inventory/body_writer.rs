//! Takes in one arriving body: holds its room, writes it to disk, and makes an entry of it.

use std::ops::Range;
use std::sync::Arc;

use bytes::BytesMut;

use super::Inventory;
use super::admission::{Admission, Base, Uncommitted};
use super::partition::Reservation;
use super::tickets::Ticket;
use crate::cache::query::{Purpose, Query};
use crate::semantics::{NotStored, conditional};
use crate::store::{self, BLOCK, Entry, INLINE_MAX, Run, RunFile, UNKNOWN};

/// The most stretches that one partly held body may have.
const MAX_RUNS: usize = 4096;
/// The room taken at first for a body of unknown length.
const FIRST_GUESS: u64 = 4 << 10;
/// The most room taken before any byte has come. A download that is abandoned evicts no more.
const MAX_FIRST_RESERVATION: u64 = 16 << 20;
/// The most of a body that is held for its readers alone.
const MAX_SPILL: u64 = 1 << 30;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::cache) enum FillKind {
    Whole,
    /// The answer to a client's own Range.
    AskedRange,
    /// A stretch that a stored entry lacked.
    Gap,
}

/// Dropping it gives back its room, and deletes its file unless an entry names that.
pub(in crate::cache) struct BodyWriter {
    inventory: Arc<Inventory>,
    /// The entry without its body.
    entry: Arc<Entry>,
    /// The offset in the body of the first byte.
    start: u64,
    /// The most bytes that may be kept.
    allowance: u64,
    reservation: Reservation,
    ticket: Ticket,
    unwritten: BytesMut,
    file: Option<RunFile>,
    written: u64,
    is_spilling: bool,
}

/// Is told the file, and how many bytes it now holds, after each write.
type Progress<'a> = &'a (dyn Fn(&RunFile, u64) + Sync);

impl BodyWriter {
    /// Asks the policy for room for `span` of the body of `entry`.
    pub fn new(
        inventory: &Arc<Inventory>,
        query: &Query,
        entry: &Arc<Entry>,
        span: &Range<u64>,
        kind: FillKind,
        ticket: Ticket,
    ) -> Result<Self, NotStored> {
        if !inventory.is_writable() {
            return Err(NotStored::Disk);
        } else if !inventory.is_ready() {
            return Err(NotStored::Loading);
        } else if !ticket.allows(entry, &inventory.rules) {
            return Err(NotStored::Purged);
        }
        let held = inventory.store.summary(entry.row.id);
        if kind == FillKind::AskedRange
            && span.end - span.start != entry.record.length
            && held.is_some_and(|held| held.whole)
        {
            return Err(NotStored::KeptCopy);
        }
        let partition = inventory.partitions.get(entry.row.partition);
        let capacity = partition.capacity().min(store::MAX_CHARGE);
        let (length, span_length) = (entry.record.length, span.end - span.start);
        let mut allowance = match length {
            // Half the partition, so that it cannot evict everything and then be dropped.
            UNKNOWN => capacity / 2,
            _ if entry.charge_with(length) <= capacity => span_length,
            // Too large to keep whole, it keeps the part that was read first.
            _ if entry.is_resumable() && length > INLINE_MAX => {
                let held = held.filter(|_| kind != FillKind::Whole);
                (capacity / 4).saturating_sub(held.map_or(0, |held| held.charge))
            }
            _ => 0,
        };
        if let Purpose::Warm(budget) = query.purpose {
            let may_fit = length == UNKNOWN || span_length <= budget;
            allowance = if may_fit { allowance.min(budget) } else { 0 };
        }
        let expected = if length == UNKNOWN {
            FIRST_GUESS
        } else {
            span_length
        };
        if (allowance == 0 && expected > 0)
            || entry.charge_with(0) > capacity
            || entry.runs.len() >= MAX_RUNS
        {
            partition.count_miss(query, entry, entry.charge_with(expected));
            return Err(NotStored::TooLarge);
        }
        let asked = Admission {
            bytes: entry.charge_with(expected.min(allowance).min(MAX_FIRST_RESERVATION)),
            eventually: entry.charge_with(expected.min(allowance)),
            adds_to_stored: kind != FillKind::Whole,
        };
        let reservation = inventory.admit(partition, query, entry, asked);
        Ok(Self {
            reservation: reservation.ok_or(NotStored::Refused)?,
            inventory: inventory.clone(),
            entry: entry.clone(),
            start: span.start,
            unwritten: BytesMut::with_capacity(span_length.min(BLOCK as u64) as usize),
            file: None,
            written: 0,
            is_spilling: false,
            allowance,
            ticket,
        })
    }

    fn taken(&self) -> u64 {
        self.written + self.unwritten.len() as u64
    }

    /// Returns the end of `chunk` for which there was no room. If there is any, only
    /// [`Self::finish`] or [`Self::spill`] may follow.
    pub fn append<'a>(&mut self, chunk: &'a [u8]) -> &'a [u8] {
        let fitting = self.allowance.saturating_sub(self.taken());
        let (part, rest) = chunk.split_at(fitting.min(chunk.len() as u64) as usize);
        let needed = self.entry.charge_with(self.taken() + part.len() as u64);
        let most = self.entry.charge_with(self.allowance);
        if !self.is_spilling && !self.inventory.grow(&mut self.reservation, needed, most) {
            return chunk;
        }
        self.unwritten.extend_from_slice(part);
        rest
    }

    /// Gives up storing the body, but goes on writing it, from `rest`, to a file outside the
    /// capacity. Its readers can then each go at their own pace.
    pub fn spill(&mut self, rest: &[u8]) {
        self.inventory.release(&self.reservation);
        (self.reservation.bytes, self.is_spilling) = (0, true);
        self.allowance = self.taken() + MAX_SPILL;
        self.unwritten.extend_from_slice(rest);
    }

    pub fn is_spilling(&self) -> bool {
        self.is_spilling
    }

    /// The body so far, if none of it has gone to the file.
    pub fn in_memory(&self) -> Option<&[u8]> {
        (self.written == 0).then_some(&self.unwritten)
    }

    /// Enough has gathered for [`Self::write_blocks`].
    pub fn has_blocks(&self) -> bool {
        self.unwritten.len() >= 2 * BLOCK
    }

    /// Moves the whole blocks to the file. False if the disk refused; then drop the writer.
    pub async fn write_blocks(&mut self, progress: Progress<'_>) -> bool {
        self.write(self.unwritten.len() / BLOCK * BLOCK, progress)
            .await
    }

    async fn write(&mut self, length: usize, progress: Progress<'_>) -> bool {
        let (store, data) = (
            &self.inventory.store,
            self.unwritten.split_to(length).freeze(),
        );
        let done = store.write_run(&mut self.file, self.written, data).await;
        if let Some(file) = self.file.as_ref().filter(|_| done) {
            self.written += length as u64;
            progress(file, self.written);
        }
        done
    }

    /// What it has is the start of a body that a later fetch can resume.
    pub fn can_keep_part(&self) -> bool {
        self.taken() > 0 && self.entry.is_resumable()
    }

    /// Makes an entry of what it has taken: all that was asked for, or a part that can be kept.
    pub async fn finish(&mut self, progress: Progress<'_>) -> Option<Arc<Entry>> {
        let mut entry = Entry {
            runs: Vec::new(),
            bytes: None,
            ..(*self.entry).clone()
        };
        let length = self.taken();
        if entry.record.length == UNKNOWN {
            entry.record.length = length;
        }
        let is_whole = length == entry.record.length;
        if is_whole && length <= INLINE_MAX {
            entry.bytes = Some(std::mem::take(&mut self.unwritten).freeze());
        } else {
            let written = Box::pin(self.write(self.unwritten.len(), progress)).await;
            let (start, file) = (self.start, self.file.as_ref().filter(|_| written)?.name);
            entry.runs.push(Run {
                start,
                length,
                file,
            });
        }
        self.inventory.store.wait_for_backlog().await;
        let stored = match is_whole {
            true => self.commit_whole(entry).await,
            false => Box::pin(self.commit_piece(entry)).await,
        };
        let stored = stored.ok()?;
        self.file
            .take_if(|file| stored.row.files.contains(&file.name));
        Some(stored)
    }

    fn commit(&mut self, entry: Entry, base: Base) -> Result<Arc<Entry>, Uncommitted> {
        (self.inventory).commit(entry, &mut self.reservation, &self.ticket, base)
    }

    /// A response that was asked for later stays, unless it is a piece of this very body.
    async fn commit_whole(&mut self, mut whole: Entry) -> Result<Arc<Entry>, Uncommitted> {
        let store = &self.inventory.store;
        if (store.summary(whole.row.id)).is_some_and(|it| it.generation > whole.row.generation)
            && let Some(later) = Box::pin(store.peek(whole.row.id)).await
            && later.entry.is_same_body(&whole)
        {
            whole.row.generation = store.next_generation();
        }
        self.commit(whole, Base::Any)
    }

    /// Adds a piece to those that are stored under the same strong validator, or replaces them.
    async fn commit_piece(&mut self, piece: Entry) -> Result<Arc<Entry>, Uncommitted> {
        loop {
            let current = self.inventory.peek(piece.row.id).await.map(|it| it.entry);
            let mut joined = piece.clone();
            if let Some(current) = current.as_ref().filter(|it| it.is_same_body(&piece)) {
                if current.runs.is_empty() || current.runs.len() >= MAX_RUNS {
                    return Err(Uncommitted::Refused);
                }
                joined.fields = conditional::freshen(&current.fields, &piece.fields);
                joined.runs = current.runs.clone();
                joined.row.generation = self.inventory.store.next_generation();
                piece.runs.iter().for_each(|run| joined.add_run(*run));
            }
            let base = current.map_or(Base::Vacant, |it| Base::Generation(it.row.generation));
            // Another fetch may have added its piece since the entry was read.
            match self.commit(joined, base) {
                Err(Uncommitted::Replaced) => {}
                done => return done,
            }
        }
    }
}

impl Drop for BodyWriter {
    fn drop(&mut self) {
        if let Some(file) = &self.file {
            self.inventory.store.discard_run(file.name);
        }
        self.inventory.release(&self.reservation);
    }
}
