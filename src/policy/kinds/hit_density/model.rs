//! How soon objects of each class and age are requested again, and so what keeping one is worth.
//!
//! For each class and age bucket the model counts the requests that came, and the time that objects
//! spent waiting there. The quotient is the hazard: the chance of a request at each tick. Both are
//! counted over residents and remembered objects alike, so what the policy evicts does not bias them.

use super::breaks::{Breaks, LeftBehind};
use super::record::{AGE_BUCKETS, CLASSES, Record, age_bucket, bucket_start, pace_of};
use crate::policy::parts::Tick;

/// Before any evidence, the hazard at an age below a class's pace is this over the pace.
const EARLY_HAZARD: f32 = 0.3;

type ByAge = [f32; AGE_BUCKETS];

/// How far to trust the counts over the assumption that old objects return, as they do in a loop.
/// The counts cannot show a loop before its first turn is over, and by then an unwary cache has
/// evicted its start.
#[derive(Clone, Copy)]
pub struct Prior {
    /// Before any evidence, the hazard at an age is this over the age, from the class's pace on.
    pub late_hazard: f32,
    /// How many counted requests that assumption weighs.
    pub prior_requests: f32,
    /// The weight of an object's own repeats over the cache's lifetime. Where popularity is steady
    /// they rank objects more finely than a class can.
    pub repeat_weight: f32,
}

#[derive(Clone, Copy)]
struct Counts {
    requests: ByAge,
    waiting: ByAge,
}

#[derive(Default)]
pub struct Model {
    pub breaks: Breaks,
    /// `None` for a class that no object has been in.
    classes: Vec<Option<Box<Counts>>>,
    /// Changes whenever [`Densities`] should be computed again.
    version: u64,
}

impl Model {
    /// Notes a record that an object has from now on.
    pub fn enter(&mut self, record: Record) {
        self.counts(record);
    }

    /// Counts a request for the object that had `record`.
    pub fn count_request(&mut self, record: Record, now: Tick) {
        self.counts(record).requests[age_bucket(record.age(now))] += 1.0;
    }

    /// Counts `ticks` of waiting by objects like the one that has `record`.
    pub fn count_waiting(&mut self, record: Record, ticks: f32, now: Tick) {
        self.counts(record).waiting[age_bucket(record.age(now))] += ticks;
    }

    /// Multiplies all counts by `factor`, so that new traffic outweighs old.
    pub fn decay(&mut self, factor: f32) {
        for counts in self.classes.iter_mut().flatten() {
            for count in counts.requests.iter_mut().chain(&mut counts.waiting) {
                // Down to exactly 0, since arithmetic on subnormal numbers is slow.
                *count = (*count * factor - 1e-6).max(0.0);
            }
        }
        self.version += 1;
    }

    fn counts(&mut self, record: Record) -> &mut Counts {
        self.classes.resize(CLASSES, None);
        self.classes[record.class()].get_or_insert_with(|| {
            self.version += 1;
            Box::new(Counts {
                requests: [0.0; AGE_BUCKETS],
                waiting: [0.0; AGE_BUCKETS],
            })
        })
    }
}

/// For each class and age, the hits that an object will earn for each tick that it is kept.
pub struct Densities {
    prior: Prior,
    table: Vec<ByAge>,
    /// What each of an object's repeats adds.
    per_repeat: f32,
    left_behind: LeftBehind,
    version: u64,
}

/// What becomes of an object during a run of age buckets.
#[derive(Clone, Copy)]
struct Run {
    hits: f32,
    /// The expected time until its hit or the run's end.
    ticks: f32,
    /// The chance that it gets no hit.
    survival: f32,
}

impl Run {
    fn new(hazard: f32, width: f32) -> Self {
        let expected = hazard * width;
        // The first terms of e^x - 1.
        let odds = expected + 0.5 * expected * expected;
        let survival = 1.0 / (1.0 + odds);
        Self {
            hits: odds * survival,
            ticks: odds * survival / hazard,
            survival,
        }
    }

    fn then(self, later: Self) -> Self {
        Self {
            hits: self.hits + self.survival * later.hits,
            ticks: self.ticks + self.survival * later.ticks,
            survival: self.survival * later.survival,
        }
    }
}

impl Densities {
    pub fn new(prior: Prior) -> Self {
        Self {
            prior,
            table: vec![[0.0; AGE_BUCKETS]; CLASSES],
            per_repeat: 0.0,
            left_behind: LeftBehind::NONE,
            version: 0,
        }
    }

    pub fn of(&self, record: Record, now: Tick) -> f32 {
        let age = record.age(now);
        if age > self.left_behind.older_than {
            return self.left_behind.trust * record.rate(now);
        }
        self.table[record.class()][age_bucket(age)] + self.per_repeat * record.repeats()
    }

    /// Catches up with the model, if that has changed.
    pub fn update(&mut self, model: &Model, now: Tick) {
        self.left_behind = model.breaks.left_behind(now);
        if std::mem::replace(&mut self.version, model.version) == model.version {
            return;
        }
        let elapsed = now.requests().max(1) as f32;
        self.per_repeat = self.prior.repeat_weight / elapsed;
        let mut runs = Vec::with_capacity(AGE_BUCKETS);
        for (class, counts) in model.classes.iter().enumerate() {
            if let Some(counts) = counts {
                self.update_class(class, counts, elapsed, &mut runs);
            }
        }
    }

    /// An object may be kept up to any later age, and its density is that of the best such choice
    /// (a Gittins index). From the oldest age down, `runs` holds the stretches that are best kept
    /// whole, the youngest last.
    fn update_class(&mut self, class: usize, counts: &Counts, elapsed: f32, runs: &mut Vec<Run>) {
        let Prior {
            late_hazard,
            prior_requests,
            ..
        } = self.prior;
        let pace = pace_of(class as u8, elapsed);
        // No object is older than the cache. A few buckets more hold the hope that it will return.
        let buckets = AGE_BUCKETS.min(age_bucket(elapsed as u32) + 8);
        runs.clear();
        for bucket in (0..buckets).rev() {
            let (start, end) = (bucket_start(bucket), bucket_start(bucket + 1));
            let assumed = match end < pace {
                true => EARLY_HAZARD / pace,
                false => late_hazard / end,
            };
            let hazard = (counts.requests[bucket] + prior_requests)
                / (counts.waiting[bucket] + prior_requests / assumed);
            let mut run = Run::new(hazard, end - start);
            while let Some(later) = runs.pop_if(|it| it.hits * run.ticks > run.hits * it.ticks) {
                run = run.then(later);
            }
            runs.push(run);
            self.table[class][bucket] = run.hits / run.ticks;
        }
    }
}
