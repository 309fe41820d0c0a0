//! A map from ids that keeps its values side by side, and hashes only their positions.
//!
//! A `HashMap` is between a quarter and seven eighths full, and pays for a whole value in each empty
//! cell. Here an empty cell costs five bytes, which halves the table of a large cache.

use std::hash::BuildHasher;

use foldhash::fast::RandomState;
use hashbrown::HashTable;

use super::id::Id;

/// A map with room for no more than this is not worth shrinking.
const SMALL: usize = 64;

pub(super) struct DenseMap<T> {
    items: Vec<(Id, T)>,
    /// Each item's position in `items`, under the hash of its id.
    positions: HashTable<u32>,
    hasher: RandomState,
}

impl<T> Default for DenseMap<T> {
    fn default() -> Self {
        Self {
            items: Vec::new(),
            positions: HashTable::new(),
            hasher: RandomState::default(),
        }
    }
}

impl<T> DenseMap<T> {
    fn position(&self, id: Id) -> Option<usize> {
        let has_id = |&at: &u32| self.items[at as usize].0 == id;
        let at = self.positions.find(self.hasher.hash_one(id), has_id)?;
        Some(*at as usize)
    }

    pub fn get(&self, id: Id) -> Option<&T> {
        self.position(id).map(|at| &self.items[at].1)
    }

    pub fn get_mut(&mut self, id: Id) -> Option<&mut T> {
        self.position(id).map(|at| &mut self.items[at].1)
    }

    /// Returns the value that it replaces.
    pub fn insert(&mut self, id: Id, value: T) -> Option<T> {
        if let Some(old) = self.get_mut(id) {
            return Some(std::mem::replace(old, value));
        }
        let (hash, at) = (self.hasher.hash_one(id), self.items.len() as u32);
        if self.items.len() == self.items.capacity() {
            // Doubling would leave a third of the room unused, on average.
            self.items.reserve_exact(4 + self.items.len() / 8);
        }
        self.items.push((id, value));
        let hash_at = |&at: &u32| self.hasher.hash_one(self.items[at as usize].0);
        self.positions.insert_unique(hash, at, hash_at);
        None
    }

    pub fn remove(&mut self, id: Id) -> Option<T> {
        let has_id = |&at: &u32| self.items[at as usize].0 == id;
        let found = self.positions.find_entry(self.hasher.hash_one(id), has_id);
        let (hole, _) = found.ok()?.remove();
        let (_, value) = self.items.swap_remove(hole as usize);
        if let Some(&(moved, _)) = self.items.get(hole as usize) {
            let was_last = |&at: &u32| at as usize == self.items.len();
            if let Some(at) = (self.positions).find_mut(self.hasher.hash_one(moved), was_last) {
                *at = hole;
            }
        }
        if self.items.capacity() > SMALL.max(4 * self.len()) {
            let room = 2 * self.len();
            self.items.shrink_to(room);
            let hash_at = |&at: &u32| self.hasher.hash_one(self.items[at as usize].0);
            self.positions.shrink_to(room, hash_at);
        }
        Some(value)
    }

    pub fn len(&self) -> usize {
        self.items.len()
    }

    pub fn iter(&self) -> impl Iterator<Item = &(Id, T)> {
        self.items.iter()
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn it_agrees_with_a_plain_map_as_it_grows_and_shrinks() {
        let mut dice = fastrand::Rng::with_seed(1);
        let (mut map, mut plain) = (DenseMap::default(), BTreeMap::new());
        for percent_inserts in [90, 50, 2, 70, 0] {
            for value in 0..10_000 {
                let id = dice.u64(..1000) << 16;
                match dice.u8(..100) < percent_inserts {
                    true => assert_eq!(map.insert(id, value), plain.insert(id, value)),
                    false => assert_eq!(map.remove(id), plain.remove(&id)),
                }
                let other = dice.u64(..1000) << 16;
                assert_eq!(map.get(other), plain.get(&other));
            }
            assert_eq!(map.len(), plain.len());
            assert_eq!(BTreeMap::from_iter(map.iter().copied()), plain);
        }
        assert!(map.items.capacity() <= SMALL && map.positions.capacity() <= 2 * SMALL);
    }
}
