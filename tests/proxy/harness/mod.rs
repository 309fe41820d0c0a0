//! A daemon with a clock that tests move, a scripted backend and a client, all on loopback.

mod backend;
mod client;
mod daemon;
mod gate;

use std::time::{Duration, Instant};

pub use self::backend::{Answer, Backend};
pub use self::client::{Client, Message};
pub use self::daemon::Proxy;
pub use self::gate::Gate;

/// Bytes that differ with the seed and the offset, so that a misplaced range shows.
pub fn bytes(seed: u64, length: usize) -> Vec<u8> {
    let mut out = vec![0; length];
    fastrand::Rng::with_seed(seed).fill(&mut out);
    out
}

/// Waits for background work. The limit only keeps a failure from hanging.
#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let started = Instant::now();
    while !holds() {
        assert!(
            started.elapsed() < Duration::from_secs(30),
            "never happened: {what}"
        );
        std::thread::sleep(Duration::from_millis(5));
    }
}
