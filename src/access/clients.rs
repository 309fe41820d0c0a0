//! Which clients are served: by address, by password, and to which CONNECT ports.

use std::net::IpAddr;

use base64::prelude::{BASE64_STANDARD, Engine};
use http::{HeaderValue, StatusCode};
use ipnet::IpNet;
use ring::digest::{Digest, SHA256, digest};
use subtle::ConstantTimeEq;

use super::Reach;

/// The Proxy-Authenticate value of a 407.
pub const CHALLENGE: &str = "Basic realm=\"pannier\", charset=\"UTF-8\"";

/// The `access` settings, as decisions.
pub struct Gate {
    allow: Vec<IpNet>,
    /// Digests are compared, so that the time taken does not show the length either.
    password: Option<Digest>,
    connect_ports: Vec<u16>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Denied {
    #[error("This proxy does not serve {0}. Add the address to access.allow.")]
    Address(IpAddr),
    #[error("This proxy needs its password (access.password), with any user name.")]
    Password,
    #[error("Other machines may not tunnel to port {0}. Add it to access.connect_ports.")]
    Port(u16),
}

impl Denied {
    pub fn status(self) -> StatusCode {
        match self {
            Self::Password => StatusCode::PROXY_AUTHENTICATION_REQUIRED,
            Self::Address(_) | Self::Port(_) => StatusCode::FORBIDDEN,
        }
    }

    /// The error type of RFC 9209.
    pub fn proxy_status(self) -> &'static str {
        "http_request_denied"
    }
}

impl Gate {
    pub fn new(allow: Vec<IpNet>, password: Option<&str>, connect_ports: Vec<u16>) -> Self {
        Self {
            allow,
            password: password.map(|password| digest(&SHA256, password.as_bytes())),
            connect_ports,
        }
    }

    /// Whether a client at `address` is spoken to at all. An allow-list replaces the private
    /// ranges; without one, a password opens the proxy to whoever knows it.
    pub fn serves(&self, address: IpAddr) -> bool {
        let address = address.to_canonical();
        if address.is_loopback() {
            true
        } else if self.allow.is_empty() {
            self.password.is_some() || is_private(address)
        } else {
            self.allow.iter().any(|net| net.contains(&address))
        }
    }

    /// Decides on one request, given its Proxy-Authorization.
    pub fn admit(
        &self,
        address: IpAddr,
        credentials: Option<&HeaderValue>,
    ) -> Result<Reach, Denied> {
        if !self.serves(address) {
            return Err(Denied::Address(address.to_canonical()));
        }
        if let Some(expected) = &self.password {
            let given = credentials.and_then(password).ok_or(Denied::Password)?;
            if !bool::from(given.as_ref().ct_eq(expected.as_ref())) {
                return Err(Denied::Password);
            }
        }
        Ok(Reach::of(address))
    }

    pub fn may_connect(&self, reach: Reach, port: u16) -> Result<(), Denied> {
        if reach == Reach::Local || self.connect_ports.contains(&port) {
            Ok(())
        } else {
            Err(Denied::Port(port))
        }
    }
}

/// The digest of the password in Basic credentials (RFC 7617).
fn password(credentials: &HeaderValue) -> Option<Digest> {
    let (scheme, token) = credentials.to_str().ok()?.split_once(' ')?;
    scheme.eq_ignore_ascii_case("basic").then_some(())?;
    let pair = BASE64_STANDARD.decode(token.trim()).ok()?;
    let colon = pair.iter().position(|&byte| byte == b':')?;
    Some(digest(&SHA256, &pair[colon + 1..]))
}

fn is_private(address: IpAddr) -> bool {
    match address {
        IpAddr::V4(v4) => v4.is_private() || v4.is_link_local(),
        IpAddr::V6(v6) => v6.is_unique_local() || v6.is_unicast_link_local(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ip(text: &str) -> IpAddr {
        text.parse().unwrap()
    }

    fn basic(pair: &str) -> HeaderValue {
        format!("basic {}", BASE64_STANDARD.encode(pair))
            .parse()
            .unwrap()
    }

    #[test]
    fn no_default_makes_an_open_proxy() {
        let gate = Gate::new(vec![], None, vec![]);
        for local in ["127.0.0.1", "::1", "::ffff:127.0.0.9"] {
            assert_eq!(gate.admit(ip(local), None), Ok(Reach::Local));
        }
        for near in ["192.168.1.7", "::ffff:10.1.1.1", "172.16.0.1", "fd00::1"] {
            assert_eq!(gate.admit(ip(near), None), Ok(Reach::Remote));
        }
        for far in ["203.0.113.5", "172.32.0.1", "100.64.0.1", "2001:db8::1"] {
            assert_eq!(gate.admit(ip(far), None), Err(Denied::Address(ip(far))));
        }
    }

    #[test]
    fn an_allow_list_replaces_the_private_ranges() {
        let gate = Gate::new(vec!["203.0.113.0/24".parse().unwrap()], None, vec![]);
        assert!(gate.serves(ip("203.0.113.5")) && gate.serves(ip("127.0.0.1")));
        assert!(!gate.serves(ip("192.168.1.7")));
    }

    #[test]
    fn a_password_is_asked_of_everyone() {
        let gate = Gate::new(vec![], Some("a:b"), vec![]);
        for client in [ip("127.0.0.1"), ip("203.0.113.5")] {
            assert!(gate.admit(client, Some(&basic("anyone:a:b"))).is_ok());
            assert_eq!(gate.admit(client, None), Err(Denied::Password));
            for wrong in [basic("a:b"), basic("x:a:bc"), "Basic !".parse().unwrap()] {
                assert_eq!(gate.admit(client, Some(&wrong)), Err(Denied::Password));
            }
        }
    }

    #[test]
    fn a_password_does_not_lift_the_allow_list() {
        let gate = Gate::new(vec!["10.0.0.0/8".parse().unwrap()], Some("p"), vec![]);
        let far = ip("203.0.113.5");
        assert_eq!(
            gate.admit(far, Some(&basic("u:p"))),
            Err(Denied::Address(far))
        );
    }

    #[test]
    fn only_remote_clients_are_held_to_the_connect_ports() {
        let gate = Gate::new(vec![], None, vec![443]);
        assert_eq!(gate.may_connect(Reach::Remote, 443), Ok(()));
        assert_eq!(gate.may_connect(Reach::Remote, 25), Err(Denied::Port(25)));
        assert_eq!(gate.may_connect(Reach::Local, 25), Ok(()));
    }
}
