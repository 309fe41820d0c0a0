//! The counts on disk: a line that names the format, then one checksummed change a line.
//!
//! Changes are appended, and the file is replaced whole by a rename once it is mostly history. The
//! counts are not cache, so a damaged file has its good lines read, and is kept as a copy.

use std::fs::{self, File, TryLockError};
use std::io::{self, BufRead, BufReader, BufWriter, Write};
use std::path::{Path, PathBuf};

use parking_lot::Mutex;
use xxhash_rust::xxh3::xxh3_64;

use super::counts::{Change, Counts};
use crate::platform;

const FILE: &str = "origin-counters";
const LOCK: &str = "origin-lock";
const HEADING: &str = "pannier origin counters, format ";
const FORMAT: u32 = 1;
/// The file may always grow by this much before it is rewritten.
const SLACK_BYTES: u64 = 1 << 20;

#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    #[error("another pannier origin is using {0}; give each its own --data-dir")]
    Held(PathBuf),
    #[error("{0} was written by a newer pannier (format {1}); upgrade, or use another --data-dir")]
    Newer(PathBuf, u32),
    #[error("cannot keep the counters in {0}: {1}")]
    Io(PathBuf, io::Error),
}

pub struct Journal {
    dir: PathBuf,
    _lock: File,
    /// `None` when the file lacks something, so that the next save must rewrite it.
    file: Option<File>,
    /// How much more may be appended.
    room: u64,
    unsynced: bool,
    failing: bool,
}

impl Journal {
    /// Takes the directory for this process.
    pub fn open(dir: &Path) -> Result<Self, OpenError> {
        let failed = |error| OpenError::Io(dir.to_owned(), error);
        platform::create_private_dir(dir).map_err(failed)?;
        let lock = platform::private_file()
            .open(dir.join(LOCK))
            .map_err(failed)?;
        platform::try_lock(&lock).map_err(|error| match error {
            TryLockError::WouldBlock => OpenError::Held(dir.to_owned()),
            TryLockError::Error(error) => failed(error),
        })?;
        Ok(Self {
            dir: dir.canonicalize().map_err(failed)?,
            _lock: lock,
            file: None,
            room: 0,
            unsynced: false,
            failing: false,
        })
    }

    pub fn dir(&self) -> &Path {
        &self.dir
    }

    /// Starts from a copy of the counters in `other`, if there are none here yet.
    pub fn seed_from(&self, other: &Path) -> Result<(), OpenError> {
        let (from, to) = (other.join(FILE), self.dir.join(FILE));
        if to.exists() || !from.exists() {
            return Ok(());
        }
        (fs::read(from).and_then(|bytes| platform::write_atomically(&to, &bytes)))
            .map_err(|error| OpenError::Io(to, error))
    }

    pub(super) fn load(&mut self, counts: &mut Counts) -> Result<(), OpenError> {
        let path = self.dir.join(FILE);
        let failed = |error| OpenError::Io(path.clone(), error);
        let mut reader = match File::open(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(()),
            file => BufReader::new(file.map_err(failed)?),
        };
        let mut damaged = 0;
        let mut line = Vec::new();
        while reader.read_until(b'\n', &mut line).map_err(failed)? > 0 {
            match (format_in(&line), decode(&line)) {
                (Some(format), _) if format > FORMAT => return Err(OpenError::Newer(path, format)),
                (Some(_), _) => {}
                (None, Some(change)) => counts.restore(change),
                (None, None) => damaged += 1,
            }
            line.clear();
        }
        if damaged > 0 {
            let free = (1..)
                .map(|n| path.with_extension(format!("damaged-{n}")))
                .find(|p| !p.exists());
            let copy = free.unwrap_or_default();
            fs::copy(&path, &copy).map_err(failed)?;
            tracing::warn!(
                "{damaged} lines of the counters were damaged or cut short; the rest are in use, \
                 and the file as it was is kept at {}",
                copy.display()
            );
        }
        Ok(())
    }

    /// Writes what has changed. On a full or read-only disk it says so once and keeps trying.
    pub(super) fn save(&mut self, counts: &Mutex<Counts>, sync: bool) {
        let outcome = self.write(counts, sync);
        match (&outcome, self.failing) {
            (Err(error), false) => {
                tracing::warn!(
                    "cannot save the counters in {}: {error}",
                    self.dir.display()
                );
            }
            (Ok(()), true) => tracing::info!("the counters are being saved again"),
            _ => {}
        }
        self.failing = outcome.is_err();
    }

    fn write(&mut self, counts: &Mutex<Counts>, sync: bool) -> io::Result<()> {
        let appendable = self.room > 0 && !counts.lock().needs_snapshot();
        let Some(mut file) = self.file.take().filter(|_| appendable) else {
            let snapshot = counts.lock().take_snapshot();
            return self.replace(&snapshot);
        };
        let change = counts.lock().take_change();
        if let Some(change) = change {
            let line = encode(&change)?;
            file.write_all(&line)?;
            self.room = self.room.saturating_sub(line.len() as u64);
            self.unsynced = true;
        }
        if sync && std::mem::take(&mut self.unsynced) {
            file.sync_data()?;
        }
        self.file = Some(file);
        Ok(())
    }

    fn replace(&mut self, snapshot: &[Change]) -> io::Result<()> {
        let path = self.dir.join(FILE);
        let temporary = path.with_extension("new");
        let mut out = BufWriter::new(platform::private_file().truncate(true).open(&temporary)?);
        writeln!(out, "{HEADING}{FORMAT}")?;
        for change in snapshot {
            out.write_all(&encode(change)?)?;
        }
        let file = out.into_inner()?;
        file.sync_all()?;
        fs::rename(temporary, path)?;
        #[cfg(unix)]
        File::open(&self.dir)?.sync_all()?;
        self.room = file.metadata()?.len() + SLACK_BYTES;
        self.file = Some(file);
        Ok(())
    }
}

fn format_in(line: &[u8]) -> Option<u32> {
    str::from_utf8(line)
        .ok()?
        .strip_prefix(HEADING)?
        .trim_end()
        .parse()
        .ok()
}

fn encode(change: &Change) -> io::Result<Vec<u8>> {
    let json = serde_json::to_string(change)?;
    Ok(format!("{:016x} {json}\n", xxh3_64(json.as_bytes())).into_bytes())
}

fn decode(line: &[u8]) -> Option<Change> {
    let (sum, json) = str::from_utf8(line).ok()?.trim_end().split_once(' ')?;
    (u64::from_str_radix(sum, 16) == Ok(xxh3_64(json.as_bytes()))).then_some(())?;
    serde_json::from_str(json).ok()
}

#[cfg(test)]
mod tests {
    use super::super::Key;
    use super::*;

    fn open(dir: &Path) -> Result<(Journal, Mutex<Counts>), OpenError> {
        let (mut journal, mut counts) =
            (Journal::open(dir)?, Counts::new(Default::default(), false));
        journal.load(&mut counts)?;
        Ok((journal, Mutex::new(counts)))
    }

    fn reads(counts: &Mutex<Counts>) -> [u64; 3] {
        ["/a", "/b", "/c"].map(|path| counts.lock().hint(&Key::new(path)).reads)
    }

    /// Three saves: a snapshot, then two appended lines.
    fn saved() -> tempfile::TempDir {
        let dir = tempfile::tempdir().unwrap();
        let (mut journal, counts) = open(dir.path()).unwrap();
        for (path, hits) in [("/a", 1), ("/b", 2), ("/c", 3)] {
            counts
                .lock()
                .report(path, vec![(Key::new(path), hits)])
                .unwrap();
            journal.save(&counts, false);
        }
        dir
    }

    #[test]
    fn a_crash_at_any_byte_keeps_each_report_with_its_id_or_neither() {
        let dir = saved();
        let path = dir.path().join(FILE);
        let whole = fs::read(&path).unwrap();
        let last_line = whole[..whole.len() - 1]
            .iter()
            .rposition(|&b| b == b'\n')
            .unwrap();
        for end in (last_line..=whole.len()).rev().step_by(7) {
            fs::write(&path, &whole[..end]).unwrap();
            let (_journal, counts) = open(dir.path()).unwrap();
            counts
                .lock()
                .report("/c", vec![(Key::new("/c"), 3)])
                .unwrap();
            assert_eq!(reads(&counts), [1, 2, 3], "cut at {end}");
        }
    }

    #[test]
    fn damage_costs_its_line_and_the_file_is_kept() {
        let dir = saved();
        let path = dir.path().join(FILE);
        let damaged = fs::read_to_string(&path)
            .unwrap()
            .replace("\"/b\"", "\"/x\"");
        fs::write(&path, &damaged).unwrap();
        let (mut journal, counts) = open(dir.path()).unwrap();
        journal.save(&counts, true);
        assert_eq!(reads(&counts), [1, 0, 3]);
        assert_eq!(
            fs::read_to_string(path.with_extension("damaged-1")).unwrap(),
            damaged
        );
    }

    #[test]
    fn a_directory_that_is_held_or_newer_is_refused_untouched() {
        let dir = saved();
        let holder = open(dir.path()).unwrap();
        assert!(matches!(open(dir.path()), Err(OpenError::Held(_))));
        drop(holder);
        let newer = format!("{HEADING}2\nwhatever\n");
        fs::write(dir.path().join(FILE), &newer).unwrap();
        assert!(matches!(open(dir.path()), Err(OpenError::Newer(_, 2))));
        assert_eq!(fs::read_to_string(dir.path().join(FILE)).unwrap(), newer);
    }

    #[test]
    fn counts_made_while_saving_fails_are_saved_later() {
        let dir = saved();
        let (mut journal, counts) = open(dir.path()).unwrap();
        let obstacle = dir.path().join(FILE).with_extension("new");
        fs::create_dir(&obstacle).unwrap();
        counts.lock().read(&Key::new("/a"), 4);
        journal.save(&counts, true);
        assert!(journal.failing);
        fs::remove_dir(obstacle).unwrap();
        journal.save(&counts, true);
        drop(journal);
        assert_eq!(reads(&open(dir.path()).unwrap().1), [5, 2, 3]);
    }

    #[test]
    fn the_first_format_stays_readable() {
        let json = r#"{"totals":{"reads":9,"forgotten_version":0,"halved":0},"records":[["/a",{"reads":4,"writes":1,"version":2,"state":{"seen":{"validator":"\"x\"","coding":""}},"size":5,"public":true}]]}"#;
        let text = format!(
            "pannier origin counters, format 1\n{:016x} {json}\n",
            xxh3_64(json.as_bytes())
        );
        let dir = tempfile::tempdir().unwrap();
        fs::write(dir.path().join("origin-counters"), text).unwrap();
        let hint = open(dir.path()).unwrap().1.lock().hint(&Key::new("/a"));
        assert_eq!(
            hint.to_string(),
            "reads=4, writes=1, total=9, version=2, sync"
        );
    }
}
