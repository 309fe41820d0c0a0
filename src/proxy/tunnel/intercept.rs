//! Ends a client's TLS at the proxy, for the hosts that the user listed and the clients that agree.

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

use super::inner::same_host;
use super::{Call, Tunnel};
use crate::access::never_intercepted;
use crate::clock::Clock;
use crate::proxy::line::Line;
use crate::proxy::wire::Transport;
use crate::proxy::{OWN_HOST, Proxy};
use crate::settings::Settings;
use crate::tls::{Ca, Client, Hello, InterceptList, Leaves, REJECTION_MEMORY, Rejections};

/// A client that checks a pin does so after the handshake, and hangs up within this time.
const PIN_CHECK: Duration = Duration::from_secs(2);
/// Mail, LDAP, DNS, FTP, push and MQTT over TLS, whose clients often name no protocol.
const NOT_HTTP_PORTS: [u16; 9] = [465, 636, 853, 990, 993, 995, 5223, 5228, 8883];

pub(super) struct Interceptor {
    list: InterceptList,
    data_dir: PathBuf,
    leaves: OnceCell<Leaves>,
    ca_trouble: Once,
    rejections: Rejections,
    handshakes: IntCounterVec,
    clock: Clock,
}

/// As whom, and to whom, the proxy is about to answer.
pub(super) struct Plan {
    client: Client,
    config: Arc<ServerConfig>,
}

/// How a client took the proxy's certificate.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Reaction {
    Accepted,
    Refused,
    Left,
    /// It timed out, or closed a connection that it had kept in reserve.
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
            list: InterceptList::new(&settings.tls.intercept),
            data_dir: settings.cache.data_dir.clone(),
            leaves: OnceCell::new(),
            ca_trouble: Once::new(),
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

    /// How to intercept the connection that began with `hello`, or the reason not to.
    pub async fn plan(&self, call: &Call, hello: &Hello) -> Result<Plan, &'static str> {
        let target = call.target.host();
        let host = hello
            .name
            .as_deref()
            .unwrap_or(target.trim_end_matches('.'));
        if never_intercepted(host) {
            return Err("never-intercepted");
        }
        if !self.covers(host, call.target.port()) {
            return Err("not-listed");
        }
        if call.address().is_none() && !same_host(host, target) {
            return Err("other-name");
        }
        if !hello.speaks_http {
            return Err("not-http");
        }
        let client = Client {
            address: call.client.ip(),
            stack: hello.stack,
            host: host.to_owned(),
        };
        if self.rejections.must_tunnel(&client, self.clock.now()) {
            return Err("certificate-rejected");
        }
        match self.config(host).await {
            Ok(config) => Ok(Plan { client, config }),
            Err(error) => {
                self.ca_trouble
                    .call_once(|| tracing::error!("HTTPS is tunnelled, not cached: {error}"));
                Err("no-certificate")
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

    fn learn(&self, client: &Client, reaction: Reaction) {
        // The set-up page asks again and again until the CA is trusted.
        if client.host != OWN_HOST {
            self.remember(client, reaction);
        }
        self.handshakes.with_label_values(&[reaction.name()]).inc();
    }

    fn remember(&self, client: &Client, reaction: Reaction) {
        let now = self.clock.now();
        let gives_up = match reaction {
            Reaction::Refused => self.rejections.refused(client, now),
            Reaction::Left => self.rejections.left(client, now),
            Reaction::Accepted => return self.rejections.accepted(client, now),
            Reaction::Unknown => false,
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

impl Reaction {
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
        call: &Call,
        Plan { client, config }: Plan,
        io: impl Transport,
        line: &Arc<Line>,
    ) {
        let greeting = Box::pin(greet(config, io, self.options.header_timeout));
        let greeted = line.run(greeting).await.unwrap_or(Err(Reaction::Unknown));
        let reaction = greeted.as_ref().err().copied();
        let interceptor = &self.tunnels.interceptor;
        interceptor.learn(&client, reaction.unwrap_or(Reaction::Accepted));
        let stream = match greeted {
            Ok(stream) => stream,
            Err(Reaction::Refused) => {
                return self.note_tunnel(call, StatusCode::BAD_GATEWAY, "certificate-rejected");
            }
            Err(_) => return,
        };
        let peer = call.peer(Tunnel::secure(call, &client.host), line);
        let (proxy, line) = (self.clone(), line.clone());
        if stream.get_ref().1.alpn_protocol() == Some(b"h2") {
            Box::pin(proxy.serve_http2(stream, peer, line)).await;
        } else {
            Box::pin(proxy.serve_http1(stream, peer, line)).await;
        }
    }
}

/// Shakes hands, then waits for the first bytes, which alone show that the client is content.
async fn greet<T: Transport>(
    config: Arc<ServerConfig>,
    io: T,
    patience: Duration,
) -> Result<Box<TlsStream<T>>, Reaction> {
    let handshake = timeout(patience, TlsAcceptor::from(config).accept(io)).await;
    let handshake = handshake.map_err(|_| Reaction::Unknown)?;
    let mut stream = Box::new(handshake.map_err(|error| Reaction::of(&error))?);
    let shown = Instant::now();
    let reaction = match stream.fill_buf().await {
        Ok([]) => Reaction::Left,
        Ok(_) => return Ok(stream),
        Err(error) => Reaction::of(&error),
    };
    Err(match reaction {
        Reaction::Left if shown.elapsed() > PIN_CHECK => Reaction::Unknown,
        reaction => reaction,
    })
}
