//! Whether the devices' connectivity probes show a captive portal.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crate::access::Network;
use crate::clock::Timestamp;

/// How long a portal is believed with no further probe, as when the device that saw it has left.
const MEMORY: Duration = Duration::from_secs(600);

/// The steady time, in milliseconds, until which there is a portal.
#[derive(Default)]
pub(in crate::cache) struct Portal(AtomicU64);

impl Portal {
    pub fn note(&self, seen: Network, now: Timestamp) {
        let until = match seen {
            Network::Open => 0,
            Network::CaptivePortal => (now + MEMORY).as_millis(),
        };
        self.0.store(until, Relaxed);
    }

    pub fn is_up(&self, now: Timestamp) -> bool {
        now.as_millis() < self.0.load(Relaxed)
    }
}
