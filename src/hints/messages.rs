//! The JSON messages of a backend that says `sync`. A `path` is a path and query, spelt as in the
//! request. Unknown members are ignored, and empty ones may be left out.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::Hint;

/// POST a [`Report`]; any 2xx means that it was counted.
pub const REPORT_PATH: &str = "/.well-known/cache-hints/report";
/// POST a [`Validate`] for a [`Validated`].
pub const VALIDATE_PATH: &str = "/.well-known/cache-hints/validate";
/// GET, with an optional `?limit=N`, for a [`Popular`]. A backend that has not opted in says 404.
pub const POPULAR_PATH: &str = "/.well-known/cache-hints/popular";

pub const MAX_REPORT_ITEMS: usize = 10_000;
pub const MAX_VALIDATE_ITEMS: usize = 1_000;
pub const MAX_POPULAR_ITEMS: usize = 10_000;
/// For a request's body and an answer's.
pub const MAX_MESSAGE_BYTES: usize = 4 << 20;
/// For a report's id.
pub const MAX_ID_BYTES: usize = 128;

/// Hits that a cache served since its last report.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Report {
    /// Unique among all caches, and the same when the report is sent again.
    pub id: String,
    pub hits: BTreeMap<String, u64>,
}

/// Asks which of a cache's copies are out of date.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Validate {
    pub items: Vec<Held>,
}

/// One copy. Give both the version and the ETag where both are known: the ETag decides whether the
/// copy is current, and the version tells by how much it is not.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Held {
    pub path: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub version: Option<u64>,
    /// With its quotes, as the ETag field had it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub etag: Option<String>,
}

/// A path that is in neither `changed` nor `unknown` is current. `changed` must be present, so that
/// a backend which answers every request with some JSON is not taken to confirm every copy.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Validated {
    pub changed: Vec<Changed>,
    /// The backend cannot say: use a conditional request.
    #[serde(default)]
    pub unknown: Vec<String>,
    #[serde(default)]
    pub hints: BTreeMap<String, Hint>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Changed {
    pub path: String,
    /// How many writes the copy has missed, if that is known.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub behind: Option<u64>,
    /// The object no longer exists.
    #[serde(default)]
    pub gone: bool,
}

/// A backend's most-read objects, the most read first.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Popular {
    pub files: Vec<PopularFile>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct PopularFile {
    pub path: String,
    pub reads: u64,
    /// The body's length in bytes, if it is known.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub size: Option<u64>,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_answer_may_leave_out_everything_but_what_changed() {
        let read = serde_json::from_str::<Validated>;
        let answer =
            read(r#"{"changed":[{"path":"/a"}],"hints":{"/a":{"reads":2}},"x":1}"#).unwrap();
        assert_eq!(
            (answer.changed[0].behind, answer.changed[0].gone),
            (None, false)
        );
        assert_eq!(answer.hints["/a"].reads, 2);
        assert!(read(r#"{"ok":true}"#).is_err());
    }
}
