//! The side that faces clients.
//!
//! `listener` accepts a connection, and `connections` times it out. `session` serves it with `http1`
//! or `http2`, and passes each request to `flow`, which is the life of one request. `respond`
//! completes and logs the reply. A CONNECT goes to `tunnel`, which may start a session inside it.

mod access_log;
mod connections;
mod field_lines;
mod flow;
mod http1;
mod http2;
mod limits;
mod listener;
mod peer;
mod problem;
mod recent;
mod request_log;
mod respond;
mod session;
mod sidecar;
mod target;
mod tunnel;
mod upgrade;
mod upload;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::Response;
use prometheus::Registry;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

pub use self::recent::{Captured, Recent};
pub use self::request_log::RequestLog;
pub use self::target::OWN_HOST;
pub use self::tunnel::InterceptError;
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
    connections: connections::Connections,
    tunnels: tunnel::Tunnels,
    clock: Clock,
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
            connections: connections::Connections::new(registry)?,
            tunnels: tunnel::Tunnels::new(settings, clock.clone(), registry)?,
            request_log: Arc::new(RequestLog::new(&settings.log, clock.clone(), registry)?),
            clock,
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
