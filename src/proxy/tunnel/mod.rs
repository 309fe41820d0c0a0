//! CONNECT. What a client sends first decides its tunnel's fate: plain HTTP, and TLS for a listed
//! host, go through the request flow; everything else is relayed unseen.

mod hosts;
mod inner;
mod intercept;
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
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;
use prometheus::Registry;
use tokio::time::sleep;

use self::hosts::Hosts;
pub use self::hosts::Tunnelled;
pub(super) use self::inner::Tunnel;
use self::intercept::Interceptor;
use self::sniff::{Opening, Replay};
use super::connection::Peer;
use super::line::Line;
use super::problem::Problem;
use super::request_log::Note;
use super::respond::Answered;
use super::{OWN_HOST, Proxy};
use crate::access::{self, Denied, EMULATOR_HOST, Reach};
use crate::cache::{Outcome, Reply};
use crate::clock::Clock;
use crate::message::Url;
use crate::settings::Settings;
use crate::upstream::{self, Io, Stream};

/// How long a client may be silent before the backend is dialled in case it speaks first.
const FIRST_WORD: Duration = Duration::from_millis(500);
/// At shutdown, a tunnel is closed once it has been silent for this long.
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
struct Call {
    client: SocketAddr,
    local: SocketAddr,
    reach: Reach,
    /// The host and port asked for, as an `https` URL.
    target: Url,
    started: Instant,
}

impl Call {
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

    fn peer(&self, tunnel: Tunnel, line: &Arc<Line>) -> Peer {
        Peer::new(self.client, self.local, Some(tunnel), line)
    }
}

impl Proxy {
    /// The hosts whose traffic was relayed unseen, most bytes first.
    pub fn tunnelled(&self) -> Vec<Tunnelled> {
        self.tunnels.hosts.tunnelled()
    }

    pub(super) async fn connect(self: &Arc<Self>, peer: &Peer, mut head: Parts) -> Answered {
        match self.accept_call(peer, &mut head).await {
            Ok(()) => Answered::tunnel(),
            Err(problem) => Answered::of_head(problem.into(), &head),
        }
    }

    async fn accept_call(self: &Arc<Self>, peer: &Peer, head: &mut Parts) -> Result<(), Problem> {
        if peer.tunnel.is_some() {
            return Err(Problem::bad_request(
                "A tunnel cannot hold another CONNECT.",
            ));
        }
        let authority = head.uri.authority().filter(|it| it.port().is_some());
        let (Some(authority), Some(upgrade)) = (authority, head.extensions.remove()) else {
            return Err(Problem::bad_request("CONNECT takes a host and a port."));
        };
        let call = Call {
            client: peer.address,
            local: peer.local,
            reach: Reach::of(peer.address.ip()),
            target: Url::new(true, authority.as_str(), "/")?,
            started: Instant::now(),
        };
        let credentials = head.headers.get(header::PROXY_AUTHORIZATION);
        match self.gate.admit(peer.address.ip(), credentials) {
            // The set-up page's check needs no password, and its tunnel leads nowhere else.
            Ok(_) | Err(Denied::Password) if call.is_for_the_proxy() => {}
            admitted => self.gate.may_connect(admitted?, call.target.port())?,
        }
        let backend = match self.may_need_no_backend(&call, head) {
            true => None,
            false => Some(self.dial(&call).await?),
        };
        self.tasks
            .spawn(self.clone().run_call(call, upgrade, backend));
        Ok(())
    }

    /// Whether the cache may be able to answer what comes inside, so that the CONNECT must succeed
    /// with the link down. Any other is dialled first, so that a failure has a status and a reason.
    fn may_need_no_backend(&self, call: &Call, head: &Parts) -> bool {
        let (host, port) = (call.target.host(), call.target.port());
        let is_closed = call.reach == Reach::Remote
            && (host == "localhost"
                || access::written_address(host).is_some_and(access::is_local_only));
        let Tunnels { interceptor, hosts } = &self.tunnels;
        let may_hide_a_stored_name = |address| {
            let like_an_emulator = !head.headers.contains_key(header::HOST);
            address == EMULATOR_HOST
                || (interceptor.is_on() && port == 443)
                || (like_an_emulator && self.cache.is_offline())
        };
        !is_closed
            && (port == 80
                || interceptor.covers(host, port)
                || hosts.has_served(&call.target)
                || call.address().is_some_and(may_hide_a_stored_name))
    }

    async fn dial(&self, call: &Call) -> Result<Stream, Problem> {
        if call.is_for_the_proxy() {
            return Err(Problem::looped());
        }
        let (host, port) = (call.target.host(), call.target.port());
        Ok(self
            .cache
            .upstream()
            .connect(host, port, call.reach)
            .await?)
    }

    /// Boxed, since serving a tunnel is part of serving a connection and the other way round.
    fn run_call(
        self: Arc<Self>,
        call: Call,
        upgrade: OnUpgrade,
        mut backend: Option<Stream>,
    ) -> BoxFuture<'static, ()> {
        Box::pin(async move {
            let Ok(upgraded) = upgrade.await else { return };
            let mut client = Replay::new(TokioIo::new(upgraded));
            // Until it is known to be more, a tunnel is an idle connection like any other.
            let listed = self.lines.open();
            let line = &listed.1;
            let mut backend_said = Vec::new();
            let listening = self.listen(&call, &mut client, &mut backend, &mut backend_said);
            let opening = line.run(Box::pin(listening)).await;

            let (name, reason) = match opening.unwrap_or(Opening::Nothing) {
                Opening::Nothing => return self.note_tunnel(&call, StatusCode::OK, "unused"),
                Opening::Other => (None, "not-http"),
                Opening::Http => {
                    drop(backend);
                    self.tunnels.hosts.note_served(&call.target);
                    let peer = call.peer(Tunnel::plain(&call), line);
                    return Box::pin(self.clone().serve_http1(client, peer, line.clone())).await;
                }
                Opening::Tls(hello) => match self.tunnels.interceptor.plan(&call, &hello).await {
                    Ok(plan) => {
                        drop(backend);
                        self.tunnels.hosts.note_served(&call.target);
                        return Box::pin(self.intercept(&call, plan, client, line)).await;
                    }
                    Err(reason) => (hello.name.filter(|_| call.address().is_some()), reason),
                },
            };
            drop(listed);
            let backend = match backend {
                Some(backend) => backend,
                None => match Box::pin(self.dial(&call)).await {
                    Ok(backend) => backend,
                    Err(problem) => return self.note_failure(&call, problem),
                },
            };
            let backend = Replay::after(backend_said, backend);
            let host = name.as_deref().unwrap_or(call.target.host());
            self.request_log
                .count(Outcome::Tunnel, call.started.elapsed());
            let bytes = self.relay_for(Some(host), client, backend).await;
            self.record_tunnel(&call, StatusCode::OK, reason, bytes);
        })
    }

    /// Waits for the first bytes of either side.
    async fn listen(
        &self,
        call: &Call,
        client: &mut Replay<impl Io>,
        backend: &mut Option<Stream>,
        backend_said: &mut Vec<u8>,
    ) -> Opening {
        let backend_speaks = async {
            if backend.is_none() {
                sleep(FIRST_WORD).await;
                *backend = self.dial(call).await.ok();
            }
            match backend {
                Some(stream) => sniff::read_more(stream, backend_said).await,
                None => std::future::pending().await,
            }
        };
        tokio::select! {
            biased;
            heard = client.hear() => match heard {
                true => client.opening(self.options.header_timeout).await,
                // The client has closed its half, and may still be reading.
                false if backend.is_some() => Opening::Other,
                false => Opening::Nothing,
            },
            _ = backend_speaks => Opening::Other,
        }
    }

    /// Copies both ways until both sides have closed. Returns the bytes sent to the client.
    pub(super) async fn relay(&self, client: impl Io, backend: impl Io) -> u64 {
        self.relay_for(None, client, backend).await
    }

    async fn relay_for(
        &self,
        host: Option<&str>,
        mut client: impl Io,
        mut backend: impl Io,
    ) -> u64 {
        let tally = host.map(|host| self.tunnels.hosts.open(host));
        let (moved, mut received) = (AtomicU64::new(0), 0);
        let relaying = relay::relay(&mut client, &mut backend, |up, down| {
            received += down;
            moved.fetch_add(up + down, Relaxed);
            tally.iter().for_each(|tally| tally.add(up + down));
        });
        let drained = async {
            self.draining.cancelled().await;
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

    /// The client has had its 200 and can only be hung up on, so the reason goes to the journal.
    fn note_failure(&self, call: &Call, problem: Problem) {
        let reply = Reply::from(problem);
        self.note_tunnel(call, reply.status, reply.cache.detail.unwrap_or_default());
    }

    /// Accounts for a tunnel that carried nothing.
    fn note_tunnel(&self, call: &Call, status: StatusCode, reason: &'static str) {
        self.request_log
            .count(outcome_of(status), call.started.elapsed());
        self.record_tunnel(call, status, reason, 0);
    }

    fn record_tunnel(&self, call: &Call, status: StatusCode, reason: &'static str, bytes: u64) {
        self.request_log.record(&Note {
            client: call.client.ip(),
            method: &Method::CONNECT,
            target: &call.authority(),
            status,
            outcome: outcome_of(status),
            reason: Some(reason),
            bytes,
            elapsed: call.started.elapsed(),
        });
    }
}

fn outcome_of(status: StatusCode) -> Outcome {
    match status.is_success() {
        true => Outcome::Tunnel,
        false => Outcome::Error,
    }
}
