//! W-TinyLFU (Einziger, Friedman and Manes, 2017): newcomers wait in a small LRU window, and enter
//! a segmented LRU only if a sketch of recent requests rates them above its victim.

use super::prelude::*;

const WINDOW: usize = 0;
const PROBATION: usize = 1;
const PROTECTED: usize = 2;

pub struct WTinyLfu {
    window_share: f64,
    protected_share: f64,
    queues: Segments<3>,
    sketch: Sketch,
}

impl WTinyLfu {
    pub fn new(window_share: f64, protected_share: f64, period: usize) -> Self {
        Self {
            window_share,
            protected_share,
            queues: Segments::default(),
            sketch: Sketch::new(period),
        }
    }

    fn window_limit(&self, entries: &Entries) -> u64 {
        self.queues.share(self.window_share, entries).max(1)
    }

    fn protect(&mut self, slot: Slot, entries: &Entries) {
        self.queues.move_to(PROTECTED, slot, entries);
        let limit = self
            .queues
            .share((1.0 - self.window_share) * self.protected_share, entries);
        self.queues.spill(PROTECTED, PROBATION, limit, entries);
    }
}

impl Policy for WTinyLfu {
    fn miss(&mut self, access: &Access, entries: &Entries) {
        self.sketch.add(access.id, entries.len());
    }

    fn evict(&mut self, size: u64, entries: &Entries) -> Option<Slot> {
        let crowded = self.queues.bytes(WINDOW).saturating_add(size) > self.window_limit(entries);
        let main = self
            .queues
            .oldest(PROBATION)
            .or(self.queues.oldest(PROTECTED));
        let frequency = |slot: Slot| self.sketch.estimate(entries[slot].id);
        let victim = match (self.queues.oldest(WINDOW), main) {
            (Some(candidate), Some(main)) if crowded => {
                let wins = frequency(candidate) > frequency(main);
                // As in libCacheSim, a contest counts as a request, so an object that keeps
                // returning overtakes a resident that has gone cold sooner.
                self.sketch.add(entries[candidate].id, entries.len());
                if wins {
                    self.queues.move_to(PROBATION, candidate, entries);
                    main
                } else {
                    candidate
                }
            }
            (candidate, main) => main.or(candidate)?,
        };
        self.queues.remove(victim, entries);
        Some(victim)
    }

    fn insert(&mut self, slot: Slot, _: &Access, entries: &Entries) {
        self.queues.push(WINDOW, slot, entries);
        // A newcomer larger than the window stays in it, so that it too has to win its place.
        let limit = self.window_limit(entries).max(entries[slot].size);
        self.queues.spill(WINDOW, PROBATION, limit, entries);
    }

    fn restore(&mut self, slot: Slot, access: &Access, weight: f32, entries: &Entries) {
        self.sketch.raise(access.id, weight as u8, entries.len());
        let list = if entries[slot].is_reused() {
            PROTECTED
        } else {
            PROBATION
        };
        self.queues.push(list, slot, entries);
    }

    fn hit(&mut self, slot: Slot, access: &Access, entries: &Entries) {
        self.sketch.add(access.id, entries.len());
        match self.queues.list_of(slot) {
            WINDOW => self.queues.move_to(WINDOW, slot, entries),
            _ => self.protect(slot, entries),
        }
    }

    fn remove(&mut self, slot: Slot, entries: &Entries) {
        self.queues.remove(slot, entries);
    }

    fn resize(&mut self, slot: Slot, old: u64, entries: &Entries) {
        self.queues.resize(slot, old, entries);
    }

    fn history(&self) -> usize {
        self.sketch.len()
    }
}
