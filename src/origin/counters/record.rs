//! What is known of one object.

use std::sync::Arc;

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

/// An object's content, as far as changes to it can be told.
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

    /// The form in which replicas compare states; empty when unknown.
    pub fn mark(&self) -> &str {
        match self {
            Self::Unknown => "",
            Self::Gone => "gone",
            Self::Seen { validator, .. } => validator,
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Record {
    pub reads: u64,
    pub writes: u64,
    pub version: u64,
    pub state: State,
    pub size: Option<u64>,
    /// Anyone may have it, so it may be listed.
    pub public: bool,
    #[serde(skip_serializing_if = "Unsent::is_empty")]
    pub(super) unsent: Unsent,
    /// The [`super::Look`] current when the state last changed.
    #[serde(skip)]
    pub(super) changed: u64,
    /// When the state was last seen to hold, in steady milliseconds.
    #[serde(skip)]
    pub confirmed: u64,
    /// When Redis last gave the counts.
    #[serde(skip)]
    pub(super) refreshed: u64,
}

/// The part of a record's counts that Redis has not acknowledged.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Unsent {
    pub reads: u64,
    /// Writes that went through this replica.
    pub made: u64,
    /// Changes that it found, which other replicas may find too.
    pub noticed: u64,
    /// First sights of a state, which are changes only if another replica knew a different one.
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
