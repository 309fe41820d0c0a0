//! Content codings, and which of them a request accepts (RFC 9110 §8.4 and §12.5.3).

use http::HeaderMap;

use super::weights::{members, weighted};
use crate::message::{Fields, list};

pub const IDENTITY: &str = "identity";

/// The codings in common use. One copy in any of them serves every request that accepts it.
pub(super) const COMMON: [&str; 5] = ["br", "zstd", "gzip", "deflate", IDENTITY];

fn is_named(name: &[u8], coding: &str) -> bool {
    name.eq_ignore_ascii_case(coding.as_bytes())
        || (coding == "gzip" && name.eq_ignore_ascii_case(b"x-gzip"))
}

/// The coding of a response's body, if it has just one and that is in common use.
pub fn of(response: &Fields) -> Option<&'static str> {
    let mut applied = response.all("content-encoding").flat_map(list);
    match (applied.next(), applied.next()) {
        (None, _) => Some(IDENTITY),
        (Some(name), None) => COMMON.into_iter().find(|coding| is_named(name, coding)),
        _ => None,
    }
}

/// A request with no Accept-Encoding accepts only identity. RFC 9110 allows it any coding, but
/// clients that leave the field out do not decode.
pub fn is_accepted(coding: &str, request: &HeaderMap) -> bool {
    let weight = |coding| {
        let choices = members(request, "accept-encoding").map(weighted);
        let named = choices.filter(|(name, _)| is_named(name, coding));
        named.map(|(_, weight)| weight).min()
    };
    (weight(coding).or_else(|| weight("*"))).map_or(coding == IDENTITY, |weight| weight > 0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_coding_is_accepted_by_name_or_by_a_star_unless_its_weight_is_zero() {
        for (field, accepted) in [
            (None, "identity"),
            (Some(""), "identity"),
            (Some("GZip;q=0.1 , br"), "br gzip identity"),
            (Some("x-gzip, identity;q=0"), "gzip"),
            (Some("*, br;q=0"), "zstd gzip deflate identity"),
            (Some("*;q=0, zstd"), "zstd"),
            (Some("gzip, gzip;q=0"), "identity"),
        ] {
            let mut request = HeaderMap::new();
            request.extend(field.map(|it| (http::header::ACCEPT_ENCODING, it.parse().unwrap())));
            let found = COMMON.into_iter().filter(|it| is_accepted(it, &request));
            assert_eq!(found.collect::<Vec<_>>().join(" "), accepted, "{field:?}");
        }
    }
}
