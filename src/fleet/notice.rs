//! What the purge log holds, and positions in it.

use std::fmt;
use std::str::FromStr;

use ::redis::{FromRedisValue, ParsingError};
use serde::{Deserialize, Serialize};

use crate::message::Selector;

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
pub struct Position(pub u64, pub u64);

impl FromStr for Position {
    type Err = ParsingError;

    fn from_str(text: &str) -> Result<Self, ParsingError> {
        let parts = text.split_once('-');
        let position = parts.and_then(|(a, b)| Some(Self(a.parse().ok()?, b.parse().ok()?)));
        position.ok_or_else(|| "not a stream id".into())
    }
}

impl FromRedisValue for Position {
    fn from_redis_value(value: ::redis::Value) -> Result<Self, ParsingError> {
        String::from_redis_value(value)?.parse()
    }
}

impl fmt::Display for Position {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}", self.0, self.1)
    }
}
