//! When one variant will do for a request that asks for another: with no backend to ask, or under a
//! rule's `ignore_vary`.

use http::{HeaderMap, header};

use super::coding;
use super::user::is_usual_credential;
use super::vary::{self, Keying, Keys, Variant};
use super::weights::members;
use crate::message::{Fields, FieldsMut, can_decode, list};

/// Request fields that choose another form of the same content.
const HARMLESS: [&str; 4] = ["accept", "accept-encoding", "origin", "user-agent"];

/// Whether `name`, in lower case, is a field that says who is asking.
pub fn is_credential(name: &str) -> bool {
    is_usual_credential(name) || name == "proxy-authorization"
}

/// The Vary field of `response` alone, less the names for which `ignores` is true.
pub fn vary_without(response: &Fields, ignores: impl Fn(&str) -> bool) -> Fields {
    let mut fields = FieldsMut::default();
    for name in vary::names(response) {
        if !ignores(&String::from_utf8_lossy(name).to_ascii_lowercase()) {
            fields.add("Vary", name);
        }
    }
    fields.freeze()
}

/// The digest of the request fields in which a substitute must still agree. A user's own copy may
/// also differ in credentials, since those are renewed.
pub fn essential_digest(
    response: &Fields,
    ignored: &[String],
    request: &HeaderMap,
    keying: Keying,
    keys: &Keys,
) -> u128 {
    if !response.has("vary") {
        return 0;
    }
    let essential = vary_without(response, |name| {
        HARMLESS.contains(&name)
            || ignored.iter().any(|it| it == name)
            || (keying == Keying::Personal && is_credential(name))
    });
    Variant::of(&essential, keying, request, keys).digest()
}

/// The client takes the type of `response`, its coding is one that the client or the proxy can
/// undo, and it was not made for another Origin.
pub fn suits(response: &Fields, request: &HeaderMap) -> bool {
    let allowed = response.first("access-control-allow-origin");
    let is_for_origin = match (allowed, request.get(header::ORIGIN)) {
        (Some(allowed), Some(origin)) => allowed == b"*" || allowed == origin.as_bytes(),
        _ => true,
    };
    is_for_origin
        && accepts_type(request, response)
        && (accepts_coding(request, response) || can_decode(&codings(response)))
}

/// The lines of Content-Encoding, as one list.
pub fn codings(response: &Fields) -> Vec<u8> {
    Vec::from_iter(response.all("content-encoding")).join(&b',')
}

/// The fields of `response` once its body is decoded. Its ETag then names other bytes, so it is weak.
pub fn decoded_fields(response: &Fields) -> Fields {
    let mut fields = response.without(&[
        "content-encoding",
        "content-length",
        "content-md5",
        "content-digest",
        "repr-digest",
        "accept-ranges",
        "etag",
    ]);
    if let Some(tag) = response.first("etag") {
        fields.add(
            "ETag",
            [b"W/", tag.strip_prefix(b"W/").unwrap_or(tag)].concat(),
        );
    }
    fields.freeze()
}

/// The client can read the body of `response` as it is.
pub fn accepts_coding(request: &HeaderMap, response: &Fields) -> bool {
    (response.all("content-encoding").flat_map(list))
        .filter(|name| !name.eq_ignore_ascii_case(coding::IDENTITY.as_bytes()))
        .all(|name| coding::is_accepted(&String::from_utf8_lossy(name), request))
}

/// RFC 9110 §12.5.1: the most specific range that matches decides.
fn accepts_type(request: &HeaderMap, response: &Fields) -> bool {
    let essence = |value: &[u8]| {
        let essence = value.split(|&byte| byte == b';').next();
        (essence.unwrap_or_default().trim_ascii()).to_ascii_lowercase()
    };
    let Some(stored) = response.first("content-type").map(essence) else {
        return true;
    };
    let kind = stored.split_inclusive(|&byte| byte == b'/').next();
    let any_of_kind = [kind.unwrap_or_default(), b"*"].concat();
    let is_refusal = |range: &[u8]| {
        range.split(|&byte| byte == b';').skip(1).any(|parameter| {
            let parameter = String::from_utf8_lossy(parameter).to_ascii_lowercase();
            let weight = parameter.trim().strip_prefix("q=");
            weight.is_some_and(|weight| weight.parse() == Ok(0.0))
        })
    };
    let matching = [&stored[..], &any_of_kind, b"*/*"]
        .into_iter()
        .find_map(|wanted| members(request, "accept").find(|range| essence(range) == wanted));
    match matching {
        Some(range) => !is_refusal(range),
        None => members(request, "accept").next().is_none(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn lines(text: &str) -> Fields {
        text.split('|')
            .filter_map(|it| it.split_once(": "))
            .collect()
    }

    fn request(text: &str) -> HeaderMap {
        let mut headers = HeaderMap::new();
        lines(text).append_to(&mut headers);
        headers
    }

    #[test]
    fn a_substitute_has_a_type_coding_and_origin_that_the_client_can_use() {
        let webp = "Content-Type: image/webp";
        let for_a = "Access-Control-Allow-Origin: http://a";
        for (response, asked, expected) in [
            (webp, "", true),
            (webp, "Accept: image/png, image/*;q=0.8", true),
            (webp, "Accept: image/png", false),
            (webp, "Accept: image/webp;v=2; Q=0, */*", false),
            (
                "Content-Type: Text/HTML; charset=x",
                "Accept: text/html",
                true,
            ),
            ("Content-Encoding: br", "Accept-Encoding: gzip", true),
            ("Content-Encoding: odd", "Accept-Encoding: gzip", false),
            ("Content-Encoding: odd", "Accept-Encoding: *", true),
            (for_a, "", true),
            (for_a, "Origin: http://a", true),
            (for_a, "Origin: http://b", false),
        ] {
            let suits = suits(&lines(response), &request(asked));
            assert_eq!(suits, expected, "{response} for {asked}");
        }
    }

    #[test]
    fn only_harmless_fields_may_differ() {
        let response = lines("Vary: User-Agent, X-Tenant, Cookie");
        let digest = |text, keying| {
            essential_digest(&response, &[], &request(text), keying, &Keys::new(b"k"))
        };
        for (other, keying, same) in [
            (
                "User-Agent: b|X-Tenant: 1|Cookie: s=1",
                Keying::Shared,
                true,
            ),
            (
                "User-Agent: a|X-Tenant: 2|Cookie: s=1",
                Keying::Shared,
                false,
            ),
            (
                "User-Agent: a|X-Tenant: 1|Cookie: s=2",
                Keying::Shared,
                false,
            ),
            (
                "User-Agent: a|X-Tenant: 1|Cookie: s=2",
                Keying::Personal,
                true,
            ),
        ] {
            let first = digest("User-Agent: a|X-Tenant: 1|Cookie: s=1", keying);
            assert_eq!(first == digest(other, keying), same, "{other}");
        }
    }
}
