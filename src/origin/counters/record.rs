//! What is known of one object.

use std::sync::Arc;
use std::time::Instant;

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_128;

/// A longer path is counted under its digest, and so is never listed.
const MAX_KEY_BYTES: usize = 256;

/// The name under which an object is counted.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Key(Arc<str>);

impl Key {
    pub fn new(path: &str) -> Self {
        if path.len() <= MAX_KEY_BYTES {
            Self(path.into())
        } else {
            Self(format!("#{:032x}", xxh3_128(path.as_bytes())).into())
        }
    }

    pub fn path(&self) -> Option<&str> {
        self.0.starts_with('/').then_some(&self.0)
    }
}

/// What identifies an object's current content.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum State {
    #[default]
    Unknown,
    Gone,
    /// An entity tag in its quotes and without `W/`, or else a Last-Modified date. It holds for one
    /// content coding, which is empty for none.
    Seen {
        validator: String,
        coding: String,
    },
}

impl State {
    pub fn validator(&self) -> Option<&str> {
        match self {
            Self::Seen { validator, .. } => Some(validator),
            Self::Unknown | Self::Gone => None,
        }
    }

    /// The text that Redis stores for this state, for replicas to compare; empty when unknown.
    pub fn mark(&self) -> &str {
        match self {
            Self::Unknown => "",
            Self::Gone => "gone",
            Self::Seen { validator, .. } => validator,
        }
    }
}

/// The state in which an object was just found.
pub struct Observation {
    pub key: Key,
    pub state: State,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Record {
    pub reads: u64,
    pub writes: u64,
    pub version: u64,
    pub state: State,
    pub size: Option<u64>,
    /// The path without the query, if the key is a digest. Signed URLs are that long.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) path: Option<Box<str>>,
    /// The object is served to anybody, so `popular` may list it.
    pub public: bool,
    #[serde(skip_serializing_if = "Unsent::is_empty")]
    pub(super) unsent: Unsent,
    /// The [`super::Epoch`] current when the state last changed.
    #[serde(skip)]
    pub(super) changed: u64,
    /// When the state was last seen to hold; `None` after a write or a restart.
    #[serde(skip)]
    pub confirmed: Option<Instant>,
    /// When Redis last gave the counts.
    #[serde(skip)]
    pub(super) refreshed: Option<Instant>,
}

/// The part of a record's counts that Redis has not acknowledged.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Unsent {
    pub reads: u64,
    /// Writes that went through this replica.
    pub made: u64,
    /// Changes that this replica observed. Other replicas may observe the same ones.
    pub noticed: u64,
    /// First observations of a state. One is a change only if Redis holds another state.
    pub sighted: u64,
}

impl Unsent {
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    pub fn writes(&self) -> u64 {
        self.made + self.noticed
    }

    pub fn less(self, sent: Self) -> Self {
        Self {
            reads: self.reads.saturating_sub(sent.reads),
            made: self.made.saturating_sub(sent.made),
            noticed: self.noticed.saturating_sub(sent.noticed),
            sighted: self.sighted.saturating_sub(sent.sighted),
        }
    }
}
