//! One backend: its connections, its limit on requests and its health. No two of its locks are held
//! together, except that `dial_lock` is taken before any other.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};
use tokio::sync::Semaphore;
use tokio::time::{Instant, timeout};

use super::error::Kind;
use super::health::Health;
use super::network::Stream;
use super::pool::{IDLE_TIMEOUT, IdleCount, Owner, Pool};
use super::{http1, http2};
use crate::access::Reach;
use crate::observed::{Observed, Observer};

/// How long a backend that answered HTTP_1_1_REQUIRED is spoken to in HTTP/1.1.
const HTTP1_REQUIRED_FOR: Duration = Duration::from_secs(600);
/// A connection is silent for at least this long before it is found to be lost.
const SILENCE_BEFORE_LOSS: Duration = Duration::from_secs(8);

/// What all backends share.
pub(super) struct Common {
    pub offline: AtomicBool,
    pub idle: Arc<IdleCount>,
    pub max_connections: usize,
}

pub(super) struct Backend {
    origin: Arc<str>,
    common: Arc<Common>,
    permits: Semaphore,
    pool: Arc<Pool>,
    multiplexed: Mutex<Vec<http2::Connection>>,
    health: Mutex<Health>,
    /// Held during a handshake that may bring HTTP/2. Holds the time of the last one that succeeded.
    dial_lock: tokio::sync::Mutex<Instant>,
    /// The backend has no TLS, or chose HTTP/1.1 when it was last offered HTTP/2.
    chose_http1: AtomicBool,
    http1_required_at: Mutex<Option<Instant>>,
}

/// One of a backend's `max_connections`.
pub(super) struct Lease {
    backend: Arc<Backend>,
    /// Set if the connection carries a login.
    pub owner: Option<Arc<Owner>>,
}

impl Backend {
    pub fn new(origin: Arc<str>, common: Arc<Common>, deadline: Duration) -> Arc<Self> {
        let now = Instant::now();
        Arc::new(Self {
            origin,
            permits: Semaphore::new(common.max_connections),
            pool: Pool::new(common.idle.clone()),
            multiplexed: Mutex::default(),
            health: Mutex::new(Health::new(deadline, now)),
            dial_lock: now.into(),
            chose_http1: false.into(),
            http1_required_at: Mutex::default(),
            common,
        })
    }

    pub fn origin(&self) -> &Arc<str> {
        &self.origin
    }

    pub fn authority(&self) -> &str {
        self.origin.split_once("://").map_or("", |(_, rest)| rest)
    }

    pub fn health(&self) -> MutexGuard<'_, Health> {
        self.health.lock()
    }

    /// Waits, for at most `max_wait`, until the backend is under its limit.
    pub async fn lease(self: &Arc<Self>, max_wait: Duration) -> Result<Lease, Kind> {
        match self.permits.try_acquire() {
            Ok(permit) => permit.forget(),
            Err(_) => match Box::pin(timeout(max_wait, self.permits.acquire())).await {
                Ok(Ok(permit)) => permit.forget(),
                _ => return Err(Kind::Busy(self.common.max_connections)),
            },
        }
        let lease = Lease {
            backend: self.clone(),
            owner: None,
        };
        lease.check_online()?;
        Ok(lease)
    }

    pub fn pool(&self) -> &Pool {
        &self.pool
    }

    /// A slot on an open HTTP/2 connection that a client with `reach` could have opened itself.
    pub fn multiplexed(&self, reach: Reach) -> Option<http2::Slot> {
        if !self.may_speak_http2() {
            return None;
        }
        let mut connections = self.multiplexed.lock();
        connections.iter_mut().find_map(|it| it.admit(reach))
    }

    pub fn share(&self, connection: http2::Connection) {
        let mut connections = self.multiplexed.lock();
        connections.retain_mut(http2::Connection::is_open);
        if !self.common.offline.load(Relaxed) {
            connections.push(connection);
        }
    }

    /// Waits for earlier callers' handshakes, unless the backend is known not to multiplex.
    pub async fn dial_lock(&self) -> Option<tokio::sync::MutexGuard<'_, Instant>> {
        if !self.may_speak_http2() {
            return None;
        }
        Some(self.dial_lock.lock().await).filter(|_| self.may_speak_http2())
    }

    pub fn may_speak_http2(&self) -> bool {
        !self.chose_http1.load(Relaxed)
    }

    /// Records what the backend chose when it could have chosen HTTP/2.
    pub fn note_protocol(&self, is_http2: bool) {
        self.chose_http1.store(!is_http2, Relaxed);
    }

    pub fn require_http1(&self) {
        *self.http1_required_at.lock() = Some(Instant::now());
    }

    pub fn requires_http1(&self) -> bool {
        let required_at = *self.http1_required_at.lock();
        required_at.is_some_and(|at| at.elapsed() < HTTP1_REQUIRED_FOR)
    }

    /// Closes the connections that have been idle too long, or that the backend has closed.
    pub fn close_expired(&self) {
        self.pool.close_expired();
        let mut connections = self.multiplexed.lock();
        connections.retain_mut(|it| it.is_open() && !it.is_idle_for(IDLE_TIMEOUT));
    }

    /// Gives no more requests to the connections that have brought nothing since `moment`. Requests
    /// that are under way on them go on.
    pub fn close_silent_since(&self, moment: Instant) {
        self.pool.close_idle_since(moment);
        let mut connections = self.multiplexed.lock();
        connections.retain(|it| it.was_heard_after(moment));
    }

    /// One connection was lost, so the others from before that most likely are too. Those that
    /// other requests have opened since are kept.
    pub fn close_after_loss(&self) {
        tracing::debug!(
            origin = &*self.origin,
            "a connection was lost; closing the other silent ones"
        );
        let now = Instant::now();
        self.close_silent_since(now.checked_sub(SILENCE_BEFORE_LOSS).unwrap_or(now));
    }
}

impl Lease {
    pub fn backend(&self) -> &Backend {
        &self.backend
    }

    pub fn check_online(&self) -> Result<(), Kind> {
        match self.backend.common.offline.load(Relaxed) {
            true => Err(Kind::Offline),
            false => Ok(()),
        }
    }

    /// Ends the lease, keeping the connection if it can take another request.
    pub fn release(mut self, connection: Box<http1::Connection>) {
        if self.check_online().is_ok() {
            self.backend.pool.put(connection, self.owner.take());
        }
    }

    /// Makes the lease last as long as `stream`.
    pub fn attach(self, stream: Stream) -> Stream {
        Box::new(Observed(stream, self))
    }
}

impl Observer for Lease {}

impl Drop for Lease {
    fn drop(&mut self) {
        self.backend.permits.add_permits(1);
    }
}
