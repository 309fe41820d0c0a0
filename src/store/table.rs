//! What is stored and where, in memory. It is split into shards so that a hit takes no global lock.

use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use foldhash::HashMap;
use parking_lot::{Mutex, MutexGuard, RwLock};
use smallvec::SmallVec;

use super::catalog::Catalog;
use super::dense_map::DenseMap;
use super::entry::{Entry, Row};
use super::id::{Id, base_of};
use super::provenance::Keeping;
use super::slabs::Place;
use crate::clock::Timestamp;

const SHARDS: usize = 64;
/// Charges are whole multiples of this, which lets 32 bits hold one of 128 GiB.
const CHARGE_UNIT: u64 = 32;
pub const MAX_CHARGE: u64 = u32::MAX as u64 * CHARGE_UNIT;

/// One entry's line in the table, kept to 40 bytes as there may be millions.
struct Line {
    generation: u64,
    place: Place,
    charge: u32,
    partition: u32,
    /// In whole steady seconds, as is `last_used`.
    expires: u32,
    last_used: AtomicU32,
    /// What the catalog lists it under.
    path: u64,
    vary: u16,
    flags: u8,
}

const _: () = assert!(size_of::<Line>() <= 40);

/// The line has a value in the shard's map of that name.
const UNWRITTEN: u8 = 1;
const CHECKED: u8 = 2;
/// As in its row's facets.
const WHOLE: u8 = 4;
const SUCCESS: u8 = 8;
const WARMED: u8 = 16;
const RECORDED: u8 = 32;
const OFFLINE_ONLY: u8 = 64;

/// What the backend has said of an entry since it was stored. A restart forgets all but
/// `Outdated`, which only brings the next validation forward.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Checked {
    /// It was good at the steady time `at`, and so now `expires` later.
    Current {
        at: Timestamp,
        expires: Timestamp,
    },
    /// It answered with an error when the entry was stale.
    Failing,
    Outdated,
}

/// What the table knows of an entry.
#[derive(Clone, Copy, Debug)]
pub struct Summary {
    pub generation: u64,
    pub charge: u64,
    pub partition: u32,
    /// Steady and in whole seconds, as is `last_used`.
    pub expires: Timestamp,
    pub last_used: Timestamp,
    /// These four are as in its row's facets.
    pub vary: u16,
    pub whole: bool,
    pub success: bool,
    pub keeping: Keeping,
}

pub(super) struct Location {
    pub generation: u64,
    pub place: Place,
    pub unwritten: Option<Arc<Entry>>,
    pub checked: Option<Checked>,
}

pub(super) enum Whereabouts {
    Slot(Place),
    /// The writer has yet to come to it. Until then the slot of the version before stays taken.
    Unwritten(Arc<Entry>),
}

/// The slot and files that a removed or replaced entry leaves unused.
#[derive(Default)]
pub(super) struct Garbage {
    pub place: Option<Place>,
    pub files: Vec<u64>,
    pub generation: Option<u64>,
}

#[derive(Default)]
struct Shard {
    lines: DenseMap<Line>,
    /// The low bits of a URL's ids, oldest first, for the URLs that have variants.
    variants: HashMap<Id, SmallVec<[u16; 4]>>,
    files: HashMap<Id, Vec<u64>>,
    unwritten: HashMap<Id, Arc<Entry>>,
    checked: HashMap<Id, Checked>,
}

pub(super) struct Table {
    shards: Box<[RwLock<Shard>]>,
    /// Changed under a shard's lock, so it is never held while one is taken.
    catalog: Mutex<Catalog>,
}

fn seconds(time: Timestamp) -> u32 {
    time.as_secs().try_into().unwrap_or(u32::MAX)
}

fn split(id: Id) -> (Id, u16) {
    (base_of(id), id as u16)
}

impl Line {
    fn has(&self, flag: u8) -> bool {
        self.flags & flag != 0
    }

    fn summary(&self) -> Summary {
        Summary {
            generation: self.generation,
            charge: u64::from(self.charge) * CHARGE_UNIT,
            partition: self.partition,
            expires: Timestamp::from_secs(self.expires.into()),
            last_used: Timestamp::from_secs(self.last_used.load(Relaxed).into()),
            vary: self.vary,
            whole: self.has(WHOLE),
            success: self.has(SUCCESS),
            keeping: Keeping {
                warmed: self.has(WARMED),
                recorded: self.has(RECORDED),
                offline_only: self.has(OFFLINE_ONLY),
            },
        }
    }
}

impl Table {
    pub fn new() -> Self {
        Self {
            shards: (0..SHARDS).map(|_| RwLock::default()).collect(),
            catalog: Mutex::default(),
        }
    }

    pub fn catalog(&self) -> MutexGuard<'_, Catalog> {
        self.catalog.lock()
    }

    fn shard(&self, id: Id) -> &RwLock<Shard> {
        &self.shards[(id >> 16) as usize % SHARDS]
    }

    pub fn locate(&self, id: Id, used_at: Option<Timestamp>) -> Option<Location> {
        let shard = self.shard(id).read();
        let line = shard.lines.get(id)?;
        if let Some(now) = used_at {
            line.last_used.store(seconds(now), Relaxed);
        }
        Some(Location {
            generation: line.generation,
            place: line.place,
            unwritten: line
                .has(UNWRITTEN)
                .then(|| shard.unwritten.get(&id).cloned())
                .flatten(),
            checked: line
                .has(CHECKED)
                .then(|| shard.checked.get(&id).copied())
                .flatten(),
        })
    }

    pub fn summary(&self, id: Id) -> Option<Summary> {
        self.shard(id).read().lines.get(id).map(Line::summary)
    }

    /// The id of the URL's one response, or else of its newest variant.
    pub fn newest(&self, url: Id) -> Id {
        let shard = self.shard(url).read();
        url | shard
            .variants
            .get(&url)
            .and_then(|lows| lows.last())
            .map_or(0, |&low| low.into())
    }

    /// Every id of the URL, oldest first.
    pub fn ids_of(&self, url: Id) -> SmallVec<[Id; 4]> {
        let shard = self.shard(url).read();
        let plain = shard.lines.get(url).map(|_| url);
        let variants = shard.variants.get(&url).into_iter().flatten();
        plain
            .into_iter()
            .chain(variants.map(|&low| url | u64::from(low)))
            .collect()
    }

    pub fn all(&self) -> impl Iterator<Item = (Id, Summary)> {
        self.shards.iter().flat_map(|shard| {
            shard
                .read()
                .lines
                .iter()
                .map(|(id, line)| (*id, line.summary()))
                .collect::<Vec<_>>()
        })
    }

    pub fn len(&self) -> usize {
        self.shards
            .iter()
            .map(|shard| shard.read().lines.len())
            .sum()
    }

    /// Enters a row, in place of any with its id.
    pub fn insert(&self, row: &Row, at: Whereabouts, used_at: Timestamp) -> Garbage {
        let shard = &mut *self.shard(row.id).write();
        let old = shard
            .lines
            .get(row.id)
            .map(|line| (line.generation, line.place, line.has(CHECKED)));
        let facets = &row.facets;
        let flags = [
            (UNWRITTEN, matches!(at, Whereabouts::Unwritten(_))),
            (WHOLE, facets.whole),
            (SUCCESS, facets.success),
            (WARMED, facets.keeping.warmed),
            (RECORDED, facets.keeping.recorded),
            (OFFLINE_ONLY, facets.keeping.offline_only),
        ];
        let line = Line {
            generation: row.generation,
            place: match at {
                Whereabouts::Slot(place) => place,
                Whereabouts::Unwritten(_) => old.map_or(Place::NOWHERE, |(_, place, _)| place),
            },
            charge: row
                .charge
                .div_ceil(CHARGE_UNIT)
                .try_into()
                .unwrap_or(u32::MAX),
            partition: row.partition,
            expires: seconds(row.expires),
            last_used: seconds(used_at).into(),
            path: facets.listing.path(),
            vary: facets.vary,
            flags: flags.iter().map(|&(flag, on)| flag * u8::from(on)).sum(),
        };
        let mut catalog = self.catalog();
        if let Some(replaced) = shard.lines.insert(row.id, line) {
            catalog.remove(row.id, replaced.path);
        }
        catalog.insert(row.id, &facets.listing);
        drop(catalog);
        if let Whereabouts::Unwritten(entry) = at {
            shard.unwritten.insert(row.id, entry);
        }
        if old.is_some_and(|(_, _, checked)| checked) {
            shard.checked.remove(&row.id);
        }
        if let (url, low @ 1..) = split(row.id) {
            let variants = shard.variants.entry(url).or_default();
            variants.retain(|other| *other != low);
            variants.push(low);
        }
        let mut files = match row.files.is_empty() {
            true => old.and_then(|_| shard.files.remove(&row.id)),
            false => shard.files.insert(row.id, row.files.clone()),
        }
        .unwrap_or_default();
        files.retain(|file| !row.files.contains(file));
        Garbage {
            place: None,
            files,
            generation: old.map(|(generation, ..)| generation),
        }
    }

    /// Removes the entry, if it is of `generation` where one is given.
    pub fn remove(&self, id: Id, generation: Option<u64>) -> Option<(Summary, Garbage)> {
        let shard = &mut *self.shard(id).write();
        shard
            .lines
            .get(id)
            .filter(|line| generation.is_none_or(|g| g == line.generation))?;
        let line = shard.lines.remove(id)?;
        self.catalog().remove(id, line.path);
        shard.unwritten.remove(&id);
        shard.checked.remove(&id);
        let (url, low) = split(id);
        if let Some(variants) = shard.variants.get_mut(&url) {
            variants.retain(|other| *other != low);
            if variants.is_empty() {
                shard.variants.remove(&url);
            }
        }
        let garbage = Garbage {
            place: Some(line.place).filter(|&place| place != Place::NOWHERE),
            files: shard.files.remove(&id).unwrap_or_default(),
            generation: Some(line.generation),
        };
        Some((line.summary(), garbage))
    }

    pub fn is_current(&self, row: &Row) -> bool {
        self.summary(row.id)
            .is_some_and(|summary| summary.generation == row.generation)
    }

    /// The entry is now at `place`. Returns the slot that this leaves unused, which is `place`
    /// itself if the entry was removed or replaced meanwhile.
    pub fn written(&self, row: &Row, place: Place) -> Option<Place> {
        let shard = &mut *self.shard(row.id).write();
        let Some(line) = shard
            .lines
            .get_mut(row.id)
            .filter(|l| l.generation == row.generation)
        else {
            return Some(place);
        };
        line.flags &= !UNWRITTEN;
        shard.unwritten.remove(&row.id);
        Some(std::mem::replace(&mut line.place, place)).filter(|&old| old != Place::NOWHERE)
    }

    /// False if the entry is no longer at `from`.
    pub fn moved(&self, id: Id, from: Place, to: Place) -> bool {
        let mut shard = self.shard(id).write();
        shard
            .lines
            .get_mut(id)
            .filter(|line| line.place == from)
            .map(|l| l.place = to)
            .is_some()
    }

    pub fn set_checked(&self, row: &Row, checked: Checked) {
        let shard = &mut *self.shard(row.id).write();
        if checked == Checked::Failing && shard.checked.get(&row.id) == Some(&Checked::Outdated) {
            return;
        }
        if let Some(line) = shard
            .lines
            .get_mut(row.id)
            .filter(|l| l.generation == row.generation)
        {
            line.flags |= CHECKED;
            if let Checked::Current { expires, .. } = checked {
                line.expires = seconds(expires);
            }
            shard.checked.insert(row.id, checked);
        }
    }

    /// The ids and generations of the entries that are known to be out of date.
    pub fn outdated(&self) -> Vec<(Id, u64)> {
        let of_shard = |shard: &RwLock<Shard>| {
            let shard = shard.read();
            let ids = shard
                .checked
                .iter()
                .filter(|(_, checked)| **checked == Checked::Outdated);
            ids.filter_map(|(id, _)| Some((*id, shard.lines.get(*id)?.generation)))
                .collect::<Vec<_>>()
        };
        self.shards.iter().flat_map(of_shard).collect()
    }

    pub fn set_partition(&self, id: Id, partition: u32) {
        if let Some(line) = self.shard(id).write().lines.get_mut(id) {
            line.partition = partition;
        }
    }
}
