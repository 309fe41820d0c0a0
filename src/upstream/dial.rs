//! From a host and port to an open stream: look-up, guard, parent proxy, connection and TLS.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::time::{Instant, timeout, timeout_at};

use super::error::{Kind, SetupError};
use super::handshake::Handshaker;
use super::link_bytes::LinkBytes;
use super::network::{Network, Stream, authority};
use super::options::Options;
use super::parent::{Hop, Parent};
use super::resolver::Resolver;
use super::socket::SocketHandle;
use crate::access::{self, EMULATOR_HOST, Reach};
use crate::message::Url;
use crate::observed::Observed;
use crate::platform::is_out_of_descriptors;

/// How long one address has to itself before the next is tried beside it (RFC 8305 §5).
const STAGGER: Duration = Duration::from_millis(250);
const MAX_ADDRESSES: usize = 16;

pub(super) struct Dialler {
    network: Arc<dyn Network>,
    own: Vec<SocketAddr>,
    parent: Option<Parent>,
    resolver: Resolver,
    handshaker: Handshaker,
    timeout: Duration,
    link_bytes: LinkBytes,
}

pub(super) struct Dialled {
    pub stream: Stream,
    pub local_only: bool,
    pub is_http2: bool,
    pub socket: SocketHandle,
    /// An estimate, from the last handshake.
    pub round_trip: Duration,
    /// The parent proxy at the other end, which wants targets in absolute form.
    pub parent: Option<Hop>,
}

impl Dialler {
    pub fn new(
        options: &Options,
        network: Arc<dyn Network>,
        link_bytes: LinkBytes,
    ) -> Result<Self, SetupError> {
        let parent = options.parent.as_deref();
        Ok(Self {
            resolver: Resolver::new(network.clone()),
            network,
            link_bytes,
            timeout: options.connect_timeout,
            own: options.own_addresses.clone(),
            parent: parent
                .map(|url| Parent::new(url, &options.no_parent))
                .transpose()?,
            handshaker: Handshaker::new(&options.extra_roots)?,
        })
    }

    /// Opens a connection that can carry requests for `url`. The timeout counts from `started`.
    pub async fn open(
        &self,
        url: &Url,
        reach: Reach,
        http1_only: bool,
        started: Instant,
    ) -> Result<Dialled, Kind> {
        let (host, deadline) = (url.host(), started + self.timeout);
        let mut dialled = self.connect(host, url.port(), reach, deadline).await?;
        if url.is_secure() {
            if let Some(hop) = dialled.parent.take() {
                let target = authority(host, url.port());
                self.within(deadline, hop.tunnel(&mut dialled.stream, &target))
                    .await?;
            }
            let securing = self.handshaker.secure(dialled.stream, host, http1_only);
            let secured = self.within(deadline, securing).await?;
            (dialled.stream, dialled.is_http2) = (secured.stream, secured.is_http2);
            dialled.round_trip = secured.took;
        }
        Ok(dialled)
    }

    pub async fn tunnel(&self, host: &str, port: u16, reach: Reach) -> Result<Stream, Kind> {
        let deadline = Instant::now() + self.timeout;
        let mut dialled = self.connect(host, port, reach, deadline).await?;
        if let Some(hop) = dialled.parent {
            let target = authority(host, port);
            self.within(deadline, hop.tunnel(&mut dialled.stream, &target))
                .await?;
        }
        Ok(dialled.stream)
    }

    /// Has every name looked up again, as after a change of network.
    pub fn forget_addresses(&self) {
        self.resolver.forget_all();
    }

    async fn within<T>(
        &self,
        deadline: Instant,
        step: impl Future<Output = Result<T, Kind>>,
    ) -> Result<T, Kind> {
        let ended = timeout_at(deadline, step).await;
        ended.unwrap_or(Err(Kind::ConnectTimeout(self.timeout)))
    }

    /// Connects to the host, or to the parent proxy in front of it.
    async fn connect(
        &self,
        host: &str,
        port: u16,
        reach: Reach,
        deadline: Instant,
    ) -> Result<Dialled, Kind> {
        let Some(hop) = self.parent.as_ref().and_then(|parent| parent.hop(host)) else {
            let addresses = self.permitted(self.resolve(host, port, deadline).await?, reach)?;
            return self.connect_to(host, addresses, deadline).await;
        };
        // Behind a parent, outside names often do not resolve. This look-up only serves the guard.
        let resolved = match fixed_addresses(host, port) {
            Some(addresses) => addresses,
            None => match self
                .resolver
                .resolve_if_prompt(host, port, self.timeout / 2)
                .await
            {
                Err(no_room) if reach == Reach::Remote => return Err(no_room),
                resolved => resolved.unwrap_or_default(),
            },
        };
        // The parent does its own look-up, so one local-only address is enough to refuse.
        let mut ips = resolved.iter().map(SocketAddr::ip);
        let local = ips.find(|&ip| access::is_local_only(ip));
        let addresses = self.permitted(resolved, reach)?;
        if let (Reach::Remote, Some(ip)) = (reach, local) {
            return Err(Kind::LocalOnly(ip));
        }
        let failed = |kind: Kind| Kind::ParentUnreachable(format!("it {kind}"));
        let parent = self
            .resolve(&hop.host, hop.port, deadline)
            .await
            .map_err(failed)?;
        let parent = self.permitted(parent, Reach::Local).map_err(failed)?;
        // A parent on another machine has another loopback, and none knows the emulator's alias.
        let is_here = parent.iter().all(|address| address.ip().is_loopback());
        if local.is_some() && (!is_here || host.parse() == Ok(EMULATOR_HOST)) {
            return self.connect_to(host, addresses, deadline).await;
        }
        let dialled = self.connect_to(&hop.host, parent, deadline).await;
        Ok(Dialled {
            local_only: local.is_some(),
            parent: Some(hop),
            ..dialled.map_err(failed)?
        })
    }

    async fn resolve(
        &self,
        host: &str,
        port: u16,
        deadline: Instant,
    ) -> Result<Vec<SocketAddr>, Kind> {
        match fixed_addresses(host, port) {
            Some(addresses) => Ok(addresses),
            None => self.resolver.resolve(host, port, deadline).await,
        }
    }

    async fn connect_to(
        &self,
        host: &str,
        addresses: Vec<SocketAddr>,
        deadline: Instant,
    ) -> Result<Dialled, Kind> {
        let connected = self
            .within(deadline, self.first_to_connect(addresses))
            .await;
        connected.inspect_err(|_| self.resolver.forget(host))
    }

    fn permitted(&self, resolved: Vec<SocketAddr>, reach: Reach) -> Result<Vec<SocketAddr>, Kind> {
        let interfaces = || self.network.interfaces();
        Ok(access::permitted(resolved, reach, &self.own, interfaces)?)
    }

    async fn first_to_connect(&self, addresses: Vec<SocketAddr>) -> Result<Dialled, Kind> {
        let mut waiting = alternate_families(addresses).take(MAX_ADDRESSES);
        let mut attempts = FuturesUnordered::new();
        let mut failure = None;
        loop {
            if let Some(address) = waiting.next() {
                let (started, dialling) = (Instant::now(), self.network.dial_with_handle(address));
                attempts.push(async move { (address, dialling.await, started.elapsed()) });
            }
            match timeout(STAGGER, attempts.next()).await {
                Ok(Some((address, Ok((stream, socket)), round_trip))) => {
                    tracing::debug!(%address, "connected");
                    return Ok(Dialled {
                        stream: Box::new(Observed(stream, self.link_bytes.clone())),
                        local_only: access::is_local_only(address.ip()),
                        is_http2: false,
                        socket,
                        round_trip,
                        parent: None,
                    });
                }
                Ok(Some((_, Err(cause), _))) => drop(failure.get_or_insert(cause)),
                Ok(None) => break,
                Err(_still_trying) => {}
            }
        }
        Err(match failure {
            Some(cause) if is_out_of_descriptors(&cause) => Kind::Exhausted(cause),
            Some(cause) => Kind::Connect(cause),
            None => Kind::Dns("the name has no address".into()),
        })
    }
}

/// The addresses of a host that needs no look-up: an address, or `localhost` (RFC 6761 §6.3).
fn fixed_addresses(host: &str, port: u16) -> Option<Vec<SocketAddr>> {
    if let Some(ip) = access::written_address(host) {
        return Some(vec![(ip, port).into()]);
    }
    let loopback = [IpAddr::V4(Ipv4Addr::LOCALHOST), Ipv6Addr::LOCALHOST.into()];
    let is_localhost = host.trim_end_matches('.').rsplit('.').next() == Some("localhost");
    is_localhost.then(|| loopback.map(|ip| (ip, port).into()).to_vec())
}

/// Takes IPv4 and IPv6 in turn, so that a broken family costs one stagger (RFC 8305 §4).
fn alternate_families(addresses: Vec<SocketAddr>) -> impl Iterator<Item = SocketAddr> {
    let leads = addresses.first().is_some_and(SocketAddr::is_ipv6);
    let (first, second): (Vec<_>, Vec<_>) = addresses.iter().partition(|a| a.is_ipv6() == leads);
    (0..addresses.len())
        .flat_map(move |turn| [first.get(turn).copied(), second.get(turn).copied()])
        .flatten()
}
