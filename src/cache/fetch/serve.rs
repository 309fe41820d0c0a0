//! From a response, stored or still arriving, to what one request asked for: a 304, a head, the
//! whole body or ranges of it.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use http::StatusCode;

use super::Fetcher;
use super::reader::{Piece, Reader};
use super::stream_buffer::Cursor;
use crate::cache::query::Query;
use crate::cache::reply::{CacheStatus, Outcome, Reply};
use crate::cache::stored::{Stored, holds_start, is_not_modified, selection};
use crate::message::{Body, Fields, decoded};
use crate::semantics::range::{self, Multipart, Selection};
use crate::semantics::{NotStored, conditional, substitute};
use crate::store::UNKNOWN;

/// Where the bytes of an answer come from.
pub(super) struct Source {
    pub stored: Stored,
    /// The fetch that is bringing what the entry lacks.
    pub cursor: Option<Cursor>,
    /// The backend answered this request's Range with this one, which is passed on as it is.
    pub range: Option<Range<u64>>,
    /// Set-Cookie and Trailer lines, for the one client that caused the fetch.
    pub own_fields: Option<Fields>,
}

impl From<Stored> for Source {
    fn from(stored: Stored) -> Self {
        Self {
            stored,
            cursor: None,
            range: None,
            own_fields: None,
        }
    }
}

impl Fetcher {
    /// Answers from a stored response, which counts as a read of it.
    pub fn serve(
        self: &Arc<Self>,
        query: &Arc<Query>,
        stored: Stored,
        status: CacheStatus,
    ) -> Reply {
        let mut status = CacheStatus {
            ttl_seconds: Some(stored.freshness.ttl_seconds()),
            ..status
        };
        if stored.entry.record.provenance.keeping.offline_only {
            status.detail = Some(NotStored::OfflineCopy.token());
        } else if status.outcome == Outcome::Stale {
            self.state.checks.note_served_stale(&stored.entry);
        }
        // The reply promises the whole range, and breaks off where the held part ends.
        if status.outcome == Outcome::Stale && holds_start(query, &stored.entry) {
            status.detail = Some("stale-held-part");
            (self.state.offline_misses).note(query, self.inventory.now().wall());
        }
        self.inventory.note_read(query, &stored, false);
        self.reply(query, stored.into(), status)
    }

    /// Builds what `query` asked for out of `source`.
    pub(super) fn reply(
        self: &Arc<Self>,
        query: &Arc<Query>,
        source: Source,
        cache: CacheStatus,
    ) -> Reply {
        let Source {
            stored:
                Stored {
                    entry,
                    freshness,
                    needs_decoding,
                    ..
                },
            cursor,
            range,
            own_fields,
        } = source;
        let age = Some(freshness.age_seconds())
            .filter(|&age| age > 0 || cache.forward.is_none() || cache.collapsed);
        let fields = match own_fields {
            Some(own) => entry.fields.without(&[]).extend(&own).freeze(),
            None => entry.fields.clone(),
        };
        let reply = |status, fields, body| Reply {
            status,
            fields,
            body,
            age,
            cache,
        };
        let length = entry.record.length;

        if is_not_modified(query, &entry) {
            let fields = conditional::for_not_modified(&fields).freeze();
            return reply(StatusCode::NOT_MODIFIED, fields, Body::empty());
        }
        if needs_decoding {
            let (status, codings) = (entry.status(), substitute::codings(&fields));
            let body = match query.is_head() {
                true => None,
                false => decoded(
                    Reader::body(self, query, entry, cursor, vec![Piece::Span(0..length)]),
                    &codings,
                ),
            };
            return reply(
                status,
                substitute::decoded_fields(&fields),
                body.unwrap_or(Body::empty()),
            );
        }
        if query.is_head() {
            let mut fields = fields.without(&[]);
            // A recorded HEAD has the backend's Content-Length among its fields.
            let is_get = entry.record.provenance.read.is_none();
            if is_get && length != UNKNOWN && entry.status() != StatusCode::NO_CONTENT {
                fields.add("Content-Length", length.to_string());
            }
            return reply(entry.status(), fields.freeze(), Body::empty());
        }
        let selected = match range {
            Some(range) => Selection::Ranges(vec![range]),
            None => selection(query, &entry),
        };
        // A body that is arriving can be read only forwards.
        let in_reach = |ranges: &[Range<u64>]| {
            cursor.as_ref().is_none_or(|cursor| !cursor.is_whole())
                || ranges.is_sorted_by_key(|r| r.start)
        };
        let (status, fields, pieces) = match selected {
            Selection::Unsatisfiable => {
                let mut fields = conditional::for_not_modified(&fields);
                fields.add("Content-Range", format!("bytes */{length}"));
                let fields = fields
                    .freeze()
                    .without(&["cache-control", "expires"])
                    .freeze();
                return reply(StatusCode::RANGE_NOT_SATISFIABLE, fields, Body::empty());
            }
            Selection::Ranges(ranges) if in_reach(&ranges) => {
                let (fields, pieces) = partial_content(&fields, ranges, length);
                (StatusCode::PARTIAL_CONTENT, fields, pieces)
            }
            _ => match &entry.bytes {
                Some(whole) => return reply(entry.status(), fields, Body::Whole(whole.clone())),
                None => (entry.status(), fields, vec![Piece::Span(0..length)]),
            },
        };
        reply(
            status,
            fields,
            Reader::body(self, query, entry, cursor, pieces),
        )
    }
}

fn partial_content(fields: &Fields, ranges: Vec<Range<u64>>, length: u64) -> (Fields, Vec<Piece>) {
    let about_whole_message = ["content-range", "content-md5", "content-digest"];
    let mut partial = fields.without(&about_whole_message);
    if let [only] = &ranges[..] {
        partial.add("Content-Range", range::content_range(only, length));
        return (partial.freeze(), vec![Piece::Span(only.clone())]);
    }
    let frame = Multipart::new(
        &ranges,
        length,
        fields.first("content-type"),
        fastrand::u128(..),
    );
    let text = |bytes: Vec<u8>| Piece::Text(Bytes::from(bytes));
    let parts = frame.part_heads.into_iter().zip(ranges);
    let pieces = parts.flat_map(|(head, range)| [text(head), Piece::Span(range)]);
    let mut partial = partial.freeze().without(&["content-type"]);
    partial.add("Content-Type", frame.content_type);
    (partial.freeze(), pieces.chain([text(frame.tail)]).collect())
}
