//! The fetches that are under way, so that a request can wait for one instead of making its own.

use std::ops::Range;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use foldhash::HashMap;
use http::StatusCode;
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::stream_buffer::StreamBuffer;
use crate::cache::inventory::Ticket;
use crate::clock::Timestamp;
use crate::store::{Entry, Id};
use crate::upstream;

/// How long a request waits for another's answer before it asks for itself.
const MAX_WAIT: Duration = Duration::from_secs(15);

/// What requests must have in common to share a fetch.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Key {
    pub base: Id,
    /// The digest that the response is expected to have.
    pub variant: u128,
    /// A hash of Range and If-Range.
    pub range: u64,
}

#[derive(Clone, Default)]
pub(super) struct InFlight(Arc<Mutex<HashMap<Key, Arc<Fetch>>>>);

struct Fetch {
    ticket: Ticket,
    started: Timestamp,
    waiters: AtomicUsize,
    result: OnceLock<FetchResult>,
    published: Notify,
}

/// What a fetch has for the requests that wait on it.
pub(super) enum FetchResult {
    Shared(SharedResponse),
    /// The answer was for its own client only.
    Unshared,
    Failed(upstream::Error),
}

pub(super) struct SharedResponse {
    pub entry: Arc<Entry>,
    /// `None` if the entry has its body already, as after a 304.
    pub buffer: Option<Arc<StreamBuffer>>,
    /// The range with which the backend answered the requests' own Range.
    pub range: Option<Range<u64>>,
    pub status: StatusCode,
}

pub(super) enum Role {
    Leader(Leader),
    Waiter(Waiter),
}

/// The one request that makes a fetch. Dropping it ends the fetch for new requests.
pub(in crate::cache) struct Leader {
    in_flight: InFlight,
    key: Key,
    fetch: Arc<Fetch>,
}

pub(super) struct Waiter(Arc<Fetch>);

impl InFlight {
    /// A fetch that began before a write or a purge, or that hangs, takes no new waiters.
    pub fn join_or_lead(&self, key: Key, ticket: Ticket, now: Timestamp) -> Role {
        let mut fetches = self.0.lock();
        let is_joinable = |fetch: &&Arc<Fetch>| {
            let is_alive = match fetch.result.get() {
                Some(FetchResult::Shared(shared)) => {
                    shared.buffer.as_ref().is_none_or(|it| !it.is_stalled())
                }
                Some(_) => true,
                None => now < fetch.started + MAX_WAIT,
            };
            is_alive && fetch.ticket.holds()
        };
        if let Some(fetch) = fetches.get(&key).filter(is_joinable) {
            fetch.waiters.fetch_add(1, SeqCst);
            return Role::Waiter(Waiter(fetch.clone()));
        }
        let fetch = Arc::new(Fetch {
            ticket,
            started: now,
            waiters: 0.into(),
            result: OnceLock::new(),
            published: Notify::new(),
        });
        fetches.insert(key, fetch.clone());
        Role::Leader(Leader {
            in_flight: self.clone(),
            key,
            fetch,
        })
    }
}

impl Leader {
    pub(super) fn ticket(&self) -> &Ticket {
        &self.fetch.ticket
    }

    /// Wakes the waiters. Only the first result counts.
    pub(super) fn publish(&self, result: FetchResult) {
        if self.fetch.result.set(result).is_ok() {
            self.fetch.published.notify_waiters();
        }
    }

    /// Some request has joined and has yet to start reading the body.
    pub(super) fn has_waiters(&self) -> bool {
        self.fetch.waiters.load(SeqCst) > 0
    }
}

impl Drop for Leader {
    fn drop(&mut self) {
        let mut fetches = self.in_flight.0.lock();
        if (fetches.get(&self.key)).is_some_and(|listed| Arc::ptr_eq(listed, &self.fetch)) {
            fetches.remove(&self.key);
        }
        drop(fetches);
        self.publish(FetchResult::Unshared);
    }
}

impl Waiter {
    /// The result, if it is there already.
    pub fn result(&self) -> Option<&FetchResult> {
        self.0.result.get()
    }

    /// Waits for the result, but not for ever.
    pub async fn wait(&self) {
        let published = self.0.published.notified();
        if self.result().is_none() {
            let _ = tokio::time::timeout(MAX_WAIT, published).await;
        }
    }

    pub fn ticket(&self) -> &Ticket {
        &self.0.ticket
    }

    pub fn fetch_started(&self) -> Timestamp {
        self.0.started
    }
}

impl Drop for Waiter {
    fn drop(&mut self) {
        self.0.waiters.fetch_sub(1, SeqCst);
    }
}
