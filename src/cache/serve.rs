//! From a response, stored or still arriving, to what one request asked for: a 304, a head, the
//! whole body or ranges of it.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use http::StatusCode;

use super::reader::{Piece, Reader};
use super::spool::Tap;
use super::{Cache, CacheStatus, Outcome, Query, Reply, Stored};
use crate::message::{Body, Fields};
use crate::semantics::conditional;
use crate::semantics::range::{self, Multipart, Selection};
use crate::store::{Entry, UNKNOWN};

/// Where the bytes of an answer come from.
pub(super) struct Source {
    pub stored: Stored,
    /// The fetch that is bringing what the entry lacks.
    pub tap: Option<Tap>,
    /// The backend answered this request's Range with this one, which is passed on as it is.
    pub given: Option<Range<u64>>,
    /// Set-Cookie lines, for the one client that caused the fetch.
    pub cookies: Option<Fields>,
}

impl From<Stored> for Source {
    fn from(stored: Stored) -> Self {
        Self {
            stored,
            tap: None,
            given: None,
            cookies: None,
        }
    }
}

fn is_not_modified(query: &Query, entry: &Entry) -> bool {
    query.head.method.is_safe()
        && entry.status().is_success()
        && conditional::not_modified(query.headers(), &entry.fields)
}

fn selection(query: &Query, entry: &Entry) -> Selection {
    match query.range() {
        Some(field)
            if entry.record.status == 200
                && entry.record.length != UNKNOWN
                && conditional::range_applies(query.headers(), &entry.fields) =>
        {
            range::select(field, entry.record.length)
        }
        _ => Selection::Whole,
    }
}

/// The first stretch of the body that `query` needs and `entry` lacks.
pub(super) fn first_gap(query: &Query, entry: &Entry) -> Option<Range<u64>> {
    if entry.bytes.is_some() || query.is_head() || is_not_modified(query, entry) {
        return None;
    }
    match selection(query, entry) {
        Selection::Whole => entry.first_gap(&(0..entry.record.length)),
        Selection::Ranges(ranges) => ranges.iter().find_map(|range| entry.first_gap(range)),
        Selection::Unsatisfiable => None,
    }
}

/// Of one wanted range that is not all held, the part from its start that is. With no backend to
/// ask, a player can then play as much of a film as was watched before.
pub(super) fn held_part(query: &Query, entry: &Entry) -> Option<Range<u64>> {
    let gap = first_gap(query, entry)?;
    let Selection::Ranges(ranges) = selection(query, entry) else {
        return None;
    };
    let [wanted] = &ranges[..] else { return None };
    Some(wanted.start..gap.start).filter(|held| !held.is_empty())
}

impl Cache {
    /// Answers from a stored response, which counts as a read of it.
    pub fn serve(
        self: &Arc<Self>,
        query: &Arc<Query>,
        stored: Stored,
        status: CacheStatus,
    ) -> Reply {
        let mut status = CacheStatus {
            ttl: Some(stored.standing.ttl_seconds()),
            ..status
        };
        let mut given = None;
        if status.outcome == Outcome::Stale {
            self.owe_check(&stored.entry);
            given = held_part(query, &stored.entry);
        }
        if given.is_some() {
            status.detail = Some("stale-held-part");
            self.note_miss(query);
        }
        self.touch(query, &stored, true);
        self.answer(
            query,
            Source {
                given,
                ..stored.into()
            },
            status,
        )
    }

    pub(super) fn answer(
        self: &Arc<Self>,
        query: &Arc<Query>,
        source: Source,
        cache: CacheStatus,
    ) -> Reply {
        let Source {
            stored: Stored {
                entry, standing, ..
            },
            tap,
            given,
            cookies,
        } = source;
        let age = Some(standing.age_seconds())
            .filter(|&age| age > 0 || cache.forward.is_none() || cache.collapsed);
        let fields = match cookies {
            Some(cookies) => entry.fields.without(&[]).extend(&cookies).freeze(),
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
        if query.is_head() {
            let mut fields = fields.without(&[]);
            if length != UNKNOWN && entry.status() != StatusCode::NO_CONTENT {
                fields.add("Content-Length", length.to_string());
            }
            return reply(entry.status(), fields.freeze(), Body::empty());
        }
        let selected = match given {
            Some(range) => Selection::Ranges(vec![range]),
            None => selection(query, &entry),
        };
        // A body that is arriving can be read only forwards.
        let in_reach = |ranges: &[Range<u64>]| {
            tap.as_ref().is_none_or(|tap| !tap.is_whole()) || ranges.is_sorted_by_key(|r| r.start)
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
            Reader::body(self, query, entry, tap, pieces),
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
