//! The purges that delete nothing from Redis, which each reader of the tier must apply itself.

use std::collections::VecDeque;

use super::notice::{Notice, Position};
use super::paths::{self, Bucket, PathPurges};
use crate::message::{Selector, Url};

/// How many purges of a prefix, host or group are kept. Past this, the oldest one counts as a purge
/// of everything that was in the tier at its time.
pub const MAX_WIDE_PURGES: usize = 1_000;

/// A summary of the log up to `position`.
pub struct View {
    position: Position,
    /// Whatever was fetched before this is purged.
    floor: Position,
    wide: VecDeque<(Position, Selector)>,
    paths: PathPurges,
}

impl View {
    pub fn starting_at(floor: Position) -> Self {
        Self {
            position: floor,
            floor,
            wide: VecDeque::new(),
            paths: PathPurges::default(),
        }
    }

    pub fn position(&self) -> Position {
        self.position
    }

    pub fn mark_bucket(&mut self, bucket: Bucket, position: Position) {
        self.paths.insert(bucket, position);
    }

    /// Adds an entry of the log, unless the view is past it. `None` only moves the position.
    pub fn advance(&mut self, position: Position, notice: Option<&Notice>) {
        if position <= self.position {
            return;
        }
        self.position = position;
        match notice {
            None | Some(Notice::Purge(Selector::Url(_))) => {}
            Some(Notice::Purge(Selector::All) | Notice::Lost) => {
                *self = Self::starting_at(position)
            }
            Some(Notice::Purge(selector)) => match paths::bucket(selector) {
                Some(bucket) => self.paths.insert(bucket, position),
                None => self.wide.push_back((position, selector.clone())),
            },
        }
        if self.wide.len() > MAX_WIDE_PURGES
            && let Some((oldest, _)) = self.wide.pop_front()
        {
            self.floor = oldest;
        }
    }

    /// Whether a purge has covered a response since its fetch began, at `fetched`.
    pub fn covers(&self, url: &Url, fetched: Position, groups: &[String]) -> bool {
        let mut since = self
            .wide
            .iter()
            .rev()
            .take_while(|(position, _)| *position > fetched);
        fetched < self.floor
            || self.paths.cover(url, fetched)
            || since.any(|(_, selector)| selector.matches(url, groups))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn host(name: &str) -> Notice {
        Notice::Purge(Selector::Host(name.into()))
    }

    fn covers(view: &View, url: &str, fetched: u64) -> bool {
        view.covers(&url.parse().unwrap(), Position(fetched, 0), &[])
    }

    #[test]
    fn a_wide_purge_covers_only_matching_fetches_that_began_before_it() {
        let mut view = View::starting_at(Position(1, 0));
        view.advance(Position(5, 0), Some(&host("a")));
        assert!(covers(&view, "http://a/", 4));
        assert!(!covers(&view, "http://a/", 5) && !covers(&view, "http://b/", 4));
        view.advance(Position(7, 0), Some(&Notice::Lost));
        assert!(covers(&view, "http://b/", 6) && !covers(&view, "http://b/", 7));
    }

    #[test]
    fn a_wide_purge_that_is_forgotten_still_holds() {
        let mut view = View::starting_at(Position(1, 0));
        view.advance(Position(5, 0), Some(&host("a")));
        for count in 0..MAX_WIDE_PURGES as u64 {
            view.advance(Position(6, count), Some(&host("b")));
        }
        assert_eq!(view.wide.len(), MAX_WIDE_PURGES);
        assert!(covers(&view, "http://a/", 4) && !covers(&view, "http://a/", 5));
    }
}
