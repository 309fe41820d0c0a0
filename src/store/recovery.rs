//! Start-up: from the files to the table, after a clean stop, a kill or damage alike.

use std::cmp::Reverse;
use std::io;
use std::sync::atomic::Ordering::Relaxed;

use super::entry::{Entry, Row};
use super::index::Index;
use super::slabs::{Place, Slots};
use super::table::Whereabouts;
use super::{Shared, Usage};
use crate::clock::Timestamp;
use crate::platform;

/// The file that holds how much and how lately each entry was used.
pub(super) const USAGE_FILE: &str = "usage";

/// A row on its way to the table.
pub(super) struct Loaded {
    place: Place,
    row: Row,
    /// From the usage file. An entry that it lacks was stored since, and is more recent than any in it.
    last_used: Timestamp,
    weight: f32,
}

// There is one for each entry at once, so this is most of the memory that loading takes.
const _: () = assert!(size_of::<Loaded>() <= 192);

impl Loaded {
    fn new(place: Place, row: Row) -> Self {
        Self {
            place,
            row,
            last_used: Timestamp::NEVER,
            weight: 1.0,
        }
    }
}

pub(super) struct Recovered {
    pub index: Index,
    pub slots: Slots,
    /// Slots whose records are superseded.
    pub unused: Vec<Place>,
    /// For [`enter`].
    pub rows: Vec<Loaded>,
}

pub(super) fn recover(shared: &Shared) -> io::Result<Recovered> {
    claim(shared)?;
    let mut slots = shared.slabs.survey()?;
    // Growing step by step would leave as much again behind in the allocator.
    let mut rows = Vec::with_capacity(slots.places().count());
    let mut index = Index::open(shared.directory.join("index"), &mut rows, Loaded::new);
    let cut_off = rows.extract_if(.., |it| !slots.assign(it.place, it.row.id));
    index.remove(&cut_off.map(|it| it.place).collect::<Vec<_>>());

    // A freed slot is erased, so a sound record with no row was written after the last flush.
    for place in slots.places() {
        if slots.owner(place).is_some() {
            continue;
        }
        match row_at(shared, place) {
            Some(row) => {
                slots.assign(place, row.id);
                index.insert(place, &row);
                rows.push(Loaded::new(place, row));
            }
            None => slots.free(place),
        }
    }

    // Of two versions the later wins; of two copies of one, a copy that can still be read.
    rows.sort_unstable_by_key(|it| (it.row.id, it.row.generation));
    let mut unused = Vec::new();
    rows.dedup_by(|later, kept| {
        let same = later.row.id == kept.row.id;
        if same {
            if later.row.generation > kept.row.generation || row_at(shared, later.place).is_some() {
                std::mem::swap(later, kept);
            }
            unused.push(later.place);
        }
        same
    });
    let live = rows
        .iter()
        .flat_map(|it| it.row.files.iter().copied())
        .collect();
    shared.bodies.delete_all_but(&live)?;

    let newest = rows.iter().map(|it| it.row.generation).max();
    (shared.generation).fetch_max(newest.unwrap_or(0) + 1, Relaxed);
    Ok(Recovered {
        index,
        slots,
        unused,
        rows,
    })
}

/// Enters each row in the table and yields it with its saved weight, least recently used first.
///
/// The rows take nearly as much memory as the table and the policies will, so they are given back as
/// those grow.
pub(super) fn enter(shared: &Shared, mut rows: Vec<Loaded>) -> impl Iterator<Item = (Row, f32)> {
    let mut usage: Vec<Usage> = shared.directory.load(USAGE_FILE).unwrap_or_default();
    usage.sort_unstable_by_key(|usage| usage.id);
    let latest = usage.iter().map(|usage| usage.last_used).max();
    for it in &mut rows {
        if let Ok(found) = usage.binary_search_by_key(&it.row.id, |usage| usage.id) {
            (it.last_used, it.weight) = (usage[found].last_used, usage[found].weight);
        }
    }
    drop(usage);
    rows.sort_by_cached_key(|it| Reverse((it.last_used, it.row.generation)));
    std::iter::from_fn(move || {
        let it = rows.pop()?;
        if rows.len() < rows.capacity() / 32 * 31 {
            rows.shrink_to_fit();
        }
        let last_used = it.last_used.min(latest.unwrap_or_default());
        (shared.table).insert(&it.row, Whereabouts::Slot(it.place), last_used);
        Some((it.row, it.weight))
    })
}

/// Takes the directory, making it if need be.
pub(super) fn claim(shared: &Shared) -> io::Result<()> {
    shared.directory.claim().map_err(io::Error::other)?;
    platform::create_private_dir(&shared.bodies.folder)
}

pub(super) fn row_at(shared: &Shared, place: Place) -> Option<Row> {
    Some(Entry::decode(shared.slabs.read(place).ok()?.into())?.into_row())
}
