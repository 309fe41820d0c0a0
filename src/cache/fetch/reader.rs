//! Reads a body for one client: from memory, from files, from a fetch in progress and, for
//! what none of those holds, from the backend under the same validator.

use std::collections::VecDeque;
use std::ops::Range;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use futures_util::{Stream, StreamExt};
use http_body::{Frame, SizeHint};

use super::Fetcher;
use super::stream_buffer::{Cursor, Read, StreamBuffer};
use crate::cache::query::Query;
use crate::message::{Body, BoxError};
use crate::store::{Entry, FileHold, Run, RunFile, UNKNOWN};

/// How long a reader waits on another's fetch before it fetches the rest for itself, if it can.
const PATIENCE: Duration = Duration::from_secs(10);

pub(super) enum Piece {
    Text(Bytes),
    /// A stretch of the response's body.
    Span(Range<u64>),
}

pub(super) struct Reader {
    fetcher: Arc<Fetcher>,
    query: Arc<Query>,
    entry: Arc<Entry>,
    cursor: Option<Cursor>,
    /// The first file, until it is open.
    hold: Option<FileHold>,
    open: Option<(Run, RunFile)>,
    /// The entry's files have failed, so the rest must come from the backend.
    files_failed: bool,
    pieces: VecDeque<Piece>,
}

impl Reader {
    pub fn body(
        fetcher: &Arc<Fetcher>,
        query: &Arc<Query>,
        entry: Arc<Entry>,
        cursor: Option<Cursor>,
        pieces: Vec<Piece>,
    ) -> Body {
        if let [Piece::Span(span)] = &pieces[..] {
            let held = entry
                .bytes
                .as_ref()
                .map(|all| all.slice(span.start as usize..span.end as usize));
            if let Some(bytes) = held.or_else(|| cursor.as_ref()?.at_hand(span)) {
                return Body::Whole(bytes);
            }
        }
        let left = pieces.iter().try_fold(0, |sum, piece| match piece {
            Piece::Text(text) => Some(sum + text.len() as u64),
            Piece::Span(span) => (span.end != UNKNOWN).then(|| sum + span.end - span.start),
        });
        // Held now, the first file stays readable whatever becomes of the entry.
        let first_run = pieces.iter().find_map(|piece| match piece {
            Piece::Span(span) if entry.bytes.is_none() => entry.run_at(span.start),
            _ => None,
        });
        let hold = first_run.map(|run| fetcher.inventory.hold_run(run));
        let own_fetch = cursor.as_ref().filter(|it| it.is_first() && it.is_whole());
        let trailers_from = own_fetch.map(|cursor| cursor.buffer.clone());
        let (fetcher, query, pieces) = (fetcher.clone(), query.clone(), pieces.into());
        let reader = Self {
            fetcher,
            query,
            entry,
            cursor,
            hold,
            open: None,
            files_failed: false,
            pieces,
        };
        let chunks = futures_util::stream::try_unfold(reader, async |mut reader| {
            Ok(reader.next().await?.map(|chunk| (chunk, reader)))
        });
        Body::stream(Chunks {
            chunks: Box::pin(chunks.fuse()),
            left,
            trailers_from,
        })
    }

    async fn next(&mut self) -> Result<Option<Bytes>, BoxError> {
        let span = match self.pieces.pop_front() {
            None => return Ok(None),
            Some(Piece::Text(text)) => return Ok(Some(text)),
            Some(Piece::Span(span)) => span,
        };
        let Some(mut chunk) = self.read(&span).await? else {
            return Ok(None);
        };
        chunk.truncate((span.end - span.start).try_into().unwrap_or(usize::MAX));
        let rest = span.start + chunk.len() as u64..span.end;
        if !rest.is_empty() {
            self.pieces.push_front(Piece::Span(rest));
        }
        Ok(Some(chunk))
    }

    /// Some bytes from the start of `span`; `None` at the end of a body of unknown length.
    async fn read(&mut self, span: &Range<u64>) -> Result<Option<Bytes>, BoxError> {
        let offset = span.start;
        if let Some(all) = &self.entry.bytes {
            return Ok(Some(all.slice(offset as usize..)));
        }
        if let Some(cursor) = self.cursor.as_ref().filter(|cursor| cursor.covers(offset)) {
            let read = match cursor.is_first() || !self.entry.is_resumable() {
                true => cursor.read(offset).await?,
                false => Box::pin(tokio::time::timeout(PATIENCE, cursor.read(offset)))
                    .await
                    .unwrap_or(Ok(Read::Lost))?,
            };
            match read {
                Read::Bytes(bytes) => return Ok(Some(bytes)),
                Read::End if span.end == UNKNOWN => return Ok(None),
                Read::End | Read::Lost => self.cursor = None,
            }
        }
        if let Some(bytes) = self.read_file(offset).await {
            return Ok(Some(bytes));
        }
        let gap = self
            .entry
            .first_gap(span)
            .filter(|gap| gap.start == offset && !self.files_failed);
        let gap = gap.unwrap_or_else(|| span.clone());
        let cursor = Box::pin(self.fetcher.fetch_gap(&self.query, &self.entry, gap)).await?;
        match self.cursor.insert(cursor).read(offset).await? {
            Read::Bytes(bytes) => Ok(Some(bytes)),
            Read::End | Read::Lost => Err("the backend did not send the rest of the body".into()),
        }
    }

    async fn read_file(&mut self, offset: u64) -> Option<Bytes> {
        while !self.files_failed {
            let run = *self.entry.run_at(offset)?;
            let error = match self.read_run(run, offset).await {
                Ok(bytes) => return Some(bytes),
                Err(error) => error,
            };
            // Later fetches may have replaced the file with others that hold the same bytes.
            let inventory = &self.fetcher.inventory;
            inventory.run_failed(self.entry.row.id, &run, &error).await;
            let same_body =
                |newer: &Arc<Entry>| newer.is_same_body(&self.entry) && !newer.runs.contains(&run);
            match inventory
                .peek(self.entry.row.id)
                .await
                .map(|found| found.entry)
                .filter(same_body)
            {
                Some(newer) => self.entry = newer,
                None => self.files_failed = true,
            }
        }
        None
    }

    async fn read_run(&mut self, run: Run, offset: u64) -> std::io::Result<Bytes> {
        let file = match &mut self.open {
            Some((open, file)) if *open == run => file,
            slot => {
                &slot
                    .insert((run, self.fetcher.inventory.open_run(&run).await?))
                    .1
            }
        };
        self.hold = None;
        file.read(offset - run.start, run.length).await
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        self.fetcher
            .inventory
            .note_read_end(&self.query, &self.entry);
    }
}

/// A stream as a body whose length may be known.
struct Chunks<S> {
    chunks: Pin<Box<S>>,
    left: Option<u64>,
    /// The fetch that this client caused.
    trailers_from: Option<Arc<StreamBuffer>>,
}

impl<S: Stream<Item = Result<Bytes, BoxError>>> http_body::Body for Chunks<S> {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        let next = ready!(self.chunks.as_mut().poll_next(cx));
        if next.is_none() {
            let trailers = self.trailers_from.take().and_then(|it| it.take_trailers());
            return Poll::Ready(trailers.map(|trailers| Ok(Frame::trailers(trailers))));
        }
        if let (Some(Ok(chunk)), Some(left)) = (&next, &mut self.left) {
            *left -= chunk.len() as u64;
        }
        Poll::Ready(next.map(|chunk| chunk.map(Frame::data)))
    }

    fn is_end_stream(&self) -> bool {
        self.left == Some(0) && !(self.trailers_from.as_ref()).is_some_and(|it| it.has_trailers())
    }

    fn size_hint(&self) -> SizeHint {
        self.left
            .map_or_else(SizeHint::default, SizeHint::with_exact)
    }
}
