//! Finds entries by path, folder, host, cache group or user's URL without reading a record, so that
//! a write or a purge costs what it removes.
//!
//! It holds hashes, so it can name an entry too many, and callers check each against its record. It
//! lives in memory and is filled from the index's rows at start-up: a sled tree of its own would
//! cost every miss two more sled writes.

use std::collections::BTreeSet;

use foldhash::{HashMap, HashSet};
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::id::{Id, url_id};
use crate::message::{Selector, Url};

/// Paths that differ only below this depth count as one.
const MAX_DEPTH: usize = 32;

/// The hash of a host, of an origin on it, or of a path in that: a node in the tree of all URLs.
type Node = u32;

/// What an entry is listed under.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Listing {
    /// From its host down to its own path.
    nodes: Box<[Node]>,
    /// One for each of its cache groups and, for a user's copy or a recorded read, the id of its URL.
    tags: Box<[u64]>,
}

impl Listing {
    pub(super) fn new(url: &Url, groups: &[String], personal: bool) -> Self {
        let groups = groups.iter().map(|name| group_tag(name, url.origin()));
        Self {
            nodes: nodes(url).into(),
            tags: groups.chain(personal.then(|| url_id(url))).collect(),
        }
    }

    /// Its folder's node and its own.
    pub(super) fn path(&self) -> u64 {
        path(&self.nodes)
    }
}

fn host_node(host: &str) -> Node {
    xxh3_64(host.as_bytes()) as Node
}

fn nodes(url: &Url) -> Vec<Node> {
    let mut hash = xxh3_64(url.origin().as_bytes());
    let mut nodes = Vec::with_capacity(8);
    nodes.extend([host_node(url.host()), hash as Node]);
    for name in Selector::segments(url).take(MAX_DEPTH) {
        hash = xxh3_64_with_seed(&name, hash);
        nodes.push(hash as Node);
    }
    nodes
}

fn pair(high: u32, low: u32) -> u64 {
    u64::from(high) << 32 | u64::from(low)
}

fn path(nodes: &[Node]) -> u64 {
    match nodes {
        [.., folder, own] => pair(*folder, *own),
        _ => 0,
    }
}

/// The top bit, which every URL's id has, is clear.
fn group_tag(name: &str, origin: &str) -> u64 {
    let [name, origin] = [name, origin].map(|text| xxh3_64(text.as_bytes()) as u32);
    pair(name >> 1, origin)
}

/// The ids that are listed under the keys from `first` to `last`.
fn listed(set: &BTreeSet<(u64, Id)>, first: u64, last: u64) -> impl Iterator<Item = Id> {
    set.range((first, 0)..=(last, Id::MAX)).map(|&(_, id)| id)
}

#[derive(Default)]
pub(super) struct Catalog {
    by_path: BTreeSet<(u64, Id)>,
    by_tag: BTreeSet<(u64, Id)>,
    tags_of: HashMap<Id, Box<[u64]>>,
    /// Each folder under its parent. One that has become empty stays until the next sweep.
    folders: BTreeSet<(Node, Node)>,
    folders_after_sweep: usize,
}

impl Catalog {
    pub fn insert(&mut self, id: Id, listing: &Listing) {
        self.by_path.insert((listing.path(), id));
        // From the innermost folder outwards: once one is known, so are all above it.
        for step in listing.nodes.windows(2).rev().skip(1) {
            if !self.folders.insert((step[0], step[1])) {
                break;
            }
        }
        if !listing.tags.is_empty() {
            self.by_tag
                .extend(listing.tags.iter().map(|&tag| (tag, id)));
            self.tags_of.insert(id, listing.tags.clone());
        }
    }

    pub fn remove(&mut self, id: Id, path: u64) {
        self.by_path.remove(&(path, id));
        for tag in self.tags_of.remove(&id).unwrap_or_default() {
            self.by_tag.remove(&(tag, id));
        }
    }

    /// Forgets empty folders, once there are twice as many folders as after the last time.
    pub fn sweep(&mut self) {
        if self.folders.len() <= 1024 + 2 * self.folders_after_sweep {
            return;
        }
        loop {
            let is_empty = |&&(_, folder): &&(Node, Node)| {
                self.directly_in(folder).next().is_none()
                    && self.subfolders(folder).next().is_none()
            };
            let empty: Vec<_> = self.folders.iter().filter(is_empty).copied().collect();
            if empty.is_empty() {
                break;
            }
            for folder in empty {
                self.folders.remove(&folder);
            }
        }
        self.folders_after_sweep = self.folders.len();
    }

    /// The users' copies of the URL with this id.
    pub fn personal(&self, url: Id) -> impl Iterator<Item = Id> {
        listed(&self.by_tag, url, url)
    }

    /// Every entry that `selector` selects, and perhaps others. For one URL it has only the users'
    /// copies, since the rest are found by their ids.
    pub fn candidates(&self, selector: &Selector) -> Vec<Id> {
        let at = |nodes: &[Node]| listed(&self.by_path, path(nodes), path(nodes));
        let at_and_below = |url: &Url| {
            let nodes = nodes(url);
            let mut ids = self.below(nodes[nodes.len() - 1]);
            ids.extend(at(&nodes));
            ids
        };
        match selector {
            Selector::Url(url) => self.personal(url_id(url)).collect(),
            Selector::Path(url) => at(&nodes(url)).collect(),
            Selector::Folder(url) => at_and_below(url),
            Selector::Prefix(url) if url.query().is_some() => at(&nodes(url)).collect(),
            Selector::Prefix(url) => {
                let folder = url.path().rsplit_once('/').map_or("", |(folder, _)| folder);
                at_and_below(&url.with_path(folder))
            }
            Selector::Host(host) => {
                let with_port = Url::new(false, host, "/");
                let name = with_port.as_ref().map_or(host.as_str(), Url::host);
                self.below(host_node(&name.to_ascii_lowercase()))
            }
            Selector::Group { origin, name } => {
                let tag = group_tag(name, origin.as_deref().unwrap_or_default());
                let any_origin = if origin.is_some() { 0 } else { pair(0, !0) };
                listed(&self.by_tag, tag & !any_origin, tag | any_origin).collect()
            }
            Selector::All | Selector::Format1 | Selector::OfflineCopies => {
                listed(&self.by_path, 0, !0).collect()
            }
        }
    }

    fn directly_in(&self, folder: Node) -> impl Iterator<Item = Id> {
        listed(&self.by_path, pair(folder, 0), pair(folder, !0))
    }

    fn subfolders(&self, folder: Node) -> impl Iterator<Item = Node> {
        let children = self.folders.range((folder, 0)..=(folder, Node::MAX));
        children.map(|&(_, child)| child)
    }

    fn below(&self, top: Node) -> Vec<Id> {
        // Two folders with one hash could make a circle.
        let (mut ids, mut pending, mut seen) = (Vec::new(), vec![top], HashSet::default());
        while let Some(folder) = pending.pop() {
            if seen.insert(folder) {
                ids.extend(self.directly_in(folder));
                pending.extend(self.subfolders(folder));
            }
        }
        ids
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn random_url(dice: &mut fastrand::Rng) -> Url {
        let origin = dice
            .choice(["http://a", "http://a:81", "https://b"])
            .unwrap();
        let names = (0..dice.usize(..5)).map(|_| format!("/{}", dice.u8(..3)));
        let path: String = names.collect();
        let end = dice.choice(["", "", "/", "?q"]).unwrap();
        format!("{origin}{path}{end}").parse().unwrap()
    }

    #[test]
    fn a_selector_finds_its_entries_and_no_others() {
        let (mut dice, mut catalog) = (fastrand::Rng::with_seed(1), Catalog::default());
        let mut entries = Vec::new();
        for id in 0..2000 {
            let (url, groups) = (random_url(&mut dice), vec![dice.u8(..4).to_string()]);
            let listing = Listing::new(&url, &groups, true);
            catalog.insert(id, &listing);
            match dice.bool() {
                true => catalog.remove(id, listing.path()),
                false => entries.push((id, url, groups)),
            }
        }
        for _ in 0..50 {
            let (url, name) = (random_url(&mut dice), dice.u8(..4).to_string());
            let group = |origin| Selector::Group {
                origin,
                name: name.clone(),
            };
            for (selector, exact) in [
                (Selector::Url(url.clone()), true),
                (Selector::Path(url.clone()), true),
                (Selector::Folder(url.clone()), true),
                (group(Some(url.origin().to_owned())), true),
                (group(None), true),
                (Selector::Prefix(url.clone()), false),
                (Selector::Host(url.authority().to_uppercase()), false),
            ] {
                let found = BTreeSet::from_iter(catalog.candidates(&selector));
                let selected = (entries.iter()).filter(|it| selector.matches(&it.1, &it.2));
                let wanted: BTreeSet<_> = selected.map(|it| it.0).collect();
                assert!(wanted.is_subset(&found), "{selector:?}");
                assert!(!exact || wanted == found, "{selector:?}");
            }
        }
    }

    #[test]
    fn empty_folders_do_not_pile_up() {
        let mut catalog = Catalog::default();
        let listing = |n: u64| {
            let url = format!("http://a/{n}/x/file").parse().unwrap();
            Listing::new(&url, &[], false)
        };
        for id in 0..2000 {
            catalog.insert(id, &listing(id));
        }
        (1..2000).for_each(|id| catalog.remove(id, listing(id).path()));
        catalog.sweep();
        assert_eq!(catalog.folders.len(), 3);
        assert_eq!(catalog.candidates(&Selector::Host("a".into())), [0]);
    }
}
