//! Seeded property tests of the parsers of HTTP fields and stored records. Those of hints, traces
//! and the TLS hello are beside their code.

mod invariants;

use std::time::{Duration, UNIX_EPOCH};

use bytes::Bytes;
use pannier::clock::Timestamp;
use pannier::message::Url;
use pannier::semantics::range::{self, Selection};
use pannier::semantics::{Directives, format_date, parse_date};
use pannier::store::Entry;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::RngSeed;

/// Mostly the `|`-separated `words` in any order, since random bytes alone seldom get far.
fn jumble(words: &'static str) -> impl Strategy<Value = Vec<u8>> {
    let words: Vec<_> = words.split('|').map(|it| it.as_bytes().to_vec()).collect();
    let piece = prop_oneof![12 => select(words), 1 => any::<u8>().prop_map(|byte| vec![byte])];
    prop::collection::vec(piece, 0..10).prop_map(|pieces| pieces.concat())
}

/// Each record of the fixture, without its padding.
fn records() -> Vec<Vec<u8>> {
    let folder = concat!(
        env!("CARGO_MANIFEST_DIR"),
        "/tests/fixtures/format-1/records"
    );
    let mut records = Vec::new();
    for file in std::fs::read_dir(folder).unwrap().map(Result::unwrap) {
        let slot = file.file_name().to_str().unwrap().parse().unwrap();
        for stored in std::fs::read(file.path()).unwrap().chunks(slot) {
            if let Some(entry) = Entry::decode(Bytes::copy_from_slice(stored)) {
                let mut record = Vec::new();
                entry.encode(&mut record);
                records.push(record);
            }
        }
    }
    records.sort();
    records
}

#[test]
fn a_record_with_any_bit_flipped_or_any_end_cut_off_is_refused() {
    let records = records();
    assert!(!records.is_empty());
    for record in records {
        for at in 0..record.len() {
            let mut flipped = record.clone();
            flipped[at] ^= 1 << (at % 8);
            assert!(Entry::decode(flipped.into()).is_none());
            assert!(Entry::decode(record[..at].to_vec().into()).is_none());
        }
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 2000,
        rng_seed: RngSeed::Fixed(8),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn no_text_hides_a_prohibition(
        input in jumble("max-age|Max-Stale|public|x|=|=\"|\"|\\|,| |7|99999999999999999999|;"),
    ) {
        invariants::directives(&input);
    }

    #[test]
    fn a_lifetime_is_read_however_it_is_spelt(
        seconds in any::<u64>().prop_map(|n| n >> (n % 64)),
        name in "(?i-u)max-age",
        quote in "\"?",
        before in "(x=\"a, max-age=1\" ?, ?|public,|,)*",
    ) {
        let line = format!("{before}{name}={quote}{seconds}{quote}");
        let said = Directives::parse([line.as_bytes()].into_iter());
        prop_assert_eq!(said.max_age.map(|seconds| seconds.0), Some(seconds.min(1 << 31) as u32));
    }

    #[test]
    fn any_ranges_stay_inside_the_body(
        unit in select(&["bytes=", "bytes ", "BYTES=0-0,"]),
        rest in jumble("0|5|99|100|18446744073709551616|-|-|,| |/|*|1-2,|-3,|4-,"),
    ) {
        invariants::ranges(&[unit.as_bytes(), &rest].concat());
    }

    #[test]
    fn ranges_select_exactly_the_bytes_asked_for(
        asked in prop::collection::vec((0..3, 0..40_u64, 0..20_u64), 1..6),
        length in 1..32_u64,
    ) {
        let spell = |&(form, a, b): &(i32, u64, u64)| match form {
            0 => (format!("{a}-{}", a + b), a..a + b + 1),
            1 => (format!("{a}-"), a..length),
            _ => (format!("-{b}"), length.saturating_sub(b)..length),
        };
        let (members, spans): (Vec<_>, Vec<_>) = asked.iter().map(spell).unzip();
        let field = format!("bytes={}", members.join(", "));
        let mut selected: Vec<u64> = match range::select(field.as_bytes(), length) {
            Selection::Ranges(ranges) => ranges.into_iter().flatten().collect(),
            Selection::Unsatisfiable => Vec::new(),
            Selection::Whole => panic!("{field} was ignored"),
        };
        selected.sort_unstable();
        let expected = (0..length).filter(|at| spans.iter().any(|span| span.contains(at)));
        prop_assert_eq!(selected, expected.collect::<Vec<_>>());
    }

    #[test]
    fn a_date_is_read_in_all_three_formats_and_any_case(seconds in 0..3_000_000_000_u64) {
        let modern = httpdate::fmt_http_date(UNIX_EPOCH + Duration::from_secs(seconds));
        let words: Vec<_> = modern.split([' ', ',']).collect();
        let [weekday, _, day, month, year, time, _] = words[..] else { panic!("{modern}") };
        let rfc_850 = format!("Monday, {day}-{month}-{} {time} GMT", &year[2..]);
        let asctime = format!("{weekday} {month} {:>2} {time} {year}", day.trim_start_matches('0'));
        for text in [modern.to_uppercase(), modern.clone(), rfc_850, asctime] {
            prop_assert_eq!(parse_date(text.as_bytes()), Some(Timestamp::from_secs(seconds)), "{}", text);
        }
    }

    #[test]
    fn a_damaged_date_is_refused_or_is_a_date(
        millis in 0..1_u64 << 48,
        at: Index,
        with in jumble("0|9|31|-|:| |,|é|Feb"),
    ) {
        let mut text = format_date(Timestamp::from_millis(millis)).into_bytes();
        let at = at.index(text.len());
        text.splice(at..(at + with.len()).min(text.len()), with);
        invariants::dates(&text);
    }

    #[test]
    fn any_url_reads_back_as_itself(
        start in select(&["", "http://", "HTTPS://A.test", "ws://[::1]", "http://a:0"]),
        rest in jumble("/|//|..|.|a|B|:|80|443|@|?|#|%2f|[|]|é|*| |\\"),
    ) {
        invariants::urls(&[start.as_bytes(), &rest].concat());
    }

    #[test]
    fn spellings_of_one_url_share_a_key(
        origin in "(?i-u)http://a\\.test(:0*80|:)?",
        path in "/[a-zA-Z%/?=]{0,12}",
    ) {
        let url: Url = format!("{origin}{path}").parse().unwrap();
        prop_assert_eq!(url.as_str(), format!("http://a.test{path}"));
    }

    #[test]
    fn no_value_starts_a_field(input in jumble("A: b\r\n|Name|: |:|\r\n|\r|\n|\0| |é")) {
        invariants::fields(&input);
    }

    #[test]
    fn a_damaged_delta_gives_the_right_body_or_none(input: Vec<u8>) {
        invariants::deltas(&input);
    }

    #[test]
    fn any_vary_tells_cookies_apart(input in jumble("Accept-Language|de|;q=|0.5|NaN|,|*|\"| |é")) {
        invariants::vary(&input);
    }

    #[test]
    fn a_record_with_a_good_checksum_over_bad_content_is_refused_or_sound(
        record in select(records()),
        changes in prop::collection::vec(any::<(Index, u8)>(), 0..4),
    ) {
        let mut content = record[12..].to_vec();
        for (at, byte) in changes {
            *at.get_mut(&mut content) = byte;
        }
        invariants::records(&content);
    }
}
