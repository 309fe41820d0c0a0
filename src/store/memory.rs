//! The RAM tier: copies of the entries that are being read. It has no say in what stays stored.

use std::sync::Arc;

use arc_swap::ArcSwap;
use moka::sync::Cache;

use super::entry::Entry;

/// What an entry costs beside its fields and body: its own struct, its URL and moka's bookkeeping.
const OVERHEAD: usize = 768;
/// No larger body is copied, however large the tier.
const MAX_BODY: u64 = 8 << 20;

/// Keyed by generation, so a copy of a replaced entry is never found.
type Copies = Cache<u64, Arc<Entry>, foldhash::fast::RandomState>;

pub(super) struct Memory(ArcSwap<Copies>);

impl Memory {
    pub fn new(capacity: u64) -> Self {
        Self(ArcSwap::from_pointee(copies(capacity)))
    }

    pub fn get(&self, generation: u64) -> Option<Arc<Entry>> {
        self.0.load().get(&generation)
    }

    pub fn insert(&self, entry: Arc<Entry>) {
        self.0.load().insert(entry.row.generation, entry);
    }

    pub fn remove(&self, generation: u64) {
        let copies = self.0.load();
        if copies.contains_key(&generation) {
            copies.invalidate(&generation);
        }
    }

    pub fn capacity(&self) -> u64 {
        self.0.load().policy().max_capacity().unwrap_or(0)
    }

    pub fn takes(&self, body_length: u64) -> bool {
        body_length <= MAX_BODY.min(self.capacity() / 8)
    }

    /// moka cannot change its capacity, so the tier starts again empty.
    pub fn resize(&self, capacity: u64) {
        if capacity != self.capacity() {
            self.0.store(Arc::new(copies(capacity)));
        }
    }

    pub fn used(&self) -> u64 {
        let copies = self.0.load();
        copies.run_pending_tasks();
        copies.weighted_size()
    }
}

fn copies(capacity: u64) -> Copies {
    Cache::builder()
        .max_capacity(capacity)
        .weigher(|_, entry: &Arc<Entry>| {
            let held = entry.slot_size()
                + entry
                    .runs
                    .first()
                    .and(entry.bytes.as_ref())
                    .map_or(0, |b| b.len());
            (OVERHEAD + held).try_into().unwrap_or(u32::MAX)
        })
        .build_with_hasher(Default::default())
}
