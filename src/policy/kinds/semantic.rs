//! INTER, INTRA and BOTH (Santhosh and Shi): a file's age is shifted towards the ages of the files
//! that a client opened just before it (inter) or had open with it (intra).
//!
//! A file is open while its response is being sent. Relations form within one client, and each
//! file keeps only its strongest.

use foldhash::HashMap;

use super::prelude::*;

/// Relations of each kind that a file keeps.
const MAX_RELATIONS: usize = 4;
/// Open files followed for one client; the oldest is forgotten.
const MAX_OPEN: usize = 16;
/// Clients that are tracked. At this number, all are forgotten.
const MAX_CLIENTS: usize = 4096;

#[derive(Clone, Copy, PartialEq)]
pub enum Relations {
    Inter,
    Intra,
    Both,
}

/// A file from its insertion to its eviction. Relations to it end with the eviction.
#[derive(Clone, Copy, Default, PartialEq)]
struct Stay {
    slot: Slot,
    number: u32,
}

/// What a file's relations need to know of it; kept apart so that following one is cheap.
#[derive(Default)]
struct Presence {
    /// 0 while the slot is not tracked.
    stay: u32,
    last: ShortTick,
}

/// Related files with their strengths: times preceded, or time shared. Unused ones have 0.
#[derive(Default)]
struct Related([(Stay, u32); MAX_RELATIONS]);

#[derive(Default)]
struct File {
    count: u32,
    last: ShortTick,
    precursors: Related,
    overlaps: Related,
}

#[derive(Default)]
struct Client {
    /// Each open file, with the event at which it was opened.
    open: Vec<(Id, Stay, u64)>,
    just_closed: Option<Stay>,
}

pub struct Semantic {
    relations: Relations,
    largest: f64,
    pool: Pool<File>,
    presence: PerSlot<Presence>,
    stays: u32,
    clients: HashMap<u32, Client>,
    /// Opens and closes so far: the clock for shared time.
    events: u64,
}

impl Related {
    fn strengthen(&mut self, other: Stay, by: u32, presence: &PerSlot<Presence>) {
        if let Some((_, strength)) = self.0.iter_mut().find(|(stay, _)| *stay == other) {
            *strength = strength.saturating_add(by);
        } else if let Some(weakest) = self.0.iter_mut().min_by_key(|(stay, strength)| {
            (
                *strength > 0 && presence[stay.slot].stay == stay.number,
                *strength,
            )
        }) {
            *weakest = (other, by);
        }
    }

    /// The sums of `(Tj − Ti) × strength`, and of the strengths, over the files still resident.
    fn pull(&self, age: f64, presence: &PerSlot<Presence>, entries: &Entries) -> (f64, f64) {
        let mut sums = (0.0, 0.0);
        for &(stay, strength) in self.0.iter().filter(|(_, strength)| *strength > 0) {
            let other = &presence[stay.slot];
            if other.stay == stay.number {
                sums.0 += (f64::from(entries.age(other.last)) - age) * f64::from(strength);
                sums.1 += f64::from(strength);
            }
        }
        sums
    }
}

impl Semantic {
    pub fn new(relations: Relations, largest: f64) -> Self {
        Self {
            relations,
            largest,
            pool: Pool::default(),
            presence: PerSlot::default(),
            stays: 0,
            clients: HashMap::default(),
            events: 0,
        }
    }

    fn open(&mut self, slot: Slot, access: &Access) {
        if self.clients.len() >= MAX_CLIENTS && !self.clients.contains_key(&access.client) {
            self.clients.clear();
        }
        self.events += 1;
        let stay = Stay {
            slot,
            number: self.presence[slot].stay,
        };
        let client = self.clients.entry(access.client).or_default();
        if client.open.len() == MAX_OPEN {
            client.open.remove(0);
        }
        client.open.push((access.id, stay, self.events));
        if let Some(precursor) = client.just_closed.take()
            && precursor != stay
            && self.relations != Relations::Intra
        {
            self.pool[slot]
                .precursors
                .strengthen(precursor, 1, &self.presence);
        }
    }
}

impl Policy for Semantic {
    fn miss(&mut self, access: &Access, entries: &Entries) {
        // A file that is not stored still comes between the last one and the next.
        if !self.admits(access, entries)
            && let Some(client) = self.clients.get_mut(&access.client)
        {
            client.just_closed = None;
        }
    }

    fn admits(&mut self, access: &Access, entries: &Entries) -> bool {
        access.size <= entries.share(self.largest).max(1)
    }

    fn evict(&mut self, _: u64, entries: &Entries) -> Option<Slot> {
        let slot = self.pool.evict(|file| {
            let age = f64::from(entries.age(file.last));
            let (inter, _) = file.precursors.pull(age, &self.presence, entries);
            let (intra, shared) = file.overlaps.pull(age, &self.presence, entries);
            let shifted = age + inter / f64::from(file.count) + intra / shared.max(1.0);
            // INTRA evicts the largest shifted age, which is the smallest inverse.
            let uses = if self.relations == Relations::Intra {
                1
            } else {
                file.count
            };
            let index = if shifted > 0.0 {
                f64::from(uses) / shifted
            } else {
                f64::INFINITY
            };
            (ordered(index), !entries.age(file.last))
        })?;
        self.presence[slot].stay = 0;
        Some(slot)
    }

    fn insert(&mut self, slot: Slot, access: &Access, entries: &Entries) {
        self.restore(slot, access, 1.0, entries);
        self.open(slot, access);
    }

    fn restore(&mut self, slot: Slot, _: &Access, _: f32, entries: &Entries) {
        let Entry { count, last, .. } = entries[slot];
        self.stays = self.stays.wrapping_add(1).max(1);
        self.presence.set(
            slot,
            Presence {
                stay: self.stays,
                last,
            },
        );
        self.pool.insert(
            slot,
            File {
                count,
                last,
                ..File::default()
            },
        );
    }

    fn hit(&mut self, slot: Slot, access: &Access, entries: &Entries) {
        let file = &mut self.pool[slot];
        (file.count, file.last) = (entries[slot].count, entries.now.short());
        self.presence[slot].last = file.last;
        self.open(slot, access);
    }

    fn remove(&mut self, slot: Slot, _: &Entries) {
        self.pool.remove(slot);
        self.presence[slot].stay = 0;
    }

    fn close(&mut self, id: Id, client: u32, _: &Entries) {
        let Some(client) = self.clients.get_mut(&client) else {
            return;
        };
        let Some(place) = client.open.iter().position(|open| open.0 == id) else {
            return;
        };
        self.events += 1;
        let (_, stay, opened) = client.open.remove(place);
        client.just_closed = Some(stay);
        if self.relations == Relations::Inter || self.presence[stay.slot].stay != stay.number {
            return;
        }
        let overlaps = &mut self.pool[stay.slot].overlaps;
        for &(_, other, other_opened) in client.open.iter().filter(|open| open.0 != id) {
            let shared = u32::try_from(self.events - opened.max(other_opened)).unwrap_or(u32::MAX);
            overlaps.strengthen(other, shared, &self.presence);
        }
    }

    fn history(&self) -> usize {
        self.clients.len()
    }
}
