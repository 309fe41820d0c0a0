//! Eviction policies over integer ids and sizes, with no I/O and no clock.
//!
//! The daemon and the simulator drive a policy through an [`Evictor`], and [`Shadows`] run others
//! beside it. Each policy is one file in `kinds` and one row in [`table`]; the data structures that
//! they share are in `parts`.

mod evictor;
mod kinds;
mod league;
mod parts;
mod sample;
mod shadow;
mod spec;
mod table;
#[cfg(test)]
mod tests;

use std::fmt;
use std::str::FromStr;

pub use self::evictor::Evictor;
pub use self::league::{Margin, Score, Shadows};
use self::parts::{Entries, Slot};
pub use self::spec::{Spec, SpecError};
pub use self::table::{Parameter, Row, table};

/// The policy of a cache that names none.
pub const DEFAULT: &str = "auto";
/// The policies that a cache is compared with unless it names others.
pub const DEFAULT_SHADOWS: &[&str] = &["lru", "lfu-ss", "s3-fifo", "w-tinylfu", "gdsf"];

/// Names an object: a hash of its key, or any integer.
pub type Id = u64;

/// One request, as a policy sees it.
#[derive(Clone, Copy, Debug, Default)]
pub struct Access {
    pub id: Id,
    pub size: u64,
    /// Seconds that the fetch took; 0 if unknown.
    pub cost: f32,
    pub hint: Option<Hint>,
    pub backend: u32,
    pub client: u32,
    /// For `crash`: a hash of the URL's directory, or a trace's numeric key.
    pub group: u64,
    /// For `opt`: the position in the trace of the object's next request; `u64::MAX` if never.
    pub next_use: u64,
}

/// A backend's counts for one object, unchecked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Hint {
    pub reads: u64,
    pub writes: u64,
    /// Reads of all the backend's objects.
    pub total: u64,
}

/// What a cache should save: requests, or the bytes they would have fetched.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Objective {
    #[default]
    Objects,
    Bytes,
}

impl FromStr for Objective {
    type Err = SpecError;

    fn from_str(text: &str) -> Result<Self, SpecError> {
        match text.trim().to_ascii_lowercase().as_str() {
            "objects" => Ok(Self::Objects),
            "bytes" => Ok(Self::Bytes),
            _ => Err(SpecError::Objective(text.to_owned())),
        }
    }
}

impl fmt::Display for Objective {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Objects => "objects",
            Self::Bytes => "bytes",
        })
    }
}

/// The order in which a cache's entries are evicted.
///
/// A policy *tracks* a slot from `insert` or `restore` until it returns it from `evict` or is told
/// to `remove` it. Calls that take a slot are made only while it is tracked.
trait Policy: Send {
    /// A request found nothing. Called first, whether or not the object is then stored.
    fn miss(&mut self, _access: &Access, _entries: &Entries) {}

    /// Whether to store the object that just missed. Not asked by `force_admit`.
    fn admits(&mut self, _access: &Access, _entries: &Entries) -> bool {
        true
    }

    /// Asked before each eviction for an admitted newcomer: whether to drop the newcomer instead.
    fn rejects_newcomer(&mut self, _access: &Access) -> bool {
        false
    }

    /// Stops tracking the next victim and returns it; `None` only if nothing is tracked.
    /// `size` is that of the object which needs the room.
    fn evict(&mut self, size: u64, entries: &Entries) -> Option<Slot>;

    fn insert(&mut self, slot: Slot, access: &Access, entries: &Entries);

    /// Tracks an entry that was not just requested, with the [`weight`](Self::weight) it had.
    fn restore(&mut self, slot: Slot, access: &Access, _weight: f32, entries: &Entries) {
        self.insert(slot, access, entries);
    }

    /// The entry's `count` already includes this request; its `last` is still the one before.
    fn hit(&mut self, slot: Slot, access: &Access, entries: &Entries);

    fn remove(&mut self, slot: Slot, entries: &Entries);

    /// The entry's size has changed from `old`.
    fn resize(&mut self, _slot: Slot, _old: u64, _entries: &Entries) {}

    fn rehint(&mut self, _slot: Slot, _hint: Hint, _entries: &Entries) {}

    /// A response has been sent in full.
    fn close(&mut self, _id: Id, _client: u32, _entries: &Entries) {}

    /// The entry's frequency, as a number of requests.
    fn weight(&self, slot: Slot, entries: &Entries) -> f32 {
        entries[slot].count as f32
    }

    /// For `auto`: the candidate that chooses the victims at the moment.
    fn following(&self) -> Option<&str> {
        None
    }

    /// How many records it keeps of objects that are not resident.
    fn history(&self) -> usize {
        0
    }
}
