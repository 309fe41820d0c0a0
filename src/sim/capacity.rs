//! A cache size as `--capacity` takes it.

use std::str::FromStr;

use super::Trace;
use crate::text;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Capacity {
    /// Entries on a trace without sizes, bytes otherwise.
    Bare(u64),
    Bytes(u64),
    /// Of the trace's footprint.
    Percent(f64),
}

impl Capacity {
    /// The capacity in the trace's own unit.
    pub fn of(self, trace: &Trace) -> u64 {
        match self {
            Self::Bare(amount) | Self::Bytes(amount) => amount,
            Self::Percent(percent) => {
                ((trace.footprint() as f64 * percent / 100.0).round() as u64).max(1)
            }
        }
    }
}

impl FromStr for Capacity {
    type Err = String;

    fn from_str(typed: &str) -> Result<Self, String> {
        let typed = typed.trim();
        if let Some(percent) = typed.strip_suffix('%') {
            let percent = percent.trim_end().parse().ok();
            return percent
                .filter(|percent: &f64| percent.is_finite() && *percent > 0.0)
                .map(Self::Percent)
                .ok_or_else(|| "a percentage must be a number above 0, as in 5% or 0.5%".into());
        }
        match text::size(typed).map_err(|error| error.to_string())? {
            0 => Err(
                "a capacity must be above 0 (commas part capacities, so write 10000, not 10,000)"
                    .into(),
            ),
            amount if typed.ends_with(|c: char| c.is_ascii_digit()) => Ok(Self::Bare(amount)),
            bytes => Ok(Self::Bytes(bytes)),
        }
    }
}
