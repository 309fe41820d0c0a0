//! A directory as a backend. Each time that a file is opened, its entity tag is compared with the
//! last one seen, so a change made on disk counts as a write.

mod content;
mod path;
mod write;

use std::collections::BTreeMap;
use std::hash::{BuildHasher, RandomState};
use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant, UNIX_EPOCH};

use http::request::Parts;
use http::{Method, Request, StatusCode, header};
use httpdate::fmt_http_date;
use hyper::body::Incoming;
use parking_lot::{Mutex, MutexGuard};

use self::content::{Content, Digests, Piece};
use self::path::{Root, Target};
use super::counters::{Counters, Key, Observation, Record, State};
use super::reads::{hint_for, is_read};
use super::response::{Refusal, Reply, blocking, reply};
use crate::clock::Clock;
use crate::hints;
use crate::message::{Body, Fields, FieldsMut};
use crate::semantics::conditional;
use crate::semantics::range::{self, Multipart, Selection};

pub struct FilesOptions {
    pub root: PathBuf,
    /// The largest PUT, in bytes; `None` to take no writes.
    pub max_upload: Option<u64>,
    /// The lifetime to give responses, if they are to have one.
    pub max_age: Option<Duration>,
    /// Not served, even if it is inside the root.
    pub data_dir: Option<PathBuf>,
}

#[derive(Clone)]
pub struct Files(Arc<Directory>);

struct Directory {
    root: Root,
    max_upload: Option<u64>,
    max_age: Option<Duration>,
    digests: Digests,
    /// Striped by path. One is held from opening or replacing a file until that has been counted.
    locks: [Mutex<()>; 64],
    hasher: RandomState,
    counters: Counters,
    clock: Clock,
}

impl Files {
    pub fn new(options: FilesOptions, counters: Counters, clock: Clock) -> io::Result<Self> {
        let root = Root::new(&options.root, options.data_dir)?;
        if options.max_upload.is_some() {
            let dir = root.dir().to_owned();
            std::thread::spawn(move || write::remove_abandoned_uploads(dir));
        }
        Ok(Self(Arc::new(Directory {
            root,
            max_upload: options.max_upload,
            max_age: options.max_age,
            digests: Digests::default(),
            locks: [const { Mutex::new(()) }; 64],
            hasher: RandomState::new(),
            counters,
            clock,
        })))
    }

    pub(super) async fn answer(&self, request: Request<Incoming>) -> Result<Reply, Refusal> {
        let (request, body) = request.into_parts();
        let target = Target::parse(request.uri.path())?;
        let allowed = match self.0.max_upload {
            Some(_) => "GET, HEAD, OPTIONS, PUT, DELETE",
            None => "GET, HEAD, OPTIONS",
        };
        match (&request.method, self.0.max_upload) {
            (&Method::GET | &Method::HEAD, _) => self.get(request, target).await,
            (&Method::PUT, Some(limit)) => self.put(request, target, body, limit).await,
            (&Method::DELETE, Some(_)) => self.delete(request, target).await,
            (&Method::PUT | &Method::DELETE, None) => Err(Refusal::method(
                allowed,
                "This server takes no writes; --writable makes it.",
            )),
            (&Method::OPTIONS, _) => Ok(reply(
                StatusCode::NO_CONTENT,
                &Fields::from_iter([("Allow", allowed)]),
                Body::empty(),
            )),
            _ => Err(Refusal::method(
                allowed,
                "A file server does not take that method.",
            )),
        }
    }

    async fn on_disk<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Directory) -> Result<T, Refusal> + Send + 'static,
    ) -> Result<T, Refusal> {
        let directory = self.0.clone();
        blocking(move || work(&directory)).await
    }

    async fn get(&self, request: Parts, target: Target) -> Result<Reply, Refusal> {
        let (wanted, query) = (target.clone(), request.uri.query().map(str::to_owned));
        let content = self.on_disk(move |directory| {
            let found = directory.observe(&wanted, &directory.lock(&wanted.key))?;
            let mut content = found.ok_or_else(|| directory.missing(&wanted, query))?;
            content.preload();
            Ok(content)
        });
        let content = content.await?;
        let described = self.0.describe(&target, &content);
        let (status, mut fields, pieces) = select(&request, &described, content.size)?;
        let counters = &self.0.counters;
        if is_read(&request.method, &request.headers, status, &fields) {
            counters.counts().read(&target.key, 1);
        }
        let hint = hint_for(counters, &target.key, Some(&content.state())).await;
        fields = fields
            .without(&[])
            .add(hints::NAME, hint.to_string())
            .freeze();
        Ok(reply(status, &fields, content.into_body(pieces)))
    }

    /// The keys of the files that a report names. Paths that are no files are left out.
    pub(super) async fn keys(
        &self,
        hits: BTreeMap<String, u64>,
    ) -> Result<Vec<(Key, u64)>, Refusal> {
        self.on_disk(move |directory| {
            let existing = hits.into_iter().filter_map(|(path, times)| {
                let target = Target::parse(&path).ok()?;
                let known = |record: &Record| record.public && record.state != State::Gone;
                let known = directory
                    .counters
                    .counts()
                    .get(&target.key)
                    .is_some_and(known);
                let exists = || {
                    matches!(
                        directory.observe(&target, &directory.lock(&target.key)),
                        Ok(Some(_))
                    )
                };
                (known || exists()).then_some((target.key, times))
            });
            Ok(existing.collect())
        })
        .await
    }

    pub(super) async fn observe_all(
        &self,
        paths: Vec<String>,
    ) -> Result<Vec<Observation>, Refusal> {
        self.on_disk(move |directory| {
            let observation = |path: &String| {
                let Ok(target) = Target::parse(path) else {
                    return Observation {
                        key: Key::new(path),
                        state: State::Gone,
                    };
                };
                let state = match directory.observe(&target, &directory.lock(&target.key)) {
                    Ok(found) => found.map_or(State::Gone, |content| content.state()),
                    Err(_) => State::Unknown,
                };
                Observation {
                    key: target.key,
                    state,
                }
            };
            Ok(paths.iter().map(observation).collect())
        })
        .await
    }
}

impl Directory {
    fn lock(&self, key: &Key) -> MutexGuard<'_, ()> {
        self.locks[self.hasher.hash_one(key) as usize % self.locks.len()].lock()
    }

    fn open(&self, target: &Target) -> Result<Option<Content>, Refusal> {
        // Only plain files: opening a pipe would wait for ever.
        let opened = self.root.resolve(&target.relative).and_then(|real| {
            Ok(real
                .is_file()
                .then(|| Content::open(&real, &self.digests))
                .transpose()?)
        });
        match opened {
            Err(refusal) if refusal.status == StatusCode::NOT_FOUND => Ok(None),
            opened => opened,
        }
    }

    /// Opens a file, and records its state in the counts.
    fn observe(
        &self,
        target: &Target,
        _guard: &MutexGuard<'_, ()>,
    ) -> Result<Option<Content>, Refusal> {
        let content = self.open(target)?;
        let state = content.as_ref().map_or(State::Gone, Content::state);
        let mut counts = self.counters.counts();
        let epoch = counts.epoch();
        counts.observe(&target.key, epoch, state, Instant::now());
        counts.describe(
            &target.key,
            true,
            content.as_ref().map(|content| content.size),
        );
        Ok(content)
    }

    /// The answer to a path that is no file: 404 or, for a directory, a redirect to the path with a
    /// slash, which its page's relative links need.
    fn missing(&self, target: &Target, query: Option<String>) -> Refusal {
        let is_directory = self
            .root
            .resolve(&target.relative)
            .is_ok_and(|real| real.is_dir());
        if !is_directory || target.path.ends_with('/') {
            return Refusal::not_found();
        }
        let query = query.map(|query| format!("?{query}")).unwrap_or_default();
        Refusal::new(StatusCode::MOVED_PERMANENTLY, "That is a directory.")
            .with("Location", format!("{}/{query}", target.path))
    }

    fn describe(&self, target: &Target, content: &Content) -> Fields {
        let now = self.clock.now().system_time();
        let media_type = mime_guess::from_path(&target.relative).first_or_octet_stream();
        let mut fields = FieldsMut::default();
        fields.add("Date", fmt_http_date(now));
        // HTML and XML name their own encoding, which a charset here would overrule.
        let needs_charset = media_type.type_() == "text"
            && !matches!(media_type.subtype().as_str(), "html" | "xml");
        let charset = if needs_charset { "; charset=utf-8" } else { "" };
        fields.add("Content-Type", format!("{media_type}{charset}"));
        fields.add("ETag", &content.etag);
        // RFC 9110 §8.8.2.1: never later than Date.
        fields.add(
            "Last-Modified",
            fmt_http_date(content.modified.clamp(UNIX_EPOCH, now)),
        );
        fields.add("Accept-Ranges", "bytes");
        if let Some(max_age) = self.max_age {
            fields.add("Cache-Control", format!("max-age={}", max_age.as_secs()));
        }
        fields.freeze()
    }
}

fn precondition_failed() -> Refusal {
    Refusal::new(
        StatusCode::PRECONDITION_FAILED,
        "The file is not as the request's condition expects.",
    )
}

/// Applies a request's conditions and ranges, in the order of RFC 9110 §13.2.2.
fn select(
    request: &Parts,
    described: &Fields,
    size: u64,
) -> Result<(StatusCode, Fields, Vec<Piece>), Refusal> {
    let headers = &request.headers;
    if conditional::precondition_fails(headers, described) {
        return Err(precondition_failed());
    }
    if conditional::not_modified(headers, described) {
        let fields = conditional::for_not_modified(described).freeze();
        return Ok((StatusCode::NOT_MODIFIED, fields, Vec::new()));
    }
    let unsatisfiable = |why| {
        Refusal::new(StatusCode::RANGE_NOT_SATISFIABLE, why)
            .with("Content-Range", format!("bytes */{size}"))
    };
    let ranges = headers.get(header::RANGE).map(|ranges| ranges.as_bytes());
    let selection = match ranges
        .filter(|_| request.method == Method::GET && conditional::range_applies(headers, described))
    {
        Some(ranges) if range::exceeds_limit(ranges) => {
            return Err(unsatisfiable(format!(
                "The limit is {} ranges.",
                range::MAX_RANGES
            )));
        }
        Some(ranges) => range::select(ranges, size),
        None => Selection::Whole,
    };
    let mut fields = described.without(&[]);
    let (status, pieces) = match selection {
        Selection::Unsatisfiable => {
            return Err(unsatisfiable(format!("The file has {size} bytes.")));
        }
        Selection::Whole => (StatusCode::OK, vec![Piece::File(0..size)]),
        Selection::Ranges(ranges) if ranges.len() == 1 => {
            fields.add("Content-Range", range::content_range(&ranges[0], size));
            (
                StatusCode::PARTIAL_CONTENT,
                ranges.into_iter().map(Piece::File).collect(),
            )
        }
        Selection::Ranges(ranges) => {
            let framing = Multipart::new(
                &ranges,
                size,
                described.first("content-type"),
                fastrand::u128(..),
            );
            fields = described.without(&["content-type"]);
            fields.add("Content-Type", framing.content_type);
            let parts = framing.part_heads.into_iter().zip(ranges);
            let parts = parts.flat_map(|(head, range)| [Piece::Text(head), Piece::File(range)]);
            (
                StatusCode::PARTIAL_CONTENT,
                parts.chain([Piece::Text(framing.tail)]).collect(),
            )
        }
    };
    fields.add(
        "Content-Length",
        pieces.iter().map(Piece::len).sum::<u64>().to_string(),
    );
    Ok((status, fields.freeze(), pieces))
}
