//! The client's settings, and its fixed limits on a response's head.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

pub(super) const MAX_HEAD_BYTES: usize = 64 * 1024;
pub(super) const MAX_FIELDS: usize = 256;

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
