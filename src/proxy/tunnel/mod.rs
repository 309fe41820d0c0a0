//! CONNECT. The first bytes in a tunnel decide how it is served: plain HTTP, and TLS for a listed
//! host, go through the request flow. Everything else is relayed unseen.

mod hosts;
mod intercept;
mod listed;
mod relay;
mod sniff;

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use futures_util::future::BoxFuture;
use http::request::Parts;
use http::{Method, StatusCode, header};
use hyper::upgrade::{OnUpgrade, Upgraded};
use hyper_util::rt::TokioIo;
use prometheus::Registry;
use tokio::time::sleep;
use tracing::Instrument;

pub use self::hosts::Tunnelled;
use self::hosts::{Counters, Hosts};
use self::intercept::{Decision, Interceptor, NOT_LISTED};
pub use self::listed::{InterceptError, InterceptedHosts};
use self::sniff::{Protocol, Replay};
use super::access_log::Record;
use super::connections::Registration;
use super::peer::{Peer, Tunnel};
use super::problem::Problem;
use super::recent::Seen;
use super::respond::Answered;
use super::{OWN_HOST, Proxy};
use crate::access::{self, Denied, EMULATOR_HOST, Reach};
use crate::cache::{Outcome, Reply};
use crate::clock::Clock;
use crate::message::Url;
use crate::settings::Settings;
use crate::upstream::{self, Io, Stream};

/// How long a client may be silent before the backend is dialled in case it speaks first.
const FIRST_BYTE_WAIT: Duration = Duration::from_millis(500);
/// At shutdown, and when its host comes to be intercepted, a tunnel is closed once it has been
/// silent for this long.
const DRAIN_SILENCE: Duration = Duration::from_millis(500);

/// What all tunnels share.
pub(super) struct Tunnels {
    interceptor: Interceptor,
    hosts: Hosts,
}

impl Tunnels {
    pub fn new(settings: &Settings, clock: Clock, registry: &Registry) -> anyhow::Result<Self> {
        Ok(Self {
            interceptor: Interceptor::new(settings, clock, registry)?,
            hosts: Hosts::default(),
        })
    }
}

/// A CONNECT that was accepted.
struct Connect {
    client: SocketAddr,
    local: SocketAddr,
    reach: Reach,
    /// The host and port asked for, as an `https` URL.
    target: Url,
    started: Instant,
}

impl Connect {
    /// The target, if the client looked the name up itself, as the Android emulator does.
    fn address(&self) -> Option<IpAddr> {
        self.target.host().parse().ok()
    }

    fn authority(&self) -> String {
        upstream::authority(self.target.host(), self.target.port())
    }

    fn is_for_the_proxy(&self) -> bool {
        self.target.host() == OWN_HOST
    }

    /// The client inside the tunnel. `certified` is the host whose certificate it was shown, if it
    /// speaks TLS.
    fn peer(&self, certified: Option<&str>) -> Peer {
        let tunnel = Tunnel {
            reach: self.reach,
            secure: certified.is_some(),
            host: certified.unwrap_or(self.target.host()).to_owned(),
            port: self.target.port(),
            any_host: certified.is_none() && self.address().is_some(),
        };
        Peer::new(self.client, self.local, Some(tunnel))
    }
}

impl Proxy {
    /// The hosts whose traffic was relayed unseen, most bytes first.
    pub fn tunnelled(&self) -> Vec<Tunnelled> {
        self.tunnels.hosts.tunnelled()
    }

    pub fn intercepted(&self) -> &InterceptedHosts {
        &self.tunnels.interceptor.list
    }

    pub(super) async fn connect(self: &Arc<Self>, peer: &Peer, mut head: Parts) -> Answered {
        match self.accept_connect(peer, &mut head).await {
            Ok(()) => Answered::tunnel(),
            Err(problem) => Answered::of_head(problem.into(), &head),
        }
    }

    async fn accept_connect(
        self: &Arc<Self>,
        peer: &Peer,
        head: &mut Parts,
    ) -> Result<(), Problem> {
        if peer.tunnel.is_some() {
            return Err(Problem::bad_request(
                "A tunnel cannot hold another CONNECT.",
            ));
        }
        let authority = head.uri.authority().filter(|it| it.port().is_some());
        let (Some(authority), Some(upgrade)) = (authority, head.extensions.remove()) else {
            return Err(Problem::bad_request("CONNECT takes a host and a port."));
        };
        let connect = Connect {
            client: peer.address,
            local: peer.local,
            reach: Reach::of(peer.address.ip()),
            target: Url::new(true, authority.as_str(), "/")?,
            started: Instant::now(),
        };
        let credentials = head.headers.get(header::PROXY_AUTHORIZATION);
        match self.gate.admit(peer.address.ip(), credentials) {
            // The set-up page's check needs no password, and its tunnel leads nowhere else.
            Ok(_) | Err(Denied::Password) if connect.is_for_the_proxy() => {}
            admitted => self.gate.may_connect(admitted?, connect.target.port())?,
        }
        let backend = match self.may_need_no_backend(&connect, head) {
            true => None,
            false => Some(self.dial(&connect).await?),
        };
        tracing::debug!(dialled = backend.is_some(), "accepted a tunnel");
        self.tasks
            .spawn(self.clone().run_tunnel(connect, upgrade, backend));
        Ok(())
    }

    /// Whether the cache might answer the requests inside. Such a CONNECT must succeed with the link
    /// down. For any other the backend is dialled first, so that a failure has a status and a reason.
    fn may_need_no_backend(&self, connect: &Connect, head: &Parts) -> bool {
        let (host, port) = (connect.target.host(), connect.target.port());
        let is_forbidden = connect.reach == Reach::Remote
            && (host == "localhost"
                || access::written_address(host).is_some_and(access::is_local_only));
        let Tunnels { interceptor, hosts } = &self.tunnels;
        let may_be_a_cached_host = |address| {
            let like_an_emulator = !head.headers.contains_key(header::HOST);
            address == EMULATOR_HOST
                || (interceptor.is_on() && port == 443)
                || (like_an_emulator && self.cache.is_offline())
        };
        !is_forbidden
            && (port == 80
                || interceptor.covers(host, port)
                || hosts.has_served(&connect.target)
                || connect.address().is_some_and(may_be_a_cached_host))
    }

    async fn dial(&self, connect: &Connect) -> Result<Stream, Problem> {
        if connect.is_for_the_proxy() {
            return Err(Problem::looped());
        }
        let (host, port) = (connect.target.host(), connect.target.port());
        Ok(self
            .cache
            .upstream()
            .connect(host, port, connect.reach)
            .await?)
    }

    /// Boxed, because the type is recursive: a connection starts a tunnel, which serves a connection.
    fn run_tunnel(
        self: Arc<Self>,
        connect: Connect,
        upgrade: OnUpgrade,
        backend: Option<Stream>,
    ) -> BoxFuture<'static, ()> {
        Box::pin(async move {
            let Ok(upgraded) = upgrade.await else { return };
            // Until its protocol is known, a tunnel times out like any idle connection.
            let registration = self.connections.register();
            let span = tracing::debug_span!(
                parent: None,
                "connection",
                id = registration.state.number(),
                client = %connect.client,
                tunnel = connect.authority(),
            );
            let client = Replay::new(TokioIo::new(upgraded));
            let serving = Box::pin(self.serve_tunnel(&connect, registration, client, backend));
            serving.instrument(span).await;
        })
    }

    async fn serve_tunnel(
        self: &Arc<Self>,
        connect: &Connect,
        registration: Registration<'_>,
        mut client: Replay<TokioIo<Upgraded>>,
        mut backend: Option<Stream>,
    ) {
        let connection = &registration.state;
        let mut from_backend = Vec::new();
        let sniffing = self.sniff(connect, &mut client, &mut backend, &mut from_backend);
        let protocol = connection.run(Box::pin(sniffing)).await;

        let (name, reason) = match protocol.unwrap_or(Protocol::Nothing) {
            Protocol::Nothing => {
                return self.record_empty_tunnel(connect, StatusCode::OK, "unused");
            }
            Protocol::Other => (None, "not-http"),
            Protocol::Http => {
                tracing::debug!("serving plain HTTP");
                drop(backend);
                self.tunnels.hosts.note_served(&connect.target);
                let peer = connect.peer(None);
                return Box::pin(self.clone().serve_http1(client, peer, connection.clone())).await;
            }
            Protocol::Tls(hello) => match self.tunnels.interceptor.decide(connect, &hello).await {
                Decision::Intercept(interception) => {
                    drop(backend);
                    self.tunnels.hosts.note_served(&connect.target);
                    return Box::pin(self.intercept(connect, interception, client, connection))
                        .await;
                }
                Decision::Relay(reason) => {
                    (hello.name.filter(|_| connect.address().is_some()), reason)
                }
            },
        };
        tracing::debug!(reason, "relaying unseen");
        drop(registration);
        let backend = match backend {
            Some(backend) => backend,
            None => match Box::pin(self.dial(connect)).await {
                Ok(backend) => backend,
                Err(problem) => return self.record_failure(connect, problem),
            },
        };
        let backend = Replay::after(from_backend, backend);
        let host = name.as_deref().unwrap_or(connect.target.host());
        self.request_log
            .count(Outcome::Tunnel, connect.started.elapsed());
        let Tunnels { interceptor, hosts } = &self.tunnels;
        let counters = hosts.open(host, reason);
        // A client would go on using this tunnel for hours, and its host would stay uncached.
        let is_added = || reason == NOT_LISTED && interceptor.covers(host, connect.target.port());
        let added = interceptor.list.until(is_added);
        let bytes = self
            .relay_until(added, Some(&counters), client, backend)
            .await;
        self.record_tunnel(connect, host, StatusCode::OK, reason, bytes);
    }

    /// Waits for the first bytes of either side, and tells the protocol from them.
    async fn sniff(
        &self,
        connect: &Connect,
        client: &mut Replay<impl Io>,
        backend: &mut Option<Stream>,
        from_backend: &mut Vec<u8>,
    ) -> Protocol {
        let backend_speaks = async {
            if backend.is_none() {
                sleep(FIRST_BYTE_WAIT).await;
                *backend = self.dial(connect).await.ok();
            }
            match backend {
                Some(stream) => sniff::read_more(stream, from_backend).await,
                None => std::future::pending().await,
            }
        };
        tokio::select! {
            biased;
            has_bytes = client.read_ahead() => match has_bytes {
                true => client.protocol(self.options.header_timeout).await,
                // The client has closed its half, and may still be reading.
                false if backend.is_some() => Protocol::Other,
                false => Protocol::Nothing,
            },
            _ = backend_speaks => Protocol::Other,
        }
    }

    /// Copies both ways until both sides have closed. Returns the bytes sent to the client.
    pub(super) async fn relay(&self, client: impl Io, backend: impl Io) -> u64 {
        self.relay_until(std::future::pending(), None, client, backend)
            .await
    }

    /// As [`Self::relay`], but ends at the first silence after `unwanted`.
    async fn relay_until(
        &self,
        unwanted: impl Future<Output = ()>,
        counters: Option<&Counters>,
        mut client: impl Io,
        mut backend: impl Io,
    ) -> u64 {
        let (moved, mut received) = (AtomicU64::new(0), 0);
        let relaying = relay::relay(&mut client, &mut backend, |up, down| {
            received += down;
            moved.fetch_add(up + down, Relaxed);
            counters.iter().for_each(|counters| counters.add(up + down));
        });
        let drained = async {
            self.draining.run_until_cancelled(unwanted).await;
            loop {
                sleep(DRAIN_SILENCE).await;
                if moved.swap(0, Relaxed) == 0 {
                    break;
                }
            }
        };
        tokio::select! {
            biased;
            _ = relaying => {}
            () = drained => {}
            () = self.cache.upstream().gone_offline() => {}
        }
        received
    }

    /// The client already has its 200 and cannot be told, so the reason goes only to the request log.
    fn record_failure(&self, connect: &Connect, problem: Problem) {
        let reply = Reply::from(problem);
        self.record_empty_tunnel(
            connect,
            reply.status,
            reply.cache.detail.unwrap_or_default(),
        );
    }

    /// Counts and logs a tunnel that carried nothing.
    fn record_empty_tunnel(&self, connect: &Connect, status: StatusCode, reason: &'static str) {
        self.request_log
            .count(outcome_of(status), connect.started.elapsed());
        self.record_tunnel(connect, connect.target.host(), status, reason, 0);
    }

    fn record_tunnel(
        &self,
        connect: &Connect,
        server_name: &str,
        status: StatusCode,
        reason: &'static str,
        bytes: u64,
    ) {
        tracing::debug!(status = status.as_u16(), reason, bytes, "the tunnel ended");
        let record = Record {
            client: connect.client.ip(),
            method: &Method::CONNECT,
            target: &connect.authority(),
            status,
            outcome: outcome_of(status),
            reason: Some(reason),
            bytes,
            elapsed: connect.started.elapsed(),
        };
        let seen = Seen {
            server_name: Some(server_name),
            ..Seen::default()
        };
        self.request_log.record(&record, seen);
    }
}

fn outcome_of(status: StatusCode) -> Outcome {
    match status.is_success() {
        true => Outcome::Tunnel,
        false => Outcome::Error,
    }
}
