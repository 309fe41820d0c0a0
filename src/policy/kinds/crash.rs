//! CRASH, as Bžoch (2014) describes it: evicts from the largest group, which is cheapest to fetch
//! again. A group is either a run of adjacent addresses (a trace's numeric keys), which loses its
//! lowest, or the entries that share one address (a URL directory), which lose their oldest.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use foldhash::HashMap;

use super::prelude::*;

/// Groups of two or more as (size, address), with the largest and then the lowest last.
type Ranking = BTreeSet<(u64, Reverse<u64>)>;

/// The entries at one address, on a ring.
struct Sharers {
    oldest: Slot,
    count: u32,
}

#[derive(Default)]
struct Member {
    address: u64,
    older: Slot,
    newer: Slot,
}

#[derive(Default)]
pub struct Crash {
    members: PerSlot<Member>,
    addresses: HashMap<u64, Sharers>,
    shared: Ranking,
    /// The first and last address of each run of two or more.
    runs: BTreeMap<u64, u64>,
    ranked_runs: Ranking,
    /// Decides while every entry is a group of its own.
    arrivals: Lists,
}

impl Crash {
    fn add_run(&mut self, first: u64, last: u64) {
        if first < last {
            self.runs.insert(first, last);
            self.ranked_runs.insert((last - first + 1, Reverse(first)));
        }
    }

    /// Takes the run that holds an address out of the rankings; a lone address is its own run.
    fn take_run(&mut self, address: u64) -> (u64, u64) {
        match self.runs.range(..=address).next_back() {
            Some((&first, &last)) if address <= last => {
                self.runs.remove(&first);
                self.ranked_runs.remove(&(last - first + 1, Reverse(first)));
                (first, last)
            }
            _ => (address, address),
        }
    }

    /// The far ends of the runs that reach up to, and on from, an address.
    fn take_neighbours(&mut self, address: u64) -> (u64, u64) {
        let [below, above] = [address.checked_sub(1), address.checked_add(1)]
            .map(|next| next.filter(|next| self.addresses.contains_key(next)));
        (
            below.map_or(address, |below| self.take_run(below).0),
            above.map_or(address, |above| self.take_run(above).1),
        )
    }

    fn recount(&mut self, address: u64, from: u32, to: u32) {
        self.shared.remove(&(from.into(), Reverse(address)));
        if to > 1 {
            self.shared.insert((to.into(), Reverse(address)));
        }
    }
}

impl Policy for Crash {
    fn evict(&mut self, _: u64, entries: &Entries) -> Option<Slot> {
        let slot = match self.shared.last().max(self.ranked_runs.last()) {
            Some((_, Reverse(address))) => self.addresses[address].oldest,
            None => self.arrivals.oldest(0)?,
        };
        self.remove(slot, entries);
        Some(slot)
    }

    fn insert(&mut self, slot: Slot, access: &Access, _: &Entries) {
        let address = access.group;
        self.arrivals.push(0, slot);
        let sharers = self.addresses.entry(address).or_insert(Sharers {
            oldest: slot,
            count: 0,
        });
        sharers.count += 1;
        let (newer, count) = (sharers.oldest, sharers.count);
        self.members.set(
            slot,
            Member {
                address,
                older: slot,
                newer,
            },
        );
        let older = std::mem::replace(&mut self.members[newer].older, slot);
        self.members[slot].older = older;
        self.members[older].newer = slot;
        if count > 1 {
            self.recount(address, count - 1, count);
        } else {
            let (first, last) = self.take_neighbours(address);
            self.add_run(first, last);
        }
    }

    fn hit(&mut self, _: Slot, _: &Access, _: &Entries) {}

    fn remove(&mut self, slot: Slot, _: &Entries) {
        let Member {
            address,
            older,
            newer,
        } = self.members[slot];
        self.arrivals.remove(slot);
        self.members[older].newer = newer;
        self.members[newer].older = older;
        if let Some(sharers) = self.addresses.get_mut(&address)
            && sharers.count > 1
        {
            if sharers.oldest == slot {
                sharers.oldest = newer;
            }
            sharers.count -= 1;
            let count = sharers.count;
            return self.recount(address, count + 1, count);
        }
        self.addresses.remove(&address);
        let (first, last) = self.take_run(address);
        self.add_run(first, address.saturating_sub(1));
        self.add_run(address.saturating_add(1), last);
    }
}
