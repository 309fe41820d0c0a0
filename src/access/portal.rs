//! What the answer to a device's connectivity probe says of the network.

use http::StatusCode;

use crate::message::Url;

/// The longest page that a probe's own server sends. A portal's sign-in page is longer.
const MAX_PROBE_BYTES: u64 = 128;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Network {
    Open,
    /// A sign-in page answers in every plain HTTP backend's place.
    CaptivePortal,
}

/// `None` if the answer to this probe shows neither. `length` is that of its body, if stated.
pub fn network_by_probe(url: &Url, status: StatusCode, length: Option<u64>) -> Option<Network> {
    let most_bytes = match url.path() {
        // A portal cannot answer for an HTTPS URL, and may let it pass.
        _ if url.is_secure() => return None,
        "/generate_204" | "/gen_204" => 0,
        "/hotspot-detect.html"
        | "/library/test/success.html"
        | "/success.txt"
        | "/canonical.html"
        | "/connecttest.txt"
        | "/ncsi.txt"
        | "/check_network_status.txt" => MAX_PROBE_BYTES,
        _ => return None,
    };
    match (status.as_u16(), length) {
        (204, _) => Some(Network::Open),
        (200, Some(length)) if length <= most_bytes => Some(Network::Open),
        (200, None) if most_bytes > 0 => None,
        (200 | 301..=303 | 307 | 308 | 511, _) => Some(Network::CaptivePortal),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_probe_shows_a_portal_only_by_an_answer_that_its_own_server_never_gives() {
        let (open, portal) = (Some(Network::Open), Some(Network::CaptivePortal));
        let apple = "http://captive.apple.com/hotspot-detect.html";
        for (url, status, length, expected) in [
            ("http://a/generate_204", 204, Some(0), open),
            ("http://a/generate_204", 200, None, portal),
            ("http://a/generate_204", 302, Some(0), portal),
            ("http://a/generate_204", 404, Some(9), None),
            ("https://a/generate_204", 204, Some(0), None),
            (apple, 200, Some(69), open),
            (apple, 200, Some(4000), portal),
            (apple, 511, None, portal),
            ("http://www.msftconnecttest.com/redirect", 302, None, None),
        ] {
            let status = StatusCode::from_u16(status).unwrap();
            let seen = network_by_probe(&url.parse().unwrap(), status, length);
            assert_eq!(seen, expected, "{url} {status}");
        }
    }
}
