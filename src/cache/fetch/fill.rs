//! Starts the download of a body, and answers the first client from it.

use std::ops::Range;
use std::sync::Arc;

use tracing::Instrument;

use super::Fetcher;
use super::download::Download;
use super::fleet_tier::Publishing;
use super::in_flight::{FetchResult, Leader, SharedResponse};
use super::received::Received;
use super::serve::Source;
use super::stream_buffer::{Cursor, StreamBuffer, WINDOW};
use crate::cache::entry_for::unstored_cookies;
use crate::cache::inventory::{BodyWriter, FillKind};
use crate::cache::query::Query;
use crate::cache::reply::{CacheStatus, Forward, Outcome, Reply};
use crate::semantics::NotStored;
use crate::store::{Entry, Found, Id};
use crate::task::Detached;

/// A body, or a stretch of one, that may be stored as `entry`.
pub(super) struct Fill {
    entry: Entry,
    span: Range<u64>,
    kind: FillKind,
}

impl Fill {
    pub fn whole(entry: Entry, length: u64) -> Self {
        Self {
            kind: FillKind::Whole,
            ..Self::asked_range(entry, 0..length, length)
        }
    }

    pub fn asked_range(mut entry: Entry, span: Range<u64>, length: u64) -> Self {
        entry.record.length = length;
        let kind = FillKind::AskedRange;
        Self { entry, span, kind }
    }

    pub fn gap(entry: Entry, span: Range<u64>) -> Self {
        let kind = FillKind::Gap;
        Self { entry, span, kind }
    }

    pub fn id(&self) -> Id {
        self.entry.row.id
    }
}

pub(super) struct Started {
    pub entry: Arc<Entry>,
    pub cursor: Cursor,
    /// The range with which the backend answered the client's own Range.
    pub range: Option<Range<u64>>,
    pub stored: Result<(), NotStored>,
}

impl Fetcher {
    pub(super) fn fill_and_reply(
        self: &Arc<Self>,
        query: &Arc<Query>,
        fill: Fill,
        received: Received,
        why: Forward,
        leader: Option<Leader>,
    ) -> Reply {
        let (status, now) = (received.answer.status, received.at.steady());
        let cookies = unstored_cookies(&self.rules, &received.answer.fields);
        let started = self.start_fill(query, fill, received, leader);
        self.uncacheable.note(query.id, started.stored);
        let source = Source {
            stored: (self.rules).freshness(Found::new(started.entry), &query.options, now),
            cursor: Some(started.cursor),
            range: started.range,
            cookies,
        };
        let status = CacheStatus {
            forward_status: Some(status),
            ..CacheStatus::forwarded(Outcome::Miss, why)
        };
        self.reply(query, source, status.with_stored(started.stored))
    }

    pub(super) fn start_fill(
        self: &Arc<Self>,
        query: &Arc<Query>,
        fill: Fill,
        received: Received,
        leader: Option<Leader>,
    ) -> Started {
        let Fill { entry, span, kind } = fill;
        let (entry, ticket) = (Arc::new(entry), received.sent.ticket);
        let range = (kind == FillKind::AskedRange).then(|| span.clone());
        let cursor = StreamBuffer::start(span.clone(), kind == FillKind::Whole);
        let writer = BodyWriter::new(&self.inventory, query, &entry, &span, kind, ticket);
        let stored = writer.as_ref().map(drop).map_err(|reason| *reason);
        match stored {
            Ok(()) => tracing::debug!(?span, "storing"),
            Err(reason) => tracing::debug!(reason = reason.token(), "not stored"),
        }
        let publishing = received.permit.and_then(|permit| match stored {
            Ok(()) => Some(Publishing::OnceStored(permit)),
            Err(_) => permit
                .collect(entry.record.length)
                .map(Publishing::Collected),
        });
        // With no file behind it, a long body's readers go at the pace of the slowest or lose it.
        let is_shareable =
            stored.is_ok() || entry.is_resumable() || span.end - span.start <= WINDOW as u64;
        let leader = leader.filter(|_| is_shareable);
        if let Some(leader) = &leader {
            leader.publish(FetchResult::Shared(SharedResponse {
                entry: entry.clone(),
                buffer: Some(cursor.buffer.clone()),
                range: range.clone(),
                status: received.answer.status,
            }));
        }
        let download = Download {
            fetcher: self.clone(),
            query: query.clone(),
            entry: entry.clone(),
            buffer: cursor.buffer.clone(),
            writer: writer.ok(),
            publishing,
            received: 0,
            leader,
        };
        Detached::new(download.run(received.answer.body).in_current_span()).start();
        Started {
            entry,
            cursor,
            range,
            stored,
        }
    }
}
