//! A response's header fields in HTTP/1.1 wire form. Unlike a `HeaderMap` this keeps the case of
//! names, which some embedded clients compare, and is stored and sent without being rebuilt.

use std::fmt;
use std::sync::{Arc, LazyLock};

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use smallvec::SmallVec;

use super::hop_by_hop::{connection_options, is_hop_by_hop};
use super::spelling::title_case;

/// Spare bytes in a copy, for the line or two that is added to it.
const ROOM: usize = 96;

/// Lines of `Name: value\r\n`. A clone shares them.
#[derive(Clone)]
pub struct Fields(Arc<Frozen>);

#[derive(Default)]
struct Frozen {
    bytes: Bytes,
    index: Index,
}

/// What is known of some lines without a look at their bytes.
#[derive(Clone, Default)]
struct Index {
    lines: SmallVec<[Line; 12]>,
    /// The [`mark`] of each name, which answers most searches for an absent one at once.
    marks: u64,
    reason: Option<Arc<Reason>>,
}

/// The lengths of a line's name, and of all of it.
#[derive(Clone, Copy)]
struct Line {
    name: u32,
    whole: u32,
}

/// A status with the reason phrase that the backend gave it.
type Reason = (StatusCode, Box<[u8]>);

/// One of 64 bits, the same for a name in any case.
#[inline]
fn mark(name: &[u8]) -> u64 {
    let letter = |byte: Option<&u8>| byte.map_or(0, |byte| usize::from(byte | 0x20));
    1 << ((name.len() * 11 + letter(name.first()) * 5 + letter(name.last())) % 64)
}

impl Index {
    #[inline]
    fn push(&mut self, name: &[u8], whole: usize) {
        self.marks |= mark(name);
        self.lines.push(Line {
            name: name.len() as u32,
            whole: whole as u32,
        });
    }
}

impl Fields {
    /// The end-to-end fields among `headers`, in Title-Case.
    pub fn received(headers: &HeaderMap) -> Self {
        let named = connection_options(headers);
        let mut out = FieldsMut::with_capacity(256);
        for (name, value) in headers {
            if !is_hop_by_hop(name.as_ref()) && !named.contains(name) {
                let (start, name): (_, &[u8]) = (out.bytes.len(), name.as_ref());
                out.push(name, value.as_bytes());
                title_case(&mut out.bytes[start..][..name.len()]);
            }
        }
        out.freeze()
    }

    /// Takes back what [`Self::as_bytes`] gave, if it is still well-formed.
    pub fn from_bytes(bytes: Bytes) -> Option<Self> {
        u32::try_from(bytes.len()).ok()?;
        let (mut rest, mut index) = (&bytes[..], Index::default());
        while !rest.is_empty() {
            let end = memchr::memchr3(b'\r', b'\n', 0, rest)?;
            let colon = (rest[..end].iter()).position(|&b| b == b':' || !b.is_ascii_graphic())?;
            (colon > 0 && rest[colon..].starts_with(b": ")).then_some(())?;
            index.push(&rest[..colon], end + 2);
            rest = rest[end..].strip_prefix(b"\r\n")?;
        }
        Some(Self::new(bytes, index))
    }

    fn new(bytes: Bytes, index: Index) -> Self {
        match bytes.is_empty() && index.reason.is_none() {
            true => Self::default(),
            false => Self(Arc::new(Frozen { bytes, index })),
        }
    }

    /// The backend's own reason phrase, if it gave one for `status`.
    #[inline]
    pub fn reason(&self, status: StatusCode) -> Option<&[u8]> {
        let (given_for, phrase) = self.0.index.reason.as_deref()?;
        (*given_for == status).then_some(phrase)
    }

    pub fn as_bytes(&self) -> &Bytes {
        &self.0.bytes
    }

    /// Each line's name and value, in order.
    #[inline]
    pub fn iter(&self) -> impl ExactSizeIterator<Item = (&[u8], &[u8])> {
        self.lines()
            .map(|(name, line)| (name, &line[name.len() + 2..line.len() - 2]))
    }

    /// Each line's name, and all of the line.
    #[inline]
    fn lines(&self) -> impl ExactSizeIterator<Item = (&[u8], &[u8])> {
        let mut rest = &self.0.bytes[..];
        self.0.index.lines.iter().map(move |lengths| {
            let line;
            (line, rest) = rest.split_at(lengths.whole as usize);
            (&line[..lengths.name as usize], line)
        })
    }

    #[inline]
    fn may_have(&self, name: &str) -> bool {
        self.0.index.marks & mark(name.as_bytes()) != 0
    }

    /// The value of every line called `name`.
    #[inline]
    pub fn all<'a>(&'a self, name: &str) -> impl Iterator<Item = &'a [u8]> {
        let Frozen { bytes, index } = &*self.0;
        let mut values = Values {
            rest: bytes,
            lines: if self.may_have(name) {
                &index.lines
            } else {
                &[]
            },
        };
        std::iter::from_fn(move || match values.lines {
            [] => None,
            _ => values.next(name.as_bytes()),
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

    /// A copy to add to, of the lines whose names `keep` accepts.
    pub fn filter(&self, mut keep: impl FnMut(&[u8]) -> bool) -> FieldsMut {
        let bytes = self.as_bytes();
        let mut out = FieldsMut::with_capacity(bytes.len() + ROOM);
        out.index.reason = self.0.index.reason.clone();
        // Neighbours that are kept are copied together.
        let (mut start, mut end) = (0, 0);
        for (name, line) in self.lines() {
            if keep(name) {
                out.index.push(name, line.len());
            } else {
                out.bytes.extend_from_slice(&bytes[start..end]);
                start = end + line.len();
            }
            end += line.len();
        }
        out.bytes.extend_from_slice(&bytes[start..]);
        out
    }

    /// A copy to add to, less the lines called one of `names`.
    pub fn without(&self, names: &[&str]) -> FieldsMut {
        let marks = names.iter().fold(0, |all, it| all | mark(it.as_bytes()));
        self.filter(|name| {
            marks & mark(name) == 0
                || !(names.iter()).any(|it| name.eq_ignore_ascii_case(it.as_bytes()))
        })
    }

    /// Takes out the lines called `name`. Nothing is copied if that is the last line alone.
    pub fn remove(&mut self, name: &str) {
        if !self.may_have(name) {
            return;
        }
        let first = (self.lines()).position(|(it, _)| it.eq_ignore_ascii_case(name.as_bytes()));
        match (first, Arc::get_mut(&mut self.0)) {
            (None, _) => {}
            (Some(at), Some(Frozen { bytes, index })) if at + 1 == index.lines.len() => {
                bytes.truncate(bytes.len() - index.lines.remove(at).whole as usize);
            }
            _ => *self = self.without(&[name]).freeze(),
        }
    }

    /// Appends the lines to a map, for HTTP/2 and for libraries.
    pub fn append_to(&self, headers: &mut HeaderMap) {
        for (name, value) in self.iter() {
            let value = HeaderValue::from_maybe_shared(self.as_bytes().slice_ref(value));
            if let (Ok(name), Ok(value)) = (HeaderName::from_bytes(name), value) {
                // A map holds 32,768 names, far more than a head that was accepted.
                let _ = headers.try_append(name, value);
            }
        }
    }
}

/// The lines that a search has yet to look at, and their bytes.
struct Values<'a> {
    lines: &'a [Line],
    rest: &'a [u8],
}

impl<'a> Values<'a> {
    fn next(&mut self, name: &[u8]) -> Option<&'a [u8]> {
        let mut start = 0;
        for (index, lengths) in self.lines.iter().enumerate() {
            let end = start + lengths.whole as usize;
            if lengths.name as usize == name.len()
                && self.rest[start..][..name.len()].eq_ignore_ascii_case(name)
            {
                let value = &self.rest[start + name.len() + 2..end - 2];
                (self.lines, self.rest) = (&self.lines[index + 1..], &self.rest[end..]);
                return Some(value);
            }
            start = end;
        }
        None
    }
}

impl Default for Fields {
    fn default() -> Self {
        static EMPTY: LazyLock<Arc<Frozen>> = LazyLock::new(Arc::default);
        Self(EMPTY.clone())
    }
}

impl PartialEq for Fields {
    fn eq(&self, other: &Self) -> bool {
        self.as_bytes() == other.as_bytes()
    }
}

impl fmt::Debug for Fields {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.as_bytes().fmt(f)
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
    bytes: Vec<u8>,
    index: Index,
}

impl FieldsMut {
    pub fn with_capacity(bytes: usize) -> Self {
        Self {
            bytes: Vec::with_capacity(bytes),
            index: Index::default(),
        }
    }

    /// Adds a line. Control characters in the value become spaces, so no text can start a line.
    pub fn add(&mut self, name: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> &mut Self {
        let value = value.as_ref();
        self.push(name.as_ref(), value);
        let end = self.bytes.len() - 2;
        for byte in &mut self.bytes[end - value.len()..end] {
            *byte = if byte.is_ascii_control() && *byte != b'\t' {
                b' '
            } else {
                *byte
            };
        }
        self
    }

    /// Adds a line from httparse, which has checked it.
    pub fn add_parsed(&mut self, line: &httparse::Header<'_>) {
        self.push(line.name.as_bytes(), line.value);
    }

    fn push(&mut self, name: &[u8], value: &[u8]) {
        let length = name.len() + value.len() + 4;
        self.index.push(name, length);
        self.bytes.reserve(length);
        self.bytes.extend_from_slice(name);
        self.bytes.extend_from_slice(b": ");
        self.bytes.extend_from_slice(value);
        self.bytes.extend_from_slice(b"\r\n");
    }

    pub fn extend(&mut self, fields: &Fields) -> &mut Self {
        let Frozen { bytes, index } = &*fields.0;
        self.index.marks |= index.marks;
        self.index.lines.extend_from_slice(&index.lines);
        self.bytes.extend_from_slice(bytes);
        self
    }

    /// Remembers the backend's own reason phrase, which holds no control character but a tab.
    /// Copies keep it, but it is no part of [`Fields::as_bytes`], and so is not stored on disk.
    pub fn set_reason(&mut self, status: StatusCode, phrase: &[u8]) {
        let is_text = phrase.iter().all(|&b| b == b'\t' || !b.is_ascii_control());
        self.index.reason =
            (is_text && !phrase.is_empty()).then(|| Arc::new((status, phrase.into())));
    }

    pub fn freeze(&mut self) -> Fields {
        let Self { bytes, index } = std::mem::take(self);
        Fields::new(bytes.into(), index)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn received_fields_are_in_title_case_and_lose_the_hop() {
        let mut headers = HeaderMap::new();
        let sent = [("ETag", "1"), ("A", "x"), ("CONNECTION", "a"), ("b-c", "2")];
        let sent = Fields::from_iter(sent);
        sent.append_to(&mut headers);
        let titled = Fields::received(&headers);
        assert_eq!(titled.as_bytes(), "Etag: 1\r\nB-C: 2\r\n");
    }

    proptest::proptest! {
        #[test]
        fn copies_find_what_a_plain_list_of_their_lines_holds(
            lines in proptest::collection::vec(("[aAbB-]{1,3}", "[ :a]{0,3}"), 0..30),
            gone in "[aAb-]{1,2}",
            sought in "[aBb-]{1,2}",
        ) {
            let lines: Vec<_> = lines.iter().map(|(n, v)| (n.as_str(), v.as_str())).collect();
            let fields = Fields::from_iter(lines.clone());
            let joined = fields.without(&[&gone]).extend(&fields).freeze();
            for mut less in [Fields::from_iter(lines.clone()), fields.clone()] {
                less.remove(&gone);
                assert_eq!(less.without(&[]).extend(&fields).freeze(), joined);
            }
            let kept = lines.iter().filter(|(name, _)| !name.eq_ignore_ascii_case(&gone));
            let expected: Vec<_> = (kept.chain(&lines))
                .filter(|(name, _)| name.eq_ignore_ascii_case(&sought))
                .map(|(_, value)| value.as_bytes())
                .collect();
            let reread = Fields::from_bytes(joined.as_bytes().clone()).unwrap();
            for fields in [joined, reread] {
                assert_eq!(fields.all(&sought).collect::<Vec<_>>(), expected);
            }
        }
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
}
