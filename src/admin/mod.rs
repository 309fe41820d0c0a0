//! The admin port, with metrics, health checks, the dashboard and its API; and the set-up page
//! that devices get from the proxy port.

mod address;
mod api;
mod credentials;
mod guard;
mod history;
mod reply;
mod server;
mod setup;
pub mod wire;

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::sync::Arc;

use http::{Method, Request, StatusCode, header};
use hyper::body::Incoming;
use parking_lot::Mutex;
use prometheus::{Registry, TextEncoder};

pub use self::address::{lan_address, reachable};
pub use self::credentials::{Token, last_address};
use self::guard::Refusal;
use self::history::History;
use self::reply::{HTML, Reply, TEXT, failure, reply, with};
pub use self::server::Serving;
pub use self::setup::SetupPage;
use crate::clock::Clock;
use crate::proxy::Proxy;
use crate::settings::Settings;

pub struct Admin {
    proxy: Arc<Proxy>,
    registry: Registry,
    token: Token,
    history: Mutex<History>,
    clock: Clock,
    /// The steady time at the start.
    started: u64,
    addresses: Addresses,
    data_dir: PathBuf,
    /// A sidecar's own address belongs to its backend, so it has no set-up page there.
    is_sidecar: bool,
    intercept: Vec<String>,
}

/// Where the two listeners were bound.
#[derive(Clone, Copy)]
pub struct Addresses {
    pub proxy: SocketAddr,
    pub admin: SocketAddr,
}

impl Admin {
    pub fn new(
        settings: &Settings,
        addresses: Addresses,
        proxy: Arc<Proxy>,
        registry: Registry,
        clock: Clock,
    ) -> anyhow::Result<Self> {
        #[cfg(target_os = "linux")]
        registry.register(Box::new(
            prometheus::process_collector::ProcessCollector::for_self(),
        ))?;
        Ok(Self {
            token: Token::read_or_make(&settings.cache.data_dir)?,
            data_dir: settings.cache.data_dir.clone(),
            history: Mutex::new(History::new()),
            started: clock.now().steady,
            addresses,
            is_sidecar: settings.proxy.backend.is_some(),
            intercept: settings.tls.intercept.clone(),
            proxy,
            registry,
            clock,
        })
    }

    /// `local` is the address on which the connection arrived.
    async fn answer(&self, request: Request<Incoming>, local: IpAddr) -> Reply {
        let (head, body) = request.into_parts();
        let path = head.uri.path();
        let reads = matches!(head.method, Method::GET | Method::HEAD);
        if reads && let Some(public) = self.public(path) {
            return public;
        }
        // The page holds no data. It comes with the 401 too, since after a reload only its script
        // has the token.
        let dashboard = |status| reply(status, HTML, include_str!("assets/dashboard.html"));
        let outcome = match (
            guard::admit(&head, local, &self.token),
            path.strip_prefix("/api/"),
        ) {
            (Err(refusal @ Refusal::NoToken), _) => {
                let status = StatusCode::UNAUTHORIZED;
                let reply = if path == "/" {
                    dashboard(status)
                } else {
                    failure(status, refusal)
                };
                Ok(with(
                    reply,
                    header::WWW_AUTHENTICATE,
                    "Bearer realm=\"pannier\"",
                ))
            }
            (Err(refusal), _) => Ok(failure(StatusCode::FORBIDDEN, refusal)),
            (Ok(()), None) if reads && path == "/" => Ok(dashboard(StatusCode::OK)),
            (Ok(()), Some(name)) if reads => self.get(name, &head.uri).await,
            (Ok(()), Some(name)) if head.method == Method::POST => self.post(name, body).await,
            (Ok(()), _) => Err(api::Fault::unknown()),
        };
        outcome.unwrap_or_else(|fault| failure(fault.status, fault.sentence))
    }

    /// Saves the token and the address for the commands, and says whether that worked. A disk that
    /// refuses is no reason not to serve, and the store has warned of it already.
    fn publish(&self) -> bool {
        let saved = self.token.save(&self.data_dir, self.addresses.admin);
        saved
            .inspect_err(|error| tracing::debug!("cannot save the admin token yet: {error}"))
            .is_ok()
    }

    /// What anyone who can reach the port may read: none of it holds a URL.
    fn public(&self, path: &str) -> Option<Reply> {
        Some(match path {
            "/metrics" => match TextEncoder::new().encode_to_string(&self.registry.gather()) {
                Ok(text) => reply(StatusCode::OK, prometheus::TEXT_FORMAT, text),
                Err(error) => failure(StatusCode::INTERNAL_SERVER_ERROR, error),
            },
            "/healthz" => reply(StatusCode::OK, TEXT, "ok\n"),
            "/readyz" if self.proxy.is_draining() => {
                reply(StatusCode::SERVICE_UNAVAILABLE, TEXT, "draining\n")
            }
            // On a disk that cannot be written the index may never load, and the proxy serves all the same.
            "/readyz" if !self.proxy.cache().is_ready() && self.proxy.cache().is_writable() => {
                reply(StatusCode::SERVICE_UNAVAILABLE, TEXT, "loading the index\n")
            }
            "/readyz" => reply(StatusCode::OK, TEXT, "ready\n"),
            _ => return reply::asset(path),
        })
    }
}
