//! An answer for a client, and the account of it that Cache-Status gives (RFC 9211).

use http::StatusCode;
use serde::Serialize;

use crate::message::{Body, Fields};
use crate::semantics::NotStored;
use crate::upstream::Answer;

pub struct Reply {
    pub status: StatusCode,
    /// Content-Length is among them only where the body does not give it, as in an answer to HEAD.
    pub fields: Fields,
    pub body: Body,
    /// The value of the Age field to add, in seconds.
    pub age: Option<u32>,
    pub cache: CacheStatus,
}

impl Reply {
    /// The backend's answer as it came.
    pub fn relay(mut answer: Answer, to_head: bool, cache: CacheStatus) -> Self {
        if !to_head {
            answer.fields.remove("content-length");
        }
        let cache = CacheStatus {
            forward_status: Some(answer.status),
            ..cache
        };
        Self {
            status: answer.status,
            fields: answer.fields,
            body: answer.body,
            age: None,
            cache,
        }
    }
}

/// How a request was answered: the `result` label of the metrics.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Outcome {
    /// With no request of its own to the backend, so also when it shared another client's.
    Hit,
    Miss,
    Revalidated,
    Stale,
    Bypass,
    Tunnel,
    Error,
}

impl Outcome {
    pub const ALL: [Self; 7] = [
        Self::Hit,
        Self::Miss,
        Self::Revalidated,
        Self::Stale,
        Self::Bypass,
        Self::Tunnel,
        Self::Error,
    ];

    pub fn name(self) -> &'static str {
        [
            "hit",
            "miss",
            "revalidated",
            "stale",
            "bypass",
            "tunnel",
            "error",
        ][self as usize]
    }

    /// The body did not cross the link for this request.
    pub fn saves_bytes(self) -> bool {
        matches!(self, Self::Hit | Self::Revalidated | Self::Stale)
    }
}

/// Why a request went on to the backend.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Forward {
    Bypass,
    Method,
    UriMiss,
    VaryMiss,
    Request,
    Stale,
    Partial,
}

#[derive(Clone, Copy, Debug)]
pub struct CacheStatus {
    pub outcome: Outcome,
    pub forward: Option<Forward>,
    pub forward_status: Option<StatusCode>,
    pub ttl_seconds: Option<i64>,
    pub stored: bool,
    pub collapsed: bool,
    /// Why it was not stored, or why it was served stale.
    pub detail: Option<&'static str>,
}

impl CacheStatus {
    pub const fn new(outcome: Outcome) -> Self {
        Self {
            outcome,
            forward: None,
            forward_status: None,
            ttl_seconds: None,
            stored: false,
            collapsed: false,
            detail: None,
        }
    }

    pub fn stale(detail: &'static str) -> Self {
        Self {
            detail: Some(detail),
            ..Self::new(Outcome::Stale)
        }
    }

    pub fn forwarded(outcome: Outcome, forward: Forward) -> Self {
        Self {
            forward: Some(forward),
            ..Self::new(outcome)
        }
    }

    pub fn bypassed(reason: NotStored) -> Self {
        let forward = if reason == NotStored::Method {
            Forward::Method
        } else {
            Forward::Bypass
        };
        Self::forwarded(Outcome::Bypass, forward).with_stored(Err(reason))
    }

    pub(super) fn with_stored(self, stored: Result<(), NotStored>) -> Self {
        Self {
            stored: stored.is_ok(),
            detail: stored.err().map(NotStored::token),
            ..self
        }
    }

    /// Appends this cache's member of the Cache-Status list.
    pub fn write_to(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(b"pannier");
        match self.forward {
            Some(forward) => {
                let names = [
                    "bypass",
                    "method",
                    "uri-miss",
                    "vary-miss",
                    "request",
                    "stale",
                    "partial",
                ];
                out.extend_from_slice(b"; fwd=");
                out.extend_from_slice(names[forward as usize].as_bytes());
            }
            None if self.outcome.saves_bytes() => out.extend_from_slice(b"; hit"),
            None => {}
        }
        if let Some(status) = self.forward_status {
            out.extend_from_slice(b"; fwd-status=");
            out.extend_from_slice(status.as_str().as_bytes());
        }
        if let Some(ttl) = self.ttl_seconds {
            out.extend_from_slice(b"; ttl=");
            out.extend_from_slice(itoa::Buffer::new().format(ttl).as_bytes());
        }
        for (present, parameter) in [(self.stored, "; stored"), (self.collapsed, "; collapsed")] {
            out.extend_from_slice(if present { parameter.as_bytes() } else { b"" });
        }
        if let Some(detail) = self.detail {
            out.extend_from_slice(b"; detail=");
            out.extend_from_slice(detail.as_bytes());
        }
    }
}
