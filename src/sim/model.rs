//! What goes into a replay, and what comes out.

use std::num::NonZero;

use super::Link;
use crate::consistency::{Lifetimes, Mode};
use crate::policy::{Objective, Spec};

/// What all the replays of a study have in common.
#[derive(Debug, Clone)]
pub struct Model {
    /// How many caches the trace's clients are folded onto.
    pub caches: NonZero<u32>,
    pub objective: Objective,
    /// Whether the backend gives hints, and with them answers `validate` messages.
    pub hints: bool,
    /// Whether the backend learns of hits.
    pub reports: bool,
    /// Whether the backend has counted the trace once before the replay starts.
    pub primed: bool,
    pub link: Link,
    pub lifetimes: Lifetimes,
    pub versions_behind: u64,
}

/// One replay.
#[derive(Debug, Clone)]
pub struct Case {
    /// Of each cache.
    pub capacity: u64,
    pub policy: Spec,
    /// Without one, a write drops every copy at once and at no cost.
    pub mode: Option<Mode>,
}

/// What happened, summed over the caches.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Tally {
    pub reads: u64,
    pub bytes: u128,
    /// Reads whose body came from the cache.
    pub hits: u64,
    pub hit_bytes: u128,
    pub evictions: u64,
    pub evicting_misses: u64,
    /// Conditional requests and `validate` messages.
    pub messages: u64,
    /// Hits that first waited for a check.
    pub waits: u64,
    /// Hits on an outdated copy.
    pub stale_reads: u64,
    /// New versions downloaded in the background.
    pub refetches: u64,
    pub refetched_bytes: u128,
}
