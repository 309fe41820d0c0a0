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
use crate::cache::entry_for::unstored_fields;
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
    /// A user's own copy that would hide it, and that goes once it is stored.
    hidden_by: Option<Id>,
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
        Self {
            kind: FillKind::AskedRange,
            ..Self::gap(entry, span)
        }
    }

    pub fn gap(entry: Entry, span: Range<u64>) -> Self {
        Self {
            entry,
            span,
            kind: FillKind::Gap,
            hidden_by: None,
        }
    }

    pub fn in_place_of(self, old: Option<&Arc<Entry>>) -> Self {
        let own = old.filter(|old| old.record.provenance.audience.is_personal());
        Self {
            hidden_by: (own.map(|own| own.row.id)).filter(|&own| own != self.entry.row.id),
            ..self
        }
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
        let own_fields = unstored_fields(&received.answer.fields, &fill.entry);
        let started = self.start_fill(query, fill, received, leader);
        let mut status = CacheStatus {
            forward_status: Some(status),
            ..CacheStatus::forwarded(Outcome::Miss, why).with_stored(started.stored)
        };
        let mut verdict = started.stored;
        if verdict.is_ok() && started.entry.record.provenance.keeping.offline_only {
            verdict = Err(NotStored::OfflineCopy);
            status.detail = Some(NotStored::OfflineCopy.token());
        }
        if query.read.is_none() {
            self.uncacheable.note(query.id, verdict);
        }
        let source = Source {
            stored: (self.rules).freshness(Found::new(started.entry), &query.options, now),
            cursor: Some(started.cursor),
            range: started.range,
            own_fields,
        };
        self.reply(query, source, status)
    }

    pub(super) fn start_fill(
        self: &Arc<Self>,
        query: &Arc<Query>,
        fill: Fill,
        received: Received,
        leader: Option<Leader>,
    ) -> Started {
        let Fill {
            entry,
            span,
            kind,
            hidden_by,
        } = fill;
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
            end: received.answer.end,
            hidden_by,
            leader,
        };
        Detached::new(|| download.run(received.answer.body).in_current_span()).start();
        Started {
            entry,
            cursor,
            range,
            stored,
        }
    }
}
