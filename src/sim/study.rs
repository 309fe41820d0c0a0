//! A set of replays over one trace, spread over the cores.

use std::num::NonZero;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::thread;

use super::replay::{next_uses, replay};
use super::{Case, Model, Tally, Trace};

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
