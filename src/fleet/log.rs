//! The fleet's log of purges: a Redis stream that every proxy reads from its own position.
//!
//! A reader asks for the entries from its position on. If the entry at that position is gone, the
//! log was trimmed, emptied or rolled back, and the reader knows that it may have missed something.
//!
//! An entry's first field is its author and a notice that every release can read. A second field,
//! `exact`, holds what later releases apply in its place.

use std::sync::LazyLock;

use ::redis::{FromRedisValue, ParsingError, Script, ScriptInvocation, cmd};

use super::notice::{Notice, Position};
use super::paths;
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
    /// `None` for an entry that is only there for proxies of release 0.1.
    pub notice: Option<Notice>,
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
        script
            .key(self.key("wide"))
            .key(self.key("floor"))
            .key(self.key("paths"));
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

    /// The log as of its last entry. `seen`, the caller's position, shows a rollback.
    pub async fn view(&self, seen: Option<Position>) -> Result<View, Error> {
        let (floor, position, wide, buckets): (
            Position,
            Position,
            Vec<::redis::Value>,
            Vec<(String, String)>,
        ) = self.redis.script(&self.script(seen)).await?;
        let mut view = View::starting_at(floor);
        for entry in self.entries(wide)? {
            view.advance(entry.position, entry.notice.as_ref());
        }
        for (bucket, purged) in buckets {
            if let Ok(bucket) = bucket.parse() {
                view.mark_bucket(bucket, purged.parse().unwrap_or(position));
            }
        }
        view.advance(position, None);
        Ok(view)
    }

    pub async fn append(&self, notices: &[Notice]) -> Result<(), Error> {
        let mut script = self.script(None);
        for entry in notices.iter().flat_map(encode) {
            script.arg(&entry);
        }
        self.redis.script(&script).await
    }

    /// Up to [`BATCH`] entries that follow `position`; `None` if the log no longer has it.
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
            Ok(Entry {
                position,
                own: fields
                    .first()
                    .is_some_and(|author| author == self.author.as_bytes()),
                notice: decode(&fields),
            })
        };
        let entries: Result<_, ParsingError> = values.into_iter().map(entry).collect();
        entries.map_err(|error| Error::Refused(error.into()))
    }
}

/// The script's arguments for each entry of a notice: its scope or its bucket, the notice for every
/// release, and the `exact` field if it has one.
///
/// Release 0.1 takes a notice that it does not know for lost purges, and would then revalidate its
/// whole cache after each write. So a path or a folder is also spelt out as a URL and prefixes.
fn encode(notice: &Notice) -> Vec<[String; 3]> {
    let json = |notice: &Notice| serde_json::to_string(notice).unwrap_or_default();
    let simple = |scope: &str| vec![[scope.to_owned(), json(notice), String::new()]];
    let (selector, url) = match notice {
        Notice::Purge(selector @ (Selector::Path(url) | Selector::Folder(url))) => (selector, url),
        Notice::Purge(Selector::Url(_)) => return simple("url"),
        Notice::Purge(Selector::All) | Notice::Lost => return simple("all"),
        Notice::Purge(_) => return simple("wide"),
    };
    let path = url.path();
    let mut prefixes = vec![format!("{path}?")];
    if matches!(selector, Selector::Folder(_)) {
        prefixes.push(format!("{}/", path.trim_end_matches('/')));
    }
    let bucket = paths::bucket(selector).unwrap_or_default().to_string();
    let first = [
        bucket,
        json(&Notice::Purge(Selector::Url(url.with_path(path)))),
        json(notice),
    ];
    let rest = prefixes.iter().map(|prefix| {
        let prefix = Notice::Purge(Selector::Prefix(url.with_path(prefix)));
        ["none".to_owned(), json(&prefix), "null".to_owned()]
    });
    [first].into_iter().chain(rest).collect()
}

/// Reads an entry's names and values. What cannot be read may have been any purge.
fn decode(fields: &[Vec<u8>]) -> Option<Notice> {
    let exact = fields
        .get(3)
        .and_then(|json| serde_json::from_slice(json).ok());
    exact.unwrap_or_else(|| {
        let notice = fields
            .get(1)
            .and_then(|json| serde_json::from_slice(json).ok());
        Some(notice.unwrap_or(Notice::Lost))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_folder_is_spelt_out_for_the_first_release_and_read_back_once() {
        let notice = Notice::Purge(Selector::Folder("http://a/d?sig=1".parse().unwrap()));
        let entries = encode(&notice);
        assert_eq!(
            entries.iter().map(|[_, old, _]| old).collect::<Vec<_>>(),
            [
                r#"{"purge":{"url":"http://a/d"}}"#,
                r#"{"purge":{"prefix":"http://a/d?"}}"#,
                r#"{"purge":{"prefix":"http://a/d/"}}"#,
            ]
        );
        let read =
            |[_, old, exact]: &[String; 3]| decode(&["author", old, "exact", exact].map(Vec::from));
        assert_eq!(
            entries.iter().filter_map(read).collect::<Vec<_>>(),
            [notice]
        );
    }

    #[test]
    fn an_exact_notice_from_a_later_release_gives_way_to_the_plain_one() {
        let read = |old: &str| decode(&["author", old, "exact", r#"{"new":1}"#].map(Vec::from));
        assert_eq!(
            read(r#"{"purge":"all"}"#),
            Some(Notice::Purge(Selector::All))
        );
        assert_eq!(read("junk"), Some(Notice::Lost));
    }
}
