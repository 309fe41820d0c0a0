//! Which requests other than GET and HEAD change nothing, so that their answers can be recorded, and
//! what tells two such reads of one URL apart.
//!
//! A write that is taken for a read would be answered "done" offline and never sent. So whatever is
//! in doubt is not a read.

mod graphql;
mod propfind;

use http::{HeaderMap, Method, header};
use ring::digest::{Context, SHA256};

use self::graphql::Verdict;
pub use self::graphql::{has_graphql_data, is_graphql_mutation_by_get};
use self::propfind::Wanted;
use crate::message::{Url, list};

/// The longest request body of a read. A longer one passes unrecorded.
pub const MAX_READ_BYTES: usize = 64 << 10;

/// Fields with which a request asks to be treated as another method.
const METHOD_OVERRIDES: [&str; 3] = [
    "x-http-method-override",
    "x-http-method",
    "x-method-override",
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Preflight,
    /// Any other OPTIONS, with which WebDAV clients begin.
    Options,
    Propfind,
    Report,
    Query,
    GraphQl,
    /// A POST that a rule's `post_is_read` names.
    Post,
}

/// A SHA-256 with no key. A body may hold a guessable secret, so store only a keyed hash of this.
pub type Digest = [u8; 32];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Read {
    pub kind: Kind,
    /// Equal for two requests to one URL that ask for the same thing.
    pub digest: Digest,
    /// Another read whose answer will do if this one has none: for a PROPFIND of a few properties of
    /// files, the PROPFIND of all properties at the same Depth.
    pub broader: Option<Digest>,
}

/// Whether the head leaves it open that the request is a read, so that its body is worth buffering.
pub fn may_be_read(method: &Method, headers: &HeaderMap, post_is_read: bool) -> bool {
    let media_type = media_type(headers);
    let is_candidate = match method.as_str() {
        "OPTIONS" | "PROPFIND" | "REPORT" | "QUERY" => true,
        // A multipart body is an upload, and its random boundary would never match again.
        "POST" if post_is_read => !media_type.starts_with("multipart/"),
        "POST" => graphql::may_carry(&media_type),
        _ => false,
    };
    // A compressed body could hide a mutation.
    let is_plain =
        members(headers, "content-encoding").all(|it| it.eq_ignore_ascii_case(b"identity"));
    let is_overridden = (METHOD_OVERRIDES.iter())
        .flat_map(|name| members(headers, name))
        .any(|method| !method.eq_ignore_ascii_case(b"GET"));
    is_candidate && is_plain && !is_overridden
}

/// The read that a request with this whole body is, or `None` if it may change something.
pub fn read_key(
    method: &Method,
    url: &Url,
    headers: &HeaderMap,
    body: &[u8],
    post_is_read: bool,
) -> Option<Read> {
    if body.len() > MAX_READ_BYTES || !may_be_read(method, headers, post_is_read) {
        return None;
    }
    let read = |kind, parts: &[&[u8]]| Read {
        kind,
        digest: digest(method, parts),
        broader: None,
    };
    let value = |name| headers.get(name).map(|it| it.as_bytes().trim_ascii());
    let depth = |default: &'static [u8]| value("depth").unwrap_or(default).to_ascii_lowercase();
    match method.as_str() {
        "OPTIONS" => Some(
            match (value("origin"), value("access-control-request-method")) {
                (Some(origin), Some(asked)) => {
                    let private = value("access-control-request-private-network");
                    let fields = fields_asked_for(headers);
                    let parts = [origin, asked, &fields, private.unwrap_or_default()];
                    read(Kind::Preflight, &parts)
                }
                _ => read(Kind::Options, &[body]),
            },
        ),
        "PROPFIND" => {
            let depth = depth(b"infinity");
            let all = read(Kind::Propfind, &[&depth, b""]);
            Some(match propfind::wanted(body) {
                Wanted::All => all,
                wanted => Read {
                    broader: (wanted == Wanted::FileProperties).then_some(all.digest),
                    ..read(Kind::Propfind, &[&depth, body])
                },
            })
        }
        "REPORT" => Some(read(Kind::Report, &[&depth(b"0"), body])),
        _ => {
            let media_type = media_type(headers);
            let kind = match graphql::judge(url, &media_type, body) {
                Verdict::MayWrite => return None,
                Verdict::Query => Kind::GraphQl,
                Verdict::NotGraphQl if method != Method::POST => Kind::Query,
                Verdict::NotGraphQl if post_is_read && !names_method(url, body) => Kind::Post,
                Verdict::NotGraphQl => return None,
            };
            Some(read(kind, &[media_type.as_bytes(), body]))
        }
    }
}

fn digest(method: &Method, parts: &[&[u8]]) -> Digest {
    let mut context = Context::new(&SHA256);
    for part in [method.as_str().as_bytes()].iter().chain(parts) {
        context.update(&(part.len() as u64).to_be_bytes());
        context.update(part);
    }
    let mut digest = Digest::default();
    digest.copy_from_slice(context.finish().as_ref());
    digest
}

/// Content-Type in lower case, without its parameters.
fn media_type(headers: &HeaderMap) -> String {
    let value = headers.get(header::CONTENT_TYPE);
    let text = value.and_then(|it| it.to_str().ok()).unwrap_or_default();
    let essence = text.split(';').next().unwrap_or_default();
    essence.trim().to_ascii_lowercase()
}

fn members<'a>(headers: &'a HeaderMap, name: &str) -> impl Iterator<Item = &'a [u8]> + use<'a> {
    (headers.get_all(name).into_iter()).flat_map(|value| list(value.as_bytes()))
}

/// The names in Access-Control-Request-Headers, whatever their order and case.
fn fields_asked_for(headers: &HeaderMap) -> Vec<u8> {
    let names = members(headers, "access-control-request-headers");
    let mut names: Vec<_> = names.map(<[u8]>::to_ascii_lowercase).collect();
    names.sort_unstable();
    names.dedup();
    names.join(&b',')
}

/// It has the `_method` parameter with which Rails, Laravel and Express turn a POST into a DELETE.
fn names_method(url: &Url, body: &[u8]) -> bool {
    [url.query().unwrap_or_default().as_bytes(), body]
        .into_iter()
        .flat_map(form_urlencoded::parse)
        .any(|(name, value)| name == "_method" && !value.eq_ignore_ascii_case("GET"))
}

#[cfg(test)]
mod tests;
