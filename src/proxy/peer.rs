//! The client at the other end of a connection.

use std::hash::BuildHasher;
use std::net::SocketAddr;
use std::sync::Arc;

use http::Version;

use super::http1::Heads;
use crate::access::Reach;
use crate::upstream::{Interim, Logins};

pub(super) struct Peer {
    pub address: SocketAddr,
    /// The address at which the client reached the proxy.
    pub local: SocketAddr,
    /// The same for all connections from one address.
    pub client: u32,
    /// Set if the connection runs inside a CONNECT.
    pub tunnel: Option<Tunnel>,
    /// Backend connections that NTLM or Negotiate has signed in, which no other client may use.
    pub logins: Logins,
    /// Set if the connection speaks HTTP/1.
    pub heads: Option<Arc<Heads>>,
}

/// The CONNECT that a connection runs inside.
pub(super) struct Tunnel {
    pub reach: Reach,
    /// The proxy ended the client's TLS, with a certificate for `host`.
    pub secure: bool,
    pub host: String,
    pub port: u16,
    /// The CONNECT named only an address, so each request's Host field gives the name.
    pub any_host: bool,
}

impl Peer {
    pub fn new(address: SocketAddr, local: SocketAddr, tunnel: Option<Tunnel>) -> Self {
        let address = SocketAddr::new(address.ip().to_canonical(), address.port());
        Self {
            client: foldhash::fast::FixedState::default().hash_one(address.ip()) as u32,
            address,
            local,
            tunnel,
            logins: Logins::default(),
            heads: None,
        }
    }

    /// Where a backend's 1xx responses to the current request go. HTTP/1.0 has none, and hyper
    /// cannot send them in HTTP/2.
    pub fn interim(&self, version: Version) -> Option<Interim> {
        let heads = self.heads.as_ref()?;
        (version == Version::HTTP_11).then(|| heads.interim_sender())
    }
}
