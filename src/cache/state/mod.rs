//! [`State`]: the cache's tables beside its entries. They do no I/O, and the time is an argument.
//!
//! Each table has one lock of its own, and takes no other while it holds that one. A table whose
//! contents must outlast a restart sets the `unsaved` flag when it changes; `background` saves it.

mod checks;
mod offline_misses;
mod pending_hits;
mod portal;
mod switches;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use serde::{Deserialize, Serialize};

use self::checks::Checks;
pub use self::offline_misses::Miss;
use self::offline_misses::{MissList, OfflineMisses};
pub(super) use self::pending_hits::SealedReport;
use self::pending_hits::{HitCounts, PendingHits};
use self::portal::Portal;
use self::switches::Switches;

pub(super) struct State {
    pub checks: Checks,
    pub pending_hits: PendingHits,
    pub offline_misses: OfflineMisses,
    pub portal: Portal,
    pub switches: Switches,
    pub unsaved: Unsaved,
}

/// What outlasts a restart. The order of the fields is part of the stored format.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct Snapshot {
    offline: bool,
    metered: bool,
    hits: HitCounts,
    misses: MissList,
}

/// Something has changed since the last save.
#[derive(Clone, Default)]
pub(super) struct Unsaved(Arc<AtomicBool>);

impl Unsaved {
    pub fn set(&self) {
        self.0.store(true, Relaxed);
    }

    /// Whether it was set. It is clear afterwards.
    pub fn take(&self) -> bool {
        self.0.swap(false, Relaxed)
    }
}

impl State {
    /// `metered` is the setting `link.metered`.
    pub fn new(saved: Snapshot, metered: bool) -> Self {
        let unsaved = Unsaved::default();
        Self {
            checks: Checks::default(),
            pending_hits: PendingHits::new(saved.hits, unsaved.clone()),
            offline_misses: OfflineMisses::new(saved.misses, unsaved.clone()),
            portal: Portal::default(),
            switches: Switches::new(saved.offline, saved.metered, metered, unsaved.clone()),
            unsaved,
        }
    }

    pub fn snapshot(&self) -> Snapshot {
        Snapshot {
            offline: self.switches.is_offline(),
            metered: self.switches.user_chose_metered(),
            hits: self.pending_hits.snapshot(),
            misses: self.offline_misses.snapshot(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cache::testing::{NOW, entry, query, rules};

    #[test]
    fn each_table_asks_to_be_saved_and_comes_back_from_a_snapshot() {
        let (state, rules) = (State::new(Snapshot::default(), true), rules(&[]));
        let asked = query(&rules, "/a", &[]);
        let hinted = [
            ("ETag", "1"),
            ("Cache-Hint", "reads=1, writes=0, total=1, sync"),
        ];
        let changes: [&dyn Fn(); 3] = [
            &|| state.switches.set_offline(true),
            &|| state.offline_misses.note(&asked, NOW),
            &|| {
                state
                    .pending_hits
                    .count(&entry(&rules, &asked, &hinted, b""))
            },
        ];
        for change in changes {
            assert!(!state.unsaved.take());
            change();
            assert!(state.unsaved.take());
        }
        let restored = State::new(state.snapshot(), false);
        assert!(restored.switches.is_offline());
        assert!(!restored.switches.is_metered(), "only the setting said so");
        assert_eq!(restored.offline_misses.list()[0].url, asked.url);
        assert_eq!(restored.pending_hits.total(), 1);
    }

    #[test]
    fn a_report_keeps_its_id_until_it_is_answered() {
        let (state, rules) = (State::new(Snapshot::default(), false), rules(&[]));
        let hinted = [
            ("ETag", "1"),
            ("Cache-Hint", "reads=1, writes=0, total=1, sync"),
        ];
        let entry = entry(&rules, &query(&rules, "/a", &[]), &hinted, b"");
        let hits = &state.pending_hits;
        hits.count(&entry);
        let first = hits.seal().remove(0);
        hits.count(&entry);
        let again = hits.seal().remove(0);
        assert_eq!(
            (&again.report.id, again.report.hits["/a"]),
            (&first.report.id, 1)
        );
        assert!(hits.answered(&first), "the second hit waits behind it");
        assert_ne!(hits.seal()[0].report.id, first.report.id);
    }
}
