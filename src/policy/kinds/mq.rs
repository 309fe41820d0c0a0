//! MQ (Zhou, Philbin and Li, 2001): LRU queues ranked by the logarithm of the request count.
//! Victims come from the lowest; an unused entry sinks, and a victim's count is remembered a while.

use super::prelude::*;

pub const MAX_QUEUES: usize = 16;

#[derive(Default)]
struct Rank {
    count: u32,
    sinks_at: Tick,
}

#[derive(Default)]
pub struct Mq {
    levels: usize,
    remembered: usize,
    lifetime: u64,
    queues: Lists<MAX_QUEUES>,
    ranks: PerSlot<Rank>,
    ghosts: Ghosts,
    returning: Option<Entry>,
}

impl Mq {
    pub fn new(levels: usize, remembered: usize, lifetime: u64) -> Self {
        Self {
            levels,
            remembered,
            lifetime,
            ..Self::default()
        }
    }

    fn enqueue(&mut self, slot: Slot, count: u32, now: Tick) {
        let sinks_at = now.after(self.lifetime);
        self.ranks.set(slot, Rank { count, sinks_at });
        self.queues
            .push((count.ilog2() as usize).min(self.levels - 1), slot);
        for level in 1..self.levels {
            if let Some(oldest) = self.queues.oldest(level)
                && self.ranks[oldest].sinks_at < now
            {
                self.queues.move_to(level - 1, oldest);
                self.ranks[oldest].sinks_at = sinks_at;
            }
        }
    }
}

impl Policy for Mq {
    fn miss(&mut self, access: &Access, _: &Entries) {
        self.returning = self.ghosts.take(access.id);
    }

    fn evict(&mut self, _: u64, entries: &Entries) -> Option<Slot> {
        let slot = (0..self.levels).find_map(|level| self.queues.pop(level))?;
        let count = self.ranks[slot].count;
        self.ghosts.push(Entry {
            count,
            ..entries[slot]
        });
        if self.ghosts.len() > self.remembered {
            self.ghosts.pop();
        }
        Some(slot)
    }

    fn insert(&mut self, slot: Slot, access: &Access, entries: &Entries) {
        let earlier = self
            .returning
            .filter(|it| it.id == access.id)
            .map_or(0, |it| it.count);
        self.enqueue(
            slot,
            entries[slot].count.saturating_add(earlier),
            entries.now,
        );
    }

    fn hit(&mut self, slot: Slot, _: &Access, entries: &Entries) {
        self.queues.remove(slot);
        self.enqueue(slot, self.ranks[slot].count.saturating_add(1), entries.now);
    }

    fn remove(&mut self, slot: Slot, _: &Entries) {
        self.queues.remove(slot);
    }

    fn history(&self) -> usize {
        self.ghosts.len()
    }
}
