//! The table of backends, and the offline switch. The table's lock is taken before a backend's own.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Once, Weak};
use std::time::Duration;

use foldhash::HashMap;
use parking_lot::{Mutex, RwLock};
use tokio::sync::{Notify, broadcast};
use tokio::time::{Instant, sleep};
use tracing::Instrument;

use super::backend::{Backend, Common};
use super::error::Kind;
use super::health::{BackendLink, Health, Link};
use super::options::Options;
use super::pool::IdleCount;

/// Backends remembered, beside those with a request under way.
const MAX_BACKENDS: usize = 1024;
/// Idle HTTP/1.1 connections, to all backends together.
const MAX_IDLE: usize = 1024;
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
            self.sweeper.call_once(|| {
                let span = tracing::debug_span!(parent: None, "close_idle_connections");
                runtime.spawn(sweep(Arc::downgrade(self)).instrument(span));
            });
        }
        let mut table = self.table.write();
        if table.len() >= MAX_BACKENDS {
            let unused = table.values().filter(|b| Arc::strong_count(b) == 1);
            let mut unused: Vec<_> = unused
                .map(|backend| (backend.health().tried, backend.origin().clone()))
                .collect();
            unused.sort_unstable();
            let excess = table.len() - MAX_BACKENDS * 7 / 8;
            for (_, origin) in unused.iter().take(excess) {
                table.remove(origin);
            }
        }
        let new =
            |origin: &Arc<str>| Backend::new(origin.clone(), self.common.clone(), self.deadline);
        let backend = table.entry(origin.into()).or_insert_with_key(new);
        backend.clone()
    }

    fn all(&self) -> Vec<Arc<Backend>> {
        self.table.read().values().cloned().collect()
    }

    /// Records how an attempt that began at `started` ended.
    pub fn observe(&self, backend: &Backend, started: Instant, failure: Option<&Kind>) {
        let now = Instant::now();
        self.update(backend, |health| {
            health.tried = now;
            match failure {
                None => health.answered(now),
                Some(kind) => health.failed(kind, started, now),
            }
        });
        if let Some(Kind::ResponseTimeout(_)) = failure {
            backend.close_silent_since(started);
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
        let origin = backend.origin();
        tracing::info!("{origin} is {}", link.name());
        if link == Link::Reachable {
            let _ = self.recoveries.send(origin.to_string());
        }
        if link == Link::Slow {
            // After a change of network, pooled connections swallow requests without an error.
            backend.close_silent_since(Instant::now());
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
                origin: backend.origin().to_string(),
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
                backend.close_silent_since(Instant::now());
            } else {
                backend.health().expire(Instant::now());
                let _ = self.recoveries.send(backend.origin().to_string());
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
