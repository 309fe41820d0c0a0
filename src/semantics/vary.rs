//! Which requests a stored response is for, by its Vary field (RFC 9111 §4.1). Only a digest of the
//! request's values is kept, so no secret reaches the disk.
//!
//! Accept-Encoding has many spellings and few outcomes. So the digest holds the coding that the
//! response has in place of that field, and the copy serves every request that accepts the coding.

use http::{HeaderMap, HeaderName, header};
use ring::hmac;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::coding::{self, IDENTITY};
use super::user::{CREDENTIALS, is_usual_credential, normalised_cookies};
use super::weights::{members, weighted};
use crate::message::{Fields, FieldsMut, list};

/// Request fields that hold no secret, so they may be kept to repeat a request.
const PUBLIC: [&str; 5] = [
    "accept",
    "accept-encoding",
    "accept-language",
    "origin",
    "user-agent",
];

/// Set in the digest of a private variant of format 1, and in no other.
pub const FORMAT_1_PRIVATE_BIT: u16 = 1 << 15;

/// How a request's fields go into a digest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Keying {
    Shared,
    /// For a user's own copy, which must not be lost when an analytics cookie changes.
    Personal,
    /// Format 1 told users apart here, by the exact values of all credentials.
    Format1Private,
}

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

    pub fn secret(&self) -> &hmac::Key {
        &self.secret
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Variant {
    /// The fields that Vary names: lower case, sorted.
    names: Vec<String>,
    /// Set only by format 1, for [`Keying::Format1Private`].
    private: bool,
    digest: u128,
}

impl Variant {
    pub fn of(response: &Fields, keying: Keying, request: &HeaderMap, keys: &Keys) -> Self {
        let mut names: Vec<_> = names(response)
            .map(|name| String::from_utf8_lossy(name).to_ascii_lowercase())
            .collect();
        names.sort_unstable();
        names.dedup();
        let mut variant = Self {
            names,
            private: false,
            digest: 0,
        };
        let coding = variant.accepted_coding(response, request);
        variant.digest = variant.digest_in(coding, request, keying, keys);
        variant
    }

    /// Zero for a response that suits every request.
    pub fn digest(&self) -> u128 {
        self.digest
    }

    /// The digest of exactly the values that `request` has for the fields that Vary names.
    pub fn digest_for(&self, request: &HeaderMap, keying: Keying, keys: &Keys) -> u128 {
        self.digest_in(None, request, keying, keys)
    }

    /// The digests that responses with the same Vary would have in each coding that `request`
    /// accepts; none if Vary does not name Accept-Encoding.
    pub fn digests_by_coding(&self, request: &HeaderMap, keying: Keying, keys: &Keys) -> Vec<u128> {
        (coding::COMMON.into_iter())
            .filter(|coding| self.varies_by_coding() && coding::is_accepted(coding, request))
            .map(|coding| self.digest_in(Some(coding), request, keying, keys))
            .collect()
    }

    fn varies_by_coding(&self) -> bool {
        !self.private && self.names.iter().any(|name| name == "accept-encoding")
    }

    /// The coding that stands for the Accept-Encoding of `request`, if one does.
    fn accepted_coding(&self, response: &Fields, request: &HeaderMap) -> Option<&'static str> {
        let coding = self.varies_by_coding().then(|| coding::of(response))??;
        coding::is_accepted(coding, request).then_some(coding)
    }

    /// `coding`, if it is given, takes the place of the request's Accept-Encoding.
    fn digest_in(
        &self,
        coding: Option<&str>,
        request: &HeaderMap,
        keying: Keying,
        keys: &Keys,
    ) -> u128 {
        let private = keying == Keying::Format1Private;
        if self.names.is_empty() && !private {
            return 0;
        }
        let key = if private || !self.names_are_public() {
            &keys.secret
        } else {
            &keys.public
        };
        let mut digest = hmac::Context::with_key(key);
        let credentials = CREDENTIALS
            .iter()
            .filter(|_| private)
            .map(HeaderName::as_str);
        for name in self.names.iter().map(String::as_str).chain(credentials) {
            digest.update(name.as_bytes());
            let value = match (name, keying, coding) {
                ("accept-encoding", _, Some(IDENTITY)) => None,
                ("accept-encoding", _, Some(coding)) => Some(coding.into()),
                ("cookie", Keying::Personal, _) => Some(normalised_cookies(request)),
                _ => normalised(name, request),
            };
            if let Some(value) = value {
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
            bits | u128::from(FORMAT_1_PRIVATE_BIT)
        } else {
            bits & !u128::from(FORMAT_1_PRIVATE_BIT)
        }
    }

    /// This variant, which is `response`, may answer `request`.
    pub fn suits(
        &self,
        response: &Fields,
        request: &HeaderMap,
        keying: Keying,
        keys: &Keys,
    ) -> bool {
        let by_coding = |coding| {
            self.names.len() == 1
                || self.digest == self.digest_in(Some(coding), request, keying, keys)
        };
        self.accepted_coding(response, request)
            .is_some_and(by_coding)
            || self.matches(request, keying, keys)
    }

    /// `request` has exactly the values that the digest holds.
    pub fn matches(&self, request: &HeaderMap, keying: Keying, keys: &Keys) -> bool {
        self.digest == self.digest_for(request, keying, keys)
    }

    /// Every request that selects this variant would select `other` too.
    pub fn is_within(&self, other: &Self) -> bool {
        other.names.iter().all(|name| self.names.contains(name))
    }

    /// A hash of the field names alone; zero if there is no Vary.
    pub fn vary_hash(&self) -> u16 {
        let add = |hash, name: &String| xxh3_64_with_seed(name.as_bytes(), hash);
        (self.names.iter().fold(0, add) as u16).max(self.has_vary().into())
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

    /// It varies by language alone and is in the one that `request` likes best, so the backend
    /// could do no better.
    pub fn is_first_choice(&self, response: &Fields, request: &HeaderMap) -> bool {
        if self.private || self.names != ["accept-language"] {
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
}

/// The members of a response's Vary field.
pub fn names(response: &Fields) -> impl Iterator<Item = &[u8]> {
    response.all("vary").flat_map(list)
}

/// Vary holds `*`, or something that is no field's name.
pub(super) fn matches_nothing(response: &Fields) -> bool {
    names(response).any(|name| name == b"*" || HeaderName::from_bytes(name).is_err())
}

/// Vary names a credential that `request` has.
pub(super) fn names_credential_of(response: &Fields, request: &HeaderMap) -> bool {
    let is_named = |credential: &HeaderName| {
        names(response).any(|name| name.eq_ignore_ascii_case(credential.as_ref()))
    };
    (CREDENTIALS.iter()).any(|name| is_named(name) && request.contains_key(name))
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

/// A request field's value without the differences that carry no meaning.
fn normalised(name: &str, request: &HeaderMap) -> Option<Vec<u8>> {
    request.get(name)?;
    if is_usual_credential(name) || name == header::USER_AGENT {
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
            Keying::Shared,
            &request(&[("a", "1"), ("b", "2, 3")]),
            &keys,
        );
        assert!(variant.matches(
            &request(&[("a", "1"), ("b", "2"), ("b", "3")]),
            Keying::Shared,
            &keys
        ));
        assert!(!variant.matches(&request(&[("a", "1"), ("b", "2")]), Keying::Shared, &keys));
    }

    #[test]
    fn one_copy_suits_every_spelling_that_accepts_its_coding() {
        let (keys, shared) = (Keys::new(b"k"), Keying::Shared);
        let from = |origin, codings| request(&[("origin", origin), ("accept-encoding", codings)]);
        let gzip = Fields::from_iter([
            ("Vary", "Accept-Encoding, Origin"),
            ("Content-Encoding", "gzip"),
        ]);
        let plain = gzip.without(&["content-encoding"]).freeze();
        for (response, origin, codings, suits) in [
            (&gzip, "a", "deflate, gzip;q=0.5", true),
            (&gzip, "a", "br, gzip;q=0", false),
            (&gzip, "b", "gzip, br", false),
            (&plain, "a", "zstd", true),
            (&plain, "a", "gzip, identity;q=0", false),
        ] {
            let variant = Variant::of(response, shared, &from("a", "gzip, br"), &keys);
            let asking = from(origin, codings);
            assert_eq!(
                variant.suits(response, &asking, shared, &keys),
                suits,
                "{codings}"
            );
            let tried = variant.digests_by_coding(&asking, shared, &keys);
            assert_eq!(tried.contains(&variant.digest()), suits, "{codings}");
        }
    }

    #[test]
    fn an_empty_field_is_not_an_absent_one() {
        let (keys, response) = (Keys::new(b"k"), Fields::from_iter([("Vary", "A")]));
        let variant = Variant::of(&response, Keying::Shared, &request(&[]), &keys);
        assert!(!variant.matches(&request(&[("a", "")]), Keying::Shared, &keys));
    }

    #[test]
    fn a_private_variant_of_format_1_is_bound_to_its_credential_and_the_key() {
        let (keys, mine) = (Keys::new(b"k"), request(&[("authorization", "a, b")]));
        let private = Keying::Format1Private;
        let variant = Variant::of(&Fields::default(), private, &mine, &keys);
        assert!(variant.matches(&mine, private, &keys));
        assert!(!variant.matches(&mine, private, &Keys::new(b"other")));
        for other in [&[("authorization", "a,b")][..], &[("cookie", "a, b")], &[]] {
            assert!(!variant.matches(&request(other), private, &keys));
        }
    }

    #[test]
    fn only_a_single_favourite_language_selects_another_requests_variant() {
        let response = Fields::from_iter([("Vary", "Accept-Language"), ("Content-Language", "de")]);
        let variant = Variant::of(&response, Keying::Shared, &request(&[]), &Keys::new(b"k"));
        let chosen =
            |value| variant.is_first_choice(&response, &request(&[("accept-language", value)]));
        assert!(chosen("fr;q=0.5, DE"));
        assert!(!chosen("fr, de") && !chosen("fr, de;q=0.9") && !chosen("de;q=0"));
    }
}
