//! From a request's path to a place inside the root, and nowhere else.

use std::io;
use std::path::{Component, Path, PathBuf};

use http::StatusCode;
use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, utf8_percent_encode};

use crate::origin::counters::Key;
use crate::origin::response::Refusal;

/// Uploads in progress have names that start so, and are never served.
pub const UPLOAD_PREFIX: &str = ".pannier-upload-";
const INDEX: &str = "index.html";

/// What browsers encode in a path, and the percent sign.
const ENCODED: &AsciiSet = &CONTROLS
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
            if !is_plain(&name) {
                return Err(refuse());
            }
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

fn is_plain(name: &str) -> bool {
    let one_name = Path::new(name).components().next() == Some(Component::Normal(name.as_ref()));
    // On Windows a colon names another stream of a file.
    let forbidden = |c| c == '\0' || (cfg!(windows) && c == ':');
    one_name && !name.contains(forbidden) && !name.starts_with(UPLOAD_PREFIX)
}

pub struct Root {
    dir: PathBuf,
    /// The data directory, which is not served even if it is inside.
    hidden: Option<PathBuf>,
}

impl Root {
    pub fn new(dir: &Path, hidden: Option<PathBuf>) -> io::Result<Self> {
        let dir = dir.canonicalize()?;
        std::fs::read_dir(&dir)?;
        let hidden = hidden.filter(|hidden| hidden.starts_with(&dir));
        if hidden.as_ref() == Some(&dir) {
            return Err(io::Error::other("it is also the data directory"));
        }
        Ok(Self { dir, hidden })
    }

    pub fn dir(&self) -> &Path {
        &self.dir
    }

    /// The real place of something that exists, after all links.
    pub fn resolve(&self, relative: &Path) -> Result<PathBuf, Refusal> {
        let real = self.dir.join(relative).canonicalize()?;
        if real.starts_with(&self.dir) && !self.hidden.as_ref().is_some_and(|h| real.starts_with(h))
        {
            return Ok(real);
        }
        Err(Refusal::new(
            StatusCode::FORBIDDEN,
            "That path leads out of what is served.",
        ))
    }

    /// The deepest directory above `relative` that exists, and the rest of the way from it.
    pub fn nearest<'a>(&self, relative: &'a Path) -> Result<(PathBuf, &'a Path), Refusal> {
        let exists = |above: &&Path| self.dir.join(above).symlink_metadata().is_ok();
        let above = relative
            .ancestors()
            .skip(1)
            .find(exists)
            .ok_or_else(Refusal::not_found)?;
        let real = self.resolve(above)?;
        if !real.is_dir() {
            let why = "A file stands where the path needs a directory.";
            return Err(Refusal::new(StatusCode::CONFLICT, why));
        }
        Ok((real, relative.strip_prefix(above).unwrap_or(relative)))
    }
}

#[cfg(test)]
mod tests {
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
