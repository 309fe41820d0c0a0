//! The cache's figures that are read when Prometheus scrapes. Each part keeps its own counters.

use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use prometheus::core::{Collector, Desc};
use prometheus::proto::MetricFamily;
use prometheus::{IntCounterVec, IntGaugeVec, Opts, Registry};

use super::Cache;
use super::inventory::{PartitionView, PolicyView};

type Figure<T> = (&'static str, &'static str, fn(&T) -> u64);

const OF_CACHE: [Figure<Cache>; 9] = [
    ("pannier_memory_bytes", "Bytes in the RAM tier.", |cache| {
        cache.inventory.memory().0
    }),
    (
        "pannier_memory_capacity_bytes",
        "The RAM tier's capacity, which falls under memory pressure.",
        |cache| cache.inventory.memory().1,
    ),
    (
        "pannier_store_ready",
        "1 once the index is loaded.",
        |cache| cache.is_ready().into(),
    ),
    (
        "pannier_store_writable",
        "0 while the disk refuses writes.",
        |cache| cache.inventory.is_writable().into(),
    ),
    ("pannier_metered", "1 while the link is metered.", |cache| {
        cache.is_metered().into()
    }),
    (
        "pannier_recording",
        "1 while the record switch is on.",
        |cache| cache.is_recording().into(),
    ),
    (
        "pannier_captive_portal",
        "1 while the network shows a sign-in page.",
        |cache| cache.is_behind_captive_portal().into(),
    ),
    (
        "pannier_hint_unsent_hits",
        "Hits that wait to be reported.",
        |cache| cache.state.pending_hits.total(),
    ),
    (
        "pannier_watched_entries",
        "Entries that are checked in the background.",
        |cache| cache.state.checks.watched() as u64,
    ),
];

const OF_PARTITION: [Figure<PartitionView>; 4] = [
    (
        "pannier_cache_bytes",
        "Disk space taken by stored and arriving responses.",
        |it| it.bytes,
    ),
    ("pannier_cache_entries", "Stored responses.", |it| {
        it.entries
    }),
    (
        "pannier_cache_capacity_bytes",
        "The disk space that may be taken.",
        |it| it.capacity,
    ),
    (
        "pannier_cache_pinned_entries",
        "Stored responses that are pinned.",
        |it| it.pinned,
    ),
];

const OF_POLICY: [Figure<PolicyView>; 5] = [
    (
        "pannier_policy_requests_total",
        "Requests for responses that may be stored.",
        |it| it.requests,
    ),
    (
        "pannier_policy_hits_total",
        "Those requests whose response the policy had kept.",
        |it| it.hits,
    ),
    (
        "pannier_policy_bytes_total",
        "Stored size of the responses requested.",
        |it| it.bytes,
    ),
    (
        "pannier_policy_hit_bytes_total",
        "Stored size of the responses that the policy had kept.",
        |it| it.hit_bytes,
    ),
    (
        "pannier_policy_evictions_total",
        "Entries that the policy evicted.",
        |it| it.evictions,
    ),
];

struct Gauges {
    cache: Weak<Cache>,
    of_cache: Vec<IntGaugeVec>,
    of_partition: Vec<IntGaugeVec>,
    of_policy: Vec<IntCounterVec>,
    /// One scrape at a time fills and reads the vectors.
    scraping: Mutex<()>,
}

pub(super) fn register_gauges(cache: &Arc<Cache>, registry: &Registry) -> prometheus::Result<()> {
    fn make<T, V>(
        figures: &[Figure<T>],
        new: impl Fn(Opts) -> prometheus::Result<V>,
    ) -> prometheus::Result<Vec<V>> {
        figures
            .iter()
            .map(|(name, help, _)| new(Opts::new(*name, *help)))
            .collect()
    }
    registry.register(Box::new(Gauges {
        cache: Arc::downgrade(cache),
        of_cache: make(&OF_CACHE, |opts| IntGaugeVec::new(opts, &[]))?,
        of_partition: make(&OF_PARTITION, |opts| IntGaugeVec::new(opts, &["partition"]))?,
        of_policy: make(&OF_POLICY, |opts| {
            IntCounterVec::new(opts, &["partition", "policy", "role"])
        })?,
        scraping: Mutex::default(),
    }))
}

impl Gauges {
    fn vectors(&self) -> impl Iterator<Item = &dyn Collector> {
        let gauges = self
            .of_cache
            .iter()
            .chain(&self.of_partition)
            .map(|it| it as &dyn Collector);
        gauges.chain(self.of_policy.iter().map(|it| it as &dyn Collector))
    }
}

impl Collector for Gauges {
    fn desc(&self) -> Vec<&Desc> {
        self.vectors().flat_map(Collector::desc).collect()
    }

    fn collect(&self) -> Vec<MetricFamily> {
        let Some(cache) = self.cache.upgrade() else {
            return Vec::new();
        };
        let _scraping = self.scraping.lock();
        self.of_partition.iter().for_each(IntGaugeVec::reset);
        self.of_policy.iter().for_each(IntCounterVec::reset);
        for partition in cache.partitions() {
            for (gauge, (_, _, read)) in self.of_partition.iter().zip(OF_PARTITION) {
                gauge
                    .with_label_values(&[&partition.name])
                    .set(read(&partition) as i64);
            }
            for policy in &partition.policies {
                let labels = [
                    partition.name.as_str(),
                    &policy.policy,
                    if policy.active { "active" } else { "shadow" },
                ];
                for (counter, (_, _, read)) in self.of_policy.iter().zip(OF_POLICY) {
                    counter.with_label_values(&labels).inc_by(read(policy));
                }
            }
        }
        for (gauge, (_, _, read)) in self.of_cache.iter().zip(OF_CACHE) {
            gauge
                .with_label_values::<&str>(&[])
                .set(read(&cache) as i64);
        }
        self.vectors().flat_map(Collector::collect).collect()
    }
}
