//! Hosts that a cache must leave alone: connectivity probes, whose whole point is to reach the
//! network, and Apple's services, which pin their certificates.

use crate::message::Url;

const APPLE_DOMAINS: [&str; 8] = [
    "apple.com",
    "apple-cloudkit.com",
    "apple-dns.net",
    "cdn-apple.com",
    "icloud.com",
    "icloud-content.com",
    "itunes.com",
    "mzstatic.com",
];

/// Whether `url` is how a device asks if it is online. It is never stored or served stale.
pub fn is_probe(url: &Url) -> bool {
    let path = url.path();
    is_probe_host(url.host())
        || matches!(
            path,
            "/generate_204" | "/gen_204" | "/hotspot-detect.html" | "/library/test/success.html"
        )
}

/// Whether `host`, in lower case, is tunnelled even if `tls.intercept` matches it.
pub fn never_intercepted(host: &str) -> bool {
    let host = host.trim_end_matches('.');
    let is_under = |domain: &&str| {
        host.strip_suffix(domain)
            .is_some_and(|rest| rest.is_empty() || rest.ends_with('.'))
    };
    // Android's HTTPS probe is www.google.com/generate_204, and its path cannot be seen in time.
    is_probe_host(host) || host == "www.google.com" || APPLE_DOMAINS.iter().any(is_under)
}

fn is_probe_host(host: &str) -> bool {
    matches!(
        host.strip_suffix('.').unwrap_or(host),
        "captive.apple.com"
            | "connectivitycheck.gstatic.com"
            | "connectivitycheck.android.com"
            | "connectivitycheck.platform.hicloud.com"
            | "connect.rom.miui.com"
            | "clients3.google.com"
            | "detectportal.firefox.com"
            | "www.msftconnecttest.com"
            | "ipv6.msftconnecttest.com"
            | "www.msftncsi.com"
            | "connectivity-check.ubuntu.com"
            | "nmcheck.gnome.org"
            | "networkcheck.kde.org"
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn probes_are_known_by_host_or_by_path() {
        let probe = |url: &str| is_probe(&url.parse().unwrap());
        assert!(probe("http://Captive.Apple.com./anything"));
        assert!(probe("https://any.example/generate_204?t=1"));
        assert!(!probe("http://any.example/docs/generate_204"));
        assert!(!probe("http://www.apple.com/"));
    }

    #[test]
    fn apple_and_probe_hosts_are_never_intercepted() {
        for host in [
            "apple.com",
            "gateway.icloud.com.",
            "connectivitycheck.gstatic.com",
        ] {
            assert!(never_intercepted(host), "{host}");
        }
        assert!(!never_intercepted("pineapple.com"));
    }
}
