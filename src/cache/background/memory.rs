//! Gives freed memory back to the system, and shrinks the RAM tier while the machine or container is
//! short of memory.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use crate::cache::inventory::Inventory;
use crate::platform::{self, cgroup};

/// Readings without pressure before the tier grows again.
const CALM_READINGS: u32 = 12;

const READ_EVERY: Duration = Duration::from_secs(5);

pub(super) async fn watch(inventory: Arc<Inventory>) {
    let (_, configured) = inventory.memory();
    let mut size = TierSize::new(configured);
    loop {
        tokio::time::sleep(READ_EVERY).await;
        let reading = tokio::task::spawn_blocking(|| {
            platform::release_freed_memory();
            is_pressed()
        });
        if let Ok(pressed) = reading.await {
            inventory.resize_memory(size.next(pressed));
        }
    }
}

struct TierSize {
    configured: u64,
    current: u64,
    calm: u32,
}

impl TierSize {
    fn new(configured: u64) -> Self {
        Self {
            configured,
            current: configured,
            calm: 0,
        }
    }

    /// The tier's size after one more reading: halved under pressure, doubled after a calm spell.
    fn next(&mut self, pressed: bool) -> u64 {
        self.calm = if pressed { 0 } else { self.calm + 1 };
        if pressed {
            self.current = (self.current / 2).max(self.configured / 64);
        } else if self.calm.is_multiple_of(CALM_READINGS) {
            self.current = self.current.saturating_mul(2).min(self.configured);
        }
        self.current
    }
}

/// Always false where Linux's /proc and /sys are missing.
fn is_pressed() -> bool {
    let read = |path: &Path| std::fs::read_to_string(path).unwrap_or_default();
    is_machine_short(&read(Path::new("/proc/meminfo")))
        || cgroup::tightest()
            .is_some_and(|(limit, group)| is_group_short(limit, &read(&group.join("memory.stat"))))
}

fn is_machine_short(meminfo: &str) -> bool {
    let both = figure(meminfo, "MemAvailable:").zip(figure(meminfo, "MemTotal:"));
    both.is_some_and(|(available, total)| available < total / 20)
}

/// The page cache counts toward a group's limit but gives way by itself, so it is left out.
fn is_group_short(limit: u64, stat: &str) -> bool {
    // Version 2 of control groups, then version 1.
    let held = [["anon", "shmem"], ["total_rss", "total_shmem"]]
        .into_iter()
        .find_map(|[own, shared]| Some(figure(stat, own)? + figure(stat, shared).unwrap_or(0)));
    held.is_some_and(|held| held > limit / 100 * 85)
}

fn figure(text: &str, name: &str) -> Option<u64> {
    text.lines()
        .map(str::split_whitespace)
        .find_map(|mut words| {
            words.next().filter(|word| *word == name)?;
            words.next()?.parse().ok()
        })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_tier_halves_under_pressure_and_returns_slowly() {
        let mut size = TierSize::new(6400);
        assert_eq!(
            [true; 7].map(|pressed| size.next(pressed)),
            [3200, 1600, 800, 400, 200, 100, 100]
        );
        let calm: Vec<_> = (0..100).map(|_| size.next(false)).collect();
        assert_eq!((calm[10], calm[11], calm[99]), (100, 200, 6400));
    }

    #[test]
    fn pressure_is_read_from_the_machine_and_the_group() {
        assert!(is_machine_short("MemTotal: 1000 kB\nMemAvailable: 49 kB\n"));
        assert!(
            !is_machine_short("MemTotal: 1000 kB\nMemAvailable: 50 kB\n") && !is_machine_short("")
        );
        assert!(is_group_short(1000, "anon 800\nfile 5\nshmem 60\n"));
        assert!(
            !is_group_short(1000, "anon 800\nfile 199\n") && is_group_short(1000, "total_rss 900")
        );
    }
}
