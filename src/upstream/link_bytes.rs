//! Counts the bytes that cross the link, and estimates its speed from those that arrive.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;
use prometheus::{IntCounter, IntCounterVec, Opts, PullingGauge, Registry};

use crate::observed::Observer;

const STEP: u64 = 16 << 10;
const MIN_STRETCHES: usize = 4;
const MAX_STRETCHES: usize = 64;

/// Counts the bytes of a connection, beneath its TLS.
#[derive(Clone)]
pub(super) struct LinkBytes {
    sent: IntCounter,
    received: IntCounter,
    speed: Arc<Mutex<Speed>>,
}

impl LinkBytes {
    pub fn register(registry: &Registry) -> prometheus::Result<Self> {
        let about = Opts::new(
            "pannier_link_bytes_total",
            "Bytes on connections to backends, with heads, TLS and tunnels",
        );
        let bytes = IntCounterVec::new(about, &["direction"])?;
        registry.register(Box::new(bytes.clone()))?;
        let speed = Arc::<Mutex<Speed>>::default();
        let observed = speed.clone();
        registry.register(Box::new(PullingGauge::new(
            "pannier_link_speed_bytes_per_second",
            "How fast bytes have lately arrived from backends; 0 until enough have",
            Box::new(move || observed.lock().bytes_per_second()),
        )?))?;
        Ok(Self {
            sent: bytes.with_label_values(&["sent"]),
            received: bytes.with_label_values(&["received"]),
            speed,
        })
    }
}

impl Observer for LinkBytes {
    fn on_read(&mut self, bytes: &[u8]) {
        let count = bytes.len() as u64;
        self.received.inc_by(count);
        let total = self.received.get();
        if total % STEP < count
            && let Some(mut speed) = self.speed.try_lock()
        {
            speed.mark(total, Instant::now());
        }
    }

    fn on_write(&mut self, count: usize) {
        self.sent.inc_by(count as u64);
    }
}

/// Times each stretch of [`STEP`] bytes, on all connections together. A stretch that includes a
/// pause is slower than the link, and one that waited in a socket's buffer is faster, so the
/// estimate is the upper quartile.
#[derive(Default)]
struct Speed {
    /// When the last stretch ended, and the bytes received until then.
    last: Option<(Instant, u64)>,
    /// Of the latest stretches, in bytes a second.
    rates: VecDeque<f64>,
}

impl Speed {
    /// Ends a stretch. Call it when the `total` of bytes received has passed a multiple of [`STEP`].
    fn mark(&mut self, total: u64, now: Instant) {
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
    fn bytes_per_second(&self) -> f64 {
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
