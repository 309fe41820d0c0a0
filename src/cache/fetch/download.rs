//! Moves a body from the backend into its stream buffer and the store. It belongs to no client: it
//! goes on while anyone reads, and makes an entry only of bytes that are known to be right.

use std::future::poll_fn;
use std::sync::Arc;
use std::time::Duration;

use http_body_util::BodyExt;

use super::Fetcher;
use super::fleet_tier::Publishing;
use super::in_flight::Leader;
use super::stream_buffer::{Demand, End, READ_AHEAD, StreamBuffer, WINDOW};
use crate::cache::inventory::BodyWriter;
use crate::cache::query::Query;
use crate::message::Body;
use crate::semantics::NotStored;
use crate::store::{Entry, UNKNOWN};

/// How long a slow reader may hold up the others of a body that is not being stored.
const SLOW_READER_LIMIT: Duration = Duration::from_secs(5);

pub(super) struct Download {
    pub fetcher: Arc<Fetcher>,
    pub query: Arc<Query>,
    pub entry: Arc<Entry>,
    pub buffer: Arc<StreamBuffer>,
    /// `None` once, or if, the body is not being stored.
    pub writer: Option<BodyWriter>,
    pub publishing: Option<Publishing>,
    pub received: u64,
    pub leader: Option<Leader>,
}

impl Download {
    pub async fn run(mut self, mut body: Body) {
        let span = self.buffer.span.clone();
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
            // The last chunk waits until the entry is stored, so that a client's next request finds it.
            match Some(self.received) == expected {
                true => last = Some(chunk),
                false => self.buffer.push(chunk),
            }
        };
        drop(body);
        tracing::debug!(?end, bytes = self.received, "the download has ended");
        match end {
            End::Complete => self.store_complete().await,
            End::Abandoned => Box::pin(self.store_part()).await,
            End::Broken(_) => last = None,
        }
        (self.writer, self.leader) = (None, None);
        last.into_iter().for_each(|chunk| self.buffer.push(chunk));
        self.buffer.finish(end);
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
                Ok(Demand::NoReaders) if self.leader.as_ref().is_some_and(Leader::has_waiters) => {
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
            UNKNOWN => self.received,
            length => length - self.received,
        };
        self.writer.is_some() && self.buffer.whole && left <= READ_AHEAD && !self.is_metered()
    }

    /// Hands a chunk to whatever keeps the body: the store, or the fleet alone.
    async fn keep(&mut self, chunk: &[u8]) {
        (self.publishing)
            .take_if(|it| matches!(it, Publishing::Collected(body) if !body.has_room_for(chunk)));
        if let Some(Publishing::Collected(body)) = &mut self.publishing {
            body.append(chunk);
        }
        let Some(writer) = &mut self.writer else {
            return;
        };
        let progress = |file: &_, length| self.buffer.written(file, length);
        if !writer.append(chunk) {
            Box::pin(self.store_part()).await;
        } else if writer.has_blocks() && !Box::pin(writer.write_blocks(&progress)).await {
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
        let stored = self.writer.as_mut()?.finish(&progress).await?;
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
