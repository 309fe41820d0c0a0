//! What must hold of each parser whatever bytes it is given. The property tests beside this file and
//! the fuzz targets share these.

use bytes::Bytes;
use http::{HeaderMap, HeaderValue};
use pannier::link::{self, Coding, Digest, Packing, Unpacker};
use pannier::message::{Fields, FieldsMut, Url};
use pannier::semantics::range::{self, MAX_RANGES, Selection};
use pannier::semantics::vary::{Keying, Keys, Variant};
use pannier::semantics::{Directives, format_date, parse_date};
use pannier::store::Entry;
use xxhash_rust::xxh3::xxh3_64_with_seed;

/// Nothing that comes before a prohibition, or after it, can hide it.
pub fn directives(input: &[u8]) {
    let parse = |line: &[u8]| Directives::parse([line].into_iter());
    assert_eq!(parse(input), parse(&input.to_ascii_uppercase()));
    assert!(parse(&[input, b", no-store"].concat()).no_store);
    let parsed = parse(&[b"private, max-age=5,", input].concat());
    assert!(parsed.private && parsed.max_age.is_some_and(|seconds| seconds.0 <= 5));
}

/// Whatever is selected lies inside the body, and no byte is sent twice.
pub fn ranges(input: &[u8]) {
    for length in [0, 1, 100, u64::MAX >> 2] {
        let Selection::Ranges(mut ranges) = range::select(input, length) else {
            continue;
        };
        assert!((1..=MAX_RANGES).contains(&ranges.len()));
        ranges.sort_by_key(|range| range.start);
        assert!(ranges.is_sorted_by(|a, b| a.end <= b.start));
        for range in ranges {
            let written = range::content_range(&range, length);
            let read = range::parse_content_range(written.as_bytes());
            assert_eq!(read, Some((range, length)));
        }
    }
    if let Some((range, length)) = range::parse_content_range(input) {
        assert!(range.start < range.end && range.end <= length);
    }
}

pub fn dates(input: &[u8]) {
    if let Some(time) = parse_date(input) {
        assert_eq!(parse_date(format_date(time).as_bytes()), Some(time));
    }
}

/// A URL's text is its cache key and its stored form, so it must read back as the same URL.
pub fn urls(input: &[u8]) {
    let text = String::from_utf8_lossy(input);
    let base: Url = "http://a.test/b/c?d".parse().unwrap();
    for url in [text.parse().ok(), base.join(&text)].into_iter().flatten() {
        assert_eq!(url.as_str().parse().as_ref(), Ok(&url));
        assert!(!url.host().is_empty() && url.path().starts_with('/'));
        assert!(!url.as_str().contains([' ', '\r', '\n', '#']));
    }
}

/// No value can start a line of its own, and stored lines read back as they were.
pub fn fields(input: &[u8]) {
    let one = FieldsMut::default().add("Name", input).freeze();
    assert_eq!(one.iter().count(), 1);
    assert_eq!(Fields::from_bytes(one.as_bytes().clone()), Some(one));
    if let Some(fields) = Fields::from_bytes(Bytes::copy_from_slice(input)) {
        assert_eq!(fields.without(&[]).freeze(), fields);
        fields.append_to(&mut HeaderMap::new());
    }
}

/// A variant suits the request that made it, and not one with another cookie if Vary names that.
pub fn vary(input: &[u8]) {
    let Ok(value) = HeaderValue::from_bytes(input) else {
        return;
    };
    let names = ["accept-language", "accept-encoding", "cookie"];
    let mut request: HeaderMap = (names.into_iter())
        .map(|name| (http::HeaderName::from_static(name), value.clone()))
        .collect();
    let keys = Keys::new(b"secret");
    let response = FieldsMut::default()
        .add("Vary", input)
        .add("Vary", "COOKIE")
        .freeze();
    let variant = Variant::of(&response, Keying::Shared, &request, &keys);
    assert!(variant.suits(&response, &request, Keying::Shared, &keys) && !variant.is_public());
    request.append("cookie", HeaderValue::from_static("other"));
    assert!(!variant.suits(&response, &request, Keying::Shared, &keys));
    assert!(!variant.is_first_choice(&response, &request));
}

/// `input` is a record after its checksum and length, which are made to fit so that it is parsed.
pub fn records(input: &[u8]) {
    [1, 2].into_iter().for_each(|format| record(input, format));
}

fn record(input: &[u8], format: u64) {
    let sum = xxh3_64_with_seed(input, format).to_le_bytes();
    let sealed = [&sum[..], &(input.len() as u32).to_le_bytes(), input].concat();
    let Some(entry) = Entry::decode(sealed.into()) else {
        return;
    };
    let whole = 0..entry.record.length;
    assert_eq!(entry.first_gap(&whole).is_none(), entry.held() == whole.end);
    let mut again = Vec::new();
    entry.encode(&mut again);
    let again = Entry::decode(again.into()).expect("it was just encoded");
    assert_eq!(format!("{again:?}"), format!("{entry:?}"));
}

/// A packed body reads as the one that its digest names or not at all, whatever is done to it. The
/// input is an edit of a base, then the damage to do to its packed form, then a packed body itself.
pub fn deltas(input: &[u8]) {
    let base = b"A line of the version that the proxy holds.\n".repeat(20);
    let (edit, damage) = input.split_at(input.len() / 2);
    let body = [&base[..400], edit, &base[400..]].concat();
    let read = |coding, packed: &[u8]| {
        let (length, size, digest) = (body.len() as u64, packed.len() as u64, Digest::of(&body));
        let packing = Packing {
            coding,
            length,
            size,
            digest,
        };
        let mut unpacker = Unpacker::new(packing, Some(base.clone().into())).ok()?;
        unpacker.push(packed).ok()?;
        let mut read = Vec::new();
        while !unpacker.is_done() {
            read.extend(unpacker.read_frame().ok()?);
            assert!(read.len() <= body.len());
        }
        assert_eq!(read, body);
        Some(())
    };
    for offered in [None, Some(&base[..])] {
        let Some(packed) = link::pack(&body, offered) else {
            continue;
        };
        assert!(read(packed.coding, &packed.bytes).is_some());
        let mut damaged = packed.bytes.to_vec();
        for pair in damage.chunks_exact(2).take(8) {
            damaged[usize::from(pair[0]) % packed.bytes.len()] ^= pair[1];
            read(packed.coding, &damaged);
        }
        if packed.coding == Coding::Dcz {
            read(Coding::Dcz, &[&packed.bytes[..40], input].concat());
        }
    }
    read(Coding::Zstd, input);
    assert!(link::unpack_message(input, 1000).map_or(0, |it| it.len()) <= 1000);
}
