//! The age of a response (RFC 9111 §4.2.3).

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::clock::{Timestamp, millis};

/// The steady time at which a response's age was zero, in milliseconds since the Unix epoch. A huge
/// Age field puts it before the epoch, which a [`Timestamp`] cannot hold.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct AgeZero(i64);

impl AgeZero {
    pub fn at(time: Timestamp) -> Self {
        Self(time.as_millis().try_into().unwrap_or(i64::MAX))
    }

    /// For a response that had the age `age` at `time`.
    pub fn before(time: Timestamp, age: Duration) -> Self {
        Self(Self::at(time).0 - millis(age) as i64)
    }

    pub fn age_at(self, now: Timestamp) -> Duration {
        /// Two readings of the clock on two threads can be out of order by a little.
        const SLACK_MILLIS: i64 = 5000;
        Duration::from_millis(match Self::at(now).0.saturating_sub(self.0) {
            // It lies in the future: the clock was set back, by who knows how much.
            age if age < -SLACK_MILLIS => u64::MAX / 4,
            age => age.max(0) as u64,
        })
    }

    /// When the response reaches the age `age`.
    pub fn reaches(self, age: Duration) -> Timestamp {
        Timestamp::from_millis(self.0.saturating_add(millis(age) as i64).max(0) as u64)
    }

    /// The same moment on a clock that shows `other` when this one shows `own`.
    pub fn on_other_clock(self, own: Timestamp, other: Timestamp) -> Self {
        Self(self.0.saturating_add(Self::at(other).0 - Self::at(own).0))
    }
}
