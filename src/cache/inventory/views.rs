//! What each partition holds, and how its policy and their shadows are doing.

use serde::Serialize;

use super::Inventory;
use super::partition::Partition;
use crate::policy::{Margin, Score, Spec};

#[derive(Debug, Serialize)]
pub struct PartitionView {
    pub name: String,
    pub capacity: u64,
    /// Stored and still arriving.
    pub bytes: u64,
    pub entries: u64,
    pub pinned: u64,
    /// The candidate that `auto` follows.
    pub following: Option<String>,
    /// The active policy, then the shadows.
    pub policies: Vec<PolicyView>,
}

#[derive(Debug, Serialize)]
pub struct PolicyView {
    pub policy: String,
    pub active: bool,
    pub requests: u64,
    pub hits: u64,
    pub bytes: u64,
    pub hit_bytes: u64,
    pub evictions: u64,
    /// How far a sampling shadow's ratios may be from the exact ones, as fractions.
    pub hit_ratio_margin: f64,
    pub byte_hit_ratio_margin: f64,
}

impl PolicyView {
    fn new(policy: &Spec, score: Score, margin: Margin, active: bool) -> Self {
        Self {
            policy: policy.to_string(),
            active,
            requests: score.requests,
            hits: score.hits,
            bytes: score.bytes,
            hit_bytes: score.hit_bytes,
            evictions: score.evictions,
            hit_ratio_margin: margin.hit_ratio,
            byte_hit_ratio_margin: margin.byte_hit_ratio,
        }
    }
}

impl Inventory {
    pub fn partitions(&self) -> Vec<PartitionView> {
        self.catch_up();
        let all = self.partitions.all();
        all.iter().map(|partition| self.view(partition)).collect()
    }

    fn view(&self, partition: &Partition) -> PartitionView {
        let shadows = partition.shadows.lock();
        let state = partition.lock();
        let active = PolicyView::new(state.evictor.spec(), state.score, Margin::default(), true);
        let others = (shadows.scores().zip(shadows.margins()))
            .map(|((policy, score), margin)| PolicyView::new(policy, score, margin, false));
        let unstored = (state.arriving.keys()).filter(|&&id| self.store.summary(id).is_none());
        let pinned = state
            .pinned
            .iter()
            .filter(|&&id| state.evictor.contains(id));
        PartitionView {
            name: partition.name.clone(),
            capacity: partition.capacity(),
            bytes: state.evictor.used(),
            entries: state.evictor.len().saturating_sub(unstored.count()) as u64,
            pinned: pinned.count() as u64,
            following: state.evictor.following().map(str::to_owned),
            policies: [active].into_iter().chain(others).collect(),
        }
    }

    /// The requests that the policies have counted, and the entries that they hold.
    pub fn totals(&self) -> (u64, usize) {
        let add = |(requests, entries), partition: &std::sync::Arc<Partition>| {
            let state = partition.lock();
            (
                requests + state.score.requests,
                entries + state.evictor.len(),
            )
        };
        self.partitions.all().iter().fold((0, 0), add)
    }

    pub fn partition_name(&self, key: u32) -> String {
        self.partitions.get(key).name.clone()
    }

    pub fn capacity_of(&self, partition: u32) -> u64 {
        self.partitions.get(partition).capacity()
    }
}
