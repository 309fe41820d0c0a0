//! The served directory: which real files its paths lead to, and which are out of bounds.

use std::io;
use std::path::{Path, PathBuf};

use http::StatusCode;

use super::path::is_alias;
use crate::origin::response::Refusal;

pub struct Root {
    /// Absolute, with its symbolic links left in, so that a deployment can repoint them.
    path: PathBuf,
    /// Canonical.
    data_dir: Option<PathBuf>,
}

/// Where the root led at one moment. One operation uses one, and so never mixes two releases.
pub struct Tree {
    dir: PathBuf,
    /// The data directory, if it is inside. It is not served.
    hidden: Option<PathBuf>,
}

#[derive(Debug)]
pub enum Unresolved {
    Missing,
    /// The file system would open an entry with another name. See [`is_alias`].
    Alias,
    Refused(Refusal),
}

impl Root {
    pub fn new(path: &Path, data_dir: Option<PathBuf>) -> io::Result<Self> {
        let root = Self {
            path: std::path::absolute(path)?,
            data_dir,
        };
        let tree = root.current()?;
        std::fs::read_dir(&tree.dir)?;
        if tree.hidden == Some(tree.dir) {
            return Err(io::Error::other("it is also the data directory"));
        }
        Ok(root)
    }

    pub fn current(&self) -> io::Result<Tree> {
        let dir = self.path.canonicalize()?;
        let inside = self.data_dir.as_ref().filter(|data| data.starts_with(&dir));
        Ok(Tree {
            hidden: inside.cloned(),
            dir,
        })
    }
}

impl Tree {
    pub fn dir(&self) -> &Path {
        &self.dir
    }

    /// The real path of something that exists, after all links.
    pub fn resolve(&self, relative: &Path) -> Result<PathBuf, Unresolved> {
        let joined = self.dir.join(relative);
        let real = joined.canonicalize()?;
        if !self.serves(&real) {
            let why = "That path leads out of what is served.";
            return Err(Unresolved::Refused(Refusal::new(
                StatusCode::FORBIDDEN,
                why,
            )));
        }
        if real != joined
            && joined
                .ancestors()
                .take_while(|part| *part != self.dir)
                .any(ends_in_alias)
        {
            return Err(Unresolved::Alias);
        }
        Ok(real)
    }

    /// Whether a canonical path may be served.
    pub fn serves(&self, real: &Path) -> bool {
        let hidden = self
            .hidden
            .as_ref()
            .is_some_and(|data| real.starts_with(data));
        real.starts_with(&self.dir) && !hidden
    }

    /// The deepest directory above `relative` that exists, and the rest of the path from it.
    pub fn nearest<'a>(&self, relative: &'a Path) -> Result<(PathBuf, &'a Path), Refusal> {
        let exists = |above: &&Path| self.dir.join(above).symlink_metadata().is_ok();
        let above = (relative.ancestors().skip(1).find(exists)).ok_or_else(Refusal::not_found)?;
        let real = self.resolve(above)?;
        if !real.is_dir() {
            let why = "A file stands where the path needs a directory.";
            return Err(Refusal::new(StatusCode::CONFLICT, why));
        }
        Ok((real, relative.strip_prefix(above).unwrap_or(relative)))
    }
}

/// A symbolic link may have any name, so it is no alias.
fn ends_in_alias(path: &Path) -> bool {
    let name = |path: &Path| Some(path.file_name()?.to_string_lossy().into_owned());
    let on_disk = path.canonicalize().ok().filter(|_| !path.is_symlink());
    let names = name(path).zip(on_disk.as_deref().and_then(name));
    names.is_some_and(|(requested, on_disk)| is_alias(&requested, &on_disk))
}

impl From<io::Error> for Unresolved {
    fn from(error: io::Error) -> Self {
        match Refusal::from(error) {
            refusal if refusal.status == StatusCode::NOT_FOUND => Self::Missing,
            refusal => Self::Refused(refusal),
        }
    }
}

impl From<Unresolved> for Refusal {
    fn from(unresolved: Unresolved) -> Self {
        match unresolved {
            Unresolved::Missing => Self::not_found(),
            Unresolved::Alias => Self::new(
                StatusCode::CONFLICT,
                "This file system takes that name for another one that exists, as when they differ only in case.",
            ),
            Unresolved::Refused(refusal) => refusal,
        }
    }
}
