//! The task that sends this proxy's purges to the log and applies everyone else's.

use std::collections::HashSet;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::try_join_all;
use serde::{Deserialize, Serialize};
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::log::{BATCH, Entry, Log};
use super::metrics::Metrics;
use super::notice::{Notice, Position};
use super::paths;
use super::purges::Purges;
use super::tier::Tier;
use super::view::View;
use crate::platform;
use crate::redis::{Error, Redis};

/// How often the log is read. Polling bounds what a fleet asks of Redis, however many purges it
/// makes, and notices a dead connection while there is no traffic.
const POLL_INTERVAL: Duration = Duration::from_millis(200);
/// The least time between two rounds, so that a stream of writes goes out in batches.
const BATCH_DELAY: Duration = Duration::from_millis(5);

/// What the state file holds.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
struct Saved {
    #[serde(rename = "place")]
    position: Option<Position>,
    unsent: Vec<Notice>,
}

pub struct Follower<A> {
    redis: Redis,
    log: Log,
    tier: Arc<Tier>,
    purges: Arc<Purges>,
    metrics: Metrics,
    state_file: PathBuf,
    apply: A,
    /// The last entry applied; `None` until this proxy first reads the log.
    position: Option<Position>,
    saved: Saved,
    refusal_logged: bool,
    save_error_logged: bool,
}

impl<A: FnMut(Vec<Notice>) -> F, F: Future<Output = ()>> Follower<A> {
    /// Carries on from `state_file`, and queues the unsent purges that it holds.
    pub fn new(
        redis: Redis,
        tier: Arc<Tier>,
        purges: Arc<Purges>,
        metrics: Metrics,
        state_file: PathBuf,
        apply: A,
    ) -> Self {
        let saved = load(&state_file);
        for notice in &saved.unsent {
            purges.queue(notice.clone());
        }
        Self {
            log: Log::new(redis.for_background()),
            redis,
            tier,
            purges,
            metrics,
            state_file,
            apply,
            position: saved.position,
            saved,
            refusal_logged: false,
            save_error_logged: false,
        }
    }

    pub async fn run(mut self, stop: CancellationToken) {
        while stop.run_until_cancelled(self.round()).await.is_some() {
            self.save().await;
            let delay = if self.redis.is_down() {
                POLL_INTERVAL / 4
            } else {
                BATCH_DELAY
            };
            let wake = &self.purges.wake;
            let pause = async {
                sleep(delay).await;
                timeout(POLL_INTERVAL, wake.notified()).await
            };
            stop.run_until_cancelled(pause).await;
        }
        self.save().await;
    }

    async fn round(&mut self) {
        match self.exchange().await {
            Ok(()) => self.refusal_logged = false,
            Err(Error::Down) => {}
            Err(refusal) => {
                if !std::mem::replace(&mut self.refusal_logged, true) {
                    tracing::warn!("purges are not being shared: {refusal}");
                }
            }
        }
        self.purges.end_first_read();
    }

    async fn exchange(&mut self) -> Result<(), Error> {
        let sent = self.send().await;
        self.receive().await?;
        if let Some(through) = sent? {
            self.purges.mark_delivered(through);
        }
        Ok(())
    }

    /// Sends the oldest purges, and returns the number of the last.
    async fn send(&mut self) -> Result<Option<u64>, Error> {
        let Some((notices, through)) = self.purges.unsent(BATCH) else {
            return Ok(None);
        };
        // Deleted first, or a proxy that applied the purge could fetch the old copy from the tier.
        let urls: HashSet<_> = (notices.iter())
            .flat_map(|notice| match notice {
                Notice::Purge(selector) => paths::urls_to_delete(selector),
                Notice::Lost => Vec::new(),
            })
            .collect();
        try_join_all(urls.iter().map(|url| self.tier.delete(url))).await?;
        self.log.append(&notices).await?;
        self.count("sent", notices.len());
        Ok(Some(through))
    }

    async fn receive(&mut self) -> Result<(), Error> {
        let mut first_view = None;
        if self.purges.position().is_none() {
            first_view = Some(self.log.view(self.position).await?);
        }
        self.position = self
            .position
            .or(first_view.as_ref().map(|view| view.position()));
        while let Some(position) = self.position {
            let Some(entries) = self.log.after(position).await? else {
                return self.recover_from_gap().await;
            };
            // The view moves first, so that what is purged here is not found again in the tier.
            let advance = |view: &mut View| {
                for entry in &entries {
                    view.advance(entry.position, entry.notice.as_ref());
                }
            };
            match &mut first_view {
                Some(view) => advance(view),
                None => self.purges.update_view(advance),
            }
            let (last, more) = (entries.last().map(|e| e.position), entries.len() == BATCH);
            self.apply_entries(entries).await;
            self.position = last.or(self.position);
            if !more {
                break;
            }
        }
        if let Some(view) = first_view {
            self.purges.set_view(view);
        }
        Ok(())
    }

    async fn apply_entries(&mut self, entries: Vec<Entry>) {
        let others = entries.into_iter().filter(|entry| !entry.own);
        let notices: Vec<_> = others.filter_map(|entry| entry.notice).collect();
        if !notices.is_empty() {
            let lost = notices
                .iter()
                .filter(|&notice| *notice == Notice::Lost)
                .count();
            self.count("lost", lost);
            self.count("received", notices.len() - lost);
            (self.apply)(notices).await;
        }
    }

    /// Handles a log that no longer has this proxy's position, so that purges may have been missed.
    async fn recover_from_gap(&mut self) -> Result<(), Error> {
        let view = self.log.view(self.position).await?;
        tracing::warn!(
            "Redis no longer has every purge since this proxy last heard from it, so each stored \
             response will be checked with its backend before it is used again"
        );
        self.count("lost", 1);
        self.purges.discard_view();
        (self.apply)(vec![Notice::Lost]).await;
        self.position = Some(view.position());
        self.purges.set_view(view);
        Ok(())
    }

    fn count(&self, event: &str, times: usize) {
        if times > 0 {
            tracing::debug!(event, purges = times);
        }
        let purges = &self.metrics.purges;
        purges.with_label_values(&[event]).inc_by(times as u64);
    }

    async fn save(&mut self) {
        let unsent = self.purges.unsent(usize::MAX);
        let state = Saved {
            position: self.position,
            unsent: unsent.map(|(notices, _)| notices).unwrap_or_default(),
        };
        let count = state.unsent.len();
        if state != self.saved {
            self.write(state).await;
        }
        // Only now, so that a purge that the metric shows would outlast a kill.
        self.metrics.unsent.set(count as i64);
    }

    async fn write(&mut self, state: Saved) {
        let path = self.state_file.clone();
        let write = tokio::task::spawn_blocking(move || store(&path, &state).map(|()| state));
        match write.await.unwrap_or_else(|error| Err(error.into())) {
            Ok(state) => (self.saved, self.save_error_logged) = (state, false),
            Err(error) if !std::mem::replace(&mut self.save_error_logged, true) => {
                tracing::warn!("cannot write {}: {error}", self.state_file.display());
            }
            Err(_) => {}
        }
    }
}

/// A file that cannot be read gives a position that no log has, so that the loss is noticed.
fn load(path: &Path) -> Saved {
    let read = std::fs::read(path).and_then(|json| Ok(serde_json::from_slice(&json)?));
    read.unwrap_or_else(|error| Saved {
        position: (error.kind() != io::ErrorKind::NotFound).then(Position::default),
        unsent: Vec::new(),
    })
}

fn store(path: &Path, state: &Saved) -> io::Result<()> {
    platform::write_atomically(path, &serde_json::to_vec(state)?)
}
