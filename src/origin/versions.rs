//! Bodies that were sent to proxies, kept on disk as bases for deltas. Each is a file named by its
//! digest. Past the budget, those that were least recently sent or offered go first.

use std::collections::{BTreeMap, HashMap};
use std::path::PathBuf;
use std::{fs, io};

use parking_lot::Mutex;

use crate::link::Digest;

/// What a file is taken to cost on disk, at the least and in steps.
const BLOCK_BYTES: u64 = 4096;

pub struct Versions {
    dir: PathBuf,
    budget: u64,
    index: Mutex<Index>,
}

#[derive(Default)]
struct Index {
    /// Each version's last use and its cost.
    kept: HashMap<Digest, (u64, u64)>,
    by_use: BTreeMap<u64, Digest>,
    uses: u64,
    bytes: u64,
}

impl Index {
    fn remove(&mut self, digest: Digest) -> Option<u64> {
        let (used, cost) = self.kept.remove(&digest)?;
        self.by_use.remove(&used);
        self.bytes -= cost;
        Some(cost)
    }

    fn insert(&mut self, digest: Digest, cost: u64) {
        self.remove(digest);
        (self.uses, self.bytes) = (self.uses + 1, self.bytes + cost);
        self.kept.insert(digest, (self.uses, cost));
        self.by_use.insert(self.uses, digest);
    }
}

impl Versions {
    /// Takes over what an earlier run left in `dir`. Blocks.
    pub fn open(dir: PathBuf, budget: u64) -> Self {
        let describe = |file: io::Result<fs::DirEntry>| {
            let (digest, metadata) = file
                .and_then(|it| Ok((it.file_name(), it.metadata()?)))
                .ok()?;
            let digest = Digest::from_hex(digest.to_str()?)?;
            Some((metadata.modified().ok()?, digest, metadata.len()))
        };
        let mut found: Vec<_> = (fs::read_dir(&dir).into_iter().flatten())
            .filter_map(describe)
            .collect();
        found.sort_by_key(|(modified, ..)| *modified);
        let versions = Self {
            dir,
            budget,
            index: Mutex::default(),
        };
        for (_, digest, length) in found {
            versions.make_room_for(digest, length);
        }
        versions
    }

    /// Notes that a proxy holds this version, and says whether it is kept here.
    pub fn touch(&self, digest: Digest) -> bool {
        let mut index = self.index.lock();
        let cost = index.remove(digest);
        cost.inspect(|&cost| index.insert(digest, cost)).is_some()
    }

    /// Blocks. A body that cannot be written only costs a delta.
    pub fn keep(&self, digest: Digest, body: &[u8]) {
        let length = body.len() as u64;
        if length.next_multiple_of(BLOCK_BYTES) > self.budget || self.touch(digest) {
            return;
        }
        self.make_room_for(digest, length);
        let written =
            fs::create_dir_all(&self.dir).and_then(|()| fs::write(self.path(digest), body));
        if let Err(error) = &written {
            tracing::debug!("cannot keep a version: {error}");
        }
        // Another thread may have made room at its cost while it was being written.
        if written.is_err() || !self.touch(digest) {
            self.forget(digest);
        }
    }

    /// Blocks. Files are not synced, so each is checked against its name.
    pub fn read(&self, digest: Digest) -> Option<Vec<u8>> {
        let body = fs::read(self.path(digest))
            .ok()
            .filter(|body| Digest::of(body) == digest);
        if body.is_none() {
            self.forget(digest);
        }
        body
    }

    fn make_room_for(&self, digest: Digest, length: u64) {
        self.index
            .lock()
            .insert(digest, length.next_multiple_of(BLOCK_BYTES));
        while let Some(victim) = self.victim() {
            self.forget(victim);
        }
    }

    fn victim(&self) -> Option<Digest> {
        let index = self.index.lock();
        index
            .by_use
            .values()
            .next()
            .copied()
            .filter(|_| index.bytes > self.budget)
    }

    fn forget(&self, digest: Digest) {
        self.index.lock().remove(digest);
        // It may never have been written.
        let _ = fs::remove_file(self.path(digest));
    }

    fn path(&self, digest: Digest) -> PathBuf {
        self.dir.join(digest.to_hex())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn versions_keep_to_the_budget_outlast_a_restart_and_are_checked() {
        let dir = tempfile::tempdir().unwrap();
        let open = |blocks| Versions::open(dir.path().into(), blocks * BLOCK_BYTES);
        let bodies = [b"a", b"b", b"c"];
        let [a, b, c] = bodies.map(|body| Digest::of(body));
        let versions = open(2);
        for body in [0, 1, 0, 2].map(|at| bodies[at]) {
            versions.keep(Digest::of(body), body);
        }
        let versions = open(2);
        assert_eq!([a, b, c].map(|it| versions.touch(it)), [true, false, true]);
        fs::write(versions.path(c), "damaged").unwrap();
        assert_eq!(
            (versions.read(a), versions.read(c)),
            (Some(b"a".into()), None)
        );
        open(0);
        assert_eq!(fs::read_dir(dir.path()).unwrap().count(), 0);
    }
}
