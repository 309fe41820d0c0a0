//! Guesses which URLs are versions of one another, as `app.3f2a1c.js` and `app.9b7e40.js` are.
//! A wrong guess costs only a delta that saves nothing.

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

/// Hashes of a path and query with the parts that may name a version left out.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lineage {
    /// Without hashes and version numbers, so numbered chunks of a bundle stay apart.
    close: u64,
    /// Without the query, and without any word that has a digit.
    loose: u64,
}

impl Lineage {
    pub fn of(path_and_query: &str) -> Self {
        let (path, query) = path_and_query
            .split_once('?')
            .unwrap_or((path_and_query, ""));
        let path = without_bundler_hash(path);
        let close = [masked(&path, is_hash_or_version), masked(query, has_digit)];
        Self {
            close: xxh3_64(close.join("?").as_bytes()),
            loose: xxh3_64(masked(&path, |word| has_digit(word) || is_hash(word)).as_bytes()),
        }
    }

    /// Higher for a likelier predecessor; `None` for an unrelated URL.
    pub fn likeness(self, other: Self) -> Option<u8> {
        let likeness =
            2 * u8::from(self.close == other.close) + u8::from(self.loose == other.loose);
        Some(likeness).filter(|&likeness| likeness > 0)
    }
}

fn has_digit(word: &str) -> bool {
    word.bytes().any(|byte| byte.is_ascii_digit())
}

fn is_hash(word: &str) -> bool {
    word.len() >= 6 && (has_digit(word) || word.bytes().all(|byte| byte.is_ascii_hexdigit()))
}

fn is_hash_or_version(word: &str) -> bool {
    let digits = word.strip_prefix('v').unwrap_or(word);
    let is_numeric = digits
        .bytes()
        .all(|byte| byte.is_ascii_digit() || byte == b'.');
    is_hash(word) || (is_numeric && has_digit(digits) && (digits != word || word.contains('.')))
}

/// Vite and esbuild end a name in a dash and eight characters of base64url or base32, which need
/// have no digit and may have another dash.
fn without_bundler_hash(path: &str) -> String {
    let shortened = path.rsplit_once('.').and_then(|(stem, extension)| {
        let (name, hash) = stem.split_at_checked(stem.len().checked_sub(8)?)?;
        let is_random = has_digit(hash) || hash.bytes().any(|byte| byte.is_ascii_uppercase());
        (name.ends_with(['-', '.']) && is_random && !hash.contains(['/', '.']))
            .then(|| format!("{name}000000.{extension}"))
    });
    shortened.unwrap_or_else(|| path.to_owned())
}

/// `text` with a star for each word that `hide` picks. Numbers joined by dots are one word.
fn masked(text: &str, hide: impl Fn(&str) -> bool) -> String {
    let (mut out, mut rest) = (String::new(), text);
    while let Some(first) = rest.chars().next() {
        let word_end = |text: &str| text.bytes().take_while(u8::is_ascii_alphanumeric).count();
        let is_number =
            |word: &str| word.len() < 6 && word.trim_start_matches('v').parse::<u32>().is_ok();
        let mut end = word_end(rest);
        let starts_with_number = is_number(&rest[..end]);
        while let Some(next) = rest[end..].strip_prefix('.').filter(|_| starts_with_number)
            && is_number(&next[..word_end(next)])
        {
            end += 1 + word_end(next);
        }
        let (word, after) = rest.split_at(end.max(first.len_utf8()));
        out.push_str(if hide(word) { "*" } else { word });
        rest = after;
    }
    out
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_hash_or_a_version_in_a_name_makes_a_successor() {
        for (old, new, likeness) in [
            ("/js/main.3f2a1c9d.js", "/js/main.deadbeef.js", Some(3)),
            ("/app.3f2a1c9d00aa.js", "/app.0123456789ab.js", Some(3)),
            (
                "/assets/index-BxK_a-Qz.js",
                "/assets/index-DiwrgTda.js",
                Some(3),
            ),
            ("/vue@3.4.9/vue.js", "/vue@3.4.21/vue.js", Some(3)),
            ("/jquery-3.7.1.min.js", "/jquery-3.10.0.min.js", Some(3)),
            ("/v1/app.css?v=7", "/v2/app.css?v=12", Some(3)),
            ("/12.3f2a1c9d.chunk.js", "/12.9b7e40aa.chunk.js", Some(3)),
            ("/12.3f2a1c9d.chunk.js", "/47.9b7e40aa.chunk.js", Some(1)),
            ("/größe-1.json", "/größe-2.json", Some(1)),
            ("/main.3f2a1c9d.js", "/vendor.3f2a1c9d.js", None),
            ("/main.3f2a1c9d.js", "/main.3f2a1c9d.css", None),
        ] {
            assert_eq!(
                Lineage::of(old).likeness(Lineage::of(new)),
                likeness,
                "{new}"
            );
        }
    }
}
