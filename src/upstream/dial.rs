//! From a host and port to an open stream: look-up, guard, parent proxy, connection and TLS.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::time::timeout;

use super::error::Kind;
use super::parent::{Hop, Parent};
use super::trust::Trust;
use super::{Network, Options, SetupError, Stream};
use crate::access::{self, EMULATOR_HOST, Reach};
use crate::message::Url;
use crate::platform::is_out_of_descriptors;

/// How long one address has to itself before the next is tried beside it (RFC 8305 §5).
const STAGGER: Duration = Duration::from_millis(250);
const MAX_ADDRESSES: usize = 16;
/// Behind a parent proxy, outside names often do not resolve at all.
const PARENT_LOOKUP: Duration = Duration::from_secs(1);

pub(super) struct Dialler {
    network: Arc<dyn Network>,
    own: Vec<SocketAddr>,
    parent: Option<Parent>,
    trust: Trust,
}

pub(super) struct Dialled {
    pub stream: Stream,
    pub local_only: bool,
    pub http2: bool,
    /// The parent proxy at the other end, which wants targets in absolute form.
    pub parent: Option<Hop>,
}

impl Dialler {
    pub fn new(options: &Options, network: Arc<dyn Network>) -> Result<Self, SetupError> {
        let parent = options.parent.as_deref();
        Ok(Self {
            network,
            own: options.own_addresses.clone(),
            parent: parent
                .map(|url| Parent::new(url, &options.no_parent))
                .transpose()?,
            trust: Trust::new(&options.extra_roots)?,
        })
    }

    /// Opens a connection that can carry requests for `url`.
    pub async fn open(&self, url: &Url, reach: Reach, http1_only: bool) -> Result<Dialled, Kind> {
        let mut dialled = self.reach(url.host(), url.port(), reach).await?;
        if url.is_secure() {
            if let Some(hop) = dialled.parent.take() {
                let target = authority(url.host(), url.port());
                hop.tunnel(&mut dialled.stream, &target).await?;
            }
            let handshake = self.trust.handshake(dialled.stream, url.host(), http1_only);
            (dialled.stream, dialled.http2) = handshake.await?;
        }
        Ok(dialled)
    }

    pub async fn tunnel(&self, host: &str, port: u16, reach: Reach) -> Result<Stream, Kind> {
        let mut dialled = self.reach(host, port, reach).await?;
        if let Some(hop) = dialled.parent {
            hop.tunnel(&mut dialled.stream, &authority(host, port))
                .await?;
        }
        Ok(dialled.stream)
    }

    /// Connects to the host, or to the parent proxy in front of it.
    async fn reach(&self, host: &str, port: u16, reach: Reach) -> Result<Dialled, Kind> {
        let Some(hop) = self.parent.as_ref().and_then(|parent| parent.hop(host)) else {
            let addresses = self.permitted(self.resolve(host, port).await?, reach)?;
            return self.first_to_connect(addresses).await;
        };
        // The parent does its own look-up, so one local-only address is enough to refuse.
        let resolved = match timeout(PARENT_LOOKUP, self.resolve(host, port)).await {
            Ok(Ok(resolved)) => resolved,
            _ => Vec::new(),
        };
        let mut ips = resolved.iter().map(SocketAddr::ip);
        let local = ips.find(|&ip| access::is_local_only(ip));
        let addresses = self.permitted(resolved, reach)?;
        if let (Reach::Remote, Some(ip)) = (reach, local) {
            return Err(Kind::LocalOnly(ip));
        }
        let failed = |kind: Kind| Kind::ParentUnreachable(format!("it {kind}"));
        let parent = self.resolve(&hop.host, hop.port).await.map_err(failed)?;
        let parent = self.permitted(parent, Reach::Local).map_err(failed)?;
        // A parent on another machine has another loopback, and none knows the emulator's alias.
        let is_here = parent.iter().all(|address| address.ip().is_loopback());
        if local.is_some() && (!is_here || host.parse() == Ok(EMULATOR_HOST)) {
            return self.first_to_connect(addresses).await;
        }
        Ok(Dialled {
            local_only: local.is_some(),
            parent: Some(hop),
            ..self.first_to_connect(parent).await.map_err(failed)?
        })
    }

    async fn resolve(&self, host: &str, port: u16) -> Result<Vec<SocketAddr>, Kind> {
        if let Some(ip) = access::written_address(host) {
            return Ok(vec![(ip, port).into()]);
        }
        // RFC 6761 §6.3.
        if host.trim_end_matches('.').rsplit('.').next() == Some("localhost") {
            let loopback = [IpAddr::V4(Ipv4Addr::LOCALHOST), Ipv6Addr::LOCALHOST.into()];
            return Ok(loopback.map(|ip| (ip, port).into()).to_vec());
        }
        self.network.resolve(host, port).await.map_err(Kind::Dns)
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
                attempts.push(async move { (address, self.network.dial(address).await) });
            }
            match timeout(STAGGER, attempts.next()).await {
                Ok(Some((address, Ok(stream)))) => {
                    return Ok(Dialled {
                        stream,
                        local_only: access::is_local_only(address.ip()),
                        http2: false,
                        parent: None,
                    });
                }
                Ok(Some((_, Err(cause)))) => drop(failure.get_or_insert(cause)),
                Ok(None) => break,
                Err(_still_trying) => {}
            }
        }
        Err(match failure {
            Some(cause) if is_out_of_descriptors(&cause) => Kind::Exhausted(cause),
            Some(cause) => Kind::Connect(cause),
            None => Kind::Dns(io::Error::other("the name has no address")),
        })
    }
}

/// Takes IPv4 and IPv6 in turn, so that a broken family costs one stagger (RFC 8305 §4).
fn alternate_families(addresses: Vec<SocketAddr>) -> impl Iterator<Item = SocketAddr> {
    let leads = addresses.first().is_some_and(SocketAddr::is_ipv6);
    let (first, second): (Vec<_>, Vec<_>) = addresses.iter().partition(|a| a.is_ipv6() == leads);
    (0..addresses.len())
        .flat_map(move |turn| [first.get(turn).copied(), second.get(turn).copied()])
        .flatten()
}

/// `host:port`, with brackets around an IPv6 address.
pub fn authority(host: &str, port: u16) -> String {
    if host.contains(':') {
        format!("[{host}]:{port}")
    } else {
        format!("{host}:{port}")
    }
}
