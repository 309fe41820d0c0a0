//! The running totals over time, for the dashboard's charts, in bounded memory.

use std::time::Duration;

use super::wire::Sample;

const MAX_SAMPLES: usize = 240;
/// With [`MAX_SAMPLES`], a little over a day.
const MAX_SPACING: Duration = Duration::from_secs(512);

/// Covers the whole run by doubling the spacing of its samples. After about a day, it drops the
/// oldest sample instead.
pub struct History {
    samples: Vec<Sample>,
    spacing: Duration,
}

impl History {
    pub fn new() -> Self {
        Self {
            samples: Vec::new(),
            spacing: Duration::from_secs(1),
        }
    }

    pub fn offer(&mut self, sample: Sample) {
        let slot = |sample: &Sample| sample.uptime().as_secs() / self.spacing.as_secs();
        if (self.samples.last()).is_some_and(|last| slot(last) >= slot(&sample)) {
            return;
        }
        self.samples.push(sample);
        if self.samples.len() <= MAX_SAMPLES {
            return;
        }
        if self.spacing < MAX_SPACING {
            // Samples are totals, so dropping one loses no count.
            self.samples = self.samples.iter().copied().step_by(2).collect();
            self.spacing *= 2;
        } else {
            self.samples.remove(0);
        }
    }

    pub fn samples(&self) -> &[Sample] {
        &self.samples
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn history_keeps_the_whole_run_and_then_the_last_day() {
        let mut history = History::new();
        let mut run = |seconds: std::ops::Range<u64>| {
            for second in seconds {
                history.offer(Sample {
                    at: second * 1000,
                    ..Sample::default()
                });
            }
            let samples = history.samples();
            assert!((MAX_SAMPLES / 2..=MAX_SAMPLES).contains(&samples.len()));
            samples[0].uptime().as_secs()
        };
        assert_eq!(run(0..3600), 0);
        let week = 7 * 86_400;
        assert!((86_400..2 * 86_400).contains(&(week - run(3600..week))));
    }
}
