//! Every measure once: its names, its unit and how it follows from a tally.

use crate::policy::Objective;
use crate::sim::{Link, Outcome, Study, Tally};
use crate::text::{show_count, show_size};

#[derive(Clone, Copy, PartialEq)]
pub enum Unit {
    Ratio,
    /// A difference of ratios.
    Points,
    Count,
    Bytes,
    Seconds,
}

impl Unit {
    /// A value as tables and charts show it.
    pub fn show(self, value: f64) -> String {
        match self {
            Self::Ratio => format!("{:.2}%", value * 100.0),
            Self::Points => format!("{:+.2} points", value * 100.0),
            Self::Count => show_count(value as u64),
            Self::Bytes if value < 0.0 => format!("-{}", show_size(-value as u64)),
            Self::Bytes => show_size(value as u64),
            Self::Seconds if value < 1.0 => format!("{:.1} ms", value * 1000.0),
            Self::Seconds => format!("{value:.2} s"),
        }
    }

    /// A value as CSV and JSON give it.
    pub fn plain(self, value: f64) -> String {
        match self {
            Self::Ratio | Self::Points | Self::Seconds => format!("{value:.6}"),
            Self::Count | Self::Bytes => format!("{value:.0}"),
        }
    }
}

#[derive(Clone, Copy)]
pub struct Measure {
    /// Its name in CSV and JSON.
    pub key: &'static str,
    pub title: &'static str,
    pub unit: Unit,
    value: fn(&Tally, &Link) -> f64,
}

impl Measure {
    const fn new(
        key: &'static str,
        title: &'static str,
        unit: Unit,
        value: fn(&Tally, &Link) -> f64,
    ) -> Self {
        Self {
            key,
            title,
            unit,
            value,
        }
    }

    pub fn of(&self, outcome: &Outcome, study: &Study) -> f64 {
        (self.value)(&outcome.tally, &study.model.link)
    }

    pub fn shown(&self, outcome: &Outcome, study: &Study) -> String {
        self.unit.show(self.of(outcome, study))
    }

    /// Whether it is worth a column: without sizes, measures of bytes repeat those of requests.
    pub fn suits(&self, study: &Study) -> bool {
        study.trace.sized || (self.unit != Unit::Bytes && self.key != BYTE_HIT_RATIO.key)
    }
}

fn ratio(part: f64, whole: f64) -> f64 {
    if whole > 0.0 { part / whole } else { 0.0 }
}

/// The time that readers spent on the link.
fn waited(tally: &Tally, link: &Link) -> f64 {
    link.seconds(
        tally.reads - tally.hits + tally.waits,
        tally.bytes - tally.hit_bytes,
    )
}

fn delay_saved(tally: &Tally, link: &Link) -> f64 {
    link.seconds(tally.hits - tally.waits, tally.hit_bytes)
}

pub const HIT_RATIO: Measure = Measure::new("hit_ratio", "Hit ratio", Unit::Ratio, |t, _| {
    ratio(t.hits as f64, t.reads as f64)
});
pub const BYTE_HIT_RATIO: Measure =
    Measure::new("byte_hit_ratio", "Byte hit ratio", Unit::Ratio, |t, _| {
        ratio(t.hit_bytes as f64, t.bytes as f64)
    });
const REQUESTS: Measure = Measure::new("requests", "Requests", Unit::Count, |t, _| t.reads as f64);
const HITS: Measure = Measure::new("hits", "Hits", Unit::Count, |t, _| t.hits as f64);
const BYTES: Measure = Measure::new("bytes_requested", "Bytes requested", Unit::Bytes, |t, _| {
    t.bytes as f64
});
const BYTES_SAVED: Measure = Measure::new("bytes_saved", "Bytes saved", Unit::Bytes, |t, _| {
    t.hit_bytes as f64 - t.refetched_bytes as f64
});
const DELAY_SAVED: Measure = Measure::new(
    "delay_saved_ratio",
    "Delay saved",
    Unit::Ratio,
    |t, link| ratio(delay_saved(t, link), link.seconds(t.reads, t.bytes)),
);
const SECONDS_SAVED: Measure = Measure::new(
    "delay_saved_seconds",
    "Time saved",
    Unit::Seconds,
    delay_saved,
);
pub const MEAN_DOWNLOAD: Measure = Measure::new(
    "mean_download_seconds",
    "Mean download",
    Unit::Seconds,
    |t, link| ratio(waited(t, link), t.reads as f64),
);
const EVICTIONS: Measure = Measure::new("evictions", "Evictions", Unit::Count, |t, _| {
    t.evictions as f64
});
pub const EVICTING_MISSES: Measure =
    Measure::new("evicting_misses", "Evicting misses", Unit::Count, |t, _| {
        t.evicting_misses as f64
    });
pub const MESSAGES: Measure = Measure::new("messages", "Messages", Unit::Count, |t, _| {
    t.messages as f64
});
pub const STALE_READS: Measure = Measure::new("stale_reads", "Stale reads", Unit::Count, |t, _| {
    t.stale_reads as f64
});
pub const WAITS: Measure = Measure::new(
    "hits_that_waited",
    "Hits that waited",
    Unit::Count,
    |t, _| t.waits as f64,
);
const REFETCHES: Measure = Measure::new("refetches", "Refetches", Unit::Count, |t, _| {
    t.refetches as f64
});
const REFETCHED: Measure = Measure::new("bytes_refetched", "Refetched", Unit::Bytes, |t, _| {
    t.refetched_bytes as f64
});
pub const DOWNLOADED: Measure =
    Measure::new("bytes_downloaded", "Downloaded", Unit::Bytes, |t, _| {
        (t.bytes - t.hit_bytes + t.refetched_bytes) as f64
    });

/// The columns of CSV and JSON.
pub fn all(study: &Study) -> Vec<Measure> {
    let mut all = vec![
        HIT_RATIO,
        BYTE_HIT_RATIO,
        REQUESTS,
        HITS,
        BYTES,
        BYTES_SAVED,
        DELAY_SAVED,
        SECONDS_SAVED,
        MEAN_DOWNLOAD,
        EVICTIONS,
        EVICTING_MISSES,
    ];
    if study.has_modes() {
        all.extend([
            MESSAGES,
            STALE_READS,
            WAITS,
            REFETCHES,
            REFETCHED,
            DOWNLOADED,
        ]);
    }
    all
}

/// The columns of a table for people.
pub fn main(study: &Study) -> Vec<Measure> {
    let main = if study.has_modes() {
        [
            HIT_RATIO,
            MESSAGES,
            STALE_READS,
            WAITS,
            REFETCHES,
            REFETCHED,
            DOWNLOADED,
        ]
    } else {
        [
            HIT_RATIO,
            BYTE_HIT_RATIO,
            BYTES_SAVED,
            DELAY_SAVED,
            MEAN_DOWNLOAD,
            EVICTIONS,
            EVICTING_MISSES,
        ]
    };
    main.into_iter()
        .filter(|measure| measure.suits(study))
        .collect()
}

/// The measure that ranks policies.
pub fn objective(study: &Study) -> Measure {
    match study.model.objective {
        Objective::Bytes if study.trace.sized => BYTE_HIT_RATIO,
        _ => HIT_RATIO,
    }
}
