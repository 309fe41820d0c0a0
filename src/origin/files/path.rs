//! From a request's path to names that the file system takes literally. No I/O.

use std::path::PathBuf;

use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, utf8_percent_encode};

use crate::origin::counters::Key;
use crate::origin::response::Refusal;

/// Uploads in progress have names that start so, and are never served.
pub const UPLOAD_PREFIX: &str = ".pannier-upload-";
const INDEX: &str = "index.html";

/// What browsers encode in a path, and the percent sign.
pub const ENCODED: &AsciiSet = &CONTROLS
    .add(b' ')
    .add(b'"')
    .add(b'#')
    .add(b'%')
    .add(b'<')
    .add(b'>')
    .add(b'?')
    .add(b'\\')
    .add(b'^')
    .add(b'`')
    .add(b'{')
    .add(b'}');

/// A request's path in normal form, so that every spelling of it is one object.
#[derive(Clone, Debug)]
pub struct Target {
    pub key: Key,
    /// Percent-encoded, without the query.
    pub path: String,
    /// From the root, of plain names only. For a path that ends in a slash, the index page.
    pub relative: PathBuf,
}

impl Target {
    pub fn parse(path_and_query: &str) -> Result<Self, Refusal> {
        let raw = path_and_query.split('?').next().unwrap_or_default();
        let refuse = || Refusal::bad_request("The path has a part that cannot be a file's name.");
        let (mut path, mut relative) = (String::new(), PathBuf::new());
        let segments = raw.strip_prefix('/').ok_or_else(refuse)?.split('/');
        for segment in segments.filter(|segment| !matches!(*segment, "" | ".")) {
            let name = percent_decode_str(segment)
                .decode_utf8()
                .map_err(|_| refuse())?;
            check_name(&name, System::CURRENT).map_err(|bad| {
                Refusal::bad_request(format!(
                    "A part of the path cannot be a file's name: {bad}."
                ))
            })?;
            path.push('/');
            path.extend(utf8_percent_encode(&name, ENCODED));
            relative.push(&*name);
        }
        if path.is_empty() || raw.ends_with('/') {
            path.push('/');
            relative.push(INDEX);
        }
        Ok(Self {
            key: Key::new(&path),
            path,
            relative,
        })
    }
}

/// Whose rules for file names apply.
#[derive(Clone, Copy, PartialEq)]
pub enum System {
    Unix,
    Windows,
}

impl System {
    pub const CURRENT: Self = if cfg!(windows) {
        Self::Windows
    } else {
        Self::Unix
    };
}

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum BadName {
    #[error("it is . or .., or holds a slash or a NUL")]
    NotOneName,
    #[error("such names are kept for uploads in progress")]
    Upload,
    #[error(r#"Windows allows none of \ : * ? " < > | and no control character"#)]
    Character,
    #[error("Windows drops a dot or a space at the end")]
    Ending,
    #[error("Windows keeps that name for a device")]
    Device,
}

/// Accepts a name only if it means one entry of a directory, and nothing else.
pub fn check_name(name: &str, system: System) -> Result<(), BadName> {
    if matches!(name, "" | "." | "..") || name.contains(['/', '\0']) {
        return Err(BadName::NotOneName);
    }
    if is_upload(name) {
        return Err(BadName::Upload);
    }
    // A backslash separates names, and a colon makes a drive letter or names a stream of a file.
    let forbidden = |c: char| c < ' ' || r#"\:*?"<>|"#.contains(c);
    match system {
        System::Windows if name.contains(forbidden) => Err(BadName::Character),
        System::Windows if name.ends_with(['.', ' ']) => Err(BadName::Ending),
        System::Windows if is_device(name) => Err(BadName::Device),
        _ => Ok(()),
    }
}

/// In any case, since the file system may ignore case.
fn is_upload(name: &str) -> bool {
    let start = name.get(..UPLOAD_PREFIX.len());
    start.is_some_and(|start| start.eq_ignore_ascii_case(UPLOAD_PREFIX))
}

/// Windows reserves these in every directory, in any case and with any extension.
fn is_device(name: &str) -> bool {
    let stem = name.split('.').next().unwrap_or(name);
    let stem = stem.trim_end_matches(' ').to_ascii_uppercase();
    let port = stem.strip_prefix("COM").or(stem.strip_prefix("LPT"));
    matches!(&*stem, "CON" | "PRN" | "AUX" | "NUL" | "CONIN$" | "CONOUT$")
        || port.is_some_and(|number| matches!(number.parse(), Ok('0'..='9' | '¹' | '²' | '³')))
}

/// Whether the file system opened the entry `on_disk` for the other name `requested`, because it
/// ignores case or because `requested` is a short name such as `LONGNA~1.TXT`. Names that differ in
/// Unicode normalisation pass, since macOS stores another form than browsers send.
pub fn is_alias(requested: &str, on_disk: &str) -> bool {
    requested != on_disk
        && (requested.to_uppercase() == on_disk.to_uppercase()
            || (requested.contains('~') && requested.is_ascii()))
}

#[cfg(test)]
mod tests {
    use std::path::{Component, Path};

    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    #[test]
    fn spellings_of_one_file_are_one_object() {
        for spelling in ["/a/%62%20%c3%a9", "//a/./b%20é?v=2"] {
            let target = Target::parse(spelling).unwrap();
            assert_eq!(target.path, "/a/b%20%C3%A9");
            assert_eq!(target.relative, Path::new("a/b é"));
        }
        assert_eq!(
            Target::parse("/a/").unwrap().relative,
            Path::new("a/index.html")
        );
    }

    #[test]
    fn names_that_windows_reads_as_something_else_are_refused_there() {
        for (fault, names) in [
            (
                BadName::Character,
                &[
                    r"..\up", r"\\host", "C:", "C:x", "a:stream", "a::$DATA", "a*", "a\t",
                ][..],
            ),
            (BadName::Ending, &["a.", "a.txt ", "...", ".. "]),
            (
                BadName::Device,
                &["nul", "CON.txt", "aux .tar.gz", "Com1", "lpt².x", "conout$"],
            ),
        ] {
            for name in names {
                assert_eq!(
                    check_name(name, System::Windows).as_ref(),
                    Err(&fault),
                    "{name}"
                );
                assert_eq!(check_name(name, System::Unix), Ok(()), "{name}");
            }
        }
        for name in ["console", "com", "com10", "a.nul", ".hidden", " a", "é~1"] {
            assert_eq!(check_name(name, System::Windows), Ok(()), "{name}");
        }
        for system in [System::Unix, System::Windows] {
            assert_eq!(check_name("..", system), Err(BadName::NotOneName));
            assert_eq!(check_name("a/b", system), Err(BadName::NotOneName));
            assert_eq!(
                check_name(".Pannier-Upload-1", system),
                Err(BadName::Upload)
            );
        }
    }

    #[test]
    fn another_case_or_a_short_name_is_an_alias() {
        assert!(is_alias("makefile", "Makefile") && is_alias("É", "é"));
        assert!(is_alias("PANNIE~1", ".pannier-upload-1"));
        assert!(!is_alias("a~1", "a~1") && !is_alias("é", "e\u{301}"));
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: RngSeed::Fixed(1),
            failure_persistence: None,
            ..ProptestConfig::default()
        })]

        #[test]
        fn an_accepted_path_has_only_plain_names(path in r"/(\.|\.\.|/|%2e|%2f|%5c|\\|%00|%25|%ff|a|\?){0,8}") {
            if let Ok(target) = Target::parse(&path) {
                prop_assert!(target.relative.components().all(|c| matches!(c, Component::Normal(_))));
                prop_assert_eq!(Target::parse(&target.path).unwrap().relative, target.relative);
            }
        }
    }
}
