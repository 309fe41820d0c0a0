//! What is remembered about tunnels' targets: the bytes relayed for each host, and which targets
//! carried requests that the cache could see.

use std::cmp::Reverse;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use foldhash::{HashMap, HashSet};
use parking_lot::Mutex;
use serde::Serialize;

use crate::message::Url;

const MAX_HOSTS: usize = 1024;

/// A host whose traffic was relayed unseen.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Tunnelled {
    pub host: String,
    pub tunnels: u64,
    /// In both directions.
    pub bytes: u64,
    /// Why its latest tunnel was not intercepted, as the access log has it.
    pub reason: &'static str,
}

#[derive(Default)]
pub(super) struct Counters {
    tunnels: AtomicU64,
    bytes: AtomicU64,
    reason: Mutex<&'static str>,
}

impl Counters {
    pub fn add(&self, bytes: u64) {
        self.bytes.fetch_add(bytes, Relaxed);
    }
}

#[derive(Default)]
pub(super) struct Hosts {
    relayed: Mutex<HashMap<String, Arc<Counters>>>,
    /// Targets whose tunnels carried HTTP. When the first set is full it replaces the second.
    served: Mutex<[HashSet<Url>; 2]>,
}

impl Hosts {
    /// Counts a tunnel to `host`. When the table is full, the hosts with the fewest bytes go.
    pub fn open(&self, host: &str, reason: &'static str) -> Arc<Counters> {
        let mut relayed = self.relayed.lock();
        if relayed.len() >= MAX_HOSTS && !relayed.contains_key(host) {
            let mut all: Vec<_> = relayed.drain().collect();
            all.sort_by_cached_key(|(_, counters)| Reverse(counters.bytes.load(Relaxed)));
            relayed.extend(all.into_iter().take(MAX_HOSTS * 3 / 4));
        }
        let counters = relayed.entry(host.to_owned()).or_default();
        counters.tunnels.fetch_add(1, Relaxed);
        *counters.reason.lock() = reason;
        counters.clone()
    }

    pub fn tunnelled(&self) -> Vec<Tunnelled> {
        let row = |(host, counters): (&String, &Arc<Counters>)| Tunnelled {
            host: host.clone(),
            tunnels: counters.tunnels.load(Relaxed),
            bytes: counters.bytes.load(Relaxed),
            reason: *counters.reason.lock(),
        };
        let mut rows: Vec<_> = self.relayed.lock().iter().map(row).collect();
        rows.sort_by(|a, b| b.bytes.cmp(&a.bytes).then_with(|| a.host.cmp(&b.host)));
        rows
    }

    pub fn note_served(&self, target: &Url) {
        let [newer, older] = &mut *self.served.lock();
        if newer.len() >= MAX_HOSTS {
            *older = std::mem::take(newer);
        }
        newer.insert(target.clone());
    }

    pub fn has_served(&self, target: &Url) -> bool {
        self.served.lock().iter().any(|set| set.contains(target))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_of_hosts_is_bounded_and_spares_the_heaviest() {
        let hosts = Hosts::default();
        hosts.open("film.test", "").add(1000);
        let target = |n| Url::new(true, &format!("{n}.test"), "/").unwrap();
        for n in 0..5000 {
            hosts.open(target(n).host(), "").add(1);
            hosts.note_served(&target(n));
        }
        let rows = hosts.tunnelled();
        assert!(rows.len() <= MAX_HOSTS);
        assert_eq!((&*rows[0].host, rows[0].bytes), ("film.test", 1000));
        assert!(hosts.has_served(&target(4000)) && !hosts.has_served(&target(0)));
    }
}
