//! Doubly linked lists of slots, each running from its oldest to its newest member.

use super::{Entries, PerSlot, Slot};

const NONE: Slot = Slot::MAX;

#[derive(Clone, Copy, Default)]
struct Node {
    older: Slot,
    newer: Slot,
    list: u8,
}

#[derive(Clone, Copy)]
struct Ends {
    oldest: Slot,
    newest: Slot,
}

/// `N` lists; a slot is on at most one of them.
pub struct Lists<const N: usize = 1> {
    nodes: PerSlot<Node>,
    ends: [Ends; N],
}

impl<const N: usize> Default for Lists<N> {
    fn default() -> Self {
        let empty = Ends {
            oldest: NONE,
            newest: NONE,
        };
        Self {
            nodes: PerSlot::default(),
            ends: [empty; N],
        }
    }
}

fn some(slot: Slot) -> Option<Slot> {
    (slot != NONE).then_some(slot)
}

impl<const N: usize> Lists<N> {
    /// Adds a slot that is on no list, as the newest.
    pub fn push(&mut self, list: usize, slot: Slot) {
        let older = std::mem::replace(&mut self.ends[list].newest, slot);
        let node = Node {
            older,
            newer: NONE,
            list: list as u8,
        };
        self.nodes.set(slot, node);
        match older {
            NONE => self.ends[list].oldest = slot,
            _ => self.nodes[older].newer = slot,
        }
    }

    /// Unlinks a slot and returns the list it was on.
    pub fn remove(&mut self, slot: Slot) -> usize {
        let Node { older, newer, list } = self.nodes[slot];
        let list = usize::from(list);
        match older {
            NONE => self.ends[list].oldest = newer,
            _ => self.nodes[older].newer = newer,
        }
        match newer {
            NONE => self.ends[list].newest = older,
            _ => self.nodes[newer].older = older,
        }
        list
    }

    /// Makes a linked slot the newest of `list`.
    pub fn move_to(&mut self, list: usize, slot: Slot) {
        self.remove(slot);
        self.push(list, slot);
    }

    /// Unlinks the oldest.
    pub fn pop(&mut self, list: usize) -> Option<Slot> {
        let slot = self.oldest(list)?;
        self.remove(slot);
        Some(slot)
    }

    pub fn oldest(&self, list: usize) -> Option<Slot> {
        some(self.ends[list].oldest)
    }

    pub fn newest(&self, list: usize) -> Option<Slot> {
        some(self.ends[list].newest)
    }

    pub fn newer(&self, slot: Slot) -> Option<Slot> {
        some(self.nodes[slot].newer)
    }

    pub fn list_of(&self, slot: Slot) -> usize {
        usize::from(self.nodes[slot].list)
    }
}

/// [`Lists`] that know how much room each takes.
pub struct Segments<const N: usize> {
    lists: Lists<N>,
    bytes: [u64; N],
}

impl<const N: usize> Default for Segments<N> {
    fn default() -> Self {
        Self {
            lists: Lists::default(),
            bytes: [0; N],
        }
    }
}

impl<const N: usize> Segments<N> {
    pub fn push(&mut self, list: usize, slot: Slot, entries: &Entries) {
        self.lists.push(list, slot);
        self.bytes[list] += entries[slot].size;
    }

    pub fn remove(&mut self, slot: Slot, entries: &Entries) {
        self.bytes[self.lists.remove(slot)] -= entries[slot].size;
    }

    pub fn move_to(&mut self, list: usize, slot: Slot, entries: &Entries) {
        self.remove(slot, entries);
        self.push(list, slot, entries);
    }

    pub fn pop(&mut self, list: usize, entries: &Entries) -> Option<Slot> {
        let slot = self.oldest(list)?;
        self.remove(slot, entries);
        Some(slot)
    }

    /// Moves the oldest of `from` to `to` until `from` takes no more than `limit`.
    pub fn spill(&mut self, from: usize, to: usize, limit: u64, entries: &Entries) {
        while self.bytes[from] > limit
            && let Some(slot) = self.oldest(from)
        {
            self.move_to(to, slot, entries);
        }
    }

    pub fn resize(&mut self, slot: Slot, old: u64, entries: &Entries) {
        let bytes = &mut self.bytes[self.lists.list_of(slot)];
        *bytes = *bytes - old + entries[slot].size;
    }

    pub fn oldest(&self, list: usize) -> Option<Slot> {
        self.lists.oldest(list)
    }

    pub fn list_of(&self, slot: Slot) -> usize {
        self.lists.list_of(slot)
    }

    /// A fraction of the room that these lists have or could get. Entries that are pinned, or
    /// otherwise kept apart from them, take none of it.
    pub fn share(&self, fraction: f64, entries: &Entries) -> u64 {
        ((self.bytes.iter().sum::<u64>() + entries.room()) as f64 * fraction) as u64
    }

    pub fn bytes(&self, list: usize) -> u64 {
        self.bytes[list]
    }
}
