//! The side that faces clients. `flow` is the life of one request; the rest carries it.

mod access_log;
mod burst;
mod connection;
mod flow;
mod line;
mod listener;
mod problem;
mod request_log;
mod respond;
mod target;
mod tunnel;
mod upgrade;
mod upload;
mod wire;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::Response;
use prometheus::Registry;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

pub use self::burst::thread_woke;
pub use self::request_log::{Recent, RequestLog};
pub use self::target::OWN_HOST;
use crate::access::Gate;
use crate::cache::Cache;
use crate::clock::Clock;
use crate::message::Url;
use crate::settings::{self, Settings};

/// A request for the proxy itself: its own address, or [`OWN_HOST`].
pub struct Visit<'a> {
    pub url: &'a Url,

    /// The address at which the client reached the proxy.
    pub local: SocketAddr,
}

pub type OwnPages = Box<dyn Fn(&Visit<'_>) -> Response<Bytes> + Send + Sync>;

pub struct Proxy {
    cache: Arc<Cache>,
    options: settings::Proxy,
    /// How long a backend may take before a stale answer is given instead.
    deadline: Duration,
    gate: Gate,
    own_pages: OwnPages,
    request_log: Arc<RequestLog>,
    lines: line::Lines,
    tunnels: tunnel::Tunnels,
    /// Everything that a shutdown waits for.
    tasks: TaskTracker,
    draining: CancellationToken,
}

impl Proxy {
    pub fn new(
        settings: &Settings,
        cache: Arc<Cache>,
        own_pages: OwnPages,
        clock: Clock,
        registry: &Registry,
    ) -> anyhow::Result<Arc<Self>> {
        let access = &settings.access;
        Ok(Arc::new(Self {
            cache,
            options: settings.proxy.clone(),
            deadline: settings.link.deadline,
            gate: Gate::new(
                access.allow.clone(),
                access.password.as_deref(),
                access.connect_ports.clone(),
            ),
            own_pages,
            lines: line::Lines::new(registry)?,
            tunnels: tunnel::Tunnels::new(settings, clock.clone(), registry)?,
            request_log: Arc::new(RequestLog::new(&settings.log, clock, registry)?),
            tasks: TaskTracker::new(),
            draining: CancellationToken::new(),
        }))
    }

    pub fn cache(&self) -> &Arc<Cache> {
        &self.cache
    }

    pub fn request_log(&self) -> &RequestLog {
        &self.request_log
    }

    pub fn is_draining(&self) -> bool {
        self.draining.is_cancelled()
    }
}
