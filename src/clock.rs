//! The time, as a value that tests can move and that a clock jump cannot turn back.

use std::cell::Cell;
use std::ops::{Add, Sub};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicI64, AtomicU64};
use std::time::{Duration, Instant, SystemTime};

use serde::{Deserialize, Serialize};

/// A moment, in milliseconds since the Unix epoch. It is stored as that bare number, and arithmetic
/// on it saturates.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
#[serde(transparent)]
pub struct Timestamp(u64);

impl Timestamp {
    pub const EPOCH: Self = Self(0);
    /// Later than every other moment.
    pub const NEVER: Self = Self(u64::MAX);

    pub const fn from_millis(millis: u64) -> Self {
        Self(millis)
    }

    pub const fn from_secs(seconds: u64) -> Self {
        Self(seconds.saturating_mul(1000))
    }

    pub const fn as_millis(self) -> u64 {
        self.0
    }

    pub const fn as_secs(self) -> u64 {
        self.0 / 1000
    }

    /// The start of the second that it is in.
    pub const fn whole_seconds(self) -> Self {
        Self::from_secs(self.as_secs())
    }

    /// The time from `earlier` to this moment, or zero if `earlier` is later.
    pub const fn since(self, earlier: Self) -> Duration {
        Duration::from_millis(self.0.saturating_sub(earlier.0))
    }
}

impl Add<Duration> for Timestamp {
    type Output = Self;

    fn add(self, span: Duration) -> Self {
        Self(self.0.saturating_add(millis(span)))
    }
}

impl Sub<Duration> for Timestamp {
    type Output = Self;

    fn sub(self, span: Duration) -> Self {
        Self(self.0.saturating_sub(millis(span)))
    }
}

impl From<SystemTime> for Timestamp {
    fn from(time: SystemTime) -> Self {
        Self(unix_millis(time))
    }
}

/// A span of whole seconds, as HTTP fields give it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Seconds(pub u32);

impl From<Seconds> for Duration {
    fn from(seconds: Seconds) -> Self {
        Self::from_secs(seconds.0.into())
    }
}

/// One reading of the clock.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Now {
    wall: Timestamp,
    steady: Timestamp,
}

impl Now {
    pub const fn from_millis(wall: u64, steady: u64) -> Self {
        Self {
            wall: Timestamp(wall),
            steady: Timestamp(steady),
        }
    }

    /// What the machine believes: for comparing with dates that peers send.
    pub fn wall(self) -> Timestamp {
        self.wall
    }

    /// For ages. It follows the wall clock forwards (a suspend stops the monotonic clock) and the
    /// monotonic clock when the wall clock is set back, so it never shows less time than has passed.
    pub fn steady(self) -> Timestamp {
        self.steady
    }

    /// The wall time in the form that date formatters take.
    pub fn system_time(self) -> SystemTime {
        SystemTime::UNIX_EPOCH + self.wall.since(Timestamp::EPOCH)
    }
}

/// A shared handle on the time.
#[derive(Clone)]
pub struct Clock(Arc<State>);

struct State {
    /// When the system's clocks were first read; `None` for a clock that only tests move.
    started: Option<Instant>,
    manual_wall: AtomicI64,
    manual_elapsed: AtomicU64,
    /// The steady time at which the monotonic clock read zero. It only rises.
    steady_origin: AtomicU64,
    /// How far the steady time was ahead of the wall clock at the last reading.
    lead: AtomicU64,
}

/// The two clocks are read one after the other and rounded, so they disagree by a little.
const JITTER_MS: u64 = 50;

impl Clock {
    /// The machine's clock.
    pub fn system() -> Self {
        Self::new(Some(Instant::now()), 0)
    }

    /// A clock that stands at `wall` until it is moved.
    pub fn manual(wall: SystemTime) -> Self {
        Self::new(None, unix_millis(wall) as i64)
    }

    fn new(started: Option<Instant>, manual_wall: i64) -> Self {
        let clock = Self(Arc::new(State {
            started,
            manual_wall: manual_wall.into(),
            manual_elapsed: 0.into(),
            steady_origin: 0.into(),
            lead: 0.into(),
        }));
        clock.now();
        clock
    }

    pub fn now(&self) -> Now {
        let state = &*self.0;
        let (wall, elapsed) = match state.started {
            Some(started) => read_system(started),
            None => (
                state.manual_wall.load(Relaxed).max(0) as u64,
                state.manual_elapsed.load(Relaxed),
            ),
        };
        let by_wall = wall + state.lead.load(Relaxed);
        let by_monotonic = state.steady_origin.load(Relaxed) + elapsed;
        if by_wall > by_monotonic + JITTER_MS {
            state.steady_origin.fetch_max(by_wall - elapsed, Relaxed);
            return Now::from_millis(wall, by_wall);
        }
        if by_monotonic > by_wall + JITTER_MS {
            state.lead.fetch_max(by_monotonic - wall, Relaxed);
        }
        Now::from_millis(wall, by_monotonic)
    }

    /// Carries on from `last`, the final reading of an earlier run.
    pub fn resume(&self, last: Now) {
        /// A wall clock set back while nothing ran hides how long that was: assume long enough
        /// for every lifetime to have ended.
        const UNKNOWN_GAP_MS: u64 = (1 << 31) * 1000;
        let mut lead = millis(last.steady.since(last.wall));
        if lead <= JITTER_MS {
            lead = 0;
        }
        let set_back = millis(last.wall.since(self.now().wall));
        if set_back > 1000 {
            lead = lead.saturating_add(set_back + UNKNOWN_GAP_MS);
        }
        self.0.lead.fetch_max(lead.min(u64::MAX / 4), Relaxed);
    }

    /// Lets `time` pass on a manual clock.
    pub fn advance(&self, time: Duration) {
        self.0.manual_elapsed.fetch_add(millis(time), Relaxed);
        self.jump(millis(time) as i64);
    }

    /// Moves only the wall time of a manual clock, as a suspend or a user setting the date does.
    pub fn jump(&self, millis: i64) {
        self.0.manual_wall.fetch_add(millis, Relaxed);
    }
}

/// The wall time, and the time since `started`, in milliseconds. A request asks many times, so the wall
/// clock is read again only once the other has moved on.
fn read_system(started: Instant) -> (u64, u64) {
    thread_local!(static LAST: Cell<Option<(Instant, u64)>> = const { Cell::new(None) });
    let now = Instant::now();
    let wall = match LAST.get() {
        Some((until, wall)) if now < until => wall,
        _ => {
            let wall = unix_millis(SystemTime::now());
            LAST.set(Some((now + Duration::from_millis(1), wall)));
            wall
        }
    };
    (wall, millis(now - started))
}

/// A duration in whole milliseconds, small enough to add to any time.
pub fn millis(time: Duration) -> u64 {
    time.as_secs().min(1 << 40) * 1000 + u64::from(time.subsec_millis())
}

fn unix_millis(time: SystemTime) -> u64 {
    time.duration_since(SystemTime::UNIX_EPOCH)
        .map_or(0, millis)
}

/// For `#[serde(with)]`: a [`Timestamp`] stored as whole seconds.
pub mod as_seconds {
    use serde::{Deserialize, Deserializer, Serializer};

    use super::Timestamp;

    pub fn serialize<S: Serializer>(time: &Timestamp, out: S) -> Result<S::Ok, S::Error> {
        out.serialize_u64(time.as_secs())
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<Timestamp, D::Error> {
        u64::deserialize(from).map(Timestamp::from_secs)
    }
}

/// For `#[serde(with)]`: an optional [`Duration`] stored as whole milliseconds.
pub mod as_optional_millis {
    use std::time::Duration;

    use serde::{Deserialize, Deserializer, Serialize, Serializer};

    pub fn serialize<S: Serializer>(span: &Option<Duration>, out: S) -> Result<S::Ok, S::Error> {
        span.map(super::millis).serialize(out)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<Option<Duration>, D::Error> {
        Ok(Option::deserialize(from)?.map(Duration::from_millis))
    }
}

/// For `#[serde(with)]`: a [`Duration`] stored as seconds in an `f32`.
pub mod as_float_seconds {
    use std::time::Duration;

    use serde::{Deserialize, Deserializer, Serializer};

    pub fn serialize<S: Serializer>(span: &Duration, out: S) -> Result<S::Ok, S::Error> {
        out.serialize_f32(span.as_secs_f32())
    }

    /// It was measured in milliseconds, which an `f32` holds exactly only up to about an hour.
    pub fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<Duration, D::Error> {
        let seconds = f32::deserialize(from)?.min(4096.0);
        Ok(Duration::from_millis(
            (f64::from(seconds) * 1000.0).round() as u64
        ))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(seconds: u64) -> Clock {
        Clock::manual(SystemTime::UNIX_EPOCH + Duration::from_secs(seconds))
    }

    #[test]
    fn a_suspend_counts_as_time_passed() {
        let clock = at(1000);
        clock.jump(60_000);
        assert_eq!(clock.now().steady.0, 1_060_000);
    }

    #[test]
    fn a_clock_set_back_makes_nothing_younger() {
        let clock = at(1000);
        clock.jump(-500_000);
        clock.advance(Duration::from_secs(10));
        assert_eq!(clock.now(), Now::from_millis(510_000, 1_010_000));
        clock.jump(60_000);
        assert_eq!(clock.now().steady.0, 1_070_000);
    }

    #[test]
    fn a_restart_keeps_the_lead_and_distrusts_a_clock_set_back() {
        let clock = at(600);
        clock.resume(Now::from_millis(500_000, 900_000));
        assert_eq!(clock.now().steady.0, 1_000_000);

        let clock = at(100);
        clock.resume(Now::from_millis(500_000, 500_000));
        assert!(clock.now().steady.0 > 500_000 + 10 * 365 * 86_400_000);
    }
}
