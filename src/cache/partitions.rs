//! The set of partitions: made from the settings, filled at start-up and changed while running.

use std::sync::Arc;

use arc_swap::ArcSwap;
use xxhash_rust::xxh3::xxh3_64;

use super::Cache;
use super::partition::{Partition, access};
use crate::policy::{Shadows, Spec};
use crate::settings::{DEFAULT_PARTITION, Settings};
use crate::store::Row;

pub(super) const DEFAULT: u32 = 0;

/// What stands for a partition's name on disk.
pub(super) fn key(name: &str) -> u32 {
    if name == DEFAULT_PARTITION {
        DEFAULT
    } else {
        (xxh3_64(name.as_bytes()) as u32).max(1)
    }
}

/// The default partition comes first.
pub(super) struct Partitions(ArcSwap<Vec<Arc<Partition>>>);

/// Each partition's name, capacity and policy.
fn described(settings: &Settings) -> impl Iterator<Item = (&str, u64, &Spec)> {
    let policy = &settings.cache.policy;
    let named = settings.partitions.iter();
    let named = named.map(move |(name, p)| {
        (
            name.as_str(),
            p.capacity,
            p.policy.as_ref().unwrap_or(policy),
        )
    });
    [(
        DEFAULT_PARTITION,
        settings.default_partition_capacity(),
        policy,
    )]
    .into_iter()
    .chain(named)
}

fn create((name, capacity, policy): (&str, u64, &Spec), settings: &Settings) -> Arc<Partition> {
    let cache = &settings.cache;
    Arc::new(Partition::new(
        name,
        key(name),
        capacity,
        policy,
        &cache.compare,
        cache.objective,
    ))
}

impl Partitions {
    pub fn new(settings: &Settings) -> Self {
        Self(ArcSwap::from_pointee(
            described(settings).map(|it| create(it, settings)).collect(),
        ))
    }

    /// The partition with this key, or the default one if there is none any more.
    pub fn get(&self, key: u32) -> Arc<Partition> {
        let all = self.0.load();
        all.iter()
            .find(|partition| partition.key == key)
            .unwrap_or(&all[0])
            .clone()
    }

    pub fn all(&self) -> Arc<Vec<Arc<Partition>>> {
        self.0.load_full()
    }
}

impl Cache {
    /// Hands the stored entries to the policies at start-up.
    pub(super) fn restore(&self, rows: Vec<(Row, f32)>) {
        for (row, weight) in rows {
            self.adopt(&self.partitions.get(row.partition), &row, weight);
        }
        for partition in self.partitions.all().iter() {
            partition.fit(partition.capacity(), self.room());
        }
    }

    fn adopt(&self, partition: &Partition, row: &Row, weight: f32) {
        if partition.key != row.partition {
            self.store.set_partition(row.id, partition.key);
        }
        let access = access(row, row.charge);
        partition.shadows.lock().restore(&access, weight);
        let mut ledger = partition.ledger.lock();
        ledger.evictor.restore(&access, weight);
        ledger.enter(row, &self.store);
    }

    /// Adds, resizes and retires partitions. A retired one's entries go to the default partition.
    pub(super) fn repartition(&self, settings: &Settings) {
        let old = self.partitions.all();
        let keep_or_create = |it: (&str, u64, &Spec)| {
            old.iter()
                .find(|old| old.name == it.0)
                .map_or_else(|| create(it, settings), Arc::clone)
        };
        let new: Vec<_> = described(settings).map(keep_or_create).collect();
        self.partitions.0.store(Arc::new(new.clone()));
        for retired in old
            .iter()
            .filter(|old| !new.iter().any(|new| Arc::ptr_eq(old, new)))
        {
            let ledger = retired.ledger.lock();
            for (id, stored) in ledger
                .evictor
                .ids()
                .filter_map(|id| Some((id, self.store.summary(id)?)))
            {
                let (charge, pinned) = (stored.charge, ledger.pinned.contains(&id));
                let row = Row {
                    id,
                    charge,
                    pinned,
                    partition: retired.key,
                    ..Row::default()
                };
                self.adopt(&new[0], &row, ledger.evictor.weight(id));
            }
        }
        for (partition, (_, capacity, policy)) in new.iter().zip(described(settings)) {
            if std::mem::replace(&mut partition.ledger.lock().configured, policy.clone()) != *policy
            {
                switch(partition, policy);
            }
            if capacity != partition.capacity() {
                *partition.shadows.lock() =
                    Shadows::new(&self.options.compare, capacity, self.options.objective);
            }
            partition.fit(capacity, self.room());
        }
    }

    /// Changes a partition's policy with no entry lost. False if there is no such partition.
    pub fn switch_policy(&self, partition: &str, policy: &Spec) -> bool {
        self.apply_touches();
        let all = self.partitions.all();
        all.iter()
            .find(|it| it.name == partition)
            .inspect(|it| switch(it, policy))
            .is_some()
    }
}

fn switch(partition: &Partition, policy: &Spec) {
    let mut ledger = partition.ledger.lock();
    if ledger.evictor.spec() != policy {
        ledger.evictor.switch(policy);
        ledger.score = Default::default();
    }
}
