//! The admin port, with metrics, health checks, the dashboard and its API; and the set-up page
//! that devices get from the proxy port.

mod address;
mod api;
mod credentials;
mod detail;
mod guard;
mod history;
mod reply;
mod server;
mod setup;
mod status;
mod warm;
pub mod wire;

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::sync::Arc;

use http::{HeaderValue, Method, Request, StatusCode, Uri, header};
use hyper::body::Incoming;
use parking_lot::Mutex;
use prometheus::{IntGauge, Opts, Registry, TextEncoder};
use tokio::sync::{mpsc, oneshot};

pub use self::address::{lan_address, reachable};
use self::credentials::Tickets;
pub use self::credentials::{Token, last_address};
use self::guard::Refusal;
use self::history::History;
use self::reply::{HTML, Reply, TEXT, failure, parameter, reply, with};
pub use self::server::Serving;
pub use self::setup::SetupPage;
use crate::clock::{Clock, Timestamp};
use crate::proxy::Proxy;
use crate::settings::Settings;

pub struct Admin {
    proxy: Arc<Proxy>,
    registry: Registry,
    token: Token,
    tickets: Mutex<Tickets>,
    control: mpsc::Sender<Control>,
    history: Mutex<History>,
    clock: Clock,
    started: Timestamp,
    addresses: Addresses,
    data_dir: PathBuf,
    /// A sidecar's own address belongs to its backend, so it has no set-up page there.
    is_sidecar: bool,
    needs_password: bool,
}

/// What the admin API asks of the daemon that owns it.
pub enum Control {
    Reload(oneshot::Sender<anyhow::Result<wire::Reloaded>>),
    Stop,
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
        control: mpsc::Sender<Control>,
        clock: Clock,
    ) -> anyhow::Result<Self> {
        let build = Opts::new(
            "pannier_build_info",
            "Always 1; the label names the release",
        )
        .const_label("version", env!("CARGO_PKG_VERSION"));
        let build = IntGauge::with_opts(build)?;
        build.set(1);
        registry.register(Box::new(build))?;
        #[cfg(target_os = "linux")]
        registry.register(Box::new(
            prometheus::process_collector::ProcessCollector::for_self(),
        ))?;
        Ok(Self {
            token: Token::read_or_make(&settings.cache.data_dir)?,
            data_dir: settings.cache.data_dir.clone(),
            history: Mutex::new(History::new()),
            tickets: Mutex::default(),
            control,
            started: clock.now().steady(),
            addresses,
            is_sidecar: settings.proxy.backend.is_some(),
            needs_password: settings.access.password.is_some(),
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
        // The page holds no data. It is also the body of a 401, because after a reload or in a new
        // tab the token is only in the browser's storage, where the page's script finds it.
        let dashboard = |status| reply(status, HTML, include_str!("assets/dashboard.html"));
        let authorized = guard::authorize(&head, local, &self.token)
            .inspect_err(|refusal| tracing::debug!(?refusal, "not authorized"));
        let outcome = match (authorized, path.strip_prefix("/api/")) {
            (Err(refusal @ Refusal::NoToken), _) => {
                if path == "/"
                    && let Some(redirect) = self.redeem_ticket(&head.uri)
                {
                    return redirect;
                }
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
            (Ok(()), _) => Err(api::ApiError::unknown()),
        };
        outcome.unwrap_or_else(|error| failure(error.status, error.message))
    }

    /// Sends a browser whose link carries a valid ticket on to the link that carries the token.
    fn redeem_ticket(&self, uri: &Uri) -> Option<Reply> {
        let offered = parameter(uri, "token")?;
        (self
            .tickets
            .lock()
            .redeem(&offered, self.clock.now().steady()))
        .then_some(())?;
        let link = HeaderValue::try_from(format!("/?token={}", self.token.as_str())).ok()?;
        let mut redirect = reply(StatusCode::SEE_OTHER, TEXT, "");
        redirect.headers_mut().insert(header::LOCATION, link);
        Some(redirect)
    }

    /// Saves the token and the address for the commands, and says whether that worked. The proxy
    /// serves even on an unwritable disk, of which the store has already warned.
    fn save_credentials(&self) -> bool {
        let saved = self.token.save(&self.data_dir, self.addresses.admin);
        saved
            .inspect_err(|error| tracing::debug!("cannot save the admin token yet: {error}"))
            .is_ok()
    }

    /// The paths that need no token. None of their answers holds a URL's path.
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
