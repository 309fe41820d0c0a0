//! An open file or a directory's page: its entity tag, and its bytes as a body.

use std::collections::VecDeque;
use std::fs::{File, Metadata};
use std::io::{self, Read, Seek, SeekFrom};
use std::ops::Range;
use std::path::Path;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use bytes::Bytes;
use futures_util::stream;
use http_body::Frame;
use http_body_util::StreamBody;
use xxhash_rust::xxh3::{Xxh3, xxh3_128};

use crate::message::Body;
use crate::origin::counters::State;

/// Up to this size a file's tag is a digest of its bytes, so that copies of it on several replicas
/// have one tag and touching it is not a write. Above, it is the size and the time.
const MAX_DIGESTED_BYTES: u64 = 16 << 20;
const MAX_REMEMBERED_DIGESTS: u64 = 100_000;
const CHUNK_BYTES: u64 = 128 << 10;

/// What the file system changes whenever a file's bytes do.
#[derive(Clone, PartialEq, Eq, Hash)]
struct Signature {
    identity: Identity,
    size: u64,
    modified: SystemTime,
    /// Unlike `modified`, this cannot be set back.
    changed: SystemTime,
}

#[cfg(unix)]
type Identity = (u64, u64);
#[cfg(not(unix))]
type Identity = std::path::PathBuf;

impl Signature {
    #[cfg_attr(unix, expect(unused_variables))]
    fn of(path: &Path, metadata: &Metadata) -> io::Result<Self> {
        let modified = metadata.modified()?;
        #[cfg(unix)]
        let (identity, changed) = {
            use std::os::unix::fs::MetadataExt;
            let changed =
                Duration::new(metadata.ctime().max(0) as u64, metadata.ctime_nsec() as u32);
            ((metadata.dev(), metadata.ino()), UNIX_EPOCH + changed)
        };
        #[cfg(not(unix))]
        let (identity, changed) = (path.to_owned(), modified);
        Ok(Self {
            identity,
            size: metadata.len(),
            modified,
            changed,
        })
    }

    /// File times tick coarsely, so a file that has only just changed may change again unseen.
    fn is_settled(&self) -> bool {
        let whole_seconds = since_epoch(self.changed).subsec_nanos() == 0;
        let tick = Duration::from_millis(if whole_seconds { 2000 } else { 50 });
        self.changed.elapsed().is_ok_and(|age| age > tick)
    }
}

fn since_epoch(time: SystemTime) -> Duration {
    time.duration_since(UNIX_EPOCH).unwrap_or_default()
}

pub struct Digests(moka::sync::Cache<Signature, u128>);

impl Default for Digests {
    fn default() -> Self {
        Self(moka::sync::Cache::new(MAX_REMEMBERED_DIGESTS))
    }
}

pub struct Content {
    source: Source,
    pub size: u64,
    /// `None` for a directory's page, since no one time covers all that it shows.
    pub modified: Option<SystemTime>,
    pub etag: String,
}

enum Source {
    File(File),
    Memory(Bytes),
}

/// One part of a body: multipart framing, or a range of the file.
pub enum Piece {
    Text(Vec<u8>),
    File(Range<u64>),
}

impl Piece {
    pub fn len(&self) -> u64 {
        match self {
            Self::Text(text) => text.len() as u64,
            Self::File(range) => range.end - range.start,
        }
    }
}

impl Content {
    pub fn open(path: &Path, digests: &Digests) -> io::Result<Self> {
        let file = File::open(path)?;
        let signature = Signature::of(path, &file.metadata()?)?;
        let Signature { size, modified, .. } = signature;
        let etag = if size > MAX_DIGESTED_BYTES {
            format!("\"{size:x}-{:x}\"", since_epoch(modified).as_nanos())
        } else if let Some(digest) = digests.0.get(&signature) {
            format!("\"{digest:032x}\"")
        } else {
            let settled = signature.is_settled();
            let digest = digest((&file).take(size))?;
            if settled {
                digests.0.insert(signature, digest);
            }
            format!("\"{digest:032x}\"")
        };
        Ok(Self {
            source: Source::File(file),
            size,
            modified: Some(modified),
            etag,
        })
    }

    pub fn generated(page: String) -> Self {
        Self {
            size: page.len() as u64,
            modified: None,
            etag: format!("\"{:032x}\"", xxh3_128(page.as_bytes())),
            source: Source::Memory(page.into()),
        }
    }

    pub fn state(&self) -> State {
        State::Seen {
            validator: self.etag.clone(),
            coding: String::new(),
        }
    }

    /// Reads a small file now, so that sending it needs no second task on the blocking pool.
    pub fn preload(&mut self) {
        if self.size <= CHUNK_BYTES
            && let Ok(bytes) = self.read(0..self.size)
        {
            self.source = Source::Memory(bytes);
        }
    }

    /// Fails if the file was rewritten in place, so that no body mixes two contents.
    fn read(&mut self, range: Range<u64>) -> io::Result<Bytes> {
        let file = match &mut self.source {
            Source::File(file) => file,
            Source::Memory(bytes) => {
                return Ok(bytes.slice(range.start as usize..range.end as usize));
            }
        };
        let mut bytes = vec![0; (range.end - range.start) as usize];
        file.seek(SeekFrom::Start(range.start))?;
        file.read_exact(&mut bytes)?;
        let metadata = file.metadata()?;
        if (metadata.len(), Some(metadata.modified()?)) != (self.size, self.modified) {
            return Err(io::Error::other("the file changed while it was being sent"));
        }
        Ok(bytes.into())
    }

    pub fn into_body(self, pieces: Vec<Piece>) -> Body {
        if let (Source::Memory(bytes), [Piece::File(range)]) = (&self.source, &pieces[..]) {
            return Body::Whole(bytes.slice(range.start as usize..range.end as usize));
        }
        let frames = stream::try_unfold(
            (self, VecDeque::from(pieces)),
            |(mut content, mut pieces)| async {
                let bytes = match pieces.pop_front() {
                    None => return io::Result::Ok(None),
                    Some(Piece::Text(text)) => Bytes::from(text),
                    Some(Piece::File(range)) => {
                        let end = range.end.min(range.start + CHUNK_BYTES);
                        if end < range.end {
                            pieces.push_front(Piece::File(end..range.end));
                        }
                        let read = move || (content.read(range.start..end), content);
                        let (bytes, back) = tokio::task::spawn_blocking(read).await?;
                        content = back;
                        bytes?
                    }
                };
                Ok(Some((Frame::data(bytes), (content, pieces))))
            },
        );
        Body::stream(StreamBody::new(frames))
    }
}

fn digest(mut reader: impl Read) -> io::Result<u128> {
    let (mut hasher, mut buffer) = (Xxh3::new(), vec![0; CHUNK_BYTES as usize]);
    loop {
        match reader.read(&mut buffer)? {
            0 => return Ok(hasher.digest128()),
            length => hasher.update(&buffer[..length]),
        }
    }
}
