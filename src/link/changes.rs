//! The messages of the change feed.

use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use super::digest::Digest;
use crate::hints::Validated;

/// GET, with `?since=CURSOR&wait=SECONDS&limit=N`, for [`Changes`].
pub const CHANGES_PATH: &str = "/.well-known/cache-hints/changes";
/// The longest that an origin holds a poll.
pub const MAX_WAIT: Duration = Duration::from_secs(240);
/// While it holds one it sends a space this often, which keeps idle timeouts on the way from firing.
pub const HEARTBEAT: Duration = Duration::from_secs(25);

/// A place in an origin's log of changes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Cursor {
    /// Random for each log, so that a cursor means nothing to a restarted origin or another replica.
    pub log: u64,
    /// How many changes the log has had.
    pub position: u64,
}

/// Stands for a path and query without giving them away: the start of their SHA-256.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Token(u64);

impl Token {
    pub fn of(path_and_query: &str) -> Self {
        let digest = Digest::of(path_and_query.as_bytes()).0;
        Self(
            digest[..8]
                .iter()
                .fold(0, |all, &byte| all << 8 | u64::from(byte)),
        )
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Changes {
    pub cursor: Cursor,
    /// The position of each path's latest change. `None` if the origin cannot list them all.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub changed: Option<BTreeMap<Token, u64>>,
    /// Likewise for the paths that are no longer watched, though no change to them was seen.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub dropped: BTreeMap<Token, u64>,
    /// Every other watched path was found unchanged at most this many milliseconds ago...
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub age: Option<u32>,
    /// ...but for these, which could not be checked.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub unknown: Vec<Token>,
}

/// The answer to `validate?watch`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Watched {
    #[serde(flatten)]
    pub validated: Validated,
    /// The feed covers the current copies from here on.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cursor: Option<Cursor>,
    /// The paths of current copies that it does not cover.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub unwatched: Vec<String>,
}

#[derive(Debug, thiserror::Error)]
#[error("a cursor is hex digits, a dot and a whole number")]
pub struct BadCursor;

impl FromStr for Cursor {
    type Err = BadCursor;

    fn from_str(text: &str) -> Result<Self, BadCursor> {
        let (log, position) = text.split_once('.').ok_or(BadCursor)?;
        Ok(Self {
            log: u64::from_str_radix(log, 16).map_err(|_| BadCursor)?,
            position: position.parse().map_err(|_| BadCursor)?,
        })
    }
}

impl fmt::Display for Cursor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:x}.{}", self.log, self.position)
    }
}

impl Serialize for Cursor {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        out.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Cursor {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        String::deserialize(from)?
            .parse()
            .map_err(de::Error::custom)
    }
}

impl Serialize for Token {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        out.collect_str(&format_args!("{:016x}", self.0))
    }
}

impl<'de> Deserialize<'de> for Token {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        let bits = u64::from_str_radix(&String::deserialize(from)?, 16);
        bits.map(Self).map_err(de::Error::custom)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn changes_are_written_as_documented() {
        let text = r#"{"cursor":"5f0c.14","changed":{"8a5edab282632443":13},"age":1200}"#;
        let changes: Changes = serde_json::from_str(text).unwrap();
        assert_eq!(changes.changed, Some([(Token::of("/"), 13)].into()));
        assert_eq!(serde_json::to_string(&changes).unwrap(), text);
    }
}
