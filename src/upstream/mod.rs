//! The client side: sends requests to backends over pooled connections, within timeouts and the
//! guard on destinations, and keeps track of which backends answer.

mod backend;
mod dial;
mod error;
mod heads;
mod http1;
mod http2;
mod link;
mod login;
mod metrics;
mod network;
mod parent;
mod pool;
mod request;
mod response;
mod tap;
#[cfg(test)]
mod tests;
mod trust;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use http::{HeaderValue, Request, StatusCode};
use hyper::upgrade::OnUpgrade;
use prometheus::Registry;
use tokio::sync::broadcast;
use tokio::time::{Instant, timeout};

use self::backend::{Backend, Backends, Lease};
use self::dial::Dialler;
pub use self::dial::authority;
use self::error::Kind;
pub use self::error::{Error, SetupError};
pub use self::link::{BackendLink, Link};
pub use self::login::Logins;
use self::metrics::Metrics;
pub use self::network::{Io, Network, Stream, System};
use self::request::Prepared;
use self::response::{Failure, Received};
use crate::access::Reach;
use crate::message::{Body, Fields, Url};

/// For one request, counting those that were closing and never saw it.
const MAX_CONNECTIONS_TRIED: usize = 8;

#[derive(Clone, Debug)]
pub struct Options {
    /// For the name look-up, the connection and the TLS handshake together.
    pub connect_timeout: Duration,
    /// The longest silence from a backend, before its answer or within it.
    pub timeout: Duration,
    /// Requests or tunnels under way to one backend.
    pub max_connections: usize,
    pub parent: Option<String>,
    pub no_parent: Vec<String>,
    /// A backend that takes longer than this is slow.
    pub deadline: Duration,
    pub extra_roots: Vec<PathBuf>,
    /// The proxy's own listeners, which are never dialled.
    pub own_addresses: Vec<SocketAddr>,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            connect_timeout: Duration::from_secs(10),
            timeout: Duration::from_secs(120),
            max_connections: 2048,
            parent: None,
            no_parent: Vec::new(),
            deadline: Duration::from_secs(4),
            extra_roots: Vec::new(),
            own_addresses: Vec::new(),
        }
    }
}

/// Takes each 1xx response other than 100 and 101 from an HTTP/1.1 backend.
pub type Interim = Arc<dyn Fn(StatusCode, Fields) + Send + Sync>;

type Again<'a> = &'a mut (dyn FnMut() -> Option<Outgoing> + Send);

pub struct Outgoing {
    /// Gives the address dialled, the Host and the target.
    pub url: Url,
    pub reach: Reach,
    /// Without hop-by-hop fields, but for Upgrade and `TE: trailers` if they are to go on.
    pub request: Request<Body>,
    pub interim: Option<Interim>,
}

impl Outgoing {
    pub fn new(url: Url, reach: Reach, request: Request<Body>) -> Self {
        Self {
            url,
            reach,
            request,
            interim: None,
        }
    }

    /// A copy, if the body is at hand and sending it twice is harmless (RFC 9110 §9.2.2).
    fn spare(&self) -> Option<Self> {
        let body = match self.request.body() {
            Body::Whole(bytes) if self.request.method().is_idempotent() => bytes.clone(),
            _ => return None,
        };
        let mut request = Request::new(Body::Whole(body));
        *request.method_mut() = self.request.method().clone();
        *request.uri_mut() = self.request.uri().clone();
        *request.headers_mut() = self.request.headers().clone();
        *request.extensions_mut() = self.request.extensions().clone();
        Some(Self {
            interim: self.interim.clone(),
            ..Self::new(self.url.clone(), self.reach, request)
        })
    }
}

pub struct Answer {
    pub status: StatusCode,

    /// The end-to-end fields, spelt as the backend spelt them.
    pub fields: Fields,
    /// Ends in an [`Error`] if it is cut short or stalls.
    pub body: Body,
    /// After a 101: the connection, and the protocol that it now speaks.
    pub upgrade: Option<(OnUpgrade, HeaderValue)>,
    /// It came from an address that [`Reach::Remote`] may not dial.
    pub local_only: bool,
}

impl Answer {
    /// An answer that did not come over a backend connection, such as one from another cache.
    pub fn new(status: StatusCode, fields: Fields, body: Body, local_only: bool) -> Self {
        Self {
            status,
            fields,
            body,
            upgrade: None,
            local_only,
        }
    }
}

/// A shared handle on the client.
#[derive(Clone)]
pub struct Upstream(Arc<Shared>);

struct Shared {
    options: Options,
    dialler: Dialler,
    backends: Arc<Backends>,
    metrics: Metrics,
}

/// A connection that is ready for a request.
enum Connection {
    Http1(Box<http1::Connection>),
    Http2(http2::Connection),
}

impl Upstream {
    pub fn new(options: Options, registry: &Registry) -> Result<Self, SetupError> {
        Self::with_network(options, registry, Arc::new(System))
    }

    /// A client that looks up names and dials through `network`.
    pub fn with_network(
        options: Options,
        registry: &Registry,
        network: Arc<dyn Network>,
    ) -> Result<Self, SetupError> {
        let backends = Arc::new(Backends::new(&options));
        Ok(Self(Arc::new(Shared {
            dialler: Dialler::new(&options, network)?,
            metrics: Metrics::register(registry, &backends)?,
            backends,
            options,
        })))
    }

    /// Sends a request and waits for the head of its final response.
    pub async fn send(&self, outgoing: Outgoing) -> Result<Answer, Error> {
        let mut spare = outgoing.spare();
        self.send_with_retry(outgoing, &mut || spare.take()).await
    }

    /// As [`Self::send`], with no copy made ahead: `again` gives the request for a second attempt.
    pub async fn send_with_retry(
        &self,
        outgoing: Outgoing,
        again: Again<'_>,
    ) -> Result<Answer, Error> {
        let Outgoing {
            url,
            reach,
            request,
            interim,
        } = outgoing;
        if self.is_offline() {
            return Err(Error::new(url.authority(), Kind::Offline));
        }
        let backend = self.0.backends.get(url.origin());
        let started = Instant::now();
        self.0.metrics.requests.inc();
        let result = match Prepared::new(request, &url, interim, self.0.options.timeout) {
            Ok(request) => self.exchange(&backend, &url, reach, request, again).await,
            Err(kind) => Err(kind),
        };
        if let Ok(answer) = &result {
            self.0.metrics.answered(answer.status, started.elapsed());
        }
        self.conclude(&backend, started, result)
    }

    async fn exchange(
        &self,
        backend: &Arc<Backend>,
        url: &Url,
        reach: Reach,
        mut request: Prepared,
        again: Again<'_>,
    ) -> Result<Answer, Kind> {
        let mut lease = backend.lease(self.0.options.connect_timeout).await?;
        lease.owner = login::owner_of(request.headers(), request.extensions());
        let (http1_only, mut is_retry) = (request.is_upgrade() || lease.owner.is_some(), false);
        for _ in 0..MAX_CONNECTIONS_TRIED {
            let pooled = (!is_retry).then(|| lease.pooled(reach, http1_only, request.headers()));
            let (was_pooled, connection) = match pooled.flatten() {
                Some(pooled) => (true, pooled),
                // Boxed, so that other requests do not carry a handshake's state around.
                None => (
                    false,
                    Box::pin(self.open(backend, url, reach, http1_only)).await?,
                ),
            };
            request = match connection.send(request, url).await {
                Ok(received) => return received.into_answer(lease),
                Err(Failure::Unsent(request)) => *request,
                // The backend closed the connection just as it was taken (RFC 9112 §9.3.1).
                Err(Failure::Dead(kind)) => {
                    let spare = was_pooled.then(&mut *again).flatten().ok_or(kind)?;
                    self.0.metrics.retries.inc();
                    is_retry = true;
                    Prepared::new(spare.request, url, spare.interim, self.0.options.timeout)?
                }
                Err(Failure::Other(kind)) => return Err(kind),
            };
        }
        Err(Kind::Closed("it takes no new requests".into()))
    }

    async fn open(
        &self,
        backend: &Backend,
        url: &Url,
        reach: Reach,
        http1_only: bool,
    ) -> Result<Connection, Kind> {
        self.within_connect_timeout(async {
            // Requests that come together wait for one handshake, in case it brings HTTP/2.
            let turn = match url.is_secure() && !http1_only {
                true => backend.turn_to_dial().await,
                false => None,
            };
            if turn.is_some()
                && let Some(shared) = backend.multiplexed(reach)
            {
                return Ok(Connection::Http2(shared));
            }
            let dialled = self.0.dialler.open(url, reach, http1_only).await?;
            self.0.metrics.connections.inc();
            if !http1_only {
                backend.note_protocol(dialled.http2);
            }
            Ok(if dialled.http2 {
                let connection = http2::Connection::new(dialled).await?;
                backend.share(connection.clone());
                Connection::Http2(connection)
            } else {
                Connection::Http1(http1::Connection::new(dialled).await?)
            })
        })
        .await
    }

    /// Opens a connection for a tunnel. `host` is a name or an address without brackets.
    pub async fn connect(&self, host: &str, port: u16, reach: Reach) -> Result<Stream, Error> {
        let authority = authority(host, port);
        if self.is_offline() {
            return Err(Error::new(&authority, Kind::Offline));
        }
        let backend = self.0.backends.get(&format!("tcp://{authority}"));
        let started = Instant::now();
        let result = async {
            let lease = backend.lease(self.0.options.connect_timeout).await?;
            let opening = Box::pin(self.0.dialler.tunnel(host, port, reach));
            let stream = self.within_connect_timeout(opening).await?;
            self.0.metrics.connections.inc();
            Ok(Lease::attach(lease, stream))
        };
        self.conclude(&backend, started, result.await)
    }

    async fn within_connect_timeout<T>(
        &self,
        opening: impl Future<Output = Result<T, Kind>>,
    ) -> Result<T, Kind> {
        let limit = self.0.options.connect_timeout;
        timeout(limit, opening)
            .await
            .unwrap_or(Err(Kind::ConnectTimeout(limit)))
    }

    /// Draws the lesson for the link from how an attempt ended.
    fn conclude<T>(
        &self,
        backend: &Backend,
        started: Instant,
        result: Result<T, Kind>,
    ) -> Result<T, Error> {
        self.0
            .backends
            .observe(backend, started, result.as_ref().err());
        result.map_err(|kind| {
            let error = Error::new(backend.authority(), kind);
            self.0.metrics.failed(&error);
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
    }

    pub fn is_offline(&self) -> bool {
        self.0.backends.is_offline()
    }

    /// Completes once the offline switch is on.
    pub async fn gone_offline(&self) {
        self.0.backends.gone_offline().await;
    }
}

impl Connection {
    async fn send(self, request: Prepared, url: &Url) -> Result<Received, Failure> {
        match self {
            Self::Http1(connection) => connection.send(request, url).await,
            Self::Http2(connection) => Box::pin(connection.send(request, url)).await,
        }
    }
}
