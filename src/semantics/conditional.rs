//! Validators and conditional requests (RFC 9110 §8.8 and §13, RFC 9111 §4.3).

use http::{HeaderMap, HeaderValue, header};

use super::parse_date;
use crate::message::{Fields, FieldsMut};

fn opaque(tag: &[u8]) -> &[u8] {
    tag.strip_prefix(b"W/").unwrap_or(tag)
}

/// Whether a list of entity tags holds `tag`. Unlike other lists it has no backslash escapes.
fn lists_tag(line: &[u8], tag: Option<&[u8]>, same: impl Fn(&[u8], &[u8]) -> bool) -> bool {
    let mut quoted = false;
    line.split(|&byte| {
        quoted ^= byte == b'"';
        byte == b',' && !quoted
    })
    .map(<[u8]>::trim_ascii)
    .any(|member| member == b"*" || tag.is_some_and(|tag| same(member, tag)))
}

/// The request's If-None-Match or If-Modified-Since says that the client holds `response` already.
pub fn not_modified(request: &HeaderMap, response: &Fields) -> bool {
    if request.contains_key(header::IF_NONE_MATCH) {
        let (mut lines, tag) = (
            request.get_all(header::IF_NONE_MATCH).iter(),
            response.first("etag"),
        );
        return lines.any(|line| lists_tag(line.as_bytes(), tag, |a, b| opaque(a) == opaque(b)));
    }
    let Some(since) = request.get(header::IF_MODIFIED_SINCE) else {
        return false;
    };
    let modified = response
        .first("last-modified")
        .or_else(|| response.first("date"));
    match (modified.and_then(parse_date), parse_date(since.as_bytes())) {
        (Some(modified), Some(since)) => modified <= since,
        _ => false,
    }
}

/// The request has If-Match or If-Unmodified-Since, which are for the backend to judge.
pub fn has_precondition(request: &HeaderMap) -> bool {
    request.contains_key(header::IF_MATCH) || request.contains_key(header::IF_UNMODIFIED_SINCE)
}

/// `response` fails the request's If-Match or If-Unmodified-Since.
pub fn precondition_fails(request: &HeaderMap, response: &Fields) -> bool {
    if request.contains_key(header::IF_MATCH) {
        let tag = response.first("etag").filter(|tag| !tag.starts_with(b"W/"));
        let mut lines = request.get_all(header::IF_MATCH).iter();
        return !lines.any(|line| lists_tag(line.as_bytes(), tag, |a, b| a == b));
    }
    let since = request
        .get(header::IF_UNMODIFIED_SINCE)
        .and_then(|v| parse_date(v.as_bytes()));
    since.is_some_and(|since| {
        response
            .first("last-modified")
            .and_then(parse_date)
            .is_none_or(|modified| modified > since)
    })
}

/// A validator that changes whenever a byte of the body does, as joining ranges requires.
pub fn strong_validator(response: &Fields) -> Option<&[u8]> {
    match response.first("etag") {
        Some(tag) => (!tag.starts_with(b"W/")).then_some(tag),
        None => strong_date(response),
    }
}

/// RFC 9110 §8.8.2.2: Last-Modified is strong once the second that it names has passed.
fn strong_date(response: &Fields) -> Option<&[u8]> {
    let modified = response.first("last-modified")?;
    (parse_date(modified)? < parse_date(response.first("date")?)?).then_some(modified)
}

/// The request has no If-Range, or one that names `response`.
pub fn range_applies(request: &HeaderMap, response: &Fields) -> bool {
    let Some(wanted) = request.get(header::IF_RANGE).map(HeaderValue::as_bytes) else {
        return true;
    };
    match parse_date(wanted) {
        Some(date) => strong_date(response).and_then(parse_date) == Some(date),
        None => !wanted.starts_with(b"W/") && response.first("etag") == Some(wanted),
    }
}

/// Removes the client's own conditions, so that the backend's answer suits any client.
pub fn clear(request: &mut HeaderMap) {
    request.remove(header::IF_NONE_MATCH);
    request.remove(header::IF_MODIFIED_SINCE);
}

/// Makes `request` ask whether `stored` is still current.
pub fn ask_about(request: &mut HeaderMap, stored: &Fields) {
    clear(request);
    for (validator, condition) in [
        ("etag", header::IF_NONE_MATCH),
        ("last-modified", header::IF_MODIFIED_SINCE),
    ] {
        if let Some(value) = stored
            .first(validator)
            .and_then(|v| HeaderValue::from_bytes(v).ok())
        {
            request.insert(condition, value);
        }
    }
}

/// Makes `request` ask for the bytes from `start` up to `end`, or to the end of the body, provided
/// that it is still the one that `held` describes.
pub fn ask_for_piece(request: &mut HeaderMap, held: &Fields, start: u64, end: Option<u64>) {
    let last = end.map(|end| (end - 1).to_string());
    let range = format!("bytes={start}-{}", last.unwrap_or_default());
    for (name, value) in [
        (header::RANGE, range.as_bytes()),
        (header::IF_RANGE, strong_validator(held).unwrap_or_default()),
    ] {
        if let Ok(value) = HeaderValue::from_bytes(value) {
            request.insert(name, value);
        }
    }
}

/// The fields of a 206 show a piece of the body that `held` describes. RFC 9110 §15.3.7 lets an
/// answer to If-Range leave out all of them but ETag.
pub fn is_piece_of(piece: &Fields, held: &Fields) -> bool {
    let agrees = |name| (piece.first(name)).is_none_or(|it| Some(it) == held.first(name));
    piece.first("etag") == held.first("etag")
        && (piece.has("etag") || agrees("last-modified"))
        && agrees("content-encoding")
}

/// A 304 with another strong ETag is about another representation than `stored` (RFC 9111 §4.3.4).
pub fn confirms(not_modified: &Fields, stored: &Fields) -> bool {
    match (not_modified.first("etag"), stored.first("etag")) {
        (Some(new), Some(old)) => new.starts_with(b"W/") || new == opaque(old),
        _ => true,
    }
}

/// The request has If-None-Match or If-Modified-Since.
pub fn is_conditional(request: &HeaderMap) -> bool {
    request.contains_key(header::IF_NONE_MATCH) || request.contains_key(header::IF_MODIFIED_SINCE)
}

/// The stored fields, updated from a 304 or from another piece of the same body (RFC 9111 §3.2).
/// What describes the stored bytes stays, since the bytes do.
pub fn freshen(stored: &Fields, update: &Fields) -> Fields {
    let update = update
        .without(&[
            "content-length",
            "content-encoding",
            "content-range",
            "content-md5",
            "content-digest",
            "etag",
            "last-modified",
        ])
        .freeze();
    let replaced = |name: &[u8]| update.iter().any(|(new, _)| new.eq_ignore_ascii_case(name));
    stored
        .filter(|name| !replaced(name))
        .extend(&update)
        .freeze()
}

/// The fields of a 304 that stands for `response`: all but those of the absent body.
pub fn for_not_modified(response: &Fields) -> FieldsMut {
    response.filter(|name| {
        let about_content = name
            .get(..8)
            .is_some_and(|s| s.eq_ignore_ascii_case(b"content-"));
        !about_content || name.eq_ignore_ascii_case(b"content-location")
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    const MONDAY: &str = "Mon, 07 Nov 1994 00:00:00 GMT";
    const TUESDAY: &str = "Tue, 08 Nov 1994 00:00:00 GMT";

    fn request(lines: &[(&str, &str)]) -> HeaderMap {
        let mut headers = HeaderMap::new();
        Fields::from_iter(lines.iter().copied()).append_to(&mut headers);
        headers
    }

    #[test]
    fn entity_tags_compare_weakly_and_outrank_dates() {
        let stored = Fields::from_iter([("ETag", r#""a,b""#), ("Last-Modified", MONDAY)]);
        assert!(not_modified(
            &request(&[("if-none-match", r#""x\", W/"a,b""#)]),
            &stored
        ));
        assert!(not_modified(
            &request(&[("if-modified-since", TUESDAY)]),
            &stored
        ));
        let both = request(&[("if-none-match", r#""x""#), ("if-modified-since", TUESDAY)]);
        assert!(!not_modified(&both, &stored));
    }

    #[test]
    fn if_range_takes_only_a_strong_validator() {
        let applies = |value, stored: &[(&str, &str)]| {
            range_applies(
                &request(&[("if-range", value)]),
                &stored.iter().copied().collect(),
            )
        };
        assert!(applies(r#""a""#, &[("ETag", r#""a""#)]));
        assert!(!applies(r#"W/"a""#, &[("ETag", r#"W/"a""#)]));
        assert!(applies(
            MONDAY,
            &[("Last-Modified", MONDAY), ("Date", TUESDAY)]
        ));
        assert!(!applies(
            MONDAY,
            &[("Last-Modified", MONDAY), ("Date", MONDAY)]
        ));
    }

    #[test]
    fn a_304_replaces_and_adds_fields_but_never_the_coding_or_validator() {
        let stored = Fields::from_iter([("ETag", "1"), ("A", "1"), ("A", "2"), ("B", "1")]);
        let update = Fields::from_iter([
            ("etag", "2"),
            ("a", "3"),
            ("Content-Encoding", "br"),
            ("C", "1"),
        ]);
        assert_eq!(
            freshen(&stored, &update).as_bytes(),
            "ETag: 1\r\nB: 1\r\na: 3\r\nC: 1\r\n"
        );
    }
}
