//! What a lookup finds, and which parts of a stored body a request needs.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use super::query::Query;
use super::reply::Forward;
use crate::consistency::Plan;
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
}

impl Stored {
    /// It claims no lifetime of any kind and itself took longer than `deadline`, as a long poll
    /// does. Its next answer is to be waited for, not taken for a sign of a slow link.
    pub fn is_long_poll(&self, deadline: Duration) -> bool {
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

    /// What could answer with no backend: a response that is only stale, or one that holds the
    /// start of the wanted range.
    pub fn stale_fallback(&self, query: &Query) -> Option<&Stored> {
        match self {
            Self::NeedsBackend(stored, Forward::Partial) => {
                held_part(query, &stored.entry).map(|_| stored)
            }
            other => other.stale(),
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

/// If `query` wants one range and `entry` holds only the start of it: that start. With no backend to
/// ask, a player can then play as much of a film as was watched before.
pub(super) fn held_part(query: &Query, entry: &Entry) -> Option<Range<u64>> {
    let gap = first_gap(query, entry)?;
    let Selection::Ranges(ranges) = selection(query, entry) else {
        return None;
    };
    let [wanted] = &ranges[..] else { return None };
    Some(wanted.start..gap.start).filter(|held| !held.is_empty())
}
