//! The link between a cache and its backend.

use std::fmt;
use std::time::Duration;

use crate::text;

#[derive(Debug, Clone, Copy)]
pub struct Link {
    pub bytes_per_second: f64,
    pub round_trip: Duration,
}

impl Link {
    /// The seconds that so many exchanges take, one after another, to move so many bytes.
    pub fn seconds(&self, round_trips: u64, bytes: u128) -> f64 {
        round_trips as f64 * self.round_trip.as_secs_f64() + bytes as f64 / self.bytes_per_second
    }
}

impl fmt::Display for Link {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let megabits = self.bytes_per_second * 8.0 / 1e6;
        write!(
            f,
            "{} Mbit/s with a round trip of {:?}",
            megabits as f32, self.round_trip
        )
    }
}

/// Bytes a second, from bits (`10Mbit`, `10Mbps`, `10Mb/s`) or bytes (`2MB/s`, `2MiB`) a second.
pub fn bandwidth(typed: &str) -> Result<f64, String> {
    let typed = typed.trim();
    let amount = typed
        .strip_suffix("/s")
        .or(typed.strip_suffix("ps"))
        .unwrap_or(typed);
    // Letter case is all that tells `Mb` from `MB`.
    let bits = ["bits", "bit", "b"]
        .iter()
        .find_map(|unit| amount.strip_suffix(unit));
    let bytes = match bits {
        Some(count) => text::size(&format!("{count}B"))
            .map(|bits| bits as f64 / 8.0)
            .ok(),
        None => text::size(amount)
            .ok()
            .filter(|_| amount.ends_with('B'))
            .map(|bytes| bytes as f64),
    };
    bytes
        .filter(|&bytes| bytes > 0.0)
        .ok_or_else(|| "write a rate above 0 with its unit, as in 10Mbit or 2MB/s".into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bits_and_bytes_are_told_apart() {
        for typed in ["8Mbit", "8 Mbps", "8Mb/s", "8000kbit/s", "1MB/s", "1MBps"] {
            assert_eq!(bandwidth(typed), Ok(1e6), "{typed}");
        }
        for typed in ["10", "10M", "0Mbit", "fast"] {
            assert!(bandwidth(typed).is_err(), "{typed}");
        }
    }
}
