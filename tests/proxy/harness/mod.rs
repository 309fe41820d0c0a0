//! A daemon with a clock that tests move, a scripted backend and a client, all on loopback.

mod backend;
mod client;
mod daemon;
mod gate;

use std::net::{SocketAddr, TcpListener};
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

/// A free address for a backend that stops and starts again. Its port lies below those that systems
/// hand out, so no other test's socket takes it in between.
pub fn restartable_address() -> SocketAddr {
    let candidates = std::iter::repeat_with(|| ([127, 0, 0, 1], fastrand::u16(10_000..32_000)));
    let mut free = candidates.filter_map(|it| TcpListener::bind(SocketAddr::from(it)).ok());
    free.next().unwrap().local_addr().unwrap()
}
