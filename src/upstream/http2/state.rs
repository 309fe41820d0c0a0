//! What the streams of one connection share with the task that drives it: their count, their
//! flow-control window, and when the backend was last heard. Its one lock is never held over a call
//! into h2.
//!
//! A stream's window is what the backend may send ahead of the reader, so it is both the memory that
//! a slow reader holds and the most that a fast one gets in a round trip. h2 has one size for all
//! streams of a connection. It starts small and grows when a reader outruns it, and what lies above
//! the start is reserved, for every stream, from a budget that all connections share.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use futures_util::task::AtomicWaker;
use parking_lot::{Mutex, MutexGuard};
use tokio::time::Instant;

use crate::observed::Observer;
use crate::upstream::budget::{Budget, Reservation};
use crate::upstream::error::Kind;
use crate::upstream::tls_failure::TlsFailure;

pub(super) const FIRST_WINDOW: usize = 256 << 10;
const MAX_WINDOW: usize = 8 << 20;
pub const WINDOW_BUDGET: usize = 16 << 20;

pub(super) struct Shared {
    state: Mutex<State>,
    pub driver: AtomicWaker,
    /// An estimate of the round trip, from the TLS handshake.
    pub round_trip: Duration,
    pub local_only: bool,
}

pub(super) struct State {
    pub streams: usize,
    pub window: usize,
    reservation: Reservation,
    /// When a stream last began or ended.
    pub used: Instant,
    /// `None` until the backend's first bytes.
    pub heard: Option<Instant>,
    /// When the backend was last heard or, if later, when the connection stopped being idle.
    pub quiet_since: Instant,
    /// A request has been sent since the backend was last heard.
    is_unanswered: bool,
    /// Bytes written since the backend was last heard.
    pub written: usize,
    pub carries_grpc: bool,
    /// It takes no new streams.
    pub is_retired: bool,
    /// Why it failed, where h2's own error does not tell.
    pub fault: Option<Fault>,
}

#[derive(Clone)]
pub(super) enum Fault {
    PingUnanswered,
    Tls(TlsFailure),
}

impl Shared {
    pub fn new(budget: &Budget, round_trip: Duration, local_only: bool) -> Arc<Self> {
        let now = Instant::now();
        Arc::new(Self {
            state: Mutex::new(State {
                streams: 0,
                window: FIRST_WINDOW,
                reservation: budget.reserve(),
                used: now,
                heard: None,
                quiet_since: now,
                is_unanswered: false,
                written: 0,
                carries_grpc: false,
                is_retired: false,
                fault: None,
            }),
            driver: AtomicWaker::new(),
            round_trip,
            local_only,
        })
    }

    pub fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock()
    }

    /// Widens a window that a reader has outrun, as far as the budget allows, and returns its size.
    pub fn widen(&self, outrun: usize) -> usize {
        let mut state = self.lock();
        let (streams, mut wider) = (state.streams, [outrun * 4, outrun * 2].into_iter());
        if state.window == outrun && wider.any(|size| state.resize(streams, size.min(MAX_WINDOW))) {
            self.driver.wake();
        }
        state.window
    }
}

impl State {
    /// Counts a new stream, unless the budget cannot cover its window.
    pub fn add_stream(&mut self) -> bool {
        let was_waiting = self.awaits_backend();
        if !self.resize(self.streams + 1, self.window) {
            return false;
        }
        (self.used, self.is_unanswered) = (Instant::now(), true);
        if !was_waiting {
            self.quiet_since = self.used;
        }
        true
    }

    pub fn remove_stream(&mut self) {
        self.resize(self.streams - 1, self.window);
        self.used = Instant::now();
    }

    /// A request that its client gave up on counts too, or impatient clients would hide a dead link.
    pub fn awaits_backend(&self) -> bool {
        self.streams > 0 || self.is_unanswered
    }

    fn resize(&mut self, streams: usize, window: usize) -> bool {
        let fits = self.reservation.resize(streams * (window - FIRST_WINDOW));
        if fits {
            (self.streams, self.window) = (streams, window);
        }
        fits
    }
}

impl Observer for Arc<Shared> {
    fn on_read(&mut self, _: &[u8]) {
        let (mut state, now) = (self.lock(), Instant::now());
        (state.heard, state.quiet_since) = (Some(now), now);
        (state.is_unanswered, state.written) = (false, 0);
    }

    fn on_write(&mut self, count: usize) {
        self.lock().written += count;
    }

    fn on_error(&mut self, error: io::Error) -> io::Error {
        if let Kind::Tls(failure) = Kind::of_io(&error) {
            self.lock().fault = Some(Fault::Tls(failure));
        }
        error
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn windows_grow_only_as_far_as_the_budget_covers_every_stream() {
        let budget = Budget::new(WINDOW_BUDGET);
        let widest = |streams| {
            let shared = Shared::new(&budget, Duration::ZERO, false);
            assert!((0..streams).all(|_| shared.lock().add_stream()));
            let window = (0..9).fold(FIRST_WINDOW, |window, _| shared.widen(window));
            (shared, window)
        };
        assert_eq!(widest(50).1, 2 * FIRST_WINDOW);
        let (wide, window) = widest(2);
        assert_eq!(window, MAX_WINDOW);
        assert!(!wide.lock().add_stream());
        assert_eq!(widest(100).1, FIRST_WINDOW);
        wide.lock().remove_stream();
        assert_eq!(widest(1).1, MAX_WINDOW);
    }
}
