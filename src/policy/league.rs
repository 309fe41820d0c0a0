//! The league table: what each of several policies would have saved on a cache's traffic.

use super::parts::mix;
use super::sample::Sample;
use super::shadow::Shadow;
use super::{Access, Hint, Id, Objective, Spec};

/// What a policy would have done. No figure ever falls.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Score {
    pub requests: u64,
    pub hits: u64,
    pub bytes: u64,
    pub hit_bytes: u64,
    pub evictions: u64,
}

/// How far a policy's two ratios may be from those of an exact run, as fractions. They are 0 while
/// the shadows have seen every request.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Margin {
    pub hit_ratio: f64,
    pub byte_hit_ratio: f64,
}

/// Sampled keys are split into this many groups, whose spread estimates the sampling error.
const GROUPS: usize = 32;
/// A margin is this many standard errors. The groups understate the error, since a sample with too
/// many keys also crowds the shadows.
const STANDARD_ERRORS: f64 = 4.0;

/// The misses, or the missed bytes, of each group of keys, weighted by the error that they carry.
#[derive(Default)]
struct Spread([f64; GROUPS]);

impl Spread {
    /// The margin of the sum, as a fraction of `whole`.
    fn margin(&self, whole: u64) -> f64 {
        let groups = GROUPS as f64;
        let mean = self.0.iter().sum::<f64>() / groups;
        let squares: f64 = self.0.iter().map(|sum| (sum - mean).powi(2)).sum();
        let error = (squares * groups / (groups - 1.0)).sqrt();
        (STANDARD_ERRORS * error / whole.max(1) as f64).min(1.0)
    }
}

struct Row {
    spec: Spec,
    shadow: Shadow,
    score: Score,
    /// Misses and missed bytes that the sample stands for and that are not yet in the score.
    /// Scaling misses, not hits, keeps one very popular key in or out of the sample from skewing it.
    owed: (u64, u64),
    misses: Spread,
    missed_bytes: Spread,
}

pub struct Shadows {
    rows: Vec<Row>,
    sample: Sample,
    evicted: Vec<Id>,
}

impl Shadows {
    pub fn new(specs: &[Spec], capacity: u64, objective: Objective) -> Self {
        let row = |spec: &Spec| Row {
            spec: spec.clone(),
            shadow: Shadow::new(spec.build(objective), capacity),
            score: Score::default(),
            owed: (0, 0),
            misses: Spread::default(),
            missed_bytes: Spread::default(),
        };
        Self {
            rows: specs.iter().map(row).collect(),
            sample: Sample::new(capacity),
            evicted: Vec::new(),
        }
    }

    /// Plays a request that the cache could have answered, whether it hit or missed there.
    pub fn request(&mut self, access: &Access) {
        if let Some(access) = self.sample.scale(access) {
            let stands_for = self.sample.stands_for();
            // A key that stands for n adds n(n - 1) times its squared misses to the variance.
            let weight = (stands_for as f64 * (stands_for - 1) as f64).sqrt();
            let group = mix(access.id) as usize % GROUPS;
            for Row {
                shadow,
                score,
                owed,
                misses,
                missed_bytes,
                ..
            } in &mut self.rows
            {
                if !shadow.request(&access, &mut self.evicted) {
                    misses.0[group] += weight;
                    missed_bytes.0[group] += weight * access.size as f64;
                    owed.0 += stands_for;
                    owed.1 = owed
                        .1
                        .saturating_add(access.size.saturating_mul(stands_for));
                    score.evictions += self.evicted.drain(..).len() as u64 * stands_for;
                }
            }
            self.adapt();
        }
        for Row { score, owed, .. } in &mut self.rows {
            let missed = (owed.0.min(1), owed.1.min(access.size));
            *owed = (owed.0 - missed.0, owed.1 - missed.1);
            score.requests += 1;
            score.hits += 1 - missed.0;
            score.bytes = score.bytes.saturating_add(access.size);
            score.hit_bytes = score.hit_bytes.saturating_add(access.size - missed.1);
        }
    }

    /// Corrects an object's size; a shadow that cannot hold it any more drops it.
    pub fn resize(&mut self, id: Id, size: u64) {
        if self.sample.includes(id) {
            for Row { shadow, score, .. } in &mut self.rows {
                shadow.resize(id, size, &mut self.evicted);
                score.evictions += self.evicted.drain(..).len() as u64 * self.sample.stands_for();
            }
        }
    }

    pub fn rehint(&mut self, id: Id, hint: Hint) {
        if let Some(hint) = self.sample.scale_hint(hint) {
            self.that_see(id).for_each(|shadow| shadow.rehint(id, hint));
        }
    }

    pub fn close(&mut self, id: Id, client: u32) {
        self.that_see(id)
            .for_each(|shadow| shadow.close(id, client));
    }

    /// Drops an object that was purged or invalidated (not one that the cache merely evicted).
    pub fn remove(&mut self, id: Id) {
        for shadow in self.that_see(id) {
            shadow.remove(id);
        }
    }

    /// Starts the shadows off with an entry that the cache already holds.
    pub fn restore(&mut self, access: &Access, weight: f32) {
        if let Some(access) = self.sample.scale(access) {
            self.that_see(access.id)
                .for_each(|shadow| shadow.restore(&access, weight));
            self.adapt();
        }
    }

    pub fn scores(&self) -> impl Iterator<Item = (&Spec, Score)> {
        self.rows.iter().map(|it| (&it.spec, it.score))
    }

    /// The margin of each of the [`scores`](Self::scores), in the same order.
    pub fn margins(&self) -> impl Iterator<Item = Margin> {
        self.rows.iter().map(|row| Margin {
            hit_ratio: row.misses.margin(row.score.requests),
            byte_hit_ratio: row.missed_bytes.margin(row.score.bytes),
        })
    }

    fn that_see(&mut self, id: Id) -> impl Iterator<Item = &mut Shadow> {
        let rows = match self.sample.includes(id) {
            true => &mut self.rows[..],
            false => &mut [],
        };
        rows.iter_mut().map(|row| &mut row.shadow)
    }

    fn adapt(&mut self) {
        if self.sample.adapt(self.rows.iter().map(|it| &it.shadow)) {
            for row in &mut self.rows {
                self.sample.fit(&mut row.shadow);
            }
        }
    }
}
