//! The fleet's log of purges: a Redis stream that every proxy reads from its own position.
//!
//! A reader asks for the entries from its position on. If the entry at that position is gone, the log was
//! trimmed, emptied or rolled back, and the reader knows that it may have missed something.

use std::sync::LazyLock;

use ::redis::{FromRedisValue, ParsingError, Script, ScriptInvocation, cmd};

use super::notice::{Notice, Position};
use super::view::{MAX_WIDE_PURGES, View};
use crate::message::Selector;
use crate::redis::{Error, Redis};

const MAX_LOG_ENTRIES: usize = 100_000;
/// Entries read or written in one call.
pub const BATCH: usize = 500;

static SCRIPT: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("lua/log.lua")));

pub struct Entry {
    pub position: Position,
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

    fn script(&self, seen: Option<Position>) -> ScriptInvocation<'static> {
        let mut script = SCRIPT.key(self.key("log"));
        script.key(self.key("wide")).key(self.key("floor"));
        script
            .arg(MAX_LOG_ENTRIES)
            .arg(MAX_WIDE_PURGES)
            .arg(&self.author);
        script.arg(
            seen.map(|position| position.to_string())
                .unwrap_or_default(),
        );
        script
    }

    /// The log as of its last entry. `seen` is the caller's position, by which a rollback is noticed.
    pub async fn view(&self, seen: Option<Position>) -> Result<View, Error> {
        let (floor, position, wide): (Position, Position, Vec<::redis::Value>) =
            self.redis.script(&self.script(seen)).await?;
        let mut view = View::starting_at(floor);
        for entry in self.entries(wide)? {
            view.advance(entry.position, &entry.notice);
        }
        view.skip_to(position);
        Ok(view)
    }

    pub async fn append(&self, notices: &[Notice]) -> Result<(), Error> {
        let mut script = self.script(None);
        for notice in notices {
            let scope = match notice {
                Notice::Purge(Selector::Url(_)) => "url",
                Notice::Purge(Selector::All) | Notice::Lost => "all",
                Notice::Purge(_) => "wide",
            };
            script
                .arg(scope)
                .arg(serde_json::to_vec(notice).unwrap_or_default());
        }
        self.redis.script(&script).await
    }

    /// Up to [`BATCH`] entries that follow `position`; `None` if the log no longer has that position.
    pub async fn after(&self, position: Position) -> Result<Option<Vec<Entry>>, Error> {
        let mut read = cmd("XRANGE");
        read.arg(self.key("log"))
            .arg(position.to_string())
            .arg("+")
            .arg("COUNT")
            .arg(BATCH + 1);
        let mut entries = match self.redis.query(&read).await {
            Err(Error::Refused(error)) if error.code() == Some("WRONGTYPE") => return Ok(None),
            entries => self.entries(entries?)?.into_iter(),
        };
        let joins = entries
            .next()
            .is_some_and(|first| first.position == position);
        Ok(joins.then(|| entries.collect()))
    }

    fn entries(&self, values: Vec<::redis::Value>) -> Result<Vec<Entry>, Error> {
        let entry = |value| {
            let (position, fields): (Position, Vec<Vec<u8>>) =
                FromRedisValue::from_redis_value(value)?;
            let notice = fields
                .get(1)
                .and_then(|json| serde_json::from_slice(json).ok());
            Ok(Entry {
                position,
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
