//! One backend's idle HTTP/1.1 connections.
//!
//! A connection that has an [`Owner`] is given only to that owner. The pool's lock is the only one
//! taken here.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use super::http1::Connection;
use crate::access::Reach;

/// How long a connection that anybody may use is kept without a request.
pub(super) const IDLE_TIMEOUT: Duration = Duration::from_secs(30);

/// Counts the idle connections of all pools.
pub(super) struct IdleCount {
    count: AtomicUsize,
    limit: usize,
}

impl IdleCount {
    pub fn new(limit: usize) -> Arc<Self> {
        let count = AtomicUsize::new(0);
        Arc::new(Self { count, limit })
    }

    pub fn get(&self) -> usize {
        self.count.load(Relaxed)
    }
}

/// One client connection's claim on connections to one backend.
#[derive(Default)]
pub(super) struct Owner {
    pool: Mutex<Weak<Pool>>,
    has_left: AtomicBool,
}

impl Owner {
    /// Closes the owner's idle connections now, and those in use when their response ends.
    pub fn leave(self: &Arc<Self>) {
        self.has_left.store(true, SeqCst);
        let pool = self.pool.lock().upgrade();
        if let Some(pool) = pool {
            pool.retain(|idle| !idle.belongs_to(self));
        }
    }
}

pub(super) struct Pool {
    /// The most recently used is last, and is taken first.
    idle: Mutex<Vec<Idle>>,
    total: Arc<IdleCount>,
}

struct Idle {
    connection: Box<Connection>,
    since: Instant,
    owner: Option<Arc<Owner>>,
}

impl Idle {
    fn belongs_to(&self, owner: &Arc<Owner>) -> bool {
        self.owner.as_ref().is_some_and(|it| Arc::ptr_eq(it, owner))
    }

    fn is_usable(&mut self, now: Instant) -> bool {
        let idle_for = now - self.since;
        (self.owner.is_some() || idle_for < IDLE_TIMEOUT)
            && self
                .connection
                .max_idle
                .is_none_or(|limit| idle_for < limit)
            && self.connection.is_quiet()
    }
}

impl Pool {
    pub fn new(total: Arc<IdleCount>) -> Arc<Self> {
        let idle = Mutex::default();
        Arc::new(Self { idle, total })
    }

    /// A connection that nobody owns, and that a client with `reach` could have opened itself.
    pub fn take(&self, reach: Reach, now: Instant) -> Option<Box<Connection>> {
        self.take_where(now, |idle| {
            idle.owner.is_none() && reach.allows(idle.connection.local_only)
        })
    }

    /// One of `owner`'s connections. An HTTP/2 client can have several: then a request with
    /// credentials goes where a challenge awaits them, and any other request keeps off those.
    pub fn take_owned(
        &self,
        owner: &Arc<Owner>,
        has_credentials: bool,
        now: Instant,
    ) -> Option<Box<Connection>> {
        self.take_where(now, |idle| {
            idle.belongs_to(owner) && idle.connection.is_challenged == has_credentials
        })
        .or_else(|| self.take_where(now, |idle| idle.belongs_to(owner)))
    }

    fn take_where(&self, now: Instant, suits: impl Fn(&Idle) -> bool) -> Option<Box<Connection>> {
        loop {
            let mut all = self.idle.lock();
            let at = all.iter().rposition(&suits)?;
            let mut idle = all.remove(at);
            drop(all);
            self.total.count.fetch_sub(1, Relaxed);
            if idle.is_usable(now) {
                return Some(idle.connection);
            }
        }
    }

    /// Keeps `connection` if it can take another request and there is room.
    pub fn put(self: &Arc<Self>, mut connection: Box<Connection>, owner: Option<Arc<Owner>>) {
        // A login cannot finish without its connection, so other connections must not crowd it out.
        let limit = self.total.limit * if owner.is_some() { 2 } else { 1 };
        if !connection.is_idle() || self.total.get() >= limit {
            return;
        }
        connection.relax();
        if let Some(owner) = &owner {
            *owner.pool.lock() = Arc::downgrade(self);
        }
        let since = Instant::now();
        let mut all = self.idle.lock();
        // Checked under the lock, so that `Owner::leave` either is seen here or sees this entry.
        if owner.as_ref().is_none_or(|it| !it.has_left.load(SeqCst)) {
            self.total.count.fetch_add(1, Relaxed);
            all.push(Idle {
                connection,
                since,
                owner,
            });
        }
    }

    /// Closes the connections that have been idle too long, or that the backend has closed.
    pub fn close_expired(&self) {
        let now = Instant::now();
        self.retain(|idle| idle.is_usable(now));
    }

    /// Closes the connections that have been idle since `moment` or longer.
    pub fn close_idle_since(&self, moment: Instant) {
        self.retain(|idle| idle.since > moment);
    }

    fn retain(&self, keep: impl FnMut(&mut Idle) -> bool) {
        let mut all = self.idle.lock();
        let before = all.len();
        all.retain_mut(keep);
        self.total.count.fetch_sub(before - all.len(), Relaxed);
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        self.retain(|_| false);
    }
}
