//! Which address to tell people, for a listener that may be bound to all of them.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

/// The address at which this machine reaches a listener.
pub fn reachable(listen: SocketAddr) -> SocketAddr {
    match listen {
        _ if !listen.ip().is_unspecified() => listen,
        SocketAddr::V4(_) => (Ipv4Addr::LOCALHOST, listen.port()).into(),
        SocketAddr::V6(_) => (Ipv6Addr::LOCALHOST, listen.port()).into(),
    }
}

/// Where a phone on the same network finds the proxy, if it can.
pub fn lan_address(listen: SocketAddr) -> Option<SocketAddr> {
    if !listen.ip().is_unspecified() {
        return (!listen.ip().is_loopback()).then_some(listen);
    }
    let interfaces = if_addrs::get_if_addrs().ok()?;
    let ip = likeliest_lan(interfaces.iter().map(|i| (i.name.as_str(), i.ip())))?;
    Some((ip, listen.port()).into())
}

/// A developer's machine also has addresses for containers and VPNs, which no phone can reach.
fn likeliest_lan<'a>(interfaces: impl Iterator<Item = (&'a str, IpAddr)>) -> Option<IpAddr> {
    const VIRTUAL: [&str; 9] = [
        "docker",
        "br",
        "veth",
        "vEthernet",
        "vir",
        "vm",
        "tun",
        "utun",
        "wg",
    ];
    interfaces
        .filter_map(|(name, ip)| match ip {
            IpAddr::V4(ip) if !ip.is_loopback() && !ip.is_link_local() => Some((name, ip)),
            _ => None,
        })
        .min_by_key(|(name, ip)| {
            let is_virtual = VIRTUAL.iter().any(|prefix| name.starts_with(prefix));
            (is_virtual, !ip.is_private(), ip.octets()[0] != 192)
        })
        .map(|(_, ip)| ip.into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_real_interface_is_preferred_to_a_container_bridge() {
        let interfaces = [
            ("lo", "127.0.0.1"),
            ("bridge100", "192.168.64.1"),
            ("en0", "fe80::1"),
            ("en0", "10.1.2.3"),
        ];
        let chosen = likeliest_lan(interfaces.iter().map(|(n, ip)| (*n, ip.parse().unwrap())));
        assert_eq!(chosen.unwrap().to_string(), "10.1.2.3");
    }
}
