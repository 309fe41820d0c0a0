//! A response's header fields in HTTP/1.1 wire form. Unlike a `HeaderMap` this keeps the case of
//! names, which some embedded clients compare, and is stored and sent without being rebuilt.

use std::fmt;
use std::sync::Arc;

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode, header};

/// Spare bytes in a copy, for the line or two that is added to it.
const ROOM: usize = 96;

/// Lines of `Name: value\r\n`.
#[derive(Clone, Default)]
pub struct Fields {
    lines: Bytes,
    /// The [`mark`] of each name, which answers most searches for an absent one with no scan.
    marks: u64,
    reason: Option<Arc<Reason>>,
}

/// A status with the reason phrase that the backend gave it.
type Reason = (StatusCode, Box<[u8]>);

/// One of 64 bits, the same for a name in any case.
#[inline]
fn mark(name: &[u8]) -> u64 {
    let letter = |byte: Option<&u8>| byte.map_or(0, |byte| usize::from(byte | 0x20));
    1 << ((name.len() * 11 + letter(name.first()) * 5 + letter(name.last())) % 64)
}

impl Fields {
    /// The end-to-end fields of a received message, spelt as in `raw_head` where they occur there
    /// and in Title-Case otherwise.
    pub fn received(headers: &HeaderMap, raw_head: &[u8]) -> Self {
        let named = connection_options(headers);
        let mut starts = memchr::memchr_iter(b'\n', raw_head);
        let mut out = FieldsMut::with_capacity(raw_head.len().max(256));
        for (name, value) in headers {
            if is_hop_by_hop(name.as_ref()) || named.contains(name) {
                continue;
            }
            let name = name.as_str().as_bytes();
            let spelt = |end_of_last: usize| spelling(&raw_head[end_of_last + 1..], name);
            // The map mostly keeps the order of the head, so the search goes on from the last find.
            let found = starts.find_map(spelt).or_else(|| {
                starts = memchr::memchr_iter(b'\n', raw_head);
                starts.find_map(spelt)
            });
            match found {
                Some(name) => out.push(name, value.as_bytes()),
                None => out.push(&title_case(name), value.as_bytes()),
            }
        }
        out.freeze()
    }

    /// Takes back what [`Self::as_bytes`] gave, if it is still well-formed.
    pub fn from_bytes(bytes: Bytes) -> Option<Self> {
        let (mut rest, mut marks) = (&bytes[..], 0);
        while !rest.is_empty() {
            let end = memchr::memchr3(b'\r', b'\n', 0, rest)?;
            let colon = memchr::memchr(b':', &rest[..end])?;
            let named = colon > 0 && rest[..colon].iter().all(u8::is_ascii_graphic);
            (named && rest[colon + 1] == b' ').then_some(())?;
            marks |= mark(&rest[..colon]);
            rest = rest[end..].strip_prefix(b"\r\n")?;
        }
        Some(Self {
            lines: bytes,
            marks,
            reason: None,
        })
    }

    /// Remembers the backend's own reason phrase, which holds no control character but a tab.
    /// Copies keep it, but it is no part of [`Self::as_bytes`], and so is not stored on disk.
    pub fn set_reason(&mut self, status: StatusCode, phrase: &[u8]) {
        let is_text = phrase.iter().all(|&b| b == b'\t' || !b.is_ascii_control());
        self.reason = (is_text && !phrase.is_empty()).then(|| Arc::new((status, phrase.into())));
    }

    /// The backend's own reason phrase, if it gave one for `status`.
    #[inline]
    pub fn reason(&self, status: StatusCode) -> Option<&[u8]> {
        let (given_for, phrase) = self.reason.as_deref()?;
        (*given_for == status).then_some(phrase)
    }

    pub fn as_bytes(&self) -> &Bytes {
        &self.lines
    }

    /// Each line's name and value, in order.
    pub fn iter(&self) -> impl Iterator<Item = (&[u8], &[u8])> {
        self.lines().filter_map(|line| {
            let colon = line.iter().position(|&b| b == b':')?;
            Some((&line[..colon], line.get(colon + 2..)?))
        })
    }

    fn lines(&self) -> impl Iterator<Item = &[u8]> {
        let mut start = 0;
        memchr::memchr_iter(b'\r', &self.lines).map(move |end| {
            let line = &self.lines[start..end];
            start = end + 2;
            line
        })
    }

    #[inline]
    fn may_have(&self, name: &str) -> bool {
        self.marks & mark(name.as_bytes()) != 0
    }

    /// The value of every line called `name`.
    pub fn all<'a>(&'a self, name: &str) -> impl Iterator<Item = &'a [u8]> {
        let lines = self.may_have(name).then(|| self.lines());
        lines.into_iter().flatten().filter_map(move |line| {
            spelling(line, name.as_bytes()).and_then(|name| line.get(name.len() + 2..))
        })
    }

    #[inline]
    pub fn first(&self, name: &str) -> Option<&[u8]> {
        self.all(name).next()
    }

    /// The first value of `name`, if it is text.
    pub fn text(&self, name: &str) -> Option<&str> {
        std::str::from_utf8(self.first(name)?).ok()
    }

    #[inline]
    pub fn has(&self, name: &str) -> bool {
        self.first(name).is_some()
    }

    fn empty_copy(&self) -> FieldsMut {
        FieldsMut {
            reason: self.reason.clone(),
            ..FieldsMut::with_capacity(self.lines.len() + ROOM)
        }
    }

    /// A copy to add to, of the lines whose names `keep` accepts.
    pub fn filter(&self, mut keep: impl FnMut(&[u8]) -> bool) -> FieldsMut {
        let mut out = self.empty_copy();
        for (name, value) in self.iter().filter(|(name, _)| keep(name)) {
            out.push(name, value);
        }
        out
    }

    /// A copy to add to, less the lines called one of `names`.
    pub fn without(&self, names: &[&str]) -> FieldsMut {
        let mut out = self.empty_copy();
        if !names.iter().any(|name| self.may_have(name)) {
            out.extend(self);
            return out;
        }
        for line in self.lines() {
            if !names
                .iter()
                .any(|name| spelling(line, name.as_bytes()).is_some())
            {
                out.lines.extend_from_slice(line);
                out.lines.extend_from_slice(b"\r\n");
            }
        }
        // A mark too many costs only a scan.
        out.marks = self.marks;
        out
    }

    /// Appends the lines to a map, for HTTP/2 and for libraries.
    pub fn append_to(&self, headers: &mut HeaderMap) {
        for (name, value) in self.iter() {
            let value = HeaderValue::from_maybe_shared(self.lines.slice_ref(value));
            if let (Ok(name), Ok(value)) = (HeaderName::from_bytes(name), value) {
                // A map holds 32,768 names, far more than a head that was accepted.
                let _ = headers.try_append(name, value);
            }
        }
    }
}

impl PartialEq for Fields {
    fn eq(&self, other: &Self) -> bool {
        self.lines == other.lines
    }
}

impl fmt::Debug for Fields {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.lines.fmt(f)
    }
}

impl<'a> FromIterator<(&'a str, &'a str)> for Fields {
    fn from_iter<I: IntoIterator<Item = (&'a str, &'a str)>>(lines: I) -> Self {
        let mut out = FieldsMut::default();
        for (name, value) in lines {
            out.add(name, value);
        }
        out.freeze()
    }
}

/// [`Fields`] in the making.
#[derive(Default)]
pub struct FieldsMut {
    lines: Vec<u8>,
    marks: u64,
    reason: Option<Arc<Reason>>,
}

impl FieldsMut {
    fn with_capacity(bytes: usize) -> Self {
        Self {
            lines: Vec::with_capacity(bytes),
            marks: 0,
            reason: None,
        }
    }

    /// Adds a line. Control characters in the value become spaces, so no text can start a line.
    pub fn add(&mut self, name: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> &mut Self {
        let value = value.as_ref();
        self.push(name.as_ref(), value);
        let end = self.lines.len() - 2;
        for byte in &mut self.lines[end - value.len()..end] {
            *byte = if byte.is_ascii_control() && *byte != b'\t' {
                b' '
            } else {
                *byte
            };
        }
        self
    }

    fn push(&mut self, name: &[u8], value: &[u8]) {
        self.marks |= mark(name);
        self.lines.reserve(name.len() + value.len() + 4);
        for part in [name, b": ", value, b"\r\n"] {
            self.lines.extend_from_slice(part);
        }
    }

    pub fn extend(&mut self, fields: &Fields) -> &mut Self {
        self.marks |= fields.marks;
        self.lines.extend_from_slice(&fields.lines);
        self
    }

    pub fn freeze(&mut self) -> Fields {
        let Self {
            lines,
            marks,
            reason,
        } = std::mem::take(self);
        Fields {
            lines: lines.into(),
            marks,
            reason,
        }
    }
}

/// How `line` spells `name`, if it is a line of that name.
fn spelling<'a>(line: &'a [u8], name: &[u8]) -> Option<&'a [u8]> {
    (line.get(name.len()) == Some(&b':'))
        .then(|| &line[..name.len()])
        .filter(|spelt| spelt.eq_ignore_ascii_case(name))
}

fn title_case(name: &[u8]) -> Vec<u8> {
    let mut out = name.to_vec();
    for word in out.split_mut(|&b| b == b'-') {
        word.iter_mut().take(1).for_each(u8::make_ascii_uppercase);
    }
    out
}

/// The members of a comma-separated list. Commas inside a quoted string do not separate.
pub fn list(value: &[u8]) -> impl Iterator<Item = &[u8]> {
    let (mut quoted, mut escaped) = (false, false);
    value
        .split(move |&byte| {
            match byte {
                _ if escaped => escaped = false,
                b'\\' if quoted => escaped = true,
                b'"' => quoted = !quoted,
                b',' => return !quoted,
                _ => {}
            }
            false
        })
        .map(<[u8]>::trim_ascii)
        .filter(|member| !member.is_empty())
}

/// Whether a field, named in lower case, is about one connection only (RFC 9110 §7.6.1 and §11.7).
fn is_hop_by_hop(name: &str) -> bool {
    matches!(
        name,
        "connection"
            | "keep-alive"
            | "proxy-connection"
            | "proxy-authenticate"
            | "proxy-authentication-info"
            | "proxy-authorization"
            | "te"
            | "transfer-encoding"
            | "upgrade"
    )
}

/// The fields that Connection marks as hop-by-hop.
fn connection_options(headers: &HeaderMap) -> Vec<HeaderName> {
    headers
        .get_all(header::CONNECTION)
        .iter()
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
            .filter(|name| is_hop_by_hop(name.as_str()))
            .cloned(),
    );
    for name in names {
        headers.remove(name);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn received_fields_keep_their_spelling_and_lose_the_hop() {
        let mut headers = HeaderMap::new();
        Fields::from_iter([("etag", "1"), ("a", "x"), ("connection", "a"), ("b-c", "2")])
            .append_to(&mut headers);
        let fields = Fields::received(&headers, b"HTTP/1.1 200 OK\r\nA: x\r\nETag: 1\r\n\r\n");
        assert_eq!(fields.as_bytes(), "ETag: 1\r\nB-C: 2\r\n");
    }

    #[test]
    fn a_value_cannot_start_a_line() {
        let fields = Fields::from_iter([("A", "1\r\nB: 2")]);
        assert_eq!(fields.as_bytes(), "A: 1  B: 2\r\n");
        assert_eq!(Fields::from_bytes(fields.as_bytes().clone()), Some(fields));
        for bad in ["A: 1\r\n\r\n", "A: 1\nB: 2\r\n", "A:\r\n", "A: 1"] {
            assert_eq!(Fields::from_bytes(bad.into()), None, "{bad:?}");
        }
    }

    #[test]
    fn quoted_commas_do_not_split_a_list() {
        let members: Vec<_> = list(br#"a, b="x,\"y,", ,c"#).collect();
        assert_eq!(members, [&b"a"[..], br#"b="x,\"y,""#, b"c"]);
    }
}
