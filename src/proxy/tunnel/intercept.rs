//! Terminates TLS at the proxy, for the hosts that the user listed and clients that trust its CA.

use std::io;
use std::path::PathBuf;
use std::sync::{Arc, Once};
use std::time::Duration;

use http::StatusCode;
use prometheus::{IntCounterVec, Opts, Registry};
use rustls::ServerConfig;
use tokio::io::AsyncBufReadExt;
use tokio::sync::OnceCell;
use tokio::time::{Instant, timeout};
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;
use tokio_util::task::AbortOnDropHandle;

use super::Connect;
use super::listed::InterceptedHosts;
use crate::access::never_intercepted;
use crate::clock::Clock;
use crate::proxy::Proxy;
use crate::proxy::connections::ConnState;
use crate::proxy::http1::Transport;
use crate::proxy::target::{OWN_HOST, same_host};
use crate::settings::Settings;
use crate::tls::{Ca, Client, Hello, Leaves, REJECTION_MEMORY, Rejections};

/// A client that checks a pin does so after the handshake, and hangs up within this time.
const PIN_CHECK: Duration = Duration::from_secs(2);
/// Mail, LDAP, DNS, FTP, push and MQTT over TLS, whose clients often name no protocol.
const NOT_HTTP_PORTS: [u16; 9] = [465, 636, 853, 990, 993, 995, 5223, 5228, 8883];

/// The one reason for relaying that adding the host removes.
pub(super) const NOT_LISTED: &str = "not-listed";

pub(super) struct Interceptor {
    pub list: InterceptedHosts,
    data_dir: PathBuf,
    leaves: OnceCell<Leaves>,
    ca_error_logged: Once,
    rejections: Rejections,
    handshakes: IntCounterVec,
    clock: Clock,
}

pub(super) enum Decision {
    Intercept(Interception),
    /// Relay the bytes unseen, for this reason in the request log.
    Relay(&'static str),
}

/// A client to intercept, and the certificate to show it.
pub(super) struct Interception {
    client: Client,
    config: Arc<ServerConfig>,
}

/// How a client took the proxy's certificate.
#[derive(Clone, Copy, PartialEq, Eq)]
enum HandshakeResult {
    Accepted,
    Refused,
    /// The client closed the connection at once, as one that pins its certificates does.
    Left,
    /// The client timed out, or closed a spare connection that it had never used.
    Unknown,
}

impl Interceptor {
    pub fn new(settings: &Settings, clock: Clock, registry: &Registry) -> prometheus::Result<Self> {
        let about = Opts::new(
            "pannier_tls_handshakes_total",
            "Intercepted connections, by how the client took the certificate.",
        );
        let handshakes = IntCounterVec::new(about, &["result"])?;
        registry.register(Box::new(handshakes.clone()))?;
        Ok(Self {
            list: InterceptedHosts::open(settings),
            data_dir: settings.cache.data_dir.clone(),
            leaves: OnceCell::new(),
            ca_error_logged: Once::new(),
            rejections: Rejections::default(),
            handshakes,
            clock,
        })
    }

    pub fn is_on(&self) -> bool {
        !self.list.is_empty()
    }

    pub fn covers(&self, host: &str, port: u16) -> bool {
        host == OWN_HOST
            || (self.is_on() && self.list.matches(host, port) && !NOT_HTTP_PORTS.contains(&port))
    }

    /// Decides about the connection that began with `hello`.
    pub async fn decide(&self, connect: &Connect, hello: &Hello) -> Decision {
        let target = connect.target.host();
        let host = hello
            .name
            .as_deref()
            .unwrap_or(target.trim_end_matches('.'));
        if never_intercepted(host) {
            return Decision::Relay("never-intercepted");
        }
        if !self.covers(host, connect.target.port()) {
            return Decision::Relay(NOT_LISTED);
        }
        if connect.address().is_none() && !same_host(host, target) {
            return Decision::Relay("other-name");
        }
        if !hello.speaks_http {
            return Decision::Relay("not-http");
        }
        let client = Client {
            address: connect.client.ip(),
            stack: hello.stack,
            host: host.to_owned(),
        };
        if self.rejections.must_tunnel(&client, self.clock.now()) {
            return Decision::Relay("certificate-rejected");
        }
        match self.config(host).await {
            Ok(config) => Decision::Intercept(Interception { client, config }),
            Err(error) => {
                self.ca_error_logged
                    .call_once(|| tracing::error!("HTTPS is tunnelled, not cached: {error}"));
                Decision::Relay("no-certificate")
            }
        }
    }

    async fn config(&self, host: &str) -> anyhow::Result<Arc<ServerConfig>> {
        let now = self.clock.now();
        let open = || async {
            let data_dir = self.data_dir.clone();
            let open = move || Leaves::new(Ca::open(&data_dir, now.system_time())?);
            anyhow::Ok(tokio::task::spawn_blocking(open).await??)
        };
        Ok(self.leaves.get_or_try_init(open).await?.config(host, now)?)
    }

    fn record_handshake(&self, client: &Client, result: HandshakeResult) {
        // The set-up page retries until the CA is trusted, so its failures must not end interception.
        if client.host != OWN_HOST {
            self.update_rejections(client, result);
        }
        tracing::debug!(host = client.host, result = result.name(), "TLS handshake");
        self.handshakes.with_label_values(&[result.name()]).inc();
    }

    fn update_rejections(&self, client: &Client, result: HandshakeResult) {
        let now = self.clock.now();
        let gives_up = match result {
            HandshakeResult::Refused => self.rejections.refused(client, now),
            HandshakeResult::Left => self.rejections.left(client, now),
            HandshakeResult::Accepted => return self.rejections.accepted(client, now),
            HandshakeResult::Unknown => false,
        };
        if gives_up {
            tracing::warn!(
                "a client at {} rejected the certificate for {}, so it is tunnelled, uncached, \
                 for {}: it does not trust the CA (`pannier ca`), or it pins its certificates",
                client.address,
                client.host,
                humantime::format_duration(REJECTION_MEMORY),
            );
        }
    }
}

impl HandshakeResult {
    fn name(self) -> &'static str {
        match self {
            Self::Accepted => "accepted",
            Self::Refused => "refused",
            Self::Left => "left",
            Self::Unknown => "unused",
        }
    }

    /// An alert, or an error of TLS such as no cipher in common, is a refusal; a reset is not.
    fn of(error: &io::Error) -> Self {
        match error.get_ref() {
            Some(cause) if cause.is::<rustls::Error>() => Self::Refused,
            _ => Self::Left,
        }
    }
}

impl<T: Transport> Transport for Box<TlsStream<T>> {}

impl Proxy {
    pub(super) async fn intercept(
        self: &Arc<Self>,
        connect: &Connect,
        Interception { client, config }: Interception,
        io: impl Transport,
        connection: &Arc<ConnState>,
    ) {
        let handshaking = Box::pin(handshake(config, io, self.options.header_timeout));
        let stream = connection
            .run(handshaking)
            .await
            .unwrap_or(Err(HandshakeResult::Unknown));
        let result = stream.as_ref().err().copied();
        let interceptor = &self.tunnels.interceptor;
        interceptor.record_handshake(&client, result.unwrap_or(HandshakeResult::Accepted));
        let stream = match stream {
            Ok(stream) => stream,
            Err(HandshakeResult::Refused) => {
                return self.record_empty_tunnel(
                    connect,
                    StatusCode::BAD_GATEWAY,
                    "certificate-rejected",
                );
            }
            Err(_) => return,
        };
        let peer = connect.peer(Some(&client.host));
        // Once its host is off the list, the client is told to reconnect. A task of its own waits
        // for that, so that a request polls nothing more.
        let (proxy, state, port) = (self.clone(), connection.clone(), connect.target.port());
        let _watching = AbortOnDropHandle::new(tokio::spawn(async move {
            let interceptor = &proxy.tunnels.interceptor;
            let is_removed = || !interceptor.covers(&client.host, port);
            interceptor.list.until(is_removed).await;
            state.set_ending();
        }));
        let (proxy, connection) = (self.clone(), connection.clone());
        if stream.get_ref().1.alpn_protocol() == Some(b"h2") {
            Box::pin(proxy.serve_http2(stream, peer, connection)).await;
        } else {
            Box::pin(proxy.serve_http1(stream, peer, connection)).await;
        }
    }
}

/// Does the TLS handshake and waits for the client's first bytes. Only those show that it accepts the
/// certificate, since a client that pins checks after the handshake.
async fn handshake<T: Transport>(
    config: Arc<ServerConfig>,
    io: T,
    limit: Duration,
) -> Result<Box<TlsStream<T>>, HandshakeResult> {
    let accepted = timeout(limit, TlsAcceptor::from(config).accept(io)).await;
    let accepted = accepted.map_err(|_| HandshakeResult::Unknown)?;
    let mut stream = Box::new(accepted.map_err(|error| HandshakeResult::of(&error))?);
    let shown = Instant::now();
    let result = match stream.fill_buf().await {
        Ok([]) => HandshakeResult::Left,
        Ok(_) => return Ok(stream),
        Err(error) => HandshakeResult::of(&error),
    };
    Err(match result {
        HandshakeResult::Left if shown.elapsed() > PIN_CHECK => HandshakeResult::Unknown,
        result => result,
    })
}
