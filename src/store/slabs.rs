//! Record files. Each is an array of equal slots, so a record costs one write and one read, a freed
//! slot is reused as it is, and a file shrinks by moving its last records into its holes.

use std::collections::BTreeSet;
use std::fs::File;
use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use arc_swap::ArcSwapOption;

use super::id::Id;
use crate::platform;

const CLASSES: usize = 63;

/// Each size is an eighth above the last, which bounds the space lost in a slot.
const SIZES: [usize; CLASSES] = {
    let mut sizes = [256; CLASSES];
    let mut class = 1;
    while class < CLASSES {
        let last: usize = sizes[class - 1];
        sizes[class] = (last + last / 8).next_multiple_of(32);
        class += 1;
    }
    sizes
};

pub(super) fn class_for(length: usize) -> Option<usize> {
    Some(SIZES.partition_point(|&size| size < length)).filter(|&class| class < CLASSES)
}

pub(super) fn slot_size_for(length: usize) -> Option<usize> {
    class_for(length).map(|class| SIZES[class])
}

/// One slot: its class in the high bits and its position in the low.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Place(u32);

const POSITION_BITS: u32 = 26;
/// The slots in a page of the index.
const PAGE: u32 = 8;

impl Place {
    pub const NOWHERE: Self = Self(u32::MAX);

    pub fn new(class: usize, position: usize) -> Self {
        Self((class as u32) << POSITION_BITS | position as u32)
    }

    pub fn from_key(key: &[u8]) -> Option<Self> {
        Some(Self(u32::from_be_bytes(key.try_into().ok()?))).filter(|p| p.class() < CLASSES)
    }

    pub fn key(self) -> [u8; 4] {
        self.0.to_be_bytes()
    }

    /// The key of its page in the index, and its number in that page.
    pub fn page(self) -> ([u8; 4], u8) {
        (Self(self.0 / PAGE * PAGE).key(), (self.0 % PAGE) as u8)
    }

    pub fn in_page(key: &[u8], number: u8) -> Option<Self> {
        Some(Self(Self::from_key(key)?.0 | u32::from(number)))
    }

    pub fn class(self) -> usize {
        (self.0 >> POSITION_BITS) as usize
    }

    fn position(self) -> usize {
        (self.0 & ((1 << POSITION_BITS) - 1)) as usize
    }

    pub fn size(self) -> usize {
        SIZES[self.class()]
    }

    pub fn offset(self) -> u64 {
        self.position() as u64 * self.size() as u64
    }

    pub fn is_right_after(self, other: Self) -> bool {
        self.0 == other.0 + 1 && self.class() == other.class()
    }
}

/// The files, which any thread may read.
pub(super) struct Slabs {
    folder: PathBuf,
    files: [ArcSwapOption<File>; CLASSES],
}

impl Slabs {
    pub fn new(folder: PathBuf) -> Self {
        Self {
            folder,
            files: [const { ArcSwapOption::const_empty() }; CLASSES],
        }
    }

    fn path(&self, class: usize) -> PathBuf {
        self.folder.join(SIZES[class].to_string())
    }

    pub fn file_if_open(&self, class: usize) -> Option<Arc<File>> {
        self.files[class].load_full()
    }

    pub fn file(&self, class: usize) -> io::Result<Arc<File>> {
        if let Some(file) = self.file_if_open(class) {
            return Ok(file);
        }
        let file = Arc::new(platform::private_file().open(self.path(class))?);
        self.files[class].store(Some(file.clone()));
        Ok(file)
    }

    /// Lets go of the open files that are no longer in the folder. Returns their classes.
    pub fn close_deleted(&self) -> io::Result<Vec<usize>> {
        platform::create_private_dir(&self.folder)?;
        let is_deleted = |&class: &usize| {
            self.files[class].load().is_some() && matches!(self.path(class).try_exists(), Ok(false))
        };
        let deleted = (0..CLASSES).filter(is_deleted);
        Ok(deleted
            .inspect(|&class| self.files[class].store(None))
            .collect())
    }

    pub fn read(&self, place: Place) -> io::Result<Vec<u8>> {
        platform::read_at(&*self.file(place.class())?, place.offset(), place.size())
    }

    pub fn write(&self, place: Place, bytes: &[u8]) -> io::Result<()> {
        platform::write_at(&*self.file(place.class())?, place.offset(), bytes)
    }

    pub fn sync(&self) -> io::Result<()> {
        self.files
            .iter()
            .filter_map(ArcSwapOption::load_full)
            .try_for_each(|file| file.sync_data())
    }

    /// Every slot that the files have, as yet with no owner.
    pub fn survey(&self) -> io::Result<Slots> {
        platform::create_private_dir(&self.folder)?;
        let mut slots = Slots::default();
        for (class, size) in SIZES.into_iter().enumerate() {
            let mut count = 0;
            if self.path(class).exists() {
                count = self.file(class)?.metadata()?.len().div_ceil(size as u64) as usize;
            }
            slots.owners.push(vec![FREE; count.min(1 << POSITION_BITS)]);
        }
        Ok(slots)
    }
}

const FREE: Id = 0;

/// Who owns each slot. Only the writer has this.
#[derive(Default)]
pub(super) struct Slots {
    owners: Vec<Vec<Id>>,
    holes: BTreeSet<Place>,
    hole_bytes: u64,
    /// Freed, but perhaps still named by the index on disk, so not to be reused until it is flushed.
    cooling: Vec<Place>,
    cooling_bytes: u64,
}

impl Slots {
    pub fn owner(&self, place: Place) -> Option<Id> {
        self.owners[place.class()]
            .get(place.position())
            .copied()
            .filter(|&id| id != FREE)
    }

    /// Gives an existing slot its owner at start-up. False if the file ends before it.
    pub fn assign(&mut self, place: Place, id: Id) -> bool {
        self.owners[place.class()]
            .get_mut(place.position())
            .map(|owner| *owner = id)
            .is_some()
    }

    pub fn places(&self) -> impl Iterator<Item = Place> + use<> {
        let counts: Vec<_> = self.owners.iter().map(Vec::len).enumerate().collect();
        counts
            .into_iter()
            .flat_map(|(class, count)| (0..count).map(move |at| Place::new(class, at)))
    }

    fn first_hole(&self, class: usize) -> Option<Place> {
        self.holes
            .range(Place::new(class, 0)..)
            .next()
            .copied()
            .filter(|hole| hole.class() == class)
    }

    pub fn allocate(&mut self, class: usize, id: Id) -> Option<Place> {
        if let Some(hole) = self.first_hole(class) {
            self.fill(hole);
            self.assign(hole, id);
            return Some(hole);
        }
        let owners = &mut self.owners[class];
        (owners.len() < 1 << POSITION_BITS).then(|| {
            owners.push(id);
            Place::new(class, owners.len() - 1)
        })
    }

    fn fill(&mut self, hole: Place) -> bool {
        let found = self.holes.remove(&hole);
        self.hole_bytes -= if found { hole.size() as u64 } else { 0 };
        found
    }

    pub fn free(&mut self, place: Place) {
        self.assign(place, FREE);
        self.cooling.push(place);
        self.cooling_bytes += place.size() as u64;
    }

    pub fn cooling_bytes(&self) -> u64 {
        self.cooling_bytes
    }

    /// The index has been flushed.
    pub fn cooled(&mut self) {
        self.holes.extend(self.cooling.drain(..));
        self.hole_bytes += std::mem::take(&mut self.cooling_bytes);
    }

    pub fn hole_bytes(&self) -> u64 {
        self.hole_bytes
    }

    pub fn total_bytes(&self) -> u64 {
        self.owners
            .iter()
            .zip(SIZES)
            .map(|(owners, size)| owners.len() as u64 * size as u64)
            .sum()
    }

    /// Up to `most` bytes of records that would leave holes only at the files' ends if they moved.
    pub fn stragglers(&self, most: usize) -> Vec<Place> {
        let mut bytes = 0;
        let of_class = |(class, owners): (usize, &Vec<Id>)| {
            let holes = self
                .holes
                .range(Place::new(class, 0)..Place::new(class + 1, 0));
            let last_first = (0..owners.len()).rev().map(move |at| Place::new(class, at));
            let owned = last_first.filter(|&place| self.owner(place).is_some());
            holes
                .zip(owned)
                .take_while(|(hole, place)| **hole < *place)
                .map(|(_, place)| place)
        };
        let all = self.owners.iter().enumerate().flat_map(of_class);
        all.take_while(|place| {
            bytes += place.size();
            bytes <= most
        })
        .collect()
    }

    /// Cuts the holes off the files' ends.
    pub fn trim(&mut self, slabs: &Slabs) -> io::Result<()> {
        for class in 0..CLASSES {
            let before = self.owners[class].len();
            let mut count = before;
            while count > 0 && self.fill(Place::new(class, count - 1)) {
                count -= 1;
            }
            if count < before {
                self.owners[class].truncate(count);
                slabs
                    .file(class)?
                    .set_len(Place::new(class, count).offset())?;
            }
        }
        Ok(())
    }
}
