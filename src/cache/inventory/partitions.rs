//! The set of partitions: made from the settings, filled at start-up and changed while running.

use std::sync::Arc;

use arc_swap::ArcSwap;

use super::Inventory;
use super::partition::{Event, Partition, access};
use crate::cache::rules::partition_key;
use crate::policy::{Objective, Shadows, Spec};
use crate::settings::{DEFAULT_PARTITION, Settings};
use crate::store::{Id, Row, Summary};

/// The default partition comes first.
pub(super) struct Partitions {
    all: ArcSwap<Vec<Arc<Partition>>>,
    /// What the shadows were started with, which a reload does not change.
    compare: Vec<Spec>,
    objective: Objective,
}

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
        partition_key(name),
        capacity,
        policy,
        &cache.compare,
        cache.objective,
    ))
}

impl Partitions {
    pub fn new(settings: &Settings) -> Self {
        let all = described(settings).map(|it| create(it, settings));
        Self {
            all: ArcSwap::from_pointee(all.collect()),
            compare: settings.cache.compare.clone(),
            objective: settings.cache.objective,
        }
    }

    /// The partition with this key, or the default one if there is none any more.
    pub fn get(&self, key: u32) -> Arc<Partition> {
        let all = self.all.load();
        all.iter()
            .find(|partition| partition.key == key)
            .unwrap_or(&all[0])
            .clone()
    }

    pub fn all(&self) -> Arc<Vec<Arc<Partition>>> {
        self.all.load_full()
    }
}

impl Inventory {
    /// Hands the stored entries to the policies at start-up.
    pub(super) fn restore(&self, rows: impl Iterator<Item = (Row, f32)>) {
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
        let mut state = partition.lock();
        state.evictor.restore(&access, weight);
        state.enter(row, &self.store);
    }

    /// Moves an entry to the partition that the rules now name for it.
    pub(super) fn move_to(&self, partition: &Partition, id: Id, stored: Summary) {
        let old = self.partitions.get(stored.partition);
        let mut state = old.lock();
        let row = Row {
            id,
            charge: stored.charge,
            pinned: state.pinned.remove(&id),
            partition: partition.key,
            ..Row::default()
        };
        let weight = state.evictor.weight(id);
        self.store.set_partition(id, partition.key);
        state.reconcile(id, self.room());
        state.events.push(Event::Remove(id));
        drop(state);
        self.adopt(partition, &row, weight);
        // It may have been removed between the two locks.
        partition.lock().reconcile(id, self.room());
    }

    /// Adds, resizes and retires partitions. A retired one's entries go to the default partition.
    pub fn repartition(&self, settings: &Settings) {
        let old = self.partitions.all();
        let keep_or_create = |it: (&str, u64, &Spec)| {
            old.iter()
                .find(|old| old.name == it.0)
                .map_or_else(|| create(it, settings), Arc::clone)
        };
        let new: Vec<_> = described(settings).map(keep_or_create).collect();
        self.partitions.all.store(Arc::new(new.clone()));
        for retired in old
            .iter()
            .filter(|old| !new.iter().any(|new| Arc::ptr_eq(old, new)))
        {
            let state = retired.lock();
            for (id, stored) in state
                .evictor
                .ids()
                .filter_map(|id| Some((id, self.store.summary(id)?)))
            {
                let (charge, pinned) = (stored.charge, state.pinned.contains(&id));
                let row = Row {
                    id,
                    charge,
                    pinned,
                    partition: retired.key,
                    ..Row::default()
                };
                self.adopt(&new[0], &row, state.evictor.weight(id));
            }
        }
        for (partition, (_, capacity, policy)) in new.iter().zip(described(settings)) {
            if std::mem::replace(&mut partition.lock().configured, policy.clone()) != *policy {
                switch(partition, policy);
            }
            if capacity != partition.capacity() {
                *partition.shadows.lock() = Shadows::new(
                    &self.partitions.compare,
                    capacity,
                    self.partitions.objective,
                );
            }
            partition.fit(capacity, self.room());
        }
    }

    /// Changes a partition's policy with no entry lost. False if there is no such partition.
    pub fn switch_policy(&self, partition: &str, policy: &Spec) -> bool {
        self.apply_reads();
        let all = self.partitions.all();
        all.iter()
            .find(|it| it.name == partition)
            .inspect(|it| switch(it, policy))
            .is_some()
    }
}

fn switch(partition: &Partition, policy: &Spec) {
    let mut state = partition.lock();
    if state.evictor.spec() != policy {
        state.evictor.switch(policy);
        state.score = Default::default();
    }
}
