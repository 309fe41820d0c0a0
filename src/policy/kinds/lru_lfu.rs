//! LRU/LFU (Abdel-Baset et al., 2016): evicts the least recent entry, unless it was used more than
//! the mean and the next one, which is not much more recent, was not.

use super::prelude::*;

#[derive(Default)]
pub struct LruLfu {
    /// The paper's TSD: the most requests that may lie between the last uses of the two.
    distance: u32,
    queue: Lists,
    counts: PerSlot<u64>,
    sum: u64,
    len: u64,
}

impl LruLfu {
    pub fn new(distance: u32) -> Self {
        Self {
            distance,
            ..Self::default()
        }
    }
}

impl Policy for LruLfu {
    fn evict(&mut self, _: u64, entries: &Entries) -> Option<Slot> {
        let oldest = self.queue.oldest(0)?;
        let popular = |slot: Slot| self.counts[slot] > self.sum / self.len;
        let close = |slot: Slot| {
            entries
                .last(slot)
                .requests()
                .abs_diff(entries.last(oldest).requests())
                <= self.distance.into()
        };
        let instead = self
            .queue
            .newer(oldest)
            .filter(|&next| popular(oldest) && !popular(next) && close(next));
        let slot = instead.unwrap_or(oldest);
        self.remove(slot, entries);
        Some(slot)
    }

    fn insert(&mut self, slot: Slot, _: &Access, entries: &Entries) {
        self.queue.push(0, slot);
        self.counts.set(slot, entries[slot].count.into());
        self.sum += self.counts[slot];
        self.len += 1;
    }

    fn hit(&mut self, slot: Slot, _: &Access, _: &Entries) {
        self.queue.move_to(0, slot);
        self.counts[slot] += 1;
        self.sum += 1;
    }

    fn remove(&mut self, slot: Slot, _: &Entries) {
        self.queue.remove(slot);
        self.sum -= self.counts[slot];
        self.len -= 1;
    }
}
