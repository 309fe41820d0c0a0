//! A working week on a shared file system, shaped like the AFS log of Bžoch (2014): everyone's
//! writes as in table 5.I, and one user's reads as counted in section 6.5.
//!
//! The thesis does not say when, or which files, that user read. Here everything happens in office
//! hours; unwritten files are read as in its Zipf workload, and written ones by their write counts.

use std::ops::RangeInclusive;

use super::random::{Random, Weighted, gaussian};
use crate::clock::Timestamp;
use crate::sim::trace::Request;

/// Table 5.I: writes a file, files, and the median of their shortest times between writes (ms).
/// The last row is open-ended there; its bound brings the total near the log's 58,446 writes.
const WRITTEN: [(RangeInclusive<u32>, u32, f64); 15] = [
    (2..=2, 1691, 128_000.0),
    (3..=3, 30, 62_500.0),
    (4..=4, 21, 51_000.0),
    (5..=5, 5, 43_000.0),
    (6..=6, 13, 49_500.0),
    (7..=7, 7, 33_400.0),
    (8..=8, 19, 31_000.0),
    (9..=9, 9, 22_000.0),
    (10..=15, 72, 30_000.0),
    (16..=20, 22, 30_000.0),
    (21..=30, 44, 17_000.0),
    (31..=50, 16, 1000.0),
    (51..=100, 48, 1000.0),
    (101..=500, 47, 1000.0),
    (501..=2430, 23, 1000.0),
];
const READS: u32 = 9509;
const READS_OF_WRITTEN: u32 = 651;
const UNWRITTEN_FILES: u32 = 10_000;

const HOUR_MS: u64 = 3_600_000;
const OFFICE_DAY_MS: u64 = 8 * HOUR_MS;
const OFFICE_WEEK_MS: u64 = 5 * OFFICE_DAY_MS;

pub fn week(random: &mut Random) -> Vec<Request> {
    let mut requests = Vec::new();
    let mut add = |office_time: u64, object: u32, write: bool| {
        let time = office_time / OFFICE_DAY_MS * 24 * HOUR_MS + office_time % OFFICE_DAY_MS;
        requests.push(Request {
            time: Timestamp::from_millis(time),
            object,
            write,
            ..Request::default()
        });
    };
    let mut write_counts = Vec::new();
    for (writes, files, median) in WRITTEN {
        for _ in 0..files {
            let count = random.u32(writes.clone());
            let object = UNWRITTEN_FILES + write_counts.len() as u32;
            write_times(count, median, random)
                .into_iter()
                .for_each(|time| add(time, object, true));
            write_counts.push(f64::from(count));
        }
    }
    let written = Weighted::new(write_counts.into_iter());
    let unwritten = Weighted::zipf(UNWRITTEN_FILES, 0.75);
    for read in 0..READS {
        let object = if read < READS_OF_WRITTEN {
            UNWRITTEN_FILES + written.draw(random)
        } else {
            unwritten.draw(random)
        };
        add(random.u64(..OFFICE_WEEK_MS), object, false);
    }
    requests.sort_by_key(|request| request.time);
    requests
}

/// Times spread over the week, of which the closest two are a log-normal draw about `median` apart.
fn write_times(count: u32, median: f64, random: &mut Random) -> Vec<u64> {
    let gaps = u64::from(count) - 1;
    let shortest = ((median * gaussian(random).exp()) as u64).clamp(1, OFFICE_WEEK_MS / 2 / gaps);
    let mut times: Vec<u64> = (0..gaps)
        .map(|_| random.u64(..OFFICE_WEEK_MS - gaps * shortest))
        .collect();
    times.push(times[0]);
    times.sort_unstable();
    (0..)
        .zip(times)
        .map(|(index, time)| time + index * shortest)
        .collect()
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn the_week_has_the_counts_and_periods_of_the_thesis() {
        let (writes, reads): (Vec<_>, Vec<_>) = week(&mut Random::with_seed(1))
            .into_iter()
            .partition(|r| r.write);
        let mut by_file: BTreeMap<u32, Vec<u64>> = BTreeMap::new();
        writes.iter().for_each(|write| {
            by_file
                .entry(write.object)
                .or_default()
                .push(write.time.as_millis())
        });
        assert_eq!((by_file.len(), reads.len()), (2067, 9509));
        assert_eq!(
            reads
                .iter()
                .filter(|read| by_file.contains_key(&read.object))
                .count(),
            651
        );
        assert!(writes.len().abs_diff(58_446) < 6000, "{}", writes.len());

        let twice = by_file.values().filter(|times| times.len() == 2);
        let mut periods: Vec<u64> = twice.map(|times| times[1] - times[0]).collect();
        periods.sort_unstable();
        assert_eq!(periods.len(), 1691);
        assert!(periods[1691 / 2].abs_diff(128_000) < 12_000);
    }
}
