//! Tells when anything under the served directory may have changed.

use std::path::PathBuf;

use notify::{Config, EventKindMask, RecommendedWatcher, RecursiveMode, Watcher};

/// Watches until it is dropped.
pub struct DirectoryWatcher {
    pub dir: PathBuf,
    _watcher: Option<RecommendedWatcher>,
}

impl DirectoryWatcher {
    /// Blocks while it walks the tree. If the system refuses, `on_change` is never called.
    pub fn new(dir: PathBuf, on_change: impl Fn() + Send + 'static) -> Self {
        // Reads are left out, or looking for a change would count as one.
        let config = Config::default().with_event_kinds(EventKindMask::CORE);
        let config = config.with_follow_symlinks(false);
        let started = RecommendedWatcher::new(move |_| on_change(), config)
            .and_then(|mut it| it.watch(&dir, RecursiveMode::Recursive).map(|()| it));
        if let Err(error) = &started {
            tracing::warn!(
                "changes in {} are found by polling alone: {error}",
                dir.display()
            );
        }
        Self {
            dir,
            _watcher: started.ok(),
        }
    }
}
