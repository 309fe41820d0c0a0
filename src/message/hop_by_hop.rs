//! The fields that a proxy must not pass on.

use http::{HeaderMap, HeaderName, header};

use super::list::list;

/// Whether a field is about one connection only (RFC 9110 §7.6.1 and §11.7).
#[inline]
pub fn is_hop_by_hop(name: &[u8]) -> bool {
    const NAMES: [&[u8]; 9] = [
        b"connection",
        b"keep-alive",
        b"proxy-connection",
        b"proxy-authenticate",
        b"proxy-authentication-info",
        b"proxy-authorization",
        b"te",
        b"transfer-encoding",
        b"upgrade",
    ];
    NAMES.iter().any(|it| name.eq_ignore_ascii_case(it))
}

/// The fields that Connection marks as hop-by-hop.
pub(super) fn connection_options(headers: &HeaderMap) -> Vec<HeaderName> {
    let lines = headers.get_all(header::CONNECTION).into_iter();
    lines
        .filter(|&line| line != "keep-alive")
        .flat_map(|value| list(value.as_bytes()))
        .filter(|option| !option.eq_ignore_ascii_case(b"keep-alive"))
        .filter_map(|option| HeaderName::from_bytes(option).ok())
        .collect()
}

pub fn remove_hop_by_hop(headers: &mut HeaderMap) {
    let mut names = connection_options(headers);
    names.extend(
        headers
            .keys()
            .filter(|name| is_hop_by_hop(name.as_ref()))
            .cloned(),
    );
    for name in names {
        headers.remove(name);
    }
}
