//! The table of backends, each with its idle connections, its limit and its health.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Once, Weak};
use std::time::Duration;

use foldhash::HashMap;
use parking_lot::{Mutex, MutexGuard, RwLock};
use tokio::sync::{Notify, Semaphore, broadcast};
use tokio::time::{Instant, sleep, timeout};

use super::error::Kind;
use super::link::{BackendLink, Health, Link};
use super::login::offers_login;
use super::pool::{self, IDLE_TIMEOUT, IdleCount, Owner};
use super::tap::{Listener, Tap};
use super::{Connection, Options, Stream, http1, http2};
use crate::access::Reach;

/// Backends remembered, beside those with a request under way.
const MAX_BACKENDS: usize = 1024;
/// Idle HTTP/1.1 connections, to all backends together.
const MAX_IDLE: usize = 1024;
/// nginx ends a connection after 1,000 requests, and refuses the uploads then on their way, which
/// cannot be sent again. Leaving first avoids that.
const MAX_HTTP2_REQUESTS: u32 = 990;
const SWEEP_INTERVAL: Duration = Duration::from_secs(5);
/// Backends that are named in the metrics: the first to get into trouble.
const MAX_LABELLED: usize = 16;

pub(super) struct Backends {
    table: RwLock<HashMap<Arc<str>, Arc<Backend>>>,
    common: Arc<Common>,
    deadline: Duration,
    recoveries: broadcast::Sender<String>,
    went_offline: Notify,
    labelled: Mutex<Vec<Arc<str>>>,
    sweeper: Once,
}

/// What all backends share.
struct Common {
    offline: AtomicBool,
    idle: Arc<IdleCount>,
    max_connections: usize,
}

pub(super) struct Backend {
    origin: Arc<str>,
    common: Arc<Common>,
    permits: Semaphore,
    pool: Mutex<Pool>,
    idle: Arc<pool::Pool>,
    health: Mutex<Health>,
    dialling: tokio::sync::Mutex<()>,
    speaks_http1: AtomicBool,
}

struct Pool {
    shared: Vec<Multiplexed>,
    used: Instant,
}

struct Multiplexed {
    connection: http2::Connection,
    used: Instant,
    requests: u32,
}

/// One of a backend's `max_connections`.
pub(super) struct Lease {
    backend: Arc<Backend>,
    /// Set if the connection carries a login.
    pub owner: Option<Arc<Owner>>,
}

impl Backends {
    pub fn new(options: &Options) -> Self {
        let share = descriptor_limit() / 4;
        Self {
            table: RwLock::default(),
            common: Arc::new(Common {
                offline: false.into(),
                idle: IdleCount::new(MAX_IDLE.min(share)),
                max_connections: options.max_connections.min(share).max(1),
            }),
            deadline: options.deadline,
            recoveries: broadcast::Sender::new(256),
            went_offline: Notify::new(),
            labelled: Mutex::default(),
            sweeper: Once::new(),
        }
    }

    pub fn find(&self, origin: &str) -> Option<Arc<Backend>> {
        self.table.read().get(origin).cloned()
    }

    pub fn get(self: &Arc<Self>, origin: &str) -> Arc<Backend> {
        self.find(origin).unwrap_or_else(|| self.add(origin))
    }

    fn add(self: &Arc<Self>, origin: &str) -> Arc<Backend> {
        if let Ok(runtime) = tokio::runtime::Handle::try_current() {
            self.sweeper
                .call_once(|| drop(runtime.spawn(sweep(Arc::downgrade(self)))));
        }
        let mut table = self.table.write();
        if table.len() >= MAX_BACKENDS {
            let unused = table.values().filter(|b| Arc::strong_count(b) == 1);
            let mut unused: Vec<_> = unused
                .map(|backend| (backend.pool.lock().used, backend.origin.clone()))
                .collect();
            unused.sort_unstable();
            let excess = table.len() - MAX_BACKENDS * 7 / 8;
            for (_, origin) in unused.iter().take(excess) {
                table.remove(origin);
            }
        }
        let backend = table.entry(origin.into()).or_insert_with_key(|origin| {
            let now = Instant::now();
            Arc::new(Backend {
                origin: origin.clone(),
                common: self.common.clone(),
                permits: Semaphore::new(self.common.max_connections),
                pool: Mutex::new(Pool {
                    shared: Vec::new(),
                    used: now,
                }),
                idle: pool::Pool::new(self.common.idle.clone()),
                health: Mutex::new(Health::new(self.deadline, now)),
                dialling: tokio::sync::Mutex::default(),
                speaks_http1: false.into(),
            })
        });
        backend.clone()
    }

    fn all(&self) -> Vec<Arc<Backend>> {
        self.table.read().values().cloned().collect()
    }

    /// Records how an attempt that began at `started` ended.
    pub fn observe(&self, backend: &Backend, started: Instant, failure: Option<&Kind>) {
        let now = Instant::now();
        self.update(backend, |health| match failure {
            None => health.answered(started, now),
            Some(kind) => health.failed(kind, started, now),
        });
        if let Some(Kind::ResponseTimeout(_)) = failure {
            // It may be the shared connection that is dead. Streams under way keep it open.
            backend.pool.lock().shared.clear();
        }
    }

    /// Changes a backend's health, and makes a change of its link known.
    pub fn update(&self, backend: &Backend, change: impl FnOnce(&mut Health)) {
        let mut health = backend.health();
        let before = health.link;
        change(&mut health);
        let link = health.link;
        drop(health);
        if link == before {
            return;
        }
        let origin = &backend.origin;
        tracing::info!("{origin} is {}", link.name());
        if link == Link::Reachable {
            let _ = self.recoveries.send(origin.to_string());
        }
        if link == Link::Slow {
            // After a change of network, pooled connections swallow requests without an error.
            backend.idle.close_idle_since(Instant::now());
            backend.pool.lock().shared.clear();
        }
        let mut labelled = self.labelled.lock();
        if labelled.len() < MAX_LABELLED && !labelled.contains(origin) {
            labelled.push(origin.clone());
        }
    }

    pub fn links(&self) -> Vec<BackendLink> {
        let describe = |backend: Arc<Backend>| {
            let health = backend.health();
            let reason = health.reason.as_ref();
            BackendLink {
                origin: backend.origin.to_string(),
                link: health.link,
                seconds: health.since.elapsed().as_secs(),
                reason: reason.map(|reason| format!("{} {reason}", backend.authority())),
            }
        };
        let mut links: Vec<_> = self.all().into_iter().map(describe).collect();
        links.sort_by(|a, b| b.link.cmp(&a.link).then_with(|| a.origin.cmp(&b.origin)));
        links
    }

    pub fn is_labelled(&self, origin: &str) -> bool {
        self.labelled.lock().iter().any(|known| **known == *origin)
    }

    pub fn idle_connections(&self) -> usize {
        self.common.idle.get()
    }

    pub fn recoveries(&self) -> broadcast::Receiver<String> {
        self.recoveries.subscribe()
    }

    pub fn is_offline(&self) -> bool {
        self.common.offline.load(Relaxed)
    }

    pub fn set_offline(&self, offline: bool) {
        if self.common.offline.swap(offline, Relaxed) == offline {
            return;
        }
        for backend in self.all() {
            if offline {
                backend.idle.close_idle_since(Instant::now());
                backend.pool.lock().shared.clear();
            } else {
                backend.health().doubt(Instant::now());
                let _ = self.recoveries.send(backend.origin.to_string());
            }
        }
        self.went_offline.notify_waiters();
    }

    pub async fn gone_offline(&self) {
        loop {
            let switched = self.went_offline.notified();
            if self.is_offline() {
                return;
            }
            switched.await;
        }
    }
}

async fn sweep(backends: Weak<Backends>) {
    loop {
        sleep(SWEEP_INTERVAL).await;
        let Some(backends) = backends.upgrade() else {
            return;
        };
        for backend in backends.all() {
            backend.close_expired();
        }
    }
}

fn descriptor_limit() -> usize {
    const AMPLE: u64 = 1 << 20;
    #[cfg(unix)]
    let limit = rlimit::Resource::NOFILE.get_soft().unwrap_or(AMPLE);
    #[cfg(not(unix))]
    let limit = AMPLE;
    limit.min(AMPLE) as usize
}

impl Backend {
    pub fn authority(&self) -> &str {
        self.origin.split_once("://").map_or("", |(_, rest)| rest)
    }

    pub fn health(&self) -> MutexGuard<'_, Health> {
        self.health.lock()
    }

    /// Waits, for at most `patience`, until the backend is under its limit.
    pub async fn lease(self: &Arc<Self>, patience: Duration) -> Result<Lease, Kind> {
        match self.permits.try_acquire() {
            Ok(permit) => permit.forget(),
            Err(_) => match Box::pin(timeout(patience, self.permits.acquire())).await {
                Ok(Ok(permit)) => permit.forget(),
                _ => return Err(Kind::Busy(self.common.max_connections)),
            },
        }
        let lease = Lease {
            backend: self.clone(),
            owner: None,
        };
        match self.common.offline.load(Relaxed) {
            true => Err(Kind::Offline),
            false => Ok(lease),
        }
    }

    /// An open connection that a client with `reach` could have made itself.
    pub fn pooled(&self, reach: Reach, http1_only: bool) -> Option<Connection> {
        if !http1_only
            && !self.speaks_http1.load(Relaxed)
            && let Some(shared) = self.multiplexed(reach)
        {
            return Some(Connection::Http2(shared));
        }
        self.idle.take(reach, Instant::now()).map(Connection::Http1)
    }

    pub fn multiplexed(&self, reach: Reach) -> Option<http2::Connection> {
        let mut pool = self.pool.lock();
        let at = pool
            .shared
            .iter()
            .position(|Multiplexed { connection, .. }| {
                connection.has_room() && may_use(reach, connection.local_only)
            })?;
        let now = Instant::now();
        pool.used = now;
        let shared = &mut pool.shared[at];
        (shared.used, shared.requests) = (now, shared.requests + 1);
        Some(match shared.requests < MAX_HTTP2_REQUESTS {
            true => shared.connection.clone(),
            false => pool.shared.remove(at).connection,
        })
    }

    pub fn share(&self, connection: http2::Connection) {
        if !self.common.offline.load(Relaxed) {
            self.pool.lock().shared.push(Multiplexed {
                connection,
                used: Instant::now(),
                requests: 1,
            });
        }
    }

    /// Waits for earlier callers' handshakes, unless the backend is known not to multiplex.
    pub async fn turn_to_dial(&self) -> Option<tokio::sync::MutexGuard<'_, ()>> {
        if self.speaks_http1.load(Relaxed) {
            return None;
        }
        Some(self.dialling.lock().await).filter(|_| !self.speaks_http1.load(Relaxed))
    }

    pub fn note_protocol(&self, http2: bool) {
        self.speaks_http1.store(!http2, Relaxed);
    }

    fn close_expired(&self) {
        self.idle.close_expired();
        let (mut pool, limit) = (self.pool.lock(), IDLE_TIMEOUT);
        pool.shared.retain(
            |Multiplexed {
                 connection, used, ..
             }| {
                connection.is_open() && (connection.streams() > 0 || used.elapsed() < limit)
            },
        );
    }
}

fn may_use(reach: Reach, local_only: bool) -> bool {
    reach == Reach::Local || !local_only
}

impl Lease {
    pub fn authority(&self) -> &str {
        self.backend.authority()
    }

    /// Ends the lease, keeping the connection if it can take another request.
    pub fn give_back(mut self, connection: Box<http1::Connection>) {
        if !self.backend.common.offline.load(Relaxed) {
            self.backend.pool.lock().used = Instant::now();
            self.backend.idle.put(connection, self.owner.take());
        }
    }

    pub fn pooled(
        &self,
        reach: Reach,
        http1_only: bool,
        headers: &http::HeaderMap,
    ) -> Option<Connection> {
        let own = self.owner.as_ref().and_then(|owner| {
            self.backend
                .idle
                .take_owned(owner, offers_login(headers), Instant::now())
        });
        own.map(Connection::Http1)
            .or_else(|| self.backend.pooled(reach, http1_only))
    }

    /// Makes the lease last as long as `stream`.
    pub fn attach(self, stream: Stream) -> Stream {
        Box::new(Tap(stream, self))
    }
}

impl Listener for Lease {}

impl Drop for Lease {
    fn drop(&mut self) {
        self.backend.permits.add_permits(1);
    }
}
