//! What a request is for, and whether it is one that may be sent on.

use std::net::IpAddr;

use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, header};

use super::Proxy;
use super::limits::MAX_URL;
use super::peer::{Peer, Tunnel};
use super::problem::Problem;
use crate::access::Reach;
use crate::message::{Url, host_and_port, list, remove_hop_by_hop};
use crate::semantics::range;
use crate::upstream::authority;

/// A name that the proxy answers for itself and never looks up (RFC 6761 reserves `.test`).
pub const OWN_HOST: &str = "pannier.test";

pub(super) enum Target {
    Backend(Url, Reach),
    Own(Url),
}

impl Proxy {
    pub(super) fn target(&self, peer: &Peer, head: &Parts) -> Result<Target, Problem> {
        check_framing(head)?;
        let (url, is_sidecar) = match (&peer.tunnel, &self.options.backend) {
            (Some(tunnel), _) => (url_in_tunnel(tunnel, head)?, false),
            (None, _) if head.uri.scheme().is_some() => (Url::from_uri(&head.uri)?, false),
            (None, Some(backend)) => {
                let prefix = backend.path().trim_end_matches('/');
                (backend.with_path(&[prefix, path_of(head)].concat()), true)
            }
            // A device that opens the proxy's address may speak HTTP/1.0 and name no host.
            (None, None) => match host_of(head)? {
                Some(host) => (Url::new(false, host, path_of(head))?, false),
                None if head.version == http::Version::HTTP_10 => (
                    Url::new(false, &peer.local.to_string(), path_of(head))?,
                    false,
                ),
                None => return Err(Problem::bad_request("The request has no Host field.")),
            },
        };
        check_limits(&url, head)?;

        let looped = self.cache.via().is_in(&head.headers);
        if looped && (is_sidecar || peer.tunnel.is_some()) {
            return Err(Problem::looped());
        }
        if !is_sidecar && (looped || is_own(&url, peer)) {
            self.gate
                .serves(peer.address.ip())
                .then_some(())
                .ok_or_else(|| self.refusal(peer))?;
            return Ok(Target::Own(url));
        }
        let reach = match &peer.tunnel {
            Some(tunnel) => tunnel.reach,
            None => self.gate.admit(
                peer.address.ip(),
                head.headers.get(header::PROXY_AUTHORIZATION),
            )?,
        };
        tracing::debug!(backend = url.origin(), "admitted");
        // The operator chose the backend, wherever it is.
        Ok(Target::Backend(
            url,
            if is_sidecar { Reach::Local } else { reach },
        ))
    }

    fn refusal(&self, peer: &Peer) -> Problem {
        self.gate
            .admit(peer.address.ip(), None)
            .map_or_else(Problem::from, |_| Problem::looped())
    }
}

/// The URL is the cache key and also what is dialled. So whatever address the CONNECT named, a
/// response is stored under a host's name only if it was fetched from that name.
fn url_in_tunnel(tunnel: &Tunnel, head: &Parts) -> Result<Url, Problem> {
    let at = |host| Url::new(tunnel.secure, &authority(host, tunnel.port), path_of(head));
    let named = match host_and_port(&head.uri) {
        Some(authority) => Some(authority),
        None => host_of(head)?,
    };
    let Some(named) = named else {
        return Ok(at(&tunnel.host)?);
    };
    let url = Url::new(tunnel.secure, named, path_of(head))?;
    if !tunnel.any_host && !same_host(url.host(), &tunnel.host) {
        let sentence = format!(
            "This tunnel leads to {}, not to {}. Open another for that host.",
            tunnel.host,
            url.host()
        );
        let status = StatusCode::MISDIRECTED_REQUEST;
        return Err(Problem::new(status, "http_request_denied", sentence));
    }
    // The port is the one that the client was allowed to connect to.
    match url.port() == tunnel.port {
        true => Ok(url),
        false => Ok(at(url.host())?),
    }
}

pub(super) fn same_host(one: &str, other: &str) -> bool {
    one.trim_end_matches('.') == other.trim_end_matches('.')
}

/// Whether `url` names the proxy itself, as far as can be told without a DNS look-up.
fn is_own(url: &Url, peer: &Peer) -> bool {
    let host = url.host();
    let is_this_address = || {
        let local = peer.local.ip().to_canonical();
        let by_loopback = host == "localhost" || host.parse() == Ok(crate::access::EMULATOR_HOST);
        host.parse::<IpAddr>() == Ok(local) || (local.is_loopback() && by_loopback)
    };
    host == OWN_HOST || (url.port() == peer.local.port() && is_this_address())
}

fn path_of(head: &Parts) -> &str {
    head.uri.path_and_query().map_or("/", |path| path.as_str())
}

fn host_of(head: &Parts) -> Result<Option<&str>, Problem> {
    let host = head
        .headers
        .get(header::HOST)
        .map(HeaderValue::to_str)
        .transpose();
    host.map_err(|_| Problem::bad_request("The Host field is not ASCII."))
}

/// hyper has refused lengths that conflict, and let Transfer-Encoding override Content-Length. The
/// body is framed anew when it is sent on, so no doubt about its end is ever passed along.
fn check_framing(head: &Parts) -> Result<(), Problem> {
    if head.headers.get_all(header::HOST).iter().nth(1).is_some() {
        return Err(Problem::bad_request(
            "The request has more than one Host field.",
        ));
    }
    if head.uri.scheme().is_none() && !path_of(head).starts_with('/') || head.uri.path().is_empty()
    {
        return Err(Problem::bad_request(
            "The request's target is neither a URL nor a path.",
        ));
    }
    let lines = head.headers.get_all(header::TRANSFER_ENCODING).iter();
    if lines
        .flat_map(|line| list(line.as_bytes()))
        .nth(1)
        .is_some()
    {
        let sentence =
            "The request has a transfer coding other than chunked. Use Content-Encoding.";
        return Err(Problem::new(
            StatusCode::NOT_IMPLEMENTED,
            "http_request_error",
            sentence,
        ));
    }
    Ok(())
}

fn check_limits(url: &Url, head: &Parts) -> Result<(), Problem> {
    if url.as_str().len() > MAX_URL {
        return Err(Problem::url_too_long());
    }
    if head
        .headers
        .get(header::RANGE)
        .is_some_and(|field| range::exceeds_limit(field.as_bytes()))
    {
        let sentence = format!(
            "The request asks for more than the limit of {} ranges.",
            range::MAX_RANGES
        );
        return Err(Problem::new(
            StatusCode::RANGE_NOT_SATISFIABLE,
            "http_request_error",
            sentence,
        ));
    }
    Ok(())
}

/// Whether the comma-separated field `name` has this member.
pub(super) fn lists(headers: &HeaderMap, name: HeaderName, member: &str) -> bool {
    let mut members = headers
        .get_all(name)
        .iter()
        .flat_map(|line| list(line.as_bytes()));
    members.any(|it| it.eq_ignore_ascii_case(member.as_bytes()))
}

/// Removes the hop-by-hop fields, so that only what the backend would see selects a stored response.
pub(super) fn make_end_to_end(head: &mut Parts) -> Result<(), Problem> {
    let headers = &mut head.headers;
    let takes_trailers = lists(headers, header::TE, "trailers");
    remove_hop_by_hop(headers);
    if takes_trailers {
        headers.insert(header::TE, HeaderValue::from_static("trailers"));
    }
    // RFC 9110 §7.6.2.
    if matches!(head.method, Method::OPTIONS | Method::TRACE)
        && let Some(hops) = headers
            .get(header::MAX_FORWARDS)
            .and_then(|v| v.to_str().ok()?.parse::<u32>().ok())
    {
        let sentence =
            "Max-Forwards ends this request at the proxy, which has no resource of its own here.";
        let left = hops.checked_sub(1).ok_or_else(|| {
            Problem::new(
                StatusCode::NOT_IMPLEMENTED,
                "proxy_internal_response",
                sentence,
            )
        })?;
        headers.insert(header::MAX_FORWARDS, left.into());
    }
    Ok(())
}
