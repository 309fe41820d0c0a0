//! Which resolved addresses may be dialled for a client.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

/// How far a client's requests may go.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Reach {
    /// A client on loopback, or the configured backend: anywhere but the proxy's own ports.
    Local,
    /// A client on another machine: not this host's loopback or link-local addresses either.
    Remote,
}

impl Reach {
    /// Whether a client with this reach may use a connection to an address that is `local_only`.
    pub fn allows(self, local_only: bool) -> bool {
        self == Self::Local || !local_only
    }

    pub fn of(client: IpAddr) -> Self {
        if client.to_canonical().is_loopback() {
            Self::Local
        } else {
            Self::Remote
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refused {
    /// The proxy itself listens there; this is the listener's address.
    Own(SocketAddr),
    LocalOnly(IpAddr),
}

/// What the Android emulator calls its host's loopback.
pub const EMULATOR_HOST: Ipv4Addr = Ipv4Addr::new(10, 0, 2, 2);

/// The instance metadata services that are not on a link-local address.
const METADATA_V4: Ipv4Addr = Ipv4Addr::new(100, 100, 100, 200);
const METADATA_V6: Ipv6Addr = Ipv6Addr::new(0xfd00, 0xec2, 0, 0, 0, 0, 0, 0x254);

/// The address that a client means by writing `host`, if it is not a name. A name that resolves to
/// [`EMULATOR_HOST`] is another matter: in a cluster that is an ordinary machine.
pub fn written_address(host: &str) -> Option<IpAddr> {
    match host.parse().ok()? {
        IpAddr::V4(EMULATOR_HOST) => Some(Ipv4Addr::LOCALHOST.into()),
        other => Some(other),
    }
}

/// The addresses to dial, out of those that a name resolved to. `own` are the proxy's listeners,
/// and `interfaces` is asked for this host's addresses if one of them listens on all.
pub fn permitted(
    mut resolved: Vec<SocketAddr>,
    reach: Reach,
    own: &[SocketAddr],
    interfaces: impl Fn() -> Vec<IpAddr>,
) -> Result<Vec<SocketAddr>, Refused> {
    for address in &mut resolved {
        address.set_ip(meaning(address.ip()));
        let ip = address.ip();
        let is_there = |listener: &&SocketAddr| {
            listener.port() == address.port()
                && if listener.ip().is_unspecified() {
                    ip.is_loopback() || interfaces().contains(&ip)
                } else {
                    listener.ip().to_canonical() == ip
                }
        };
        if let Some(listener) = own.iter().find(is_there) {
            return Err(Refused::Own(*listener));
        }
    }
    if let (Reach::Remote, Some(first)) = (reach, resolved.first().map(SocketAddr::ip)) {
        resolved.retain(|address| !is_local_only(address.ip()));
        if resolved.is_empty() {
            return Err(Refused::LocalOnly(first));
        }
    }
    Ok(resolved)
}

/// Where a connection to `ip` really goes.
fn meaning(ip: IpAddr) -> IpAddr {
    match ip.to_canonical() {
        IpAddr::V4(Ipv4Addr::UNSPECIFIED) => Ipv4Addr::LOCALHOST.into(),
        IpAddr::V6(Ipv6Addr::UNSPECIFIED) => Ipv6Addr::LOCALHOST.into(),
        other => other,
    }
}

/// Whether `ip` is closed to [`Reach::Remote`].
pub fn is_local_only(ip: IpAddr) -> bool {
    match meaning(ip) {
        IpAddr::V4(v4) => {
            v4.is_loopback()
                || v4.is_link_local()
                || v4.is_multicast()
                || v4.is_broadcast()
                || v4.octets()[0] == 0
                || v4 == METADATA_V4
        }
        IpAddr::V6(v6) => match v6.segments() {
            // IPv4-compatible addresses and NAT64 (RFC 6052) end in an IPv4 address; so does ::1.
            [0, 0, 0, 0, 0, 0, ..] | [0x64, 0xff9b, 0, 0, 0, 0, ..] => {
                is_local_only(Ipv4Addr::from_bits(v6.to_bits() as u32).into())
            }
            _ => v6.is_unicast_link_local() || v6.is_multicast() || v6 == METADATA_V6,
        },
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn all(addresses: &[&str]) -> Vec<SocketAddr> {
        addresses.iter().map(|a| a.parse().unwrap()).collect()
    }

    fn decide(resolved: &[&str], reach: Reach) -> Result<Vec<SocketAddr>, Refused> {
        let own = all(&["0.0.0.0:3128", "127.0.0.1:9128"]);
        permitted(all(resolved), reach, &own, || vec![[192, 168, 1, 2].into()])
    }

    #[test]
    fn a_remote_client_reaches_no_spelling_of_loopback_or_link_local() {
        for address in [
            "127.0.0.1:80",
            "127.9.9.9:80",
            "0.0.0.0:80",
            "0.1.2.3:80",
            "169.254.1.1:80",
            "[::]:80",
            "[::1]:80",
            "[::ffff:127.0.0.1]:80",
            "[::ffff:169.254.1.1]:80",
            "[64:ff9b::7f00:1]:80",
            "[fe80::1]:80",
        ] {
            let verdict = decide(&[address], Reach::Remote);
            assert!(matches!(verdict, Err(Refused::LocalOnly(_))), "{address}");
            assert!(decide(&[address], Reach::Local).is_ok(), "{address}");
        }
    }

    #[test]
    fn a_name_with_mixed_addresses_keeps_the_permitted_ones() {
        let verdict = decide(&["127.0.0.1:80", "192.0.2.1:80"], Reach::Remote);
        assert_eq!(verdict, Ok(all(&["192.0.2.1:80"])));
    }

    #[test]
    fn nobody_reaches_the_proxys_own_ports() {
        for resolved in [
            &["127.0.0.7:3128"][..],
            &["192.168.1.2:3128"],
            &["0.0.0.0:9128"],
            &["[::ffff:127.0.0.1]:9128"],
            &["[::1]:9128", "127.0.0.1:9128"],
        ] {
            for reach in [Reach::Local, Reach::Remote] {
                let verdict = decide(resolved, reach);
                assert!(matches!(verdict, Err(Refused::Own(_))), "{resolved:?}");
            }
        }
        assert!(decide(&["192.168.1.3:3128"], Reach::Remote).is_ok());
    }

    #[test]
    fn the_emulators_host_address_means_loopback_only_when_written() {
        assert_eq!(written_address("10.0.2.2"), Some([127, 0, 0, 1].into()));
        let verdict = decide(&["10.0.2.2:8080"], Reach::Remote);
        assert_eq!(verdict, Ok(all(&["10.0.2.2:8080"])));
    }
}
