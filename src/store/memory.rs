//! The RAM tier: copies of the entries that are being read. It has no say in what stays stored.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use arc_swap::ArcSwap;
use bytes::Bytes;
use moka::sync::Cache;

use super::entry::Entry;
use crate::platform;

/// What an entry costs beside its record's bytes: its own struct, about 250 bytes of moka's
/// bookkeeping, and as much for its URL and the index of its fields.
const OVERHEAD: usize = size_of::<Entry>() + 512;
/// No larger body is copied, however large the tier.
const MAX_BODY: u64 = 8 << 20;

/// Keyed by generation, so a copy of a replaced entry is never found.
type Copies = Cache<u64, Arc<Entry>, foldhash::fast::RandomState>;

pub(super) struct Memory {
    copies: ArcSwap<Copies>,
    /// Bytes of bodies that were read from files and are still held, by the tier or by a client.
    loaded: Arc<AtomicU64>,
}

/// Counts one such body toward the limit for as long as it is held.
pub(super) struct MemoryPermit(Arc<AtomicU64>, u64);

impl Drop for MemoryPermit {
    fn drop(&mut self) {
        self.0.fetch_sub(self.1, Relaxed);
    }
}

struct Loaded {
    body: Bytes,
    _permit: MemoryPermit,
}

impl AsRef<[u8]> for Loaded {
    fn as_ref(&self) -> &[u8] {
        &self.body
    }
}

impl MemoryPermit {
    pub fn hold(self, body: Vec<u8>) -> Bytes {
        Bytes::from_owner(Loaded {
            body: platform::sendable_without_copy(&body).unwrap_or_else(|| body.into()),
            _permit: self,
        })
    }
}

impl Memory {
    pub fn new(capacity: u64) -> Self {
        Self {
            copies: ArcSwap::from_pointee(copies(capacity)),
            loaded: Arc::default(),
        }
    }

    pub fn get(&self, generation: u64) -> Option<Arc<Entry>> {
        self.copies.load().get(&generation)
    }

    /// Returns the entry, whether a copy is kept or not.
    pub fn offer(&self, mut entry: Entry) -> Arc<Entry> {
        let (copies, is_large) = (self.copies.load(), !entry.runs.is_empty());
        // Once the tier is full, each copy costs another's eviction. What is read often still gets
        // in soon if only some reads are offered, and the page cache serves it until then.
        let is_full = copies.weighted_size() > self.capacity() / 16 * 15;
        if is_full && !is_large && fastrand::u8(..8) > 0 {
            return Arc::new(entry);
        }
        let inline = entry.bytes.as_deref().filter(|_| !is_large);
        if let Some(body) = inline.and_then(platform::sendable_without_copy) {
            // The fields are copied too, so that nothing holds on to the record as it was read.
            (entry.bytes, entry.fields) = (Some(body), entry.fields.without(&[]).freeze());
        }
        let entry = Arc::new(entry);
        copies.insert(entry.row.generation, entry.clone());
        // moka evicts in batches, and a batch of large bodies would be many times the tier.
        if is_large {
            copies.run_pending_tasks();
        }
        entry
    }

    pub fn remove(&self, generation: u64) {
        let copies = self.copies.load();
        if copies.contains_key(&generation) {
            copies.invalidate(&generation);
        }
    }

    pub fn capacity(&self) -> u64 {
        self.copies.load().policy().max_capacity().unwrap_or(0)
    }

    pub fn takes(&self, length: u64) -> bool {
        length <= MAX_BODY.min(self.capacity() / 8)
    }

    /// Slow clients keep a body alive after the tier has dropped it. Past this limit, they read
    /// from the files instead.
    pub fn allow(&self, length: u64) -> Option<MemoryPermit> {
        let capacity = self.capacity();
        let loaded = self.loaded.fetch_add(length, Relaxed) + length;
        Some(MemoryPermit(self.loaded.clone(), length))
            .filter(|_| loaded <= capacity + capacity / 4)
    }

    /// moka cannot change its capacity, so the tier starts again empty.
    pub fn resize(&self, capacity: u64) {
        if capacity != self.capacity() {
            self.copies.store(Arc::new(copies(capacity)));
        }
    }

    pub fn used(&self) -> u64 {
        let copies = self.copies.load();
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
