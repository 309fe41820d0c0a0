//! A directory as a backend. Each time that a file is opened, its entity tag is compared with the
//! last one seen, so a change made on disk counts as a write.

mod content;
mod listing;
mod path;
mod root;
mod select;
mod watcher;
mod write;

use std::collections::BTreeMap;
use std::hash::{BuildHasher, RandomState};
use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant, UNIX_EPOCH};

use http::request::Parts;
use http::{Method, Request, StatusCode};
use httpdate::fmt_http_date;
use hyper::body::Incoming;
use parking_lot::{Mutex, MutexGuard};

use self::content::{Content, Digests};
use self::path::Target;
use self::root::{Root, Tree, Unresolved};
use self::select::select;
use self::watcher::DirectoryWatcher;
use super::counters::{Counters, Epoch, Key, Observation, Record, State};
use super::reads::{hint_for, is_read};
use super::response::{Refusal, Reply, blocking, reply};
use crate::clock::Clock;
use crate::hints;
use crate::message::{Body, Fields, FieldsMut};

pub struct FilesOptions {
    pub root: PathBuf,
    /// The largest PUT, in bytes; `None` to take no writes.
    pub max_upload: Option<u64>,
    /// The lifetime to give responses, if they are to have one.
    pub max_age: Option<Duration>,
    /// List a directory that has no index page.
    pub list_directories: bool,
    /// Not served, even if it is inside the root.
    pub data_dir: Option<PathBuf>,
}

#[derive(Clone)]
pub struct Files(Arc<Directory>);

struct Directory {
    root: Root,
    max_upload: Option<u64>,
    max_age: Option<Duration>,
    list_directories: bool,
    digests: Digests,
    /// Striped by path. One is held from opening or replacing a file until that has been counted.
    locks: [Mutex<()>; 64],
    hasher: RandomState,
    counters: Counters,
    clock: Clock,
}

/// The start of one operation on the disk. What it finds under a root that has since been repointed
/// does not overwrite what a later operation found.
struct Snapshot {
    tree: Tree,
    epoch: Epoch,
}

impl Files {
    pub fn new(options: FilesOptions, counters: Counters, clock: Clock) -> io::Result<Self> {
        let root = Root::new(&options.root, options.data_dir)?;
        if options.max_upload.is_some() {
            let dir = root.current()?.dir().to_owned();
            std::thread::spawn(move || write::remove_abandoned_uploads(dir));
        }
        Ok(Self(Arc::new(Directory {
            root,
            max_upload: options.max_upload,
            max_age: options.max_age,
            list_directories: options.list_directories,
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
        work: impl FnOnce(&Directory, &Snapshot) -> Result<T, Refusal> + Send + 'static,
    ) -> Result<T, Refusal> {
        let directory = self.0.clone();
        blocking(move || work(&directory, &directory.snapshot()?)).await
    }

    async fn get(&self, request: Parts, target: Target) -> Result<Reply, Refusal> {
        let (wanted, query) = (target.clone(), request.uri.query().map(str::to_owned));
        let content = self.on_disk(move |directory, snapshot| {
            let found = directory.observe(snapshot, &wanted, &directory.lock(&wanted))?;
            let mut content = found.ok_or_else(|| missing(&snapshot.tree, &wanted, query))?;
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

    pub(super) fn key(target: &str) -> Option<Key> {
        Some(Target::parse(target).ok()?.key)
    }

    /// `watcher` if it watches the directory that the root now leads to, or else one that does.
    pub(super) async fn keep_watching(
        &self,
        watcher: Option<DirectoryWatcher>,
        on_change: impl Fn() + Send + 'static,
    ) -> Option<DirectoryWatcher> {
        let watching = self.on_disk(move |_, Snapshot { tree, .. }| {
            let current = watcher.filter(|watcher| watcher.dir == tree.dir());
            Ok(current.unwrap_or_else(|| DirectoryWatcher::new(tree.dir().to_owned(), on_change)))
        });
        watching.await.ok()
    }

    /// The keys of the files that a report names. Paths that are no files are left out.
    pub(super) async fn keys(
        &self,
        hits: BTreeMap<String, u64>,
    ) -> Result<Vec<(Key, u64)>, Refusal> {
        self.on_disk(move |directory, snapshot| {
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
                        directory.observe(snapshot, &target, &directory.lock(&target)),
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
        self.on_disk(move |directory, snapshot| {
            let observation = |path: &String| {
                let Ok(target) = Target::parse(path) else {
                    return Observation {
                        key: Key::new(path),
                        state: State::Gone,
                    };
                };
                let state = match directory.observe(snapshot, &target, &directory.lock(&target)) {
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
    /// Names that differ only in case share a lock, since they may be one file.
    fn lock(&self, target: &Target) -> MutexGuard<'_, ()> {
        let name = target.relative.to_string_lossy().to_uppercase();
        self.locks[self.hasher.hash_one(name) as usize % self.locks.len()].lock()
    }

    fn snapshot(&self) -> Result<Snapshot, Refusal> {
        let epoch = self.counters.counts().epoch();
        // Not 404: a link that is being repointed must not make caches drop their copies.
        let tree = self.root.current().map_err(|error| {
            let why = format!("The served directory cannot be opened: {error}.");
            Refusal::new(StatusCode::SERVICE_UNAVAILABLE, why).with("Retry-After", "1")
        })?;
        Ok(Snapshot { tree, epoch })
    }

    /// The file that `target` names or, failing an index page, the listing of its directory.
    fn open(&self, tree: &Tree, target: &Target) -> Result<Option<Content>, Refusal> {
        let file = tree.resolve(&target.relative).and_then(|real| {
            // Only plain files: opening a pipe would wait for ever.
            real.is_file().then_some(()).ok_or(Unresolved::Missing)?;
            Ok(Content::open(&real, &self.digests)?)
        });
        let listed = (target.relative.parent())
            .filter(|_| self.list_directories && target.path.ends_with('/'));
        let opened = match (file, listed) {
            (Err(Unresolved::Missing | Unresolved::Alias), Some(dir)) => (tree.resolve(dir))
                .and_then(|real| {
                    Ok(Content::generated(listing::page(
                        tree,
                        &real,
                        &target.path,
                    )?))
                }),
            (file, _) => file,
        };
        match opened {
            Ok(content) => Ok(Some(content)),
            Err(Unresolved::Missing | Unresolved::Alias) => Ok(None),
            Err(Unresolved::Refused(refusal)) => Err(refusal),
        }
    }

    /// Opens a file, and records its state in the counts.
    fn observe(
        &self,
        snapshot: &Snapshot,
        target: &Target,
        _guard: &MutexGuard<'_, ()>,
    ) -> Result<Option<Content>, Refusal> {
        let content = self.open(&snapshot.tree, target)?;
        let state = content.as_ref().map_or(State::Gone, Content::state);
        let mut counts = self.counters.counts();
        counts.observe(&target.key, snapshot.epoch, state, Instant::now());
        counts.describe(
            &target.key,
            true,
            content.as_ref().map(|content| content.size),
        );
        Ok(content)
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
        if let Some(modified) = content.modified {
            fields.add(
                "Last-Modified",
                fmt_http_date(modified.clamp(UNIX_EPOCH, now)),
            );
        }
        fields.add("Accept-Ranges", "bytes");
        if let Some(max_age) = self.max_age {
            fields.add("Cache-Control", format!("max-age={}", max_age.as_secs()));
        }
        fields.freeze()
    }
}

/// The answer to a path that is no file: 404 or, for a directory, a redirect to the path with a
/// slash, which its page's relative links need.
fn missing(tree: &Tree, target: &Target, query: Option<String>) -> Refusal {
    let is_directory = tree
        .resolve(&target.relative)
        .is_ok_and(|real| real.is_dir());
    if !is_directory || target.path.ends_with('/') {
        return Refusal::not_found();
    }
    let query = query.map(|query| format!("?{query}")).unwrap_or_default();
    Refusal::new(StatusCode::MOVED_PERMANENTLY, "That is a directory.")
        .with("Location", format!("{}/{query}", target.path))
}
