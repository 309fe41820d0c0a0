//! A set of replays over one trace, spread over the cores.

use std::num::NonZero;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::thread;

use super::replay::{next_uses, replay};
use super::{Link, Trace};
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

#[derive(Debug, Clone)]
pub struct Outcome {
    pub case: Case,
    pub tally: Tally,
}

/// A trace and the outcome of each case, in the order that they were given.
pub struct Study {
    pub trace: Trace,
    pub model: Model,
    pub outcomes: Vec<Outcome>,
}

impl Study {
    /// Replays every case, and adds each request replayed to `progress`.
    pub fn run(trace: Trace, model: Model, cases: Vec<Case>, progress: &AtomicU64) -> Self {
        let offline = cases.iter().any(|case| case.policy.is_offline());
        let next_uses = if offline {
            next_uses(&trace, &model)
        } else {
            Vec::new()
        };
        let next = AtomicUsize::new(0);
        let work = || {
            let mut done = Vec::new();
            loop {
                let index = next.fetch_add(1, Ordering::Relaxed);
                let Some(case) = cases.get(index) else {
                    return done;
                };
                done.push((index, replay(&trace, &model, case, &next_uses, progress)));
            }
        };
        let cores = thread::available_parallelism().map_or(1, NonZero::get);
        let mut tallies = thread::scope(|scope| {
            let others: Vec<_> = (1..cores.min(cases.len()))
                .map(|_| scope.spawn(work))
                .collect();
            let mut tallies = work();
            for other in others {
                tallies.extend(
                    other
                        .join()
                        .unwrap_or_else(|panic| std::panic::resume_unwind(panic)),
                );
            }
            tallies
        });
        tallies.sort_by_key(|(index, _)| *index);
        let outcomes = cases
            .into_iter()
            .zip(tallies)
            .map(|(case, (_, tally))| Outcome { case, tally });
        Self {
            trace,
            model,
            outcomes: outcomes.collect(),
        }
    }

    /// Whether it compares consistency modes.
    pub fn has_modes(&self) -> bool {
        self.outcomes
            .iter()
            .any(|outcome| outcome.case.mode.is_some())
    }
}
