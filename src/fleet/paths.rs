//! Purges of a path or a folder, which every write makes.
//!
//! Redis cannot list the URLs that such a purge covers, and there are too many of these purges to
//! keep each one. So a path is hashed to a bucket, which holds the position of its latest purge. A
//! collision only costs a miss in the tier. The hash is part of the format in Redis.

use std::collections::HashMap;

use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::notice::Position;
use crate::message::{Selector, Url};

/// The number of buckets for paths, and again for folders.
const BUCKETS: u64 = 16_384;

pub type Bucket = u16;

#[derive(Default)]
pub struct PathPurges(HashMap<Bucket, Position>);

impl PathPurges {
    pub fn insert(&mut self, bucket: Bucket, position: Position) {
        self.0.insert(bucket, position);
    }

    /// Whether `url` may have been purged since the log was at `fetched`.
    pub fn cover(&self, url: &Url, fetched: Position) -> bool {
        let purged = |bucket| self.0.get(&bucket).is_some_and(|&at| at > fetched);
        hashes(url).map(folder_bucket).any(purged)
            || (!is_plain(url) && hashes(url).last().map(path_bucket).is_some_and(purged))
    }
}

/// `None` for the other kinds of selector.
pub fn bucket(selector: &Selector) -> Option<Bucket> {
    match selector {
        Selector::Path(url) => hashes(url).last().map(path_bucket),
        Selector::Folder(url) => hashes(url).last().map(folder_bucket),
        _ => None,
    }
}

/// The URLs that a purge deletes from Redis by name.
pub fn urls_to_delete(selector: &Selector) -> Vec<Url> {
    match selector {
        Selector::Url(url) => vec![url.clone()],
        Selector::Path(url) | Selector::Folder(url) => {
            let written = url.with_path(url.path());
            let names: Vec<_> = Selector::segments(url).collect();
            let plain = (String::from_utf8(names.join(&b'/')).ok())
                .map(|path| url.with_path(&path))
                .filter(|plain| *plain != written && selector.matches(plain, &[]));
            [written].into_iter().chain(plain).collect()
        }
        _ => Vec::new(),
    }
}

/// A path has at most one plain spelling. It is deleted by name, so writes to other paths in the
/// same bucket do not cost it.
fn is_plain(url: &Url) -> bool {
    let path = url.path_and_query();
    path == "/" || !(path.contains(['?', '%']) || path.contains("//") || path.ends_with('/'))
}

/// A hash for the origin's root, and one for each further name of the path.
fn hashes(url: &Url) -> impl Iterator<Item = u64> {
    let root = xxh3_64(url.origin().as_bytes());
    let below = Selector::segments(url).scan(root, |hash, name| {
        *hash = xxh3_64_with_seed(&name, *hash);
        Some(*hash)
    });
    [root].into_iter().chain(below)
}

fn path_bucket(hash: u64) -> Bucket {
    (hash % BUCKETS) as Bucket
}

fn folder_bucket(hash: u64) -> Bucket {
    (BUCKETS + hash % BUCKETS) as Bucket
}

#[cfg(test)]
mod tests {
    use super::*;

    fn url(path: &str) -> Url {
        format!("http://a{path}").parse().unwrap()
    }

    #[test]
    fn what_a_selector_matches_is_deleted_or_skipped_and_nothing_else_is() {
        let urls = [
            "/", "/?q", "/d", "/d/", "/d?q", "/%64", "//d", "/dd", "/d/x", "/d/x?q", "/d/%78/",
            "/d%2Fx", "/d/x/y", "/d%3Fq", "/%2564", "/e/d",
        ]
        .map(url);
        for selector in (urls.iter().cloned())
            .flat_map(|url| [Selector::Path(url.clone()), Selector::Folder(url)])
        {
            let mut purges = PathPurges::default();
            purges.insert(bucket(&selector).unwrap(), Position(5, 0));
            for url in &urls {
                let gone =
                    purges.cover(url, Position(4, 0)) || urls_to_delete(&selector).contains(url);
                assert_eq!(gone, selector.matches(url, &[]), "{selector:?} {url}");
                assert!(!purges.cover(url, Position(5, 0)));
            }
        }
    }

    #[test]
    fn no_number_of_writes_to_other_paths_costs_a_plain_url() {
        let mut purges = PathPurges::default();
        (0..BUCKETS).for_each(|hash| purges.insert(path_bucket(hash), Position(5, 0)));
        assert!(!purges.cover(&url("/static/app.js"), Position(4, 0)));
    }
}
