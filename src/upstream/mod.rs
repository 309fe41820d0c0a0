//! The client side: sends requests to backends over pooled connections, within timeouts and the
//! guard on destinations, and keeps track of which backends answer.
//!
//! A request's way is in `exchange`. It takes a connection from its `backend`, or has `dial` open
//! one, speaks `http1` or `http2` over it, and `response` makes the [`Answer`].

mod backend;
mod backends;
mod budget;
mod dial;
mod error;
mod exchange;
mod handshake;
mod health;
mod http1;
mod http2;
mod link_bytes;
mod login;
mod metrics;
mod network;
mod options;
mod parent;
mod pool;
mod request;
mod resolver;
mod response;
mod socket;
#[cfg(test)]
mod tests;
mod tls_failure;
mod upload;

use std::sync::Arc;

use prometheus::Registry;
use tokio::sync::broadcast;
use tokio::time::Instant;

use self::backend::Backend;
use self::backends::Backends;
use self::dial::Dialler;
use self::error::Kind;
pub use self::error::{Error, SetupError};
use self::exchange::Client;
pub use self::health::{BackendLink, Link};
pub use self::login::Logins;
use self::metrics::Metrics;
pub use self::network::{Io, Network, Stream, System, authority};
pub use self::options::Options;
pub use self::request::{Interim, Outgoing};
pub use self::response::{Answer, BodyEnd};
pub use self::socket::SocketHandle;
use crate::access::Reach;

/// A shared handle on the client.
#[derive(Clone)]
pub struct Upstream(Arc<Shared>);

struct Shared {
    client: Client,
    backends: Arc<Backends>,
}

impl Upstream {
    pub fn new(options: Options, registry: &Registry) -> Result<Self, SetupError> {
        Self::with_network(options, registry, Arc::new(System::default()))
    }

    /// A client that looks up names and dials through `network`.
    pub fn with_network(
        options: Options,
        registry: &Registry,
        network: Arc<dyn Network>,
    ) -> Result<Self, SetupError> {
        let backends = Arc::new(Backends::new(&options));
        let metrics = Metrics::register(registry, &backends)?;
        let dialler = Dialler::new(&options, network, metrics.link_bytes.clone())?;
        let client = Client::new(options, dialler, metrics);
        Ok(Self(Arc::new(Shared { client, backends })))
    }

    /// Sends a request and waits for the head of its final response.
    pub async fn send(&self, outgoing: Outgoing) -> Result<Answer, Error> {
        let Shared { client, backends } = &*self.0;
        if self.is_offline() {
            return Err(Error::new(outgoing.url.authority(), Kind::Offline));
        }
        let backend = backends.get(outgoing.url.origin());
        let started = Instant::now();
        client.metrics.requests.inc();
        let result = client.exchange(&backend, outgoing).await;
        if let Ok(answer) = &result {
            tracing::debug!(status = answer.status.as_u16(), "the backend answered");
            client.metrics.answered(answer.status, started.elapsed());
        }
        self.record(&backend, started, result)
    }

    /// Opens a connection for a tunnel. `host` is a name or an address without brackets.
    pub async fn connect(&self, host: &str, port: u16, reach: Reach) -> Result<Stream, Error> {
        let Shared { client, backends } = &*self.0;
        let authority = authority(host, port);
        if self.is_offline() {
            return Err(Error::new(&authority, Kind::Offline));
        }
        let backend = backends.get(&format!("tcp://{authority}"));
        let started = Instant::now();
        let result = async {
            let lease = backend.lease(client.options.connect_timeout).await?;
            let stream = Box::pin(client.dialler.tunnel(host, port, reach)).await?;
            client.metrics.connections.inc();
            Ok(lease.attach(stream))
        };
        self.record(&backend, started, result.await)
    }

    /// Updates the backend's health and the error metrics.
    fn record<T>(
        &self,
        backend: &Backend,
        started: Instant,
        result: Result<T, Kind>,
    ) -> Result<T, Error> {
        let Shared { client, backends } = &*self.0;
        backends.observe(backend, started, result.as_ref().err());
        result.map_err(|kind| {
            let error = Error::new(backend.authority(), kind);
            tracing::debug!(%error, "the backend gave no answer");
            client.metrics.failed(&error);
            error
        })
    }

    /// What to expect of the backend at `origin` now. Old trouble no longer counts.
    pub fn link(&self, origin: &str) -> Link {
        if self.is_offline() {
            return Link::Gone;
        }
        self.0
            .backends
            .find(origin)
            .map_or(Link::Reachable, |backend| {
                backend.health().expected(Instant::now())
            })
    }

    /// How each backend was when it was last tried, those in trouble first.
    pub fn links(&self) -> Vec<BackendLink> {
        self.0.backends.links()
    }

    /// Says that a request to `origin` has gone unanswered for the whole deadline.
    pub fn mark_slow(&self, origin: &str) {
        let backend = self.0.backends.get(origin);
        self.0
            .backends
            .update(&backend, |health| health.overdue(Instant::now()));
    }

    /// Whether the caller should be the one to try a backend that is in trouble.
    pub fn should_probe(&self, origin: &str) -> bool {
        !self.is_offline()
            && self
                .0
                .backends
                .find(origin)
                .is_none_or(|backend| backend.health().take_probe(Instant::now()))
    }

    /// The origin of each backend that answers again, and of all when the offline switch goes off.
    pub fn recoveries(&self) -> broadcast::Receiver<String> {
        self.0.backends.recoveries()
    }

    /// While offline no name is looked up and no connection is made or kept.
    pub fn set_offline(&self, offline: bool) {
        self.0.backends.set_offline(offline);
        self.0.client.dialler.forget_addresses();
    }

    pub fn is_offline(&self) -> bool {
        self.0.backends.is_offline()
    }

    /// Completes once the offline switch is on.
    pub async fn gone_offline(&self) {
        self.0.backends.gone_offline().await;
    }
}
