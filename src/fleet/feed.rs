//! The task that sends this proxy's purges to the log and applies everyone else's.

use std::io;
use std::path::Path;
use std::time::Duration;

use futures_util::future::try_join_all;
use serde::{Deserialize, Serialize};
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::log::{BATCH, Entry, Place};
use super::{Fleet, Notice, Standing};
use crate::message::Selector;
use crate::platform;
use crate::redis::Error;

/// How often the log is read. Polling bounds what a fleet asks of Redis, however many purges it
/// makes, and notices a dead connection while there is no traffic.
const POLL: Duration = Duration::from_millis(200);
/// The least time between two rounds, so that a stream of writes goes out in batches.
const GATHER: Duration = Duration::from_millis(5);

/// What the state file holds.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
struct Saved {
    place: Option<Place>,
    unsent: Vec<Notice>,
}

impl Fleet {
    /// Tells the fleet of a purge that the caller applies here. From now on no lookup here finds
    /// what it covers, whether or not Redis can be reached.
    pub fn purge(&self, selector: Selector) {
        self.0.outbox.lock().push(Notice::Purge(selector));
        self.0.wake.notify_one();
    }

    /// Waits, for at most the deadline, until the purges made so far are in Redis.
    pub async fn flush(&self) -> bool {
        let last = self.0.outbox.lock().last();
        let redis = &self.0.redis;
        let patience = if redis.is_away() {
            Duration::ZERO
        } else {
            redis.deadline()
        };
        let mut delivered = self.0.delivered.subscribe();
        timeout(patience, delivered.wait_for(|&n| n >= last))
            .await
            .is_ok()
    }

    /// Waits, for at most `patience`, until the purges that were missed while this proxy was not
    /// running have been applied, or Redis has turned out to be away.
    pub async fn caught_up(&self, patience: Duration) {
        let mut view = self.0.view.subscribe();
        let started = view.wait_for(|standing| !matches!(standing, Standing::Starting));
        if timeout(patience, started).await.is_err() {
            self.stop_waiting();
        }
    }

    fn stop_waiting(&self) {
        self.0.view.send_if_modified(|standing| {
            let starting = matches!(standing, Standing::Starting);
            if starting {
                *standing = Standing::Unread;
            }
            starting
        });
    }

    /// Runs until `stop`. The place in the log moves past a batch of notices only once `apply` has
    /// finished with it, so `apply` should make its work last through a crash.
    pub async fn follow<F>(self, apply: impl FnMut(Vec<Notice>) -> F, stop: CancellationToken)
    where
        F: Future<Output = ()>,
    {
        let saved = load(&self.0.state_file);
        for notice in &saved.unsent {
            self.0.outbox.lock().push(notice.clone());
        }
        let mut follower = Follower {
            shared: &self,
            apply,
            place: saved.place,
            saved,
            troubled: false,
            unsaved: false,
        };
        while stop.run_until_cancelled(follower.round()).await.is_some() {
            follower.save().await;
            let pause = async {
                sleep(if self.0.redis.is_away() {
                    POLL / 4
                } else {
                    GATHER
                })
                .await;
                timeout(POLL, self.0.wake.notified()).await
            };
            stop.run_until_cancelled(pause).await;
        }
        follower.save().await;
    }
}

struct Follower<'a, A> {
    shared: &'a Fleet,
    apply: A,
    /// The last entry applied; `None` until this proxy first meets the log.
    place: Option<Place>,
    saved: Saved,
    /// Whether Redis's refusal, and the state file's, have been logged.
    troubled: bool,
    unsaved: bool,
}

impl<A: FnMut(Vec<Notice>) -> F, F: Future<Output = ()>> Follower<'_, A> {
    async fn round(&mut self) {
        match self.exchange().await {
            Ok(()) => self.troubled = false,
            Err(Error::Away) => {}
            Err(refusal) => {
                if !std::mem::replace(&mut self.troubled, true) {
                    tracing::warn!("purges are not being shared: {refusal}");
                }
            }
        }
        self.shared.stop_waiting();
    }

    async fn exchange(&mut self) -> Result<(), Error> {
        let inner = &self.shared.0;
        let sent = self.send().await;
        self.receive().await?;
        if let Some(through) = sent? {
            let mut outbox = inner.outbox.lock();
            outbox.remove_through(through);
            inner.delivered.send_replace(through);
            if outbox.len() > 0 {
                inner.wake.notify_one();
            }
        }
        Ok(())
    }

    /// Sends the oldest purges, and returns the number of the last.
    async fn send(&mut self) -> Result<Option<u64>, Error> {
        let shared = self.shared;
        let Some((notices, through)) = shared.0.outbox.lock().oldest(BATCH) else {
            return Ok(None);
        };
        // Before the log, or a proxy that obeyed it could take the old copy straight back.
        let urls = notices.iter().filter_map(|notice| match notice {
            Notice::Purge(Selector::Url(url)) => Some(shared.forget(url)),
            _ => None,
        });
        try_join_all(urls.collect::<Vec<_>>()).await?;
        shared.0.log.append(&notices).await?;
        self.count("sent", notices.len());
        Ok(Some(through))
    }

    async fn receive(&mut self) -> Result<(), Error> {
        let inner = &self.shared.0;
        let mut first_view = None;
        if !matches!(*inner.view.borrow(), Standing::Read(_)) {
            first_view = Some(inner.log.view(self.place).await?);
        }
        self.place = self.place.or(first_view.as_ref().map(|view| view.place()));
        while let Some(place) = self.place {
            let Some(entries) = inner.log.after(place).await? else {
                return self.start_over().await;
            };
            // The view moves first, so that what is purged here is not found again in the tier.
            inner.view.send_modify(|standing| {
                let view = match standing {
                    Standing::Read(view) => Some(view),
                    Standing::Starting | Standing::Unread => first_view.as_mut(),
                };
                if let Some(view) = view {
                    entries
                        .iter()
                        .for_each(|entry| view.advance(entry.place, &entry.notice));
                }
            });
            let (last, more) = (entries.last().map(|e| e.place), entries.len() == BATCH);
            self.obey(entries).await;
            self.place = last.or(self.place);
            if !more {
                break;
            }
        }
        if let Some(view) = first_view {
            inner.view.send_replace(Standing::Read(view));
        }
        Ok(())
    }

    async fn obey(&mut self, entries: Vec<Entry>) {
        let others = entries.into_iter().filter(|entry| !entry.own);
        let notices: Vec<_> = others.map(|entry| entry.notice).collect();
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

    /// The log no longer reaches back to this proxy's place.
    async fn start_over(&mut self) -> Result<(), Error> {
        let inner = &self.shared.0;
        let view = inner.log.view(self.place).await?;
        tracing::warn!(
            "Redis no longer has every purge since this proxy last heard from it, so each stored \
             response will be checked with its backend before it is used again"
        );
        self.count("lost", 1);
        inner.view.send_if_modified(|standing| {
            if matches!(standing, Standing::Read(_)) {
                *standing = Standing::Unread;
            }
            false
        });
        (self.apply)(vec![Notice::Lost]).await;
        self.place = Some(view.place());
        inner.view.send_replace(Standing::Read(view));
        Ok(())
    }

    fn count(&self, event: &str, times: usize) {
        let purges = &self.shared.0.metrics.purges;
        purges.with_label_values(&[event]).inc_by(times as u64);
    }

    async fn save(&mut self) {
        let inner = &self.shared.0;
        let unsent = inner.outbox.lock().oldest(usize::MAX);
        let state = Saved {
            place: self.place,
            unsent: unsent.map(|(notices, _)| notices).unwrap_or_default(),
        };
        inner.metrics.unsent.set(state.unsent.len() as i64);
        if state == self.saved {
            return;
        }
        let path = inner.state_file.clone();
        let write = tokio::task::spawn_blocking(move || store(&path, &state).map(|()| state));
        match write.await.unwrap_or_else(|error| Err(error.into())) {
            Ok(state) => (self.saved, self.unsaved) = (state, false),
            Err(error) if !std::mem::replace(&mut self.unsaved, true) => {
                tracing::warn!("cannot write {}: {error}", inner.state_file.display());
            }
            Err(_) => {}
        }
    }
}

/// A file that cannot be read gives a place that no log has, so that the loss is noticed.
fn load(path: &Path) -> Saved {
    let read = std::fs::read(path).and_then(|json| Ok(serde_json::from_slice(&json)?));
    read.unwrap_or_else(|error| Saved {
        place: (error.kind() != io::ErrorKind::NotFound).then(Place::default),
        unsent: Vec::new(),
    })
}

fn store(path: &Path, state: &Saved) -> io::Result<()> {
    platform::write_atomically(path, &serde_json::to_vec(state)?)
}
