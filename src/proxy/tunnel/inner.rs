//! The URL of a request that came inside a tunnel.

use http::StatusCode;
use http::request::Parts;

use super::Call;
use crate::access::Reach;
use crate::message::Url;
use crate::proxy::problem::Problem;
use crate::proxy::target::{host_of, path_of};
use crate::upstream::authority;

/// The CONNECT that a connection runs inside.
pub(in crate::proxy) struct Tunnel {
    pub reach: Reach,
    secure: bool,
    host: String,
    port: u16,
    /// The client gave an address only, so each request's Host gives the name.
    nameless: bool,
}

impl Tunnel {
    pub(super) fn plain(call: &Call) -> Self {
        Self {
            secure: false,
            nameless: call.address().is_some(),
            ..Self::secure(call, call.target.host())
        }
    }

    /// A tunnel in which the proxy showed a certificate for `host`.
    pub(super) fn secure(call: &Call, host: &str) -> Self {
        Self {
            reach: call.reach,
            secure: true,
            host: host.to_owned(),
            port: call.target.port(),
            nameless: false,
        }
    }

    /// The URL is the cache key and also what is dialled, so whatever address the CONNECT named,
    /// only a name's own answers are stored under it.
    pub fn url(&self, head: &Parts) -> Result<Url, Problem> {
        let at = |host| Url::new(self.secure, &authority(host, self.port), path_of(head));
        let named = match head.uri.authority() {
            Some(authority) => Some(authority.as_str()),
            None => host_of(head)?,
        };
        let Some(named) = named else {
            return Ok(at(&self.host)?);
        };
        let url = Url::new(self.secure, named, path_of(head))?;
        if !self.nameless && !same_host(url.host(), &self.host) {
            let sentence = format!(
                "This tunnel leads to {}, not to {}. Open another for that host.",
                self.host,
                url.host()
            );
            let status = StatusCode::MISDIRECTED_REQUEST;
            return Err(Problem::new(status, "http_request_denied", sentence));
        }
        // The port is the one that the client was allowed to connect to.
        match url.port() == self.port {
            true => Ok(url),
            false => Ok(at(url.host())?),
        }
    }
}

pub(super) fn same_host(one: &str, other: &str) -> bool {
    one.trim_end_matches('.') == other.trim_end_matches('.')
}
