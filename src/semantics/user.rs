//! Who is asking: the credentials in a request, reduced to a keyed hash.

use core::net::IpAddr;
use std::fmt;
use std::str::FromStr;

use http::{HeaderMap, HeaderName, header};
use ring::hmac;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

/// The request fields that say who is asking. Format 1 hashed them in this order.
pub(super) static CREDENTIALS: [HeaderName; 5] = [
    header::AUTHORIZATION,
    header::COOKIE,
    HeaderName::from_static("x-api-key"),
    HeaderName::from_static("x-auth-token"),
    HeaderName::from_static("x-access-token"),
];

/// Cookies that analytics and advertising scripts set, and that no backend signs anyone in by. A
/// final `*` stands for any ending.
#[rustfmt::skip]
const ANALYTICS_COOKIES: [&str; 32] = [
    "_ga", "_ga_*", "_gid", "_gat", "_gat_*", "_gac_*", "_gcl_*", "_dc_gtm_*", "__utm*", "__gads",
    "__gpi", "_fbp", "_fbc", "_hj*", "_pk_*", "_clck", "_clsk", "_uetsid", "_uetvid", "_ym_*",
    "__hstc", "__hssc", "__hssrc", "hubspotutk", "ajs_anonymous_id", "_dd_s", "_ttp",
    "_tt_enable_cookie", "_pin_unauth", "_scid", "_rdt_uuid", "_mkto_trk",
];

/// What tells one user from another: the value of `cache.user` or of a rule's `user`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Users {
    /// All the usual credentials together.
    #[default]
    Auto,
    /// These alone. An empty list says that an answer is the same for everybody.
    By(Vec<Identifier>),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Identifier {
    Header(HeaderName),
    Cookie(String),
    Address,
}

#[derive(Debug, thiserror::Error)]
#[error(
    "{0:?} does not name a user; write \"auto\", [], or a list of \"header:NAME\", \
     \"cookie:NAME\" and \"address\""
)]
pub struct BadIdentifier(String);

impl FromStr for Identifier {
    type Err = BadIdentifier;

    fn from_str(text: &str) -> Result<Self, BadIdentifier> {
        let (kind, name) = text.split_once(':').unwrap_or((text, ""));
        let (kind, name) = (kind.trim().to_ascii_lowercase(), name.trim());
        // A cookie's name is a token too (RFC 6265 §4.1.1), but its letter case counts.
        match (kind.as_str(), HeaderName::from_str(name)) {
            ("address", _) if !text.contains(':') => Ok(Self::Address),
            ("header", Ok(name)) => Ok(Self::Header(name)),
            ("cookie", Ok(_)) => Ok(Self::Cookie(name.to_owned())),
            _ => Err(BadIdentifier(text.to_owned())),
        }
    }
}

impl fmt::Display for Identifier {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Header(name) => write!(f, "header:{name}"),
            Self::Cookie(name) => write!(f, "cookie:{name}"),
            Self::Address => f.write_str("address"),
        }
    }
}

/// An HMAC of one user's credentials, under the data directory's secret.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct UserKey(pub [u8; 16]);

/// Who sent a request, as far as the cache can tell.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Requester {
    /// `None` if the request is not signed in, or if `user = []`.
    pub user: Option<UserKey>,
    pub(super) credentials: Credentials,
    /// `user = []` applies to the URL.
    pub(super) same_for_everybody: bool,
    /// A hash of the unusual fields that `user` makes credentials; zero if there are none.
    pub(super) extra_credentials: u32,
}

/// The strongest kind of credential in a request.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Credentials {
    #[default]
    None,
    /// Browsers send cookies with every asset, so they say little about the answer.
    Cookies,
    Other,
}

/// One value that goes into a user's key.
struct Part<'a> {
    kind: &'static str,
    name: &'a [u8],
    value: &'a [u8],
}

impl Requester {
    pub fn of(
        request: &HeaderMap,
        address: Option<IpAddr>,
        users: &Users,
        secret: &hmac::Key,
    ) -> Self {
        let named = match users {
            Users::Auto if !request.keys().any(|name| CREDENTIALS.contains(name)) => {
                return Self::default();
            }
            Users::Auto => &[][..],
            Users::By(named) => named,
        };
        let same_for_everybody = named.is_empty() && *users != Users::Auto;
        let address = address.filter(|_| named.contains(&Identifier::Address));
        let address = address.map(|address| address.to_string());
        let identifying = identifying(request, address.as_deref(), named);
        let is_other = |part: &Part<'_>| part.kind == "header" && part.name != b"cookie";
        let credentials = if identifying.is_empty() {
            Credentials::None
        } else if identifying.iter().any(is_other) || usual_fields(request).next().is_some() {
            Credentials::Other
        } else {
            Credentials::Cookies
        };
        let is_user = credentials != Credentials::None && !same_for_everybody;
        let extra_credentials = named.iter().fold(0u32, |all, identifier| match identifier {
            Identifier::Header(name) if !CREDENTIALS.contains(name) => {
                all.wrapping_add(xxh3_64(name.as_ref()) as u32)
            }
            _ => all,
        });
        Self {
            user: is_user.then(|| key(&identifying, named, secret)),
            credentials,
            same_for_everybody,
            extra_credentials,
        }
    }

    /// The request has a credential, whether or not that names a user.
    pub fn is_signed_in(&self) -> bool {
        self.credentials != Credentials::None
    }
}

impl Users {
    /// The list has this field.
    pub fn includes(&self, field: &HeaderName) -> bool {
        let is_it = |it: &Identifier| matches!(it, Identifier::Header(name) if name == field);
        matches!(self, Self::By(named) if named.iter().any(is_it))
    }

    /// The fields and cookies that name the user of `request`, in the form that `user` takes.
    pub fn names_in(&self, request: &HeaderMap) -> Vec<String> {
        const MAX_NAMES: usize = 8;
        const MAX_LENGTH: usize = 64;
        let named = match self {
            Self::Auto => &[][..],
            Self::By(named) => named,
        };
        let describe = |part: Part<'_>| match &part.name[..part.name.len().min(MAX_LENGTH)] {
            [] => part.kind.to_owned(),
            name => [part.kind, ":", &String::from_utf8_lossy(name)].concat(),
        };
        let parts = identifying(request, Some(""), named).into_iter();
        let mut names: Vec<_> = parts.map(describe).collect();
        names.dedup();
        names.truncate(MAX_NAMES);
        names
    }
}

/// The values that name the user. Where something in `named` is missing, the usual credentials
/// fill in, or all the users who sign in another way would count as one.
fn identifying<'a>(
    request: &'a HeaderMap,
    address: Option<&'a str>,
    named: &'a [Identifier],
) -> Vec<Part<'a>> {
    let (mut parts, mut missing) = (Vec::new(), 0);
    for identifier in named {
        let before = parts.len();
        match identifier {
            Identifier::Header(name) => parts.extend(field(request, name)),
            Identifier::Cookie(name) => parts.extend(
                cookies(request).filter(|it| it.name == name.as_bytes() && !it.value.is_empty()),
            ),
            Identifier::Address => parts.extend(address.map(|address| Part {
                kind: "address",
                name: b"",
                value: address.as_bytes(),
            })),
        }
        missing += usize::from(parts.len() == before);
    }
    if missing > 0 || named.is_empty() {
        parts.extend(usual_fields(request));
    }
    if missing == named.len() {
        parts.extend(session_cookies(request));
    }
    parts
}

fn key(parts: &[Part<'_>], named: &[Identifier], secret: &hmac::Key) -> UserKey {
    let mut digest = hmac::Context::with_key(secret);
    // A key that was made under one value of `user` names nobody under another.
    for identifier in named {
        digest.update(format!("{identifier},").as_bytes());
    }
    for part in parts {
        // No name or value holds a line feed, so no two lists of parts give the same bytes.
        for piece in [part.kind.as_bytes(), part.name, part.value] {
            digest.update(b"\n");
            digest.update(piece);
        }
    }
    let mut key = [0; 16];
    key.copy_from_slice(&digest.sign().as_ref()[..16]);
    UserKey(key)
}

/// Whether `name`, in lower case, is one of [`CREDENTIALS`].
pub(super) fn is_usual_credential(name: &str) -> bool {
    CREDENTIALS.iter().any(|it| it.as_str() == name)
}

fn field<'a>(request: &'a HeaderMap, name: &'a HeaderName) -> impl Iterator<Item = Part<'a>> {
    let values = request.get_all(name).into_iter();
    values.filter(|value| !value.is_empty()).map(|value| Part {
        kind: "header",
        name: name.as_ref(),
        value: value.as_bytes(),
    })
}

/// The usual credentials other than cookies.
fn usual_fields(request: &HeaderMap) -> impl Iterator<Item = Part<'_>> {
    let names = CREDENTIALS.iter().filter(|&name| name != header::COOKIE);
    names.flat_map(|name| field(request, name))
}

/// A cookie with no `=` is a value with no name, as browsers take it.
fn cookies(request: &HeaderMap) -> impl Iterator<Item = Part<'_>> {
    let lines = request.get_all(header::COOKIE).into_iter();
    let pairs = lines.flat_map(|line| line.as_bytes().split(|&byte| byte == b';'));
    let pairs = pairs.map(<[u8]>::trim_ascii).filter(|it| !it.is_empty());
    pairs.map(|pair| {
        let equals = memchr::memchr(b'=', pair);
        Part {
            kind: "cookie",
            name: &pair[..equals.unwrap_or(0)],
            value: &pair[equals.map_or(0, |at| at + 1)..],
        }
    })
}

/// The cookies that are not for analytics, by name. Two of one name keep their order, since a
/// backend takes the first.
fn session_cookies(request: &HeaderMap) -> Vec<Part<'_>> {
    let is_analytics = |name: &[u8]| {
        let matches = |known: &str| match known.strip_suffix('*') {
            Some(start) => name.starts_with(start.as_bytes()),
            None => name == known.as_bytes(),
        };
        let may_match = |known: &&str| known.as_bytes().get(..2) == name.get(..2);
        ANALYTICS_COOKIES.into_iter().filter(may_match).any(matches)
    };
    let mut kept: Vec<_> = (cookies(request).filter(|it| !is_analytics(it.name))).collect();
    kept.sort_by_key(|cookie| cookie.name);
    kept
}

/// The request's cookies as one value that neither their order nor analytics can change.
pub(super) fn normalised_cookies(request: &HeaderMap) -> Vec<u8> {
    let pairs = session_cookies(request).into_iter();
    let pairs = pairs.flat_map(|cookie| [cookie.name, b"=", cookie.value, b";"]);
    pairs.flatten().copied().collect()
}

#[cfg(test)]
pub(super) mod tests {
    use super::*;
    use crate::message::Fields;

    pub fn headers(lines: &str) -> HeaderMap {
        let mut headers = HeaderMap::new();
        Fields::from_iter(lines.split('|').filter_map(|line| line.split_once(": ")))
            .append_to(&mut headers);
        headers
    }

    pub fn users(list: &str) -> Users {
        match list {
            "auto" => Users::Auto,
            _ => Users::By((list.split_whitespace().map(|it| it.parse().unwrap())).collect()),
        }
    }

    /// `lines` are fields, separated by `|`. The field `From` stands for the client's address.
    pub fn requester(list: &str, lines: &str) -> Requester {
        let request = headers(lines);
        let from = request.get("from").map_or("::1", |it| it.to_str().unwrap());
        let secret = hmac::Key::new(hmac::HMAC_SHA256, b"secret");
        Requester::of(&request, from.parse().ok(), &users(list), &secret)
    }

    #[test]
    fn two_requests_are_one_users_only_if_what_names_the_user_is_equal() {
        #[rustfmt::skip]
        let table = [
            ("auto", "Cookie: a=1; b=2", "Cookie: _ga=9; b=2|Cookie: a=1; _gid=3", true),
            ("auto", "Cookie: a=1; a=2", "Cookie: a=2; a=1", false),
            ("auto", "Cookie: a=1", "Cookie: a=1; b=2", false),
            ("auto", "Cookie: _gateway=1", "Cookie: _gateway=2", false),
            ("auto", "X-Api-Key: a", "X-Auth-Token: a", false),
            ("auto", "Authorization: a|Cookie: b=1", "Authorization: a|Cookie: b=2", false),
            ("cookie:sid", "Cookie: sid=1; csrf=1", "Cookie: csrf=2; sid=1", true),
            ("cookie:sid", "Cookie: sid=1", "Cookie: sid=2", false),
            ("cookie:sid", "Authorization: a", "Authorization: b", false),
            ("cookie:sid", "Cookie: sid=; other=1", "Cookie: sid=; other=2", false),
            ("header:X-Me", "X-Me: 1|Cookie: a=1", "X-Me: 1|Cookie: a=2", true),
            ("header:X-Org cookie:sid", "X-Org: 1|X-Api-Key: a", "X-Org: 1|X-Api-Key: b", false),
            ("address", "Authorization: old", "Authorization: new", true),
            ("address", "Authorization: a", "Authorization: a|From: ::2", false),
        ];
        for (list, one, other, same) in table {
            let [one_key, other_key] = [one, other].map(|it| requester(list, it).user.unwrap());
            assert_eq!(one_key == other_key, same, "{list}: {one} and {other}");
        }
    }

    #[test]
    fn analytics_cookies_and_empty_fields_sign_nobody_in() {
        for lines in ["", "Cookie: _ga=1; _ga_X=2; _fbp=3;", "Authorization: "] {
            assert_eq!(requester("auto", lines), Requester::default(), "{lines}");
        }
    }

    #[test]
    fn a_user_is_described_by_names_and_never_by_values() {
        let request = headers("Authorization: secret|Cookie: secret; sid=secret; _ga=1");
        let names = Users::Auto.names_in(&request);
        assert_eq!(names, ["header:authorization", "cookie", "cookie:sid"]);
        assert_eq!(users("address").names_in(&request), ["address"]);
    }

    #[test]
    fn a_malformed_identifier_is_refused() {
        for bad in ["sid", "cookie", "cookie:", "header:a b", "address:1", ""] {
            assert!(bad.parse::<Identifier>().is_err(), "{bad}");
        }
    }
}
