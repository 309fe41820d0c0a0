//! What a lookup finds, and which parts of a stored body a request needs.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use http::StatusCode;

use super::query::Query;
use super::reply::Forward;
use crate::consistency::{Mode, Plan};
use crate::semantics::range::{self, Selection};
use crate::semantics::{Freshness, conditional};
use crate::store::{Entry, UNKNOWN};

#[derive(Clone)]
pub enum Lookup {
    /// It answers the request as it is.
    Usable(Stored),
    /// It is stale, or lacks part of the body, or the request wants it checked.
    NeedsBackend(Stored, Forward),
    /// Nothing is stored for it. `variant` is the digest that its response is likely to have.
    Miss { why: Forward, variant: u128 },
}

/// A stored response, and how fresh it was when it was found.
#[derive(Clone)]
pub struct Stored {
    pub(super) entry: Arc<Entry>,
    pub(super) plan: Plan,
    pub freshness: Freshness,
    /// The backend answered its last revalidation with an error.
    pub(super) backend_fails: bool,
    /// It is in a coding that the client did not ask for.
    pub(super) needs_decoding: bool,
}

impl Stored {
    pub fn status(&self) -> StatusCode {
        self.entry.status()
    }

    /// It may answer `query` while it is refreshed in the background.
    pub fn usable_while_revalidating(&self, query: &Query) -> bool {
        query.options.mode != Mode::Validate
            && self.freshness.usable_while_revalidating(&query.directives)
    }

    /// It may answer `query` once the backend has been silent for `deadline`.
    pub fn usable_when_slow(&self, query: &Query, deadline: Duration) -> bool {
        query.options.mode != Mode::Validate
            && self.freshness.usable_when_slow(&query.directives)
            && (!self.backend_fails || self.freshness.usable_on_error(&query.directives))
            && !self.is_long_poll(deadline)
    }

    /// It claims no lifetime of any kind and itself took longer than `deadline`, as a long poll
    /// does. Its next answer is to be waited for, not taken for a sign of a slow link.
    fn is_long_poll(&self, deadline: Duration) -> bool {
        let record = &self.entry.record;
        self.plan.lifetime.is_zero()
            && record.terms.heuristic.is_none()
            && record.terms.explicit.is_none()
            && record.latency >= deadline
    }

    /// It is fresh enough for `query`, and holds all that `query` asks for.
    pub fn is_usable(&self, query: &Query) -> bool {
        self.freshness.satisfies(&query.directives) && first_gap(query, &self.entry).is_none()
    }
}

impl Lookup {
    /// A response with all that the request asks for, which only its age keeps from being served.
    pub fn stale(&self) -> Option<&Stored> {
        match self {
            Self::NeedsBackend(stored, Forward::Stale | Forward::Request) => Some(stored),
            _ => None,
        }
    }

    /// Why the request goes to the backend, if it does.
    pub fn reason(&self) -> Forward {
        match self {
            Self::Usable(_) => Forward::Request,
            Self::NeedsBackend(_, why) | Self::Miss { why, .. } => *why,
        }
    }

    pub(super) fn stored(&self) -> Option<&Stored> {
        match self {
            Self::Usable(stored) | Self::NeedsBackend(stored, _) => Some(stored),
            Self::Miss { .. } => None,
        }
    }
}

/// The client holds this response already, and gets a 304.
pub(super) fn is_not_modified(query: &Query, entry: &Entry) -> bool {
    query.head.method.is_safe()
        && entry.status().is_success()
        && conditional::not_modified(query.headers(), &entry.fields)
}

/// The ranges of `entry` that `query` asks for.
pub(super) fn selection(query: &Query, entry: &Entry) -> Selection {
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

/// `query` wants one range, and `entry` holds only the start of it. With no backend to ask, a player
/// can then play as much of a film as was watched before.
pub(super) fn holds_start(query: &Query, entry: &Entry) -> bool {
    match (first_gap(query, entry), selection(query, entry)) {
        (Some(gap), Selection::Ranges(ranges)) => {
            matches!(&ranges[..], [wanted] if wanted.start < gap.start)
        }
        _ => false,
    }
}
