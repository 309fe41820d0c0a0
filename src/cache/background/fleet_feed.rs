//! Applies the purges that other proxies of the fleet make.

use std::sync::Arc;
use std::time::Duration;

use super::Background;
use crate::cache::inventory::Invalidation;
use crate::fleet::Notice;
use crate::message::Selector;

/// How long a start waits for the purges that it has missed.
const CATCH_UP: Duration = Duration::from_millis(500);
/// Holds the generation up to which entries may have missed a purge.
const DISTRUST_FILE: &str = "distrusted";

impl Background {
    pub(super) fn follow_fleet(self: &Arc<Self>) {
        if let Some(fleet) = self.fetcher.fleet().cloned() {
            let this = self.clone();
            let apply = move |notices| this.clone().apply_notices(notices);
            (self.tasks).spawn_stoppable("fleet", |stop| fleet.follow(apply, stop));
        }
    }

    /// Waits a little for the purges that the fleet made while this proxy was stopped.
    pub async fn catch_up_with_fleet(self: &Arc<Self>) {
        let Some(fleet) = self.fetcher.fleet() else {
            return;
        };
        let distrusted = self.inventory.directory().load(DISTRUST_FILE);
        let distrusting =
            distrusted.map(|it| self.tasks.spawn("distrust", self.clone().distrust(it)));
        fleet.caught_up(CATCH_UP).await;
        if let Some(distrusting) = distrusting {
            // With a large index it goes on in the background.
            let _ = tokio::time::timeout(CATCH_UP, distrusting).await;
        }
    }

    async fn apply_notices(self: Arc<Self>, notices: Vec<Notice>) {
        for notice in notices {
            match notice {
                Notice::Purge(selector) => self.apply_purge(selector).await,
                Notice::Lost => self.clone().distrust(u64::MAX).await,
            }
        }
    }

    /// Pins and recordings are this proxy's own. So no pin is lifted, and the write to a path is
    /// taken for a POST, which the notice cannot rule out.
    async fn apply_purge(&self, selector: Selector) {
        let how = match selector {
            Selector::Path(_) => Invalidation::SpareRecorded,
            _ => Invalidation::Remove,
        };
        // The notice counts as read once this returns, so it must not wait in a queue.
        if self.inventory.is_writable() {
            self.inventory.ready().await;
        }
        self.inventory.invalidate(&[selector], how).await;
    }

    /// Has every entry up to `generation` checked before it is used, also after a restart.
    async fn distrust(self: Arc<Self>, generation: u64) {
        if !self.inventory.is_ready() && !self.inventory.is_writable() {
            return;
        }
        self.inventory.ready().await;
        tracing::debug!("purges may have been missed, so entries are checked before use");
        let newest = self.inventory.mark_all_outdated(generation);
        let save = move || {
            let directory = self.inventory.directory();
            let saved = directory.load(DISTRUST_FILE).filter(|&it| it > generation);
            directory.save(DISTRUST_FILE, &saved.unwrap_or(newest))
        };
        // The store reports a disk that refuses.
        let _ = tokio::task::spawn_blocking(save).await;
    }
}
