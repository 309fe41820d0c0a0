//! The members of a request's lists, such as Accept-Encoding, and their weights (RFC 9110 §12.4.2).

use http::HeaderMap;

use crate::message::list;

pub(super) fn members<'a>(
    request: &'a HeaderMap,
    name: &str,
) -> impl Iterator<Item = &'a [u8]> + use<'a> {
    request
        .get_all(name)
        .into_iter()
        .flat_map(|value| list(value.as_bytes()))
}

/// Splits `de;q=0.5` into the name and thousandths.
pub(super) fn weighted(member: &[u8]) -> (&[u8], u16) {
    let mut parts = member.split(|&b| b == b';').map(<[u8]>::trim_ascii);
    let name = parts.next().unwrap_or_default();
    let weight = parts.next().map_or(Some(1.0), |parameter| {
        std::str::from_utf8(parameter.get(2..)?)
            .ok()?
            .parse::<f32>()
            .ok()
    });
    (name, (weight.unwrap_or(0.0) * 1000.0) as u16)
}
