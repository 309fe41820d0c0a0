//! Byte ranges (RFC 9110 §14).

use std::ops::Range;

use super::directives::number;
use crate::message::list;

/// The most ranges that one request may ask for.
pub const MAX_RANGES: usize = 200;

/// What a Range field selects from a body.
#[derive(Debug, PartialEq, Eq)]
pub enum Selection {
    /// The field is to be ignored.
    Whole,
    Unsatisfiable,
    /// In the order asked, none empty and none overlapping.
    Ranges(Vec<Range<u64>>),
}

pub fn exceeds_limit(field: &[u8]) -> bool {
    list(field).nth(MAX_RANGES).is_some()
}

pub fn select(field: &[u8], length: u64) -> Selection {
    match parse(field, length) {
        Some(_) if length == 0 => Selection::Whole,
        Some(ranges) if ranges.is_empty() => Selection::Unsatisfiable,
        Some(ranges) => Selection::Ranges(without_overlap(ranges)),
        None => Selection::Whole,
    }
}

/// The satisfiable ranges, or `None` if the field is malformed or not in bytes.
fn parse(field: &[u8], length: u64) -> Option<Vec<Range<u64>>> {
    let (unit, set) = field.split_at_checked(6)?;
    if !unit.eq_ignore_ascii_case(b"bytes=") || exceeds_limit(set) || list(set).next().is_none() {
        return None;
    }
    let mut ranges = Vec::new();
    for member in list(set) {
        let range = match split(member, b'-')? {
            (b"", suffix) => length.saturating_sub(number(suffix)?)..length,
            (first, b"") => number(first)?..length,
            (first, last) => {
                let (first, last) = (number(first)?, number(last)?);
                (first <= last).then_some(first..last.saturating_add(1).min(length))?
            }
        };
        ranges.extend((!range.is_empty()).then_some(range));
    }
    Some(ranges)
}

/// Overlaps are merged, so that a short request cannot ask for a body many times over.
fn without_overlap(asked: Vec<Range<u64>>) -> Vec<Range<u64>> {
    if asked.len() == 1 {
        return asked;
    }
    let mut merged = asked.clone();
    merged.sort_by_key(|range| range.start);
    merged.dedup_by(|next, kept| {
        let overlaps = next.start < kept.end;
        if overlaps {
            kept.end = kept.end.max(next.end);
        }
        overlaps
    });
    if merged.len() == asked.len() {
        asked
    } else {
        merged
    }
}

fn split(text: &[u8], at: u8) -> Option<(&[u8], &[u8])> {
    let index = text.iter().position(|&byte| byte == at)?;
    Some((&text[..index], &text[index + 1..]))
}

/// The range and the whole length that a 206 gives.
pub fn parse_content_range(field: &[u8]) -> Option<(Range<u64>, u64)> {
    let (unit, rest) = split(field, b' ')?;
    let (range, length) = split(rest, b'/')?;
    let (first, last) = split(range, b'-')?;
    let (first, last, length) = (number(first)?, number(last)?, number(length)?);
    (unit.eq_ignore_ascii_case(b"bytes") && first <= last && last < length && length < 1 << 62)
        .then(|| (first..last + 1, length))
}

/// The Content-Range of a non-empty `range`.
pub fn content_range(range: &Range<u64>, length: u64) -> String {
    format!("bytes {}-{}/{length}", range.start, range.end - 1)
}

/// The framing of a multipart/byteranges body.
pub struct Multipart {
    pub content_type: String,
    /// What goes before each range.
    pub part_heads: Vec<Vec<u8>>,
    pub tail: Vec<u8>,
}

impl Multipart {
    /// `nonce` is a random number, so that no body can hold the boundary.
    pub fn new(ranges: &[Range<u64>], length: u64, media_type: Option<&[u8]>, nonce: u128) -> Self {
        let type_line = media_type.map(|value| [b"Content-Type: ", value, b"\r\n"].concat());
        let part_head = |range| {
            let mut head = format!("\r\n--{nonce:032x}\r\n").into_bytes();
            head.extend(type_line.iter().flatten());
            head.extend(format!("Content-Range: {}\r\n\r\n", content_range(range, length)).bytes());
            head
        };
        Self {
            content_type: format!("multipart/byteranges; boundary={nonce:032x}"),
            part_heads: ranges.iter().map(part_head).collect(),
            tail: format!("\r\n--{nonce:032x}--\r\n").into_bytes(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn of_ten(field: &str) -> Option<Vec<(u64, u64)>> {
        match select(field.as_bytes(), 10) {
            Selection::Ranges(ranges) => Some(ranges.iter().map(|r| (r.start, r.end)).collect()),
            Selection::Unsatisfiable => Some(vec![]),
            Selection::Whole => None,
        }
    }

    #[test]
    fn every_form_of_range_is_clipped_to_the_body() {
        assert_eq!(of_ten("bytes=0-1"), Some(vec![(0, 2)]));
        assert_eq!(
            of_ten("Bytes=7-, -99999999999999999999999"),
            Some(vec![(0, 10)])
        );
        assert_eq!(of_ten("bytes=-3, 2-3, 10-"), Some(vec![(7, 10), (2, 4)]));
        assert_eq!(
            of_ten("bytes=5-99999999999999999999999"),
            Some(vec![(5, 10)])
        );
        assert_eq!(of_ten("bytes=10-, -0"), Some(vec![]));
    }

    #[test]
    fn a_malformed_field_is_ignored() {
        for field in [
            "bytes=",
            "bytes=3-2",
            "bytes=a-",
            "lines=1-2",
            "bytes=-",
            "bytes=1-2,x",
        ] {
            assert_eq!(of_ten(field), None, "{field}");
        }
    }

    #[test]
    fn content_range_must_lie_inside_a_known_length() {
        assert_eq!(parse_content_range(b"bytes 4-9/10"), Some((4..10, 10)));
        for field in ["bytes 4-10/10", "bytes 4-9/*", "bytes */10", "bytes 5-4/10"] {
            assert_eq!(parse_content_range(field.as_bytes()), None, "{field}");
        }
    }
}
