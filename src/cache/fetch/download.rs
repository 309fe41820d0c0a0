//! Moves a body from the backend into its stream buffer and the store. It belongs to no client: it
//! goes on while anyone reads, and makes an entry only of bytes that are known to be right.

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use bytes::Bytes;
use http_body::{Body as _, Frame};
use http_body_util::BodyExt;

use super::Fetcher;
use super::fleet_tier::Publishing;
use super::in_flight::Leader;
use super::stream_buffer::{Demand, End, READ_AHEAD, StreamBuffer, WINDOW};
use crate::cache::inventory::BodyWriter;
use crate::cache::query::Query;
use crate::message::Body;
use crate::semantics::supersede::Effect;
use crate::semantics::{NotStored, reads};
use crate::store::{Entry, Id, UNKNOWN};
use crate::upstream::BodyEnd;

/// How long a slow reader may hold up the others of a body that no file holds.
const SLOW_READER_LIMIT: Duration = Duration::from_secs(5);
/// How long a body of unknown length, which may be endless, is read with no reader.
const UNREAD_LIMIT: Duration = Duration::from_secs(5);

pub(super) struct Download {
    pub fetcher: Arc<Fetcher>,
    pub query: Arc<Query>,
    pub entry: Arc<Entry>,
    pub buffer: Arc<StreamBuffer>,
    /// `None` once, or if, the body is not being stored.
    pub writer: Option<BodyWriter>,
    pub publishing: Option<Publishing>,
    pub received: u64,
    pub end: BodyEnd,
    /// A user's own copy that goes once this response is stored.
    pub hidden_by: Option<Id>,
    pub leader: Option<Leader>,
}

impl Download {
    pub async fn run(mut self, mut body: Body) {
        let span = self.buffer.span.clone();
        let expected = (span.end != UNKNOWN).then(|| span.end - span.start);
        let mut last = None;
        let end = loop {
            if Some(self.received) == expected && body.is_end_stream() {
                break End::Complete;
            }
            if self.received > 0 && last.is_none() && !self.is_wanted().await {
                break End::Abandoned;
            }
            let frame = match poll_fn(|cx| Poll::Ready(Pin::new(&mut body).poll_frame(cx))).await {
                Poll::Ready(frame) => frame,
                Poll::Pending if last.is_some() => body.frame().await,
                Poll::Pending => {
                    self.buffer.await_backend();
                    tokio::select! {
                        biased;
                        frame = body.frame() => frame,
                        () = self.abandoned() => break End::Abandoned,
                    }
                }
            };
            let chunk = match frame {
                Some(Ok(frame)) => self.data_of(frame),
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
            // The last chunk waits until the entry is stored, so that a client's next request finds it.
            match Some(self.received) == expected {
                true => last = Some(chunk),
                false => self.buffer.push(chunk),
            }
        };
        drop(body);
        tracing::debug!(?end, bytes = self.received, "the download has ended");
        match end {
            End::Complete if self.end.is_unconfirmed() || self.is_graphql_error() => {}
            End::Complete => self.store_complete().await,
            End::Abandoned => Box::pin(self.store_part()).await,
            End::Broken(_) => last = None,
        }
        (self.writer, self.leader) = (None, None);
        last.into_iter().for_each(|chunk| self.buffer.push(chunk));
        self.buffer.finish(end);
    }

    fn data_of(&self, frame: Frame<Bytes>) -> Bytes {
        frame.into_data().unwrap_or_else(|other| {
            if let Ok(trailers) = other.into_trailers() {
                self.buffer.set_trailers(trailers);
            }
            Bytes::new()
        })
    }

    /// GraphQL reports an expired session as a 200 with no data, which must not replace a good copy.
    fn is_graphql_error(&self) -> bool {
        self.query.read.as_ref().is_some_and(|read| read.is_graphql)
            && !self.entry.fields.has("content-encoding")
            && (self.writer.as_ref().and_then(BodyWriter::in_memory))
                .is_some_and(|body| !reads::has_graphql_data(body))
    }

    /// Completes once nobody reads the body and it is not worth finishing.
    async fn abandoned(&self) {
        loop {
            poll_fn(|cx| self.buffer.poll_unread(cx)).await;
            if self.has_waiters() {
                tokio::task::yield_now().await;
            } else if self.is_worth_finishing() {
                Box::pin(tokio::time::sleep(UNREAD_LIMIT)).await;
            } else {
                return;
            }
        }
    }

    fn has_waiters(&self) -> bool {
        self.leader.as_ref().is_some_and(Leader::has_waiters)
    }

    /// Waits until there is a reason to read on, or none left.
    async fn is_wanted(&self) -> bool {
        loop {
            let ahead = if self.is_metered() {
                WINDOW as u64
            } else {
                READ_AHEAD
            };
            let demand = poll_fn(|cx| self.buffer.poll_demand(ahead, cx));
            match tokio::time::timeout(SLOW_READER_LIMIT, demand).await {
                Ok(Demand::More) => return true,
                Ok(Demand::NoReaders) if self.has_waiters() => {
                    tokio::task::yield_now().await;
                }
                Ok(Demand::NoReaders) => return self.is_worth_finishing(),
                Err(_) => self.buffer.drop_slow_readers(),
            }
        }
    }

    fn is_metered(&self) -> bool {
        self.fetcher.state.switches.is_metered()
    }

    /// With no reader left, a whole response is finished if little is left of it.
    fn is_worth_finishing(&self) -> bool {
        let left = match self.buffer.span.end {
            UNKNOWN if self.buffer.unread_for() >= UNREAD_LIMIT => return false,
            UNKNOWN => self.received,
            length => length - self.received,
        };
        let is_storing = self.writer.as_ref().is_some_and(|it| !it.is_spilling());
        is_storing && self.buffer.whole && left <= READ_AHEAD && !self.is_metered()
    }

    /// Hands a chunk to whatever keeps the body: the store, or the fleet alone.
    async fn keep(&mut self, chunk: &[u8]) {
        (self.publishing)
            .take_if(|it| matches!(it, Publishing::Collected(body) if !body.has_room_for(chunk)));
        if let Some(Publishing::Collected(body)) = &mut self.publishing {
            body.append(chunk);
        }
        // Readers that cannot fetch the rest for themselves need the file while there are several.
        let needs_file = || !self.entry.is_resumable() && self.buffer.readers() > 1;
        self.writer.take_if(|it| it.is_spilling() && !needs_file());
        let Some(writer) = &mut self.writer else {
            return;
        };
        let rest = writer.append(chunk);
        if !rest.is_empty() {
            if writer.is_spilling() || !needs_file() {
                return Box::pin(self.store_part()).await;
            }
            writer.spill(rest);
            (self.fetcher.uncacheable).note(self.query.id, Err(NotStored::TooLarge));
            self.leader = None;
        }
        let progress = |file: &_, length| self.buffer.written(file, length);
        if writer.has_blocks() && !Box::pin(writer.write_blocks(&progress)).await {
            self.writer = None;
        }
    }

    /// Stores the start of a body, if a later fetch can resume it.
    async fn store_part(&mut self) {
        match self.writer.as_ref().map(BodyWriter::can_keep_part) {
            Some(true) => drop(self.store().await),
            Some(false) => (self.fetcher.uncacheable).note(self.query.id, Err(NotStored::TooLarge)),
            None => {}
        }
        self.writer = None;
    }

    async fn store_complete(&mut self) {
        match (self.store().await, self.publishing.take()) {
            (Some(stored), Some(Publishing::OnceStored(permit))) => permit.publish(&stored),
            (_, Some(Publishing::Collected(body))) => body.publish(&self.entry),
            _ => {}
        }
    }

    async fn store(&mut self) -> Option<Arc<Entry>> {
        let progress = |file: &_, length| self.buffer.written(file, length);
        let writer = self.writer.as_mut().filter(|it| !it.is_spilling())?;
        let stored = writer.finish(&progress).await?;
        if let Some(own) = self.hidden_by.filter(|_| stored.is_whole()) {
            (self.fetcher.inventory).supersede(own, stored.row.generation, Effect::Removed);
        }
        let now = self.fetcher.inventory.now().steady();
        self.fetcher.watch(&self.query, &stored, now);
        Some(stored)
    }
}

impl Drop for Download {
    fn drop(&mut self) {
        self.buffer.finish(End::Abandoned);
    }
}
