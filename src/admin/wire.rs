//! The JSON messages that both the admin API and the commands know.

mod warm;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

pub use self::warm::{Answer, Header, Warm, WarmReport, Warmed};
use crate::hints::Hint;
use crate::message::Selector;

/// The longest page of `/api/entries`.
pub const MAX_ENTRIES: usize = 1000;

#[derive(Serialize, Deserialize)]
pub struct Failure {
    pub error: String,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Switch {
    pub on: bool,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct SwitchPolicy {
    pub policy: String,
    /// `None` is the default partition.
    pub partition: Option<String>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ChangeIntercepted {
    #[serde(default)]
    pub add: Vec<String>,
    #[serde(default)]
    pub remove: Vec<String>,
}

#[derive(Serialize, Deserialize)]
pub struct Intercepted {
    pub hosts: Vec<String>,
    /// Those of them that `tls.intercept` lists.
    pub configured: Vec<String>,
}

/// The part of a stored response, as the API lists it, that `pannier ls` and `pannier status URL` show.
#[derive(Deserialize)]
pub struct Entry {
    pub url: String,
    pub status: u16,
    pub length: u64,
    pub held: u64,
    /// Seconds of freshness left, below zero once it is stale.
    pub ttl: i64,
    pub pinned: bool,
    pub private: bool,
    #[serde(default)]
    pub named_by: Vec<String>,
    #[serde(default)]
    pub format_1: bool,
    #[serde(default)]
    pub offline_only: bool,
    /// Set for the recorded answer to something other than a GET.
    pub method: Option<String>,
    pub vary: Option<String>,
    pub hint: Option<Hint>,
}

/// What to purge, pin or unpin.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Selection {
    pub select: Selector,
}

/// How many stored responses, or offline misses, a change touched.
#[derive(Serialize, Deserialize)]
pub struct Touched {
    pub entries: u64,
}

#[derive(Serialize, Deserialize)]
pub struct Reloaded {
    pub rules: u64,
}

/// Signs one browser in to the dashboard, once.
#[derive(Serialize, Deserialize)]
pub struct Ticket {
    pub ticket: String,
}

/// The part of the status that a client of the proxy needs.
#[derive(Deserialize)]
pub struct ProxyStatus {
    pub proxy: SocketAddr,
    #[serde(default)]
    pub needs_password: bool,
    pub traffic: Traffic,
}

/// What the proxy has answered since it started.
#[derive(Serialize, Deserialize)]
pub struct Traffic {
    pub by_result: BTreeMap<String, u64>,
    #[serde(flatten)]
    pub totals: Sample,
}

/// What crossed the link since the start, and what was kept off it. In bytes.
#[derive(Default, Serialize, Deserialize)]
pub struct LinkUse {
    pub sent: u64,
    pub received: u64,
    pub saved_by_cache: u64,
    pub saved_by_compression: u64,
    pub saved_by_deltas: u64,
    /// As lately observed; `None` until enough has arrived to tell.
    pub bytes_per_second: Option<u64>,
    /// How long all the saved bytes would take at that speed.
    pub seconds_saved: Option<f64>,
}

impl LinkUse {
    pub fn saved(&self) -> u64 {
        self.saved_by_cache + self.saved_by_compression + self.saved_by_deltas
    }
}

/// A request of `/api/requests`, by its id.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Fetch {
    pub request: u64,
}

/// Running totals at one moment.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Sample {
    /// [`Self::uptime`] in milliseconds, as the JSON has it.
    pub at: u64,
    /// Requests that the cache was asked about: not tunnels, bypasses or errors.
    pub lookups: u64,
    /// Those whose body came from the store: fresh, revalidated or stale.
    pub hits: u64,
    pub bytes_served: u64,
    pub bytes_saved: u64,
}

impl Sample {
    /// How long the daemon had run when the sample was taken.
    pub fn uptime(&self) -> Duration {
        Duration::from_millis(self.at)
    }
}
