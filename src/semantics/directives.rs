//! Cache-Control (RFC 9111 §5.2 and RFC 5861).

use http::{HeaderMap, header};

use crate::clock::Seconds;
use crate::message::{Fields, list};

/// The directives of a request or a response. Where a directive is repeated
/// or malformed, the reading that reuses least wins (§4.2.1).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Directives {
    pub no_store: bool,
    pub no_cache: bool,
    pub private: bool,
    pub public: bool,
    pub must_revalidate: bool,
    pub proxy_revalidate: bool,
    pub must_understand: bool,
    pub only_if_cached: bool,
    pub max_age: Option<Seconds>,
    pub s_maxage: Option<Seconds>,
    pub max_stale: Option<Seconds>,
    pub min_fresh: Option<Seconds>,
    pub stale_while_revalidate: Option<Seconds>,
    pub stale_if_error: Option<Seconds>,
}

/// What a delta-seconds too large to hold is taken as (§1.2.2).
pub(super) const MAX_SECONDS: Seconds = Seconds(1 << 31);

impl Directives {
    pub fn of_request(headers: &HeaderMap) -> Self {
        let values = |name| headers.get_all(name).iter().map(|value| value.as_bytes());
        if headers.contains_key(header::CACHE_CONTROL) {
            Self::parse(values(header::CACHE_CONTROL))
        } else {
            Self::from_pragma(values(header::PRAGMA))
        }
    }

    pub fn of_response(fields: &Fields) -> Self {
        let mut lines = fields.all("cache-control").peekable();
        match lines.peek() {
            Some(_) => Self::parse(lines),
            None => Self::from_pragma(fields.all("pragma")),
        }
    }

    /// HTTP/1.0's way to say no-cache, which counts only where Cache-Control is absent.
    fn from_pragma<'a>(lines: impl Iterator<Item = &'a [u8]>) -> Self {
        let no_cache = lines
            .flat_map(list)
            .any(|member| member.eq_ignore_ascii_case(b"no-cache"));
        Self {
            no_cache,
            ..Self::default()
        }
    }

    pub fn parse<'a>(lines: impl Iterator<Item = &'a [u8]>) -> Self {
        let mut found = Self::default();
        for line in lines {
            let last = list(line).inspect(|member| found.add(member)).last();
            // A quote left open would hide the rest of the line, and a prohibition in it.
            if last.is_some_and(has_open_quote) {
                let mut loose = Self::default();
                line.split(|&b| b == b',')
                    .for_each(|member| loose.add(member.trim_ascii()));
                found.no_store |= loose.no_store;
                found.no_cache |= loose.no_cache;
                found.private |= loose.private;
            }
        }
        found
    }

    fn add(&mut self, member: &[u8]) {
        let name_end = member
            .iter()
            .position(|&b| !(b.is_ascii_alphabetic() || b == b'-'));
        let (name, rest) = member.split_at(name_end.unwrap_or(member.len()));
        let mut lower = [0; 24];
        let Some(lower) = lower.get_mut(..name.len()) else {
            return;
        };
        lower.copy_from_slice(name);
        lower.make_ascii_lowercase();
        let seconds = rest.strip_prefix(b"=").and_then(|value| {
            let unquoted = value
                .strip_prefix(b"\"")
                .and_then(|v| v.strip_suffix(b"\""));
            delta_seconds(unquoted.unwrap_or(value))
        });
        let least = |old: &mut Option<Seconds>, new: Option<Seconds>| {
            *old = Some(
                new.unwrap_or_default()
                    .min(old.unwrap_or(Seconds(u32::MAX))),
            );
        };
        match &*lower {
            // The forms that name fields are taken as if they named none, as §5.2.2.4 allows.
            b"no-store" => self.no_store = true,
            b"no-cache" => self.no_cache = true,
            b"private" => self.private = true,
            b"must-revalidate" => self.must_revalidate = true,
            b"proxy-revalidate" => self.proxy_revalidate = true,
            b"public" if rest.is_empty() => self.public = true,
            b"must-understand" if rest.is_empty() => self.must_understand = true,
            b"only-if-cached" => self.only_if_cached = true,
            b"max-age" => least(&mut self.max_age, seconds),
            b"s-maxage" => least(&mut self.s_maxage, seconds),
            b"max-stale" if rest.is_empty() => least(&mut self.max_stale, Some(Seconds(u32::MAX))),
            b"max-stale" => least(&mut self.max_stale, seconds),
            b"min-fresh" => self.min_fresh = self.min_fresh.max(seconds),
            b"stale-while-revalidate" => least(&mut self.stale_while_revalidate, seconds),
            b"stale-if-error" => least(&mut self.stale_if_error, seconds),
            _ => {}
        }
    }
}

fn has_open_quote(member: &[u8]) -> bool {
    member.contains(&b'"') && (!member.ends_with(b"\"") || member.ends_with(b"\\\""))
}

pub(super) fn delta_seconds(digits: &[u8]) -> Option<Seconds> {
    number(digits).map(|n| Seconds(n.min(MAX_SECONDS.0.into()) as u32))
}

/// One or more decimal digits and nothing else; too many give the largest number.
pub(super) fn number(digits: &[u8]) -> Option<u64> {
    digits.first()?;
    digits.iter().try_fold(0u64, |n, &b| {
        b.is_ascii_digit()
            .then(|| n.saturating_mul(10).saturating_add((b - b'0').into()))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(lines: &[&[u8]]) -> Directives {
        Directives::parse(lines.iter().copied())
    }

    #[test]
    fn names_are_case_insensitive() {
        let found = parse(&[b"No-Store, PRIVATE, Max-Age=5"]);
        assert!(found.no_store && found.private);
        assert_eq!(found.max_age, Some(Seconds(5)));
    }

    #[test]
    fn a_line_with_other_bytes_than_ascii_still_counts() {
        assert!(parse(&[b"x=\"\xe9\", no-store"]).no_store);
    }

    #[test]
    fn a_quoted_string_holds_no_directives() {
        let found = parse(&[br#"x="a, max-age=9, public, no-store", max-age="1""#]);
        assert_eq!(
            found,
            Directives {
                max_age: Some(Seconds(1)),
                ..Directives::default()
            }
        );
    }

    #[test]
    fn an_open_quote_hides_no_prohibition() {
        assert!(parse(&[br#"max-age=5, x="a, private"#]).private);
    }

    #[test]
    fn repeats_and_malformed_values_give_the_shortest_life() {
        assert_eq!(
            parse(&[b"max-age=9", b"max-age=3, max-age=7"]).max_age,
            Some(Seconds(3))
        );
        assert_eq!(parse(&[b"max-age=-1"]).max_age, Some(Seconds(0)));
        assert_eq!(
            parse(&[b"max-age=99999999999999999999999"]).max_age,
            Some(MAX_SECONDS)
        );
    }
}
