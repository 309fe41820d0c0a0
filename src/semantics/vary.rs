//! Which requests a stored response is for: Vary (RFC 9111 §4.1) and, for a private one, the
//! credential. Only a digest of the request's values is kept, so no secret reaches the disk.

use http::{HeaderMap, HeaderName, header};
use ring::hmac;
use serde::{Deserialize, Serialize};

use crate::message::{Fields, FieldsMut, list};

/// The request fields that say who is asking.
const CREDENTIALS: [&str; 5] = [
    "authorization",
    "cookie",
    "x-api-key",
    "x-auth-token",
    "x-access-token",
];

/// Request fields that hold no secret, so they may be kept to repeat a request.
const PUBLIC: [&str; 5] = [
    "accept",
    "accept-encoding",
    "accept-language",
    "origin",
    "user-agent",
];

/// Set in the digest of a private variant, and in no other.
pub const PRIVATE_BIT: u16 = 1 << 15;

/// The keys of the digests.
pub struct Keys {
    /// Random for each data directory, so that a digest cannot be tried against guessed secrets.
    secret: hmac::Key,
    /// The same everywhere, so that proxies can share variants that involve no secret.
    public: hmac::Key,
}

impl Keys {
    pub fn new(secret: &[u8]) -> Self {
        let key = |bytes| hmac::Key::new(hmac::HMAC_SHA256, bytes);
        Self {
            secret: key(secret),
            public: key(b""),
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Variant {
    /// The fields that Vary names: lower case, sorted.
    names: Vec<String>,
    private: bool,
    digest: u128,
}

impl Variant {
    pub fn of(response: &Fields, private: bool, request: &HeaderMap, keys: &Keys) -> Self {
        let mut names: Vec<_> = names(response)
            .map(|name| String::from_utf8_lossy(name).to_ascii_lowercase())
            .collect();
        names.sort_unstable();
        names.dedup();
        let mut variant = Self {
            names,
            private,
            digest: 0,
        };
        variant.digest = variant.digest_for(request, private, keys);
        variant
    }

    /// Zero for a response that suits every request.
    pub fn digest(&self) -> u128 {
        self.digest
    }

    /// The digest that a response with the same Vary would have, had `request` caused it.
    pub fn digest_for(&self, request: &HeaderMap, private: bool, keys: &Keys) -> u128 {
        if self.names.is_empty() && !private {
            return 0;
        }
        let key = if private || !self.names_are_public() {
            &keys.secret
        } else {
            &keys.public
        };
        let mut digest = hmac::Context::with_key(key);
        let credentials = CREDENTIALS.into_iter().filter(|_| private);
        for name in self.names.iter().map(String::as_str).chain(credentials) {
            digest.update(name.as_bytes());
            if let Some(value) = normalised(name, request) {
                digest.update(b":");
                digest.update(&value);
            }
            digest.update(b"\n");
        }
        let bits = digest
            .sign()
            .as_ref()
            .iter()
            .take(16)
            .fold(0, |all, &byte| all << 8 | u128::from(byte));
        if private {
            bits | u128::from(PRIVATE_BIT)
        } else {
            bits & !u128::from(PRIVATE_BIT)
        }
    }

    pub fn matches(&self, request: &HeaderMap, keys: &Keys) -> bool {
        self.digest == self.digest_for(request, self.private, keys)
    }

    /// Every request that selects this variant would select `other` too.
    pub fn is_within(&self, other: &Self) -> bool {
        self.private == other.private && other.names.iter().all(|name| self.names.contains(name))
    }

    pub fn has_vary(&self) -> bool {
        !self.names.is_empty()
    }

    /// No secret went into choosing it.
    pub fn is_public(&self) -> bool {
        !self.private && self.names_are_public()
    }

    fn names_are_public(&self) -> bool {
        self.names
            .iter()
            .all(|name| PUBLIC.contains(&name.as_str()))
    }

    /// The lines of `request` that would fetch this variant again, as far as they hold no secret.
    pub fn selecting(&self, request: &HeaderMap) -> Fields {
        copy(
            request,
            PUBLIC
                .into_iter()
                .filter(|name| self.names.iter().any(|n| n == name)),
        )
    }

    fn varies_only_on(&self, name: &str) -> bool {
        !self.private && self.names == [name]
    }

    /// It varies by language alone and is in the one that `request` likes best, so the backend
    /// could do no better.
    pub fn is_first_choice(&self, response: &Fields, request: &HeaderMap) -> bool {
        if !self.varies_only_on("accept-language") {
            return false;
        }
        let choices: Vec<_> = members(request, "accept-language").map(weighted).collect();
        let best = choices
            .iter()
            .map(|&(_, weight)| weight)
            .max()
            .filter(|&weight| weight > 0);
        let mut firsts = choices.iter().filter(|&&(_, weight)| Some(weight) == best);
        match (
            firsts.next(),
            firsts.next(),
            response.first("content-language"),
        ) {
            (Some((wanted, _)), None, Some(language)) => wanted.eq_ignore_ascii_case(language),
            _ => false,
        }
    }

    /// It varies by coding alone and `request` can decode it: good enough with no backend to ask.
    pub fn is_decodable(&self, response: &Fields, request: &HeaderMap) -> bool {
        self.varies_only_on("accept-encoding")
            && response
                .all("content-encoding")
                .flat_map(list)
                .all(|coding| {
                    members(request, "accept-encoding")
                        .map(weighted)
                        .any(|(name, weight)| weight > 0 && name.eq_ignore_ascii_case(coding))
                })
    }
}

fn names(response: &Fields) -> impl Iterator<Item = &[u8]> {
    response.all("vary").flat_map(list)
}

/// Vary holds `*`, or something that is no field's name.
pub(super) fn matches_nothing(response: &Fields) -> bool {
    names(response).any(|name| name == b"*" || HeaderName::from_bytes(name).is_err())
}

pub fn has_credential(request: &HeaderMap) -> bool {
    CREDENTIALS
        .iter()
        .any(|&name| request.get_all(name).iter().any(|value| !value.is_empty()))
}

/// The lines of `request` that commonly choose a variant and hold no secret.
pub fn public_fields(request: &HeaderMap) -> Fields {
    copy(request, PUBLIC.into_iter())
}

fn copy<'a>(request: &HeaderMap, names: impl Iterator<Item = &'a str>) -> Fields {
    let mut out = FieldsMut::default();
    for name in names {
        for value in request.get_all(name) {
            out.add(name, value);
        }
    }
    out.freeze()
}

fn members<'a>(request: &'a HeaderMap, name: &str) -> impl Iterator<Item = &'a [u8]> + use<'a> {
    request
        .get_all(name)
        .into_iter()
        .flat_map(|value| list(value.as_bytes()))
}

/// Splits `de;q=0.5` into the name and thousandths.
fn weighted(member: &[u8]) -> (&[u8], u16) {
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

/// A request field's value without the differences that carry no meaning.
fn normalised(name: &str, request: &HeaderMap) -> Option<Vec<u8>> {
    request.get(name)?;
    if CREDENTIALS.contains(&name) || name == header::USER_AGENT {
        let lines: Vec<_> = request
            .get_all(name)
            .iter()
            .map(|line| line.as_bytes())
            .collect();
        return Some(lines.join(&b"; "[..]));
    }
    let mut members: Vec<_> = members(request, name).map(<[u8]>::to_vec).collect();
    if matches!(name, "accept-encoding" | "accept-language") {
        // Weights, not order, say what is preferred (RFC 9110 §12.4.2).
        for member in &mut members {
            member.retain(|byte| !byte.is_ascii_whitespace());
            member.make_ascii_lowercase();
        }
        members.sort_unstable();
    }
    Some(members.join(&b','))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn request(lines: &[(&str, &str)]) -> HeaderMap {
        let mut headers = HeaderMap::new();
        Fields::from_iter(lines.iter().copied()).append_to(&mut headers);
        headers
    }

    #[test]
    fn every_vary_line_and_every_request_line_counts() {
        let (keys, response) = (
            Keys::new(b"k"),
            Fields::from_iter([("Vary", "A"), ("Vary", "b")]),
        );
        let variant = Variant::of(
            &response,
            false,
            &request(&[("a", "1"), ("b", "2, 3")]),
            &keys,
        );
        assert!(variant.matches(&request(&[("a", "1"), ("b", "2"), ("b", "3")]), &keys));
        assert!(!variant.matches(&request(&[("a", "1"), ("b", "2")]), &keys));
    }

    #[test]
    fn an_empty_field_is_not_an_absent_one() {
        let (keys, response) = (Keys::new(b"k"), Fields::from_iter([("Vary", "A")]));
        let variant = Variant::of(&response, false, &request(&[]), &keys);
        assert!(!variant.matches(&request(&[("a", "")]), &keys));
    }

    #[test]
    fn a_private_variant_is_bound_to_its_credential_and_the_key() {
        let (keys, mine) = (Keys::new(b"k"), request(&[("authorization", "a, b")]));
        let variant = Variant::of(&Fields::default(), true, &mine, &keys);
        assert!(variant.matches(&mine, &keys) && !variant.matches(&mine, &Keys::new(b"other")));
        for other in [&[("authorization", "a,b")][..], &[("cookie", "a, b")], &[]] {
            assert!(!variant.matches(&request(other), &keys));
        }
    }

    #[test]
    fn only_a_single_favourite_language_selects_another_requests_variant() {
        let response = Fields::from_iter([("Vary", "Accept-Language"), ("Content-Language", "de")]);
        let variant = Variant::of(&response, false, &request(&[]), &Keys::new(b"k"));
        let chosen =
            |value| variant.is_first_choice(&response, &request(&[("accept-language", value)]));
        assert!(chosen("fr;q=0.5, DE"));
        assert!(!chosen("fr, de") && !chosen("fr, de;q=0.9") && !chosen("de;q=0"));
    }
}
