//! The `Cache-Hint` field: one RFC 9651 dictionary.

use std::fmt;

use serde::{Deserialize, Serialize};
use sfv::{BareItem, Dictionary, ListEntry, Parser};

pub const NAME: &str = "Cache-Hint";

/// As the value of a request's `Cache-Hint`: a cache is checking its copy, and nobody is reading.
pub const CHECK: &str = "check";

/// The largest integer that a structured field holds (RFC 9651 §3.3.1).
pub const MAX_COUNT: u64 = 999_999_999_999_999;

/// The limit on all the field's lines together. A hint with every key at its largest takes about 100.
const MAX_FIELD_BYTES: usize = 1024;

/// What a backend says of one object. The counts are unchecked: `reads` may exceed `total`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Hint {
    /// Reads of this object, by all clients.
    pub reads: u64,
    pub writes: u64,
    /// Reads of all the backend's objects.
    pub total: u64,
    /// Rises by one with each write.
    pub version: Option<u64>,
    /// The backend takes reports and batch validations.
    pub sync: bool,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Malformed {
    #[error("it is longer than {MAX_FIELD_BYTES} bytes")]
    TooLong,
    #[error("it is not an RFC 9651 dictionary")]
    Syntax,
    #[error("its `{0}` is not a whole number from 0 up")]
    Count(&'static str),
    #[error("its `sync` is not a boolean")]
    Sync,
    #[error("it has none of reads, writes, total, version and sync")]
    Empty,
}

/// Reads the lines of a response's `Cache-Hint`; `None` if there are none. Unknown keys and
/// parameters are left for later versions, and a count that is left out is 0.
pub fn parse<'a>(lines: impl Iterator<Item = &'a [u8]>) -> Result<Option<Hint>, Malformed> {
    let Some(members) = dictionary(lines)? else {
        return Ok(None);
    };
    let count = |key| {
        let read = |member| whole_number(member).ok_or(Malformed::Count(key));
        members.get(key).map(read).transpose()
    };
    let sync = members
        .get("sync")
        .map(|member| boolean(member).ok_or(Malformed::Sync))
        .transpose()?;
    let counts @ [reads, writes, total, version] = [
        count("reads")?,
        count("writes")?,
        count("total")?,
        count("version")?,
    ];
    if sync.is_none() && counts.iter().all(Option::is_none) {
        return Err(Malformed::Empty);
    }
    Ok(Some(Hint {
        reads: reads.unwrap_or(0),
        writes: writes.unwrap_or(0),
        total: total.unwrap_or(0),
        version,
        sync: sync.unwrap_or(false),
    }))
}

/// Whether the lines of a request's `Cache-Hint` say [`CHECK`].
pub fn is_check<'a>(lines: impl Iterator<Item = &'a [u8]>) -> bool {
    matches!(dictionary(lines), Ok(Some(members)) if members.get(CHECK).and_then(boolean) == Some(true))
}

fn dictionary<'a>(lines: impl Iterator<Item = &'a [u8]>) -> Result<Option<Dictionary>, Malformed> {
    let mut joined: Option<Vec<u8>> = None;
    for line in lines.map(<[u8]>::trim_ascii) {
        let joined = joined.get_or_insert_default();
        if joined.len() + line.len() > MAX_FIELD_BYTES {
            return Err(Malformed::TooLong);
        }
        if !joined.is_empty() && !line.is_empty() {
            joined.push(b',');
        }
        joined.extend_from_slice(line);
    }
    joined
        .map(|text| Parser::new(&text).parse().map_err(|_| Malformed::Syntax))
        .transpose()
}

fn bare(member: &ListEntry) -> Option<&BareItem> {
    match member {
        ListEntry::Item(item) => Some(&item.bare_item),
        ListEntry::InnerList(_) => None,
    }
}

fn whole_number(member: &ListEntry) -> Option<u64> {
    i64::from(bare(member)?.as_integer()?).try_into().ok()
}

fn boolean(member: &ListEntry) -> Option<bool> {
    bare(member)?.as_boolean()
}

/// The field's value.
impl fmt::Display for Hint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [reads, writes, total] =
            [self.reads, self.writes, self.total].map(|n| n.min(MAX_COUNT));
        write!(f, "reads={reads}, writes={writes}, total={total}")?;
        if let Some(version) = self.version {
            write!(f, ", version={}", version.min(MAX_COUNT))?;
        }
        if self.sync {
            f.write_str(", sync")?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn read(lines: &[&str]) -> Result<Option<Hint>, Malformed> {
        parse(lines.iter().map(|line| line.as_bytes()))
    }

    const EXAMPLE: Hint = Hint {
        reads: 120,
        writes: 3,
        total: 98_000,
        version: Some(7),
        sync: true,
    };

    #[test]
    fn a_hint_is_written_as_documented() {
        let text = "reads=120, writes=3, total=98000, version=7, sync";
        assert_eq!(EXAMPLE.to_string(), text);
        assert_eq!(read(&[text]), Ok(Some(EXAMPLE)));
        assert_eq!(read(&[]), Ok(None));
    }

    #[test]
    fn lines_join_and_unknown_keys_and_parameters_are_ignored() {
        let lines = ["sync=?1,reads=1, next=(1 2)", "", " total=98000;x=y"];
        let more = ["version=7, writes=3, reads=120"];
        assert_eq!(read(&[&lines[..], &more].concat()), Ok(Some(EXAMPLE)));
    }

    #[test]
    fn a_malformed_hint_names_its_fault() {
        for (text, fault) in [
            ("reads=-1, total=5", Malformed::Count("reads")),
            ("reads=1, total=2.5", Malformed::Count("total")),
            ("reads=1, version=\"7\"", Malformed::Count("version")),
            ("writes", Malformed::Count("writes")),
            ("reads=1, sync=1", Malformed::Sync),
            ("reads=1000000000000000", Malformed::Syntax),
            ("Reads=1", Malformed::Syntax),
            ("reads=1,", Malformed::Syntax),
            ("popular", Malformed::Empty),
            ("", Malformed::Empty),
            (&"a".repeat(2000), Malformed::TooLong),
        ] {
            assert_eq!(read(&[text]), Err(fault), "{text}");
        }
    }

    #[test]
    fn only_a_true_check_marks_a_request() {
        let check = |line: &str| is_check([line.as_bytes()].into_iter());
        assert!(check("check") && check("other=1, check"));
        assert!(!check("check=?0") && !check("checked") && !check("\"check"));
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: RngSeed::Fixed(1),
            failure_persistence: None,
            ..ProptestConfig::default()
        })]

        #[test]
        fn any_hint_reads_back_capped(counts: [u64; 3], shift in 0..64_u32, version: Option<u32>, sync: bool) {
            let hint = |[reads, writes, total]: [u64; 3]| {
                Hint { reads, writes, total, version: version.map(u64::from), sync }
            };
            let counts: [u64; 3] = counts.map(|n| n >> shift);
            let capped = counts.map(|n| n.min(MAX_COUNT));
            prop_assert_eq!(read(&[&hint(counts).to_string()]), Ok(Some(hint(capped))));
        }

        #[test]
        fn whatever_is_accepted_survives_being_written_again(
            text in r#"((reads|writes|total|version|sync|x)(=(-?[0-9]{1,16}|\?[01]|\PC{0,3}))?(, ?|;)?){0,6}"#
        ) {
            if let Ok(Some(hint)) = read(&[&text]) {
                prop_assert_eq!(read(&[&hint.to_string()]), Ok(Some(hint)));
            }
        }

        #[test]
        fn a_field_that_is_present_is_never_taken_for_absent(bytes: Vec<u8>) {
            prop_assert_ne!(parse([&bytes[..]].into_iter()), Ok(None));
        }
    }
}
