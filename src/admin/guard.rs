//! Who may see the dashboard and use the API.
//!
//! A loopback address does not identify the administrator: an emulator's apps, and any page in the
//! user's browser, also connect from it.

use std::net::IpAddr;

use http::header::{AUTHORIZATION, HOST, ORIGIN};
use http::request::Parts;

use super::credentials::Token;
use super::reply::parameter;
use crate::message::Url;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("The admin port answers only to localhost and to its own IP address.")]
    ForeignHost,
    #[error("A page from another site may not use the admin API.")]
    ForeignOrigin,
    #[error(
        "The admin token is missing or wrong. `pannier dashboard` signs a browser in; \
         programs send admin.token, from the data directory, as a Bearer token."
    )]
    NoToken,
}

/// `local` is the address on which the connection arrived.
pub fn authorize(request: &Parts, local: IpAddr, token: &Token) -> Result<(), Refusal> {
    let field = |name| request.headers.get(name).and_then(|v| v.to_str().ok());
    let addressed = field(HOST).and_then(|host| Url::new(false, host, "/").ok());
    let addressed =
        (addressed.filter(|url| is_own_host(url.host(), local))).ok_or(Refusal::ForeignHost)?;

    let is_same = |origin: &http::HeaderValue| origin == addressed.origin();
    if !request.headers.get_all(ORIGIN).iter().all(is_same) {
        return Err(Refusal::ForeignOrigin);
    }

    let bearer = (field(AUTHORIZATION).and_then(|value| value.split_once(' ')))
        .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"))
        .map(|(_, offered)| offered.trim().to_owned());
    match bearer.or_else(|| parameter(&request.uri, "token")) {
        Some(offered) if token.is(&offered) => Ok(()),
        _ => Err(Refusal::NoToken),
    }
}

/// Any other name could be used for DNS rebinding. The port is not compared, since
/// a forwarded port differs from the one that is bound.
fn is_own_host(host: &str, local: IpAddr) -> bool {
    match host.parse::<IpAddr>() {
        Ok(ip) => ip.is_loopback() || ip.is_unspecified() || ip == local.to_canonical(),
        Err(_) => host == "localhost",
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_localhost_and_the_address_that_was_dialled_are_our_own() {
        let local = "::ffff:192.168.1.5".parse().unwrap();
        for host in ["localhost", "127.0.0.1", "::1", "192.168.1.5"] {
            assert!(is_own_host(host, local), "{host}");
        }
        for host in ["localhost.evil.test", "127.0.0.1.evil.test", "10.0.2.2"] {
            assert!(!is_own_host(host, local), "{host}");
        }
    }
}
