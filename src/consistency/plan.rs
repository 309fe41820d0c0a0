//! From a mode and what the backend said, to a lifetime and a way of checking.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

/// The value of `consistency.mode`.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub enum Mode {
    /// The backend's own lifetime, else `MmwpBatch` where it is offered, else the heuristic.
    #[default]
    Auto,
    /// Ask on every read: the thesis's near-strong consistency.
    Validate,
    /// One constant lifetime.
    Ttl,
    /// A lifetime by write count (the median of minimal write periods), checked in the background.
    Mmwp,
    /// As `Mmwp`, with one message for a whole group.
    MmwpBatch,
}

impl Mode {
    pub const ALL: [Self; 5] = [
        Self::Validate,
        Self::Ttl,
        Self::Mmwp,
        Self::MmwpBatch,
        Self::Auto,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Auto => "auto",
            Self::Validate => "validate",
            Self::Ttl => "ttl",
            Self::Mmwp => "mmwp",
            Self::MmwpBatch => "mmwp-batch",
        }
    }
}

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0:?} is not a consistency mode: choose auto, validate, ttl, mmwp or mmwp-batch")]
pub struct UnknownMode(String);

impl FromStr for Mode {
    type Err = UnknownMode;

    fn from_str(text: &str) -> Result<Self, UnknownMode> {
        let name = text.trim().to_ascii_lowercase().replace('_', "-");
        Self::ALL
            .into_iter()
            .find(|mode| mode.name() == name)
            .ok_or_else(|| UnknownMode(text.to_owned()))
    }
}

impl fmt::Display for Mode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

/// The settings `consistency.ttl` and `consistency.mmwp_ttls`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Lifetimes {
    pub ttl: Duration,
    /// For 0-1, 2-3, 4-6, 7-30 and more than 30 writes.
    pub mmwp_ttls: [Duration; 5],
}

impl Default for Lifetimes {
    /// The values with which the thesis saw no stale read (section 6.5.2).
    fn default() -> Self {
        Self {
            ttl: Duration::from_secs(10),
            mmwp_ttls: [300, 90, 20, 20, 10].map(Duration::from_secs),
        }
    }
}

impl Lifetimes {
    /// The thesis's table 5.II.
    fn for_writes(&self, writes: u64) -> Duration {
        self.mmwp_ttls[match writes {
            0..=1 => 0,
            2..=3 => 1,
            4..=6 => 2,
            7..=30 => 3,
            _ => 4,
        }]
    }

    /// The longest group lifetime that `guess` covers, or else the shortest. Entries without a
    /// hint thus join the groups' timers and need none of their own.
    fn group_within(&self, guess: Duration) -> Duration {
        let groups = self.mmwp_ttls.into_iter();
        let covered = groups.clone().filter(|&ttl| ttl <= guess).max();
        covered.or_else(|| groups.min()).unwrap_or_default()
    }
}

/// What a stored response says about its own lifetime.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Basis {
    /// From `s-maxage`, `max-age` or `Expires`; zero for `no-cache`.
    pub explicit: Option<Duration>,
    /// From `Last-Modified` (RFC 9111, section 4.2.2).
    pub heuristic: Option<Duration>,
    /// The hinted write count.
    pub writes: Option<u64>,
    /// Whether the backend answers `validate` messages.
    pub sync: bool,
}

/// How a copy is checked in the background. A read that finds it expired always checks it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Check {
    /// Not in the background.
    OnRead,
    /// Ahead of expiry, with a conditional request of its own.
    Single,
    /// Ahead of expiry, in a `validate` message shared with its group.
    Batch,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Plan {
    pub lifetime: Duration,
    pub check: Check,
}

/// With a shorter lifetime, background checks could not return before expiry and would run nonstop.
const MIN_BACKGROUND_LIFETIME: Duration = Duration::from_millis(200);

/// The lifetime of a copy under `mode`. It is never longer than an explicit one.
pub fn plan(mode: Mode, lifetimes: &Lifetimes, basis: &Basis) -> Plan {
    let (lifetime, check) = match (mode, basis.explicit) {
        (Mode::Validate, _) => (Duration::ZERO, Check::OnRead),
        (Mode::Ttl, _) => (lifetimes.ttl, Check::OnRead),
        (Mode::Auto, Some(explicit)) => (explicit, Check::OnRead),
        (Mode::Auto, None) if !basis.sync => (basis.heuristic.unwrap_or_default(), Check::OnRead),
        (Mode::Auto | Mode::MmwpBatch, _) if basis.sync => {
            (adaptive(lifetimes, basis), Check::Batch)
        }
        _ => (adaptive(lifetimes, basis), Check::Single),
    };
    match basis.explicit {
        // A shorter explicit lifetime holds, but is no reason to poll the backend that often.
        Some(explicit) if explicit < lifetime => Plan {
            lifetime: explicit,
            check: Check::OnRead,
        },
        _ if lifetime < MIN_BACKGROUND_LIFETIME => Plan {
            lifetime,
            check: Check::OnRead,
        },
        _ => Plan { lifetime, check },
    }
}

fn adaptive(lifetimes: &Lifetimes, basis: &Basis) -> Duration {
    match (basis.writes, basis.explicit) {
        (Some(writes), _) => lifetimes.for_writes(writes),
        (None, Some(_)) => lifetimes.for_writes(0),
        (None, None) => lifetimes.group_within(basis.heuristic.unwrap_or(lifetimes.ttl)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn basis(
        explicit: Option<u64>,
        heuristic: Option<u64>,
        writes: Option<u64>,
        sync: bool,
    ) -> Basis {
        let [explicit, heuristic] = [explicit, heuristic].map(|s| s.map(Duration::from_secs));
        Basis {
            explicit,
            heuristic,
            writes,
            sync,
        }
    }

    fn planned(mode: Mode, basis: Basis) -> (u64, Check) {
        let plan = plan(mode, &Lifetimes::default(), &basis);
        (plan.lifetime.as_secs(), plan.check)
    }

    #[test]
    fn no_mode_lengthens_an_explicit_lifetime() {
        for mode in Mode::ALL {
            for explicit in [0, 1, 15, 100, 1000] {
                for (writes, sync) in [(None, false), (Some(0), true), (Some(99), false)] {
                    let (lifetime, check) =
                        planned(mode, basis(Some(explicit), Some(9999), writes, sync));
                    assert!(lifetime <= explicit, "{mode}");
                    assert!(lifetime > 0 || check == Check::OnRead, "{mode}");
                }
            }
        }
    }

    #[test]
    fn mmwp_follows_the_groups_of_the_thesis() {
        for (writes, lifetime) in [(1, 300), (2, 90), (3, 90), (4, 20), (30, 20), (31, 10)] {
            let hinted = basis(None, None, Some(writes), true);
            assert_eq!(planned(Mode::Mmwp, hinted), (lifetime, Check::Single));
            assert_eq!(planned(Mode::MmwpBatch, hinted), (lifetime, Check::Batch));
        }
    }

    #[test]
    fn without_a_hint_the_heuristic_picks_the_group_and_checks_go_singly() {
        for (heuristic, lifetime) in [
            (None, 10),
            (Some(0), 10),
            (Some(100), 90),
            (Some(86_400), 300),
        ] {
            let plain = basis(None, heuristic, None, false);
            assert_eq!(planned(Mode::MmwpBatch, plain), (lifetime, Check::Single));
        }
    }

    #[test]
    fn auto_prefers_the_backend_then_batches_then_the_heuristic() {
        let auto = |explicit, heuristic, sync| {
            planned(Mode::Auto, basis(explicit, heuristic, Some(0), sync))
        };
        assert_eq!(auto(Some(900), Some(7), true), (900, Check::OnRead));
        assert_eq!(auto(None, Some(7), true), (300, Check::Batch));
        assert_eq!(auto(None, Some(7), false), (7, Check::OnRead));
        assert_eq!(auto(None, None, false), (0, Check::OnRead));
    }

    #[test]
    fn modes_read_back_from_their_names() {
        for mode in Mode::ALL {
            assert_eq!(mode.to_string().to_uppercase().parse(), Ok(mode));
        }
        assert!("strong".parse::<Mode>().is_err());
    }
}
