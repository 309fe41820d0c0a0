//! What this proxy knows of the fleet's purges: those in the log, and its own unsent ones.
//!
//! No method holds two locks at once.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{Notify, watch};
use tokio::time::timeout;

use super::notice::{Notice, Position};
use super::outbox::Outbox;
use super::view::View;
use crate::message::Url;

pub struct Purges {
    log: watch::Sender<LogState>,
    outbox: Mutex<Outbox>,
    /// The number of the last notice of the outbox that has reached Redis.
    delivered: watch::Sender<u64>,
    /// Wakes the follower before its next poll.
    pub wake: Notify,
}

enum LogState {
    /// The first attempt to read the log has not ended.
    Starting,
    /// The log could not be read, so nothing in the tier can be trusted.
    Unread,
    Read(View),
}

impl Purges {
    pub fn new() -> Self {
        Self {
            log: watch::Sender::new(LogState::Starting),
            outbox: Mutex::default(),
            delivered: watch::Sender::new(0),
            wake: Notify::new(),
        }
    }

    /// Whether a purge covers a response whose fetch began when the log was at `fetched`.
    pub fn cover(&self, url: &Url, fetched: Position, groups: &[String]) -> bool {
        // The outbox first, because a purge joins the view before it leaves the outbox.
        let unsent = self.outbox.lock().covers(url, groups);
        unsent
            || match &*self.log.borrow() {
                LogState::Read(view) => view.covers(url, fetched, groups),
                LogState::Starting | LogState::Unread => true,
            }
    }

    /// How far the log has been read; `None` if it has not been.
    pub fn position(&self) -> Option<Position> {
        match &*self.log.borrow() {
            LogState::Read(view) => Some(view.position()),
            LogState::Starting | LogState::Unread => None,
        }
    }

    pub fn set_view(&self, view: View) {
        self.log.send_replace(LogState::Read(view));
    }

    /// Changes the view, if there is one.
    pub fn update_view(&self, update: impl FnOnce(&mut View)) {
        self.log.send_modify(|state| {
            if let LogState::Read(view) = state {
                update(view);
            }
        });
    }

    /// Stops all use of the tier until the next [`Self::set_view`].
    pub fn discard_view(&self) {
        self.log.send_modify(|state| {
            if matches!(state, LogState::Read(_)) {
                *state = LogState::Unread;
            }
        });
    }

    /// Waits at most `limit` for the first attempt to read the log to end.
    pub async fn wait_for_first_read(&self, limit: Duration) {
        let mut log = self.log.subscribe();
        let ended = log.wait_for(|state| !matches!(state, LogState::Starting));
        if timeout(limit, ended).await.is_err() {
            self.end_first_read();
        }
    }

    pub fn end_first_read(&self) {
        self.log.send_if_modified(|state| {
            let starting = matches!(state, LogState::Starting);
            if starting {
                *state = LogState::Unread;
            }
            starting
        });
    }

    pub fn queue(&self, notice: Notice) {
        self.outbox.lock().push(notice);
        self.wake.notify_one();
    }

    /// The oldest unsent notices, at most `most`, and the number of the last of them.
    pub fn unsent(&self, most: usize) -> Option<(Vec<Notice>, u64)> {
        self.outbox.lock().oldest(most)
    }

    /// Records that Redis has the notices up to the number `through`.
    pub fn mark_delivered(&self, through: u64) {
        let left = {
            let mut outbox = self.outbox.lock();
            outbox.remove_through(through);
            outbox.len()
        };
        self.delivered.send_replace(through);
        if left > 0 {
            self.wake.notify_one();
        }
    }

    /// Waits at most `limit` for Redis to have every notice queued so far, and says whether it has.
    pub async fn wait_for_delivery(&self, limit: Duration) -> bool {
        let last = self.outbox.lock().last();
        let mut delivered = self.delivered.subscribe();
        let done = delivered.wait_for(|&through| through >= last);
        timeout(limit, done).await.is_ok()
    }
}
