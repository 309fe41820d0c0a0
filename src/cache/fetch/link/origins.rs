//! The backends that speak the link protocol, and what is known of the URLs fetched from each: which
//! came together, which look like versions of one another, and which the change feed covers.
//!
//! It holds ids and hashes, and no path. Losing it costs a few exchanges and never a wrong answer: a
//! copy is covered only while it has the validator that is noted here. One lock guards it all.

use std::collections::HashMap;
use std::io;
use std::time::Duration;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use crate::clock::Timestamp;
use crate::link::{Changes, Cursor, Lineage, Token};
use crate::message::{Fields, Url};
use crate::store::{Directory, Id};

const FILE: &str = "origins";
const MAX_ORIGINS: usize = 64;
/// For each origin. Past it, the tenth that came first is forgotten, uncovered ones before others.
const MAX_URLS: usize = 10_000;
const MAX_PREDECESSORS: usize = 3;
/// Stale reads this close together are taken for the loading of one page or screen.
const BURST: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(in crate::cache) struct Origins(Mutex<Tables>);

#[derive(Default)]
struct Tables {
    sites: HashMap<String, Site>,
    unsaved: bool,
}

/// The order of the fields, here and below, is part of the stored format.
#[derive(Clone, Default, Serialize, Deserialize)]
struct Site {
    local_only: bool,
    /// The origin's log that the positions in `urls` belong to; zero while nothing is covered.
    log: u64,
    urls: HashMap<Id, Known>,
    /// A task follows its feed.
    #[serde(skip)]
    has_follower: bool,
    /// Where the poll that is being held began. `None` asks for a new poll.
    #[serde(skip)]
    polling_from: Option<u64>,
    #[serde(skip)]
    last_stale_read: Option<(Id, Timestamp)>,
}

#[derive(Clone, Serialize, Deserialize)]
struct Known {
    token: Token,
    lineage: Lineage,
    is_page: bool,
    first_seen: Timestamp,
    /// When it was last checked for another URL's sake.
    revisited: Timestamp,
    validator: u64,
    coverage: Coverage,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
enum Coverage {
    None,
    /// The copy was current at this position of the log.
    Since(u64),
    /// It was covered until the feed named it or lost its place, and has yet to be validated.
    Doubted,
}

/// A copy that the origin has just sent or confirmed.
pub(in crate::cache) struct Seen<'a> {
    /// Of the URL, not of one variant.
    pub id: Id,
    pub url: &'a Url,
    pub validator: u64,
    pub is_page: bool,
}

pub(in crate::cache) fn validator_of(fields: &Fields) -> u64 {
    hash_validator(fields.first("etag").or(fields.first("last-modified")))
}

pub(super) fn hash_validator(validator: Option<&[u8]>) -> u64 {
    validator.map_or(0, |it| xxh3_64(it.strip_prefix(b"W/").unwrap_or(it)))
}

impl Site {
    fn make_room(&mut self) {
        let rank = |(&id, it): (&Id, &Known)| (it.coverage != Coverage::None, it.first_seen, id);
        let mut ranked: Vec<_> = self.urls.iter().map(rank).collect();
        for (.., id) in ranked.select_nth_unstable(MAX_URLS / 10).0 {
            self.urls.remove(id);
        }
    }

    fn doubt_all(&mut self) {
        let covered = self
            .urls
            .values_mut()
            .filter(|it| it.coverage != Coverage::None);
        covered.for_each(|it| it.coverage = Coverage::Doubted);
        self.polling_from = None;
    }

    fn positions(&self) -> impl Iterator<Item = u64> {
        self.urls.values().filter_map(|it| match it.coverage {
            Coverage::Since(position) => Some(position),
            _ => None,
        })
    }
}

impl Origins {
    pub fn load(directory: &Directory) -> Self {
        let sites = directory.load(FILE).unwrap_or_default();
        Self(Mutex::new(Tables {
            sites,
            unsaved: false,
        }))
    }

    /// Writes the table out if it has changed, and returns how many URLs that took. Blocks.
    pub fn save(&self, directory: &Directory) -> io::Result<usize> {
        let mut tables = self.0.lock();
        if !std::mem::take(&mut tables.unsaved) {
            return Ok(0);
        }
        let sites = tables.sites.clone();
        drop(tables);
        directory
            .save(FILE, &sites)
            .inspect_err(|_| self.0.lock().unsaved = true)?;
        Ok(sites.values().map(|site| site.urls.len()).sum())
    }

    pub fn is_unsaved(&self) -> bool {
        self.0.lock().unsaved
    }

    fn read<T>(&self, origin: &str, read: impl FnOnce(&mut Site) -> T) -> Option<T> {
        self.0.lock().sites.get_mut(origin).map(read)
    }

    /// As [`Self::read`], for a change that is to be saved.
    fn edit<T>(&self, origin: &str, edit: impl FnOnce(&mut Site) -> T) -> Option<T> {
        let tables = &mut *self.0.lock();
        let site = tables.sites.get_mut(origin)?;
        tables.unsaved = true;
        Some(edit(site))
    }

    pub fn knows(&self, origin: &str) -> bool {
        self.local_only(origin).is_some()
    }

    /// Whether a known origin is at an address that remote clients may not reach.
    pub fn local_only(&self, origin: &str) -> Option<bool> {
        self.read(origin, |site| site.local_only)
    }

    /// Notes that `origin` speaks the protocol. If too many do, the least used makes way.
    pub fn meet(&self, origin: &str, local_only: bool) {
        let tables = &mut *self.0.lock();
        if let Some(site) = tables.sites.get_mut(origin) {
            return site.local_only = local_only;
        }
        let smallest = tables.sites.iter().min_by_key(|(_, site)| site.urls.len());
        if let Some(smallest) = smallest.filter(|_| tables.sites.len() >= MAX_ORIGINS) {
            tables.sites.remove(&smallest.0.clone());
        }
        tables.sites.insert(
            origin.to_owned(),
            Site {
                local_only,
                ..Site::default()
            },
        );
        tables.unsaved = true;
    }

    /// The backend does not speak the protocol, or no longer does.
    pub fn forget(&self, origin: &str) {
        let tables = &mut *self.0.lock();
        tables.unsaved |= tables.sites.remove(origin).is_some();
    }

    /// Notes a copy, which the feed covers from `cursor` on if there is one.
    pub fn note(&self, seen: &Seen<'_>, cursor: Option<Cursor>, now: Timestamp) {
        let path = seen.url.path_and_query();
        self.edit(seen.url.origin(), |site| {
            if site.urls.len() >= MAX_URLS {
                site.make_room();
            }
            if let Some(cursor) = cursor {
                if std::mem::replace(&mut site.log, cursor.log) != cursor.log {
                    site.doubt_all();
                }
                // An answer that was long on its way may be from before the poll.
                site.polling_from.take_if(|from| cursor.position < *from);
            }
            let known = site.urls.entry(seen.id).or_insert_with(|| Known {
                token: Token::of(path),
                lineage: Lineage::of(path),
                is_page: false,
                first_seen: now,
                revisited: Timestamp::EPOCH,
                validator: seen.validator,
                coverage: Coverage::None,
            });
            known.is_page |= seen.is_page;
            match cursor {
                Some(cursor) => known.coverage = Coverage::Since(cursor.position),
                // A user's own answer says nothing of the copy that is covered.
                None if known.coverage != Coverage::None => return,
                None => {}
            }
            known.validator = seen.validator;
        });
    }

    /// The ids of the URLs that `url` is most likely a new version of.
    pub fn predecessors(&self, url: &Url) -> Vec<Id> {
        let lineage = Lineage::of(url.path_and_query());
        let rank =
            |(&id, it): (&Id, &Known)| Some((lineage.likeness(it.lineage)?, it.first_seen, id));
        let related = self.read(url.origin(), |site| {
            site.urls.iter().filter_map(rank).collect()
        });
        let mut related: Vec<_> = related.unwrap_or_default();
        related.sort_unstable_by(|a, b| b.cmp(a));
        related
            .into_iter()
            .take(MAX_PREDECESSORS)
            .map(|(.., id)| id)
            .collect()
    }

    /// If this trip to the backend looks like the start of a revisit, because it is for a page or
    /// follows another stale read: up to `most` URLs that were first fetched nearest in time to this
    /// one, other than pages, each with the time when it was last revisited.
    pub fn companions(
        &self,
        origin: &str,
        id: Id,
        is_stale: bool,
        most: usize,
        now: Timestamp,
    ) -> Vec<(Id, Timestamp)> {
        let found = self.read(origin, |site| {
            let own = site.urls.get(&id)?;
            let last = is_stale
                .then(|| site.last_stale_read.replace((id, now)))
                .flatten();
            let is_burst = last.is_some_and(|(other, at)| other != id && now.since(at) < BURST);
            let distance = |it: &Known| {
                it.first_seen
                    .since(own.first_seen)
                    .max(own.first_seen.since(it.first_seen))
            };
            let assets = site
                .urls
                .iter()
                .filter(|(other, it)| **other != id && !it.is_page);
            (own.is_page || is_burst).then(|| {
                assets
                    .map(|(&id, it)| (distance(it), id, it.revisited))
                    .collect()
            })
        });
        let mut found: Vec<_> = found.flatten().unwrap_or_default();
        found.sort_unstable();
        found
            .into_iter()
            .take(most)
            .map(|(_, id, revisited)| (id, revisited))
            .collect()
    }

    pub fn note_revisited(&self, origin: &str, ids: &[Id], now: Timestamp) {
        self.edit(origin, |site| {
            for id in ids {
                site.urls.entry(*id).and_modify(|it| it.revisited = now);
            }
        });
    }

    /// The origins whose feed needs a task. Each is given out once, until [`Self::stop_following`].
    pub fn start_following(&self) -> Vec<String> {
        let mut tables = self.0.lock();
        let unfollowed = tables
            .sites
            .iter_mut()
            .filter(|(_, site)| site.log != 0 && !site.has_follower);
        let start = |(origin, site): (&String, &mut Site)| {
            site.has_follower = true;
            origin.clone()
        };
        unfollowed.map(start).collect()
    }

    /// A site with nothing left to cover needs no task until it has another cursor.
    pub fn stop_following(&self, origin: &str) {
        self.read(origin, |site| {
            site.has_follower = false;
            if site.urls.values().all(|it| it.coverage == Coverage::None) {
                site.log = 0;
            }
        });
    }

    /// The cursor that is early enough for all the covered copies, and how many they are.
    pub fn cursor(&self, origin: &str) -> Option<(Cursor, usize)> {
        self.read(origin, |site| {
            let cursor = Cursor {
                log: site.log,
                position: site.positions().min()?,
            };
            Some((cursor, site.positions().count()))
        })?
    }

    /// As [`Self::cursor`], for a poll that will be held.
    pub fn begin_poll(&self, origin: &str) -> Option<(Cursor, usize)> {
        // Set first, so that any copy that is noted from here on is either counted or noticed.
        self.read(origin, |site| site.polling_from = Some(u64::MAX))?;
        let (cursor, count) = self.cursor(origin)?;
        self.read(origin, |site| {
            site.polling_from = site.polling_from.and(Some(cursor.position))
        })?;
        Some((cursor, count))
    }

    /// The poll that is being held still stands for every copy that needs it.
    pub fn is_poll_current(&self, origin: &str) -> bool {
        self.read(origin, |site| site.polling_from.is_some()) == Some(true)
    }

    /// Applies the answer to a poll from `since`. Returns the ids of the URLs that have changed.
    pub fn hear(&self, origin: &str, since: Cursor, changes: &Changes) -> Vec<Id> {
        let mut named = Vec::new();
        if changes.cursor == since && changes.changed.is_some() {
            return named;
        }
        self.edit(origin, |site| {
            let changed = match &changes.changed {
                _ if site.log != since.log => return,
                Some(changed) if changes.cursor.log == since.log => changed,
                _ => return site.doubt_all(),
            };
            for (&id, known) in &mut site.urls {
                match known.coverage {
                    Coverage::Since(position) if position < since.position => {}
                    Coverage::Since(position) if changed.get(&known.token) > Some(&position) => {
                        (known.coverage, site.polling_from) = (Coverage::Doubted, None);
                        named.push(id);
                    }
                    Coverage::Since(position)
                        if changes.dropped.get(&known.token) > Some(&position) =>
                    {
                        (known.coverage, site.polling_from) = (Coverage::Doubted, None);
                    }
                    Coverage::Since(position) => {
                        known.coverage = Coverage::Since(position.max(changes.cursor.position));
                    }
                    _ => {}
                }
            }
        });
        named
    }

    /// The copy with this validator was current at `cursor`, or at any point if that is `None`.
    pub fn covers(&self, origin: &str, id: Id, validator: u64, cursor: Option<Cursor>) -> bool {
        let covers = |site: &mut Site| {
            let known = site.urls.get(&id).filter(|it| it.validator == validator)?;
            let Coverage::Since(position) = known.coverage else {
                return None;
            };
            Some(cursor.is_none_or(|it| it.log == site.log && it.position <= position))
        };
        self.read(origin, covers).flatten() == Some(true)
    }

    /// Up to `most` URLs that wait to be validated.
    pub fn doubted(&self, origin: &str, most: usize) -> Vec<Id> {
        let doubted = self.read(origin, |site| {
            let doubted = site
                .urls
                .iter()
                .filter(|(_, it)| it.coverage == Coverage::Doubted);
            doubted.map(|(&id, _)| id).take(most).collect()
        });
        doubted.unwrap_or_default()
    }

    /// These have been validated. Those that the feed has not taken on again are left to lifetimes.
    pub fn settle(&self, origin: &str, ids: &[Id]) {
        self.edit(origin, |site| {
            for id in ids {
                if let Some(known) = site
                    .urls
                    .get_mut(id)
                    .filter(|it| it.coverage == Coverage::Doubted)
                {
                    known.coverage = Coverage::None;
                }
            }
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ORIGIN: &str = "http://backend.test";

    fn at(position: u64) -> Cursor {
        Cursor { log: 7, position }
    }

    fn note(origins: &Origins, id: Id, cursor: Cursor) {
        let url = &format!("{ORIGIN}/{id}").parse().unwrap();
        origins.meet(ORIGIN, false);
        origins.note(
            &Seen {
                id,
                url,
                validator: 1,
                is_page: false,
            },
            Some(cursor),
            Timestamp::EPOCH,
        );
    }

    #[test]
    fn a_change_counts_only_against_copies_from_before_it() {
        let origins = Origins::default();
        [(1, 3), (2, 5), (3, 3), (5, 3)]
            .into_iter()
            .for_each(|(id, position)| note(&origins, id, at(position)));
        assert_eq!(origins.begin_poll(ORIGIN), Some((at(3), 4)));
        note(&origins, 4, at(2));
        assert!(
            !origins.is_poll_current(ORIGIN),
            "the poll began too late for that copy"
        );
        let changed = Some([(Token::of("/1"), 4), (Token::of("/2"), 5)].into());
        let changes = Changes {
            cursor: at(6),
            changed,
            dropped: [(Token::of("/5"), 6)].into(),
            age: None,
            unknown: Vec::new(),
        };
        assert_eq!(origins.hear(ORIGIN, at(3), &changes), [1]);
        let covered = [1, 2, 3, 4, 5].map(|id| origins.covers(ORIGIN, id, 1, Some(at(6))));
        assert_eq!(covered, [false, true, true, false, false]);
        assert!(!origins.covers(ORIGIN, 2, 9, None), "another version");
    }

    #[test]
    fn a_cursor_from_another_log_puts_all_other_copies_in_doubt() {
        let origins = Origins::default();
        note(&origins, 1, at(3));
        note(
            &origins,
            2,
            Cursor {
                log: 8,
                position: 9,
            },
        );
        assert_eq!(origins.doubted(ORIGIN, 9), [1]);
        origins.settle(ORIGIN, &[1, 2]);
        assert_eq!(
            [1, 2].map(|id| origins.covers(ORIGIN, id, 1, None)),
            [false, true]
        );
    }
}
