//! The fleet's log of purges: a Redis stream that every proxy reads from its own place.
//!
//! A reader asks for the entries from its place on. If the entry at that place is gone, the log was
//! trimmed, emptied or rolled back, and the reader knows that it may have missed something.

use std::collections::VecDeque;
use std::fmt;
use std::str::FromStr;
use std::sync::LazyLock;

use ::redis::{FromRedisValue, ParsingError, Script, ScriptInvocation, cmd};
use serde::{Deserialize, Serialize};

use crate::message::{Selector, Url};
use crate::redis::{Error, Redis};

const MAX_LOG_ENTRIES: usize = 100_000;
/// Purges of a prefix, host or group that readers check records against. Past it, the oldest one
/// counts as a purge of everything that was in the tier at its time.
const MAX_WIDE_PURGES: usize = 1_000;
/// Entries read or written in one call.
pub const BATCH: usize = 500;

static SCRIPT: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("lua/log.lua")));

/// What a proxy must do to its own store.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Notice {
    Purge(Selector),
    /// Some purges may never arrive: use nothing stored so far without asking the backend.
    Lost,
}

/// The id of an entry in the stream. Later entries have greater ones.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Place(u64, u64);

impl FromStr for Place {
    type Err = ParsingError;

    fn from_str(text: &str) -> Result<Self, ParsingError> {
        let parts = text.split_once('-');
        let place = parts.and_then(|(a, b)| Some(Self(a.parse().ok()?, b.parse().ok()?)));
        place.ok_or_else(|| "not a stream id".into())
    }
}

impl FromRedisValue for Place {
    fn from_redis_value(value: ::redis::Value) -> Result<Self, ParsingError> {
        String::from_redis_value(value)?.parse()
    }
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}", self.0, self.1)
    }
}

pub struct Entry {
    pub place: Place,
    /// This process wrote it, and so has already acted on it.
    pub own: bool,
    pub notice: Notice,
}

pub struct Log {
    redis: Redis,
    author: String,
}

impl Log {
    pub fn new(redis: Redis) -> Self {
        let author = format!("{:016x}", fastrand::u64(..));
        Self { redis, author }
    }

    fn key(&self, name: &str) -> String {
        self.redis.key("purges", name)
    }

    fn script(&self, seen: Option<Place>) -> ScriptInvocation<'static> {
        let mut script = SCRIPT.key(self.key("log"));
        script.key(self.key("wide")).key(self.key("floor"));
        script
            .arg(MAX_LOG_ENTRIES)
            .arg(MAX_WIDE_PURGES)
            .arg(&self.author);
        script.arg(seen.map(|place| place.to_string()).unwrap_or_default());
        script
    }

    /// The log as of its last entry. `seen` is the caller's place, by which a rollback is noticed.
    pub async fn view(&self, seen: Option<Place>) -> Result<View, Error> {
        let (floor, place, wide): (Place, Place, Vec<::redis::Value>) =
            self.redis.script(&self.script(seen)).await?;
        let mut view = View::starting_at(floor);
        for entry in self.entries(wide)? {
            view.advance(entry.place, &entry.notice);
        }
        view.place = place;
        Ok(view)
    }

    pub async fn append(&self, notices: &[Notice]) -> Result<(), Error> {
        let mut script = self.script(None);
        for notice in notices {
            let reach = match notice {
                Notice::Purge(Selector::Url(_)) => "url",
                Notice::Purge(Selector::All) | Notice::Lost => "all",
                Notice::Purge(_) => "wide",
            };
            script
                .arg(reach)
                .arg(serde_json::to_vec(notice).unwrap_or_default());
        }
        self.redis.script(&script).await
    }

    /// Up to [`BATCH`] entries that follow `place`; `None` if the log no longer has that place.
    pub async fn after(&self, place: Place) -> Result<Option<Vec<Entry>>, Error> {
        let mut read = cmd("XRANGE");
        read.arg(self.key("log"))
            .arg(place.to_string())
            .arg("+")
            .arg("COUNT")
            .arg(BATCH + 1);
        let mut entries = match self.redis.query(&read).await {
            Err(Error::Refused(error)) if error.code() == Some("WRONGTYPE") => return Ok(None),
            entries => self.entries(entries?)?.into_iter(),
        };
        let joins = entries.next().is_some_and(|first| first.place == place);
        Ok(joins.then(|| entries.collect()))
    }

    fn entries(&self, values: Vec<::redis::Value>) -> Result<Vec<Entry>, Error> {
        let entry = |value| {
            let (place, fields): (Place, Vec<Vec<u8>>) = FromRedisValue::from_redis_value(value)?;
            let notice = fields
                .get(1)
                .and_then(|json| serde_json::from_slice(json).ok());
            Ok(Entry {
                place,
                own: fields
                    .first()
                    .is_some_and(|author| author == self.author.as_bytes()),
                notice: notice.unwrap_or(Notice::Lost),
            })
        };
        let entries: Result<_, ParsingError> = values.into_iter().map(entry).collect();
        entries.map_err(|error| Error::Refused(error.into()))
    }
}

/// What a reader of the tier must know of the log: the purges that deleted nothing in Redis.
pub struct View {
    place: Place,
    /// Whatever was fetched before this is purged.
    floor: Place,
    wide: VecDeque<(Place, Selector)>,
}

impl View {
    fn starting_at(floor: Place) -> Self {
        Self {
            place: floor,
            floor,
            wide: VecDeque::new(),
        }
    }

    pub fn place(&self) -> Place {
        self.place
    }

    /// Takes in an entry, unless it has it already.
    pub fn advance(&mut self, place: Place, notice: &Notice) {
        if place <= self.place {
            return;
        }
        self.place = place;
        match notice {
            Notice::Purge(Selector::Url(_)) => {}
            Notice::Purge(Selector::All) | Notice::Lost => *self = Self::starting_at(place),
            Notice::Purge(selector) => self.wide.push_back((place, selector.clone())),
        }
        if self.wide.len() > MAX_WIDE_PURGES
            && let Some((oldest, _)) = self.wide.pop_front()
        {
            self.floor = oldest;
        }
    }

    /// Whether a purge has covered a response since its fetch began, at `fetched`.
    pub fn covers(&self, url: &Url, fetched: Place, groups: &[String]) -> bool {
        let mut since = self
            .wide
            .iter()
            .rev()
            .take_while(|(place, _)| *place > fetched);
        fetched < self.floor || since.any(|(_, selector)| selector.matches(url, groups))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn host(name: &str) -> Notice {
        Notice::Purge(Selector::Host(name.into()))
    }

    fn covers(view: &View, url: &str, fetched: u64) -> bool {
        view.covers(&url.parse().unwrap(), Place(fetched, 0), &[])
    }

    #[test]
    fn a_wide_purge_covers_only_matching_fetches_that_began_before_it() {
        let mut view = View::starting_at(Place(1, 0));
        view.advance(Place(5, 0), &host("a"));
        assert!(covers(&view, "http://a/", 4));
        assert!(!covers(&view, "http://a/", 5) && !covers(&view, "http://b/", 4));
        view.advance(Place(7, 0), &Notice::Lost);
        assert!(covers(&view, "http://b/", 6) && !covers(&view, "http://b/", 7));
    }

    #[test]
    fn a_wide_purge_that_is_forgotten_still_holds() {
        let mut view = View::starting_at(Place(1, 0));
        view.advance(Place(5, 0), &host("a"));
        for count in 0..MAX_WIDE_PURGES as u64 {
            view.advance(Place(6, count), &host("b"));
        }
        assert_eq!(view.wide.len(), MAX_WIDE_PURGES);
        assert!(covers(&view, "http://a/", 4) && !covers(&view, "http://a/", 5));
    }
}
