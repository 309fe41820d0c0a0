//! Estimates how fast the link is, from the bytes that arrive on all connections together.
//!
//! It times each stretch of [`STEP`] bytes. A stretch that includes a pause is slower than the link,
//! and one that waited in a socket's buffer is faster, so the estimate is the upper quartile.

use std::collections::VecDeque;
use std::time::Instant;

pub(super) const STEP: u64 = 16 << 10;
const MIN_STRETCHES: usize = 4;
const MAX_STRETCHES: usize = 64;

#[derive(Default)]
pub(super) struct Speed {
    /// When the last stretch ended, and the bytes received until then.
    last: Option<(Instant, u64)>,
    /// Of the latest stretches, in bytes a second.
    rates: VecDeque<f64>,
}

impl Speed {
    /// Ends a stretch. Call it when the `total` of bytes received has passed a multiple of [`STEP`].
    pub fn mark(&mut self, total: u64, now: Instant) {
        if let Some((then, before)) = self.last {
            // Two threads may report out of order.
            if total <= before || now <= then {
                return;
            }
            self.rates.truncate(MAX_STRETCHES - 1);
            (self.rates).push_front((total - before) as f64 / (now - then).as_secs_f64());
        }
        self.last = Some((now, total));
    }

    /// Zero until enough has arrived to tell.
    pub fn bytes_per_second(&self) -> f64 {
        if self.rates.len() < MIN_STRETCHES {
            return 0.0;
        }
        let mut rates = Vec::from(self.rates.clone());
        rates.sort_by(f64::total_cmp);
        rates[(rates.len() - 1) * 3 / 4].round()
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn pauses_and_bursts_do_not_move_the_estimate_but_a_new_link_does() {
        let (mut speed, mut total, mut now) = (Speed::default(), 0, Instant::now());
        let mut receive = |millis: &[u64]| {
            for &millis in millis {
                (total, now) = (total + STEP, now + Duration::from_millis(millis));
                speed.mark(total, now);
            }
            speed.bytes_per_second()
        };
        assert_eq!(receive(&[100; 3]), 0.0);
        assert_eq!(receive(&[60_000, 100, 1, 100, 9000, 100]), 163_840.0);
        assert_eq!(receive(&[1000; MAX_STRETCHES]), 16_384.0);
    }
}
