//! Follows each origin's change feed, so that a changed copy is known within seconds and unchanged
//! ones are confirmed all at once. Freshness never depends on it: a feed that dies confirms nothing,
//! and its copies expire and are checked as any others are.

use std::sync::Arc;
use std::time::Duration;

use foldhash::{HashMap, HashSet};
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::hint_client::{self, WarmError};
use super::{Background, TICK};
use crate::cache::entry_for::backend_key;
use crate::cache::fetch::validator_of;
use crate::consistency::Due;
use crate::hints::MAX_VALIDATE_ITEMS;
use crate::link::{CHANGES_PATH, Changes, Cursor, MAX_WAIT, Token};
use crate::message::Url;
use crate::store::{self, Entry, Id};

/// The least time from one poll to the next, which bounds what a busy origin costs.
const POLL_SPACING: Duration = Duration::from_secs(1);
/// The pause after a failure doubles up to this.
const LONGEST_PAUSE: Duration = Duration::from_secs(8);
/// The pause after the feed has lost its place doubles up to this, so that an origin which always
/// loses it, as replicas behind one name do, costs no more than the checks that are made anyway.
const LONGEST_RESTART_PAUSE: Duration = Duration::from_secs(600);
/// A feed that has kept its place for this long starts again with no pause.
const SETTLED_AFTER: Duration = Duration::from_secs(60);
/// A file that never stops changing is fetched in the background no more often than this.
const REFETCH_SPACING: Duration = Duration::from_secs(10);
/// For a poll that is not held.
const CHECK_TIMEOUT: Duration = Duration::from_secs(15);
/// A copy that nobody has read for this long is not put back under the feed.
const MAX_IDLE: Duration = Duration::from_secs(24 * 3600);

/// What the task that follows a feed remembers from one turn to the next.
struct Follower {
    next_poll: Instant,
    refetched: HashMap<Id, Instant>,
}

/// How a turn of following a feed ended.
enum Turn {
    Heard,
    LostPlace,
    Failed,
    Over,
}

impl Background {
    pub(super) fn start_feeds(self: &Arc<Self>) {
        if self.may_follow() {
            for origin in self.origins().start_following() {
                self.tasks.spawn("changes", self.clone().follow(origin));
            }
        }
    }

    /// A held poll costs a few bytes for every change, also those to files that nobody here has.
    fn may_follow(&self) -> bool {
        let switches = &self.state.switches;
        !switches.is_offline() && !switches.is_metered() && self.inventory.is_ready()
    }

    async fn follow(self: Arc<Self>, origin: String) {
        let (mut pause, mut restart_pause) = (POLL_SPACING / 2, Duration::ZERO);
        let mut restarted = Instant::now();
        let mut follower = Follower {
            next_poll: Instant::now(),
            refetched: HashMap::default(),
        };
        while self.may_follow() {
            match self.take_turn(&origin, &mut follower).await {
                Turn::Heard => pause = POLL_SPACING / 2,
                Turn::LostPlace => {
                    if restarted.elapsed() > SETTLED_AFTER {
                        restart_pause = Duration::ZERO;
                    }
                    sleep(restart_pause).await;
                    restart_pause = (2 * restart_pause).clamp(POLL_SPACING, LONGEST_RESTART_PAUSE);
                    restarted = Instant::now();
                }
                Turn::Failed => {
                    sleep(pause).await;
                    pause = LONGEST_PAUSE.min(2 * pause);
                }
                Turn::Over => break,
            }
        }
        self.origins().stop_following(&origin);
    }

    async fn take_turn(self: &Arc<Self>, origin: &str, follower: &mut Follower) -> Turn {
        if !self.settle_doubts(origin, &mut follower.refetched).await {
            return Turn::Failed;
        }
        sleep_until(follower.next_poll).await;
        follower.next_poll = Instant::now() + POLL_SPACING;
        let polling = self.origins().begin_poll(origin);
        // Doubts may have come up during the wait.
        if !self.origins().doubted(origin, 1).is_empty() {
            return Turn::LostPlace;
        }
        let Some((since, covered)) = polling else {
            return Turn::Over;
        };
        let interrupted = async {
            while self.may_follow() && self.origins().is_poll_current(origin) {
                sleep(TICK).await;
            }
        };
        let polled = tokio::select! {
            polled = self.poll(origin, since, covered, MAX_WAIT) => polled,
            () = interrupted => {
                let has_new_log = self.origins().cursor(origin).is_some_and(|it| it.0.log != since.log);
                return if has_new_log { Turn::LostPlace } else { Turn::Heard };
            }
        };
        match polled {
            Ok(Changes { changed: None, .. }) => Turn::LostPlace,
            Ok(_) => Turn::Heard,
            Err(WarmError::Status(status)) if matches!(status.as_u16(), 404 | 405) => {
                self.origins().forget(origin);
                Turn::Over
            }
            Err(WarmError::Status(status)) if status.is_client_error() => Turn::LostPlace,
            Err(error) => {
                tracing::debug!(origin, "the change feed failed: {error}");
                Turn::Failed
            }
        }
    }

    /// Asks what has changed, and marks those copies as outdated. `covered` counts the copies.
    async fn poll(
        &self,
        origin: &str,
        since: Cursor,
        covered: usize,
        wait: Duration,
    ) -> Result<Changes, WarmError> {
        // A change takes a quarter of the bytes that validating a copy does.
        let (wait, limit) = (wait.as_secs(), 4 * covered + 12);
        let url = format!("{origin}{CHANGES_PATH}?since={since}&wait={wait}&limit={limit}");
        let url: Url = url.parse().map_err(hint_client::unreadable)?;
        let reach = hint_client::reach(self.origins().local_only(origin).unwrap_or(false));
        let body = hint_client::get(self.fetcher.upstream(), url, reach).await?;
        let changes = hint_client::read_held_json(body).await?;
        for url in self.origins().hear(origin, since, &changes) {
            for entry in self.followed_copies(url).await {
                // Only `validate` tells by how many versions a copy is behind.
                if self.rules.options_for(&entry.record.url).versions_behind == 0 {
                    self.inventory.mark_outdated(&entry.row);
                }
            }
        }
        Ok(changes)
    }

    /// The stored copies of a URL that anybody may have, if its rule lets the feed act on them.
    async fn followed_copies(&self, url: Id) -> Vec<Entry> {
        let mut copies = Vec::new();
        for id in self.inventory.ids_of(url) {
            let found = self.inventory.peek(id).await.map(|found| found.entry);
            let found = found.filter(|it| self.rules.options_for(&it.record.url).follows_changes());
            copies.extend(found.map(|entry| hint_client::for_batch(&entry)));
        }
        copies
    }

    /// Validates the copies that the feed has named or lost track of, which puts the current ones
    /// back under it, and has the others fetched again. False if the origin did not answer.
    async fn settle_doubts(
        self: &Arc<Self>,
        origin: &str,
        refetched: &mut HashMap<Id, Instant>,
    ) -> bool {
        loop {
            let doubted = self.origins().doubted(origin, MAX_VALIDATE_ITEMS);
            if doubted.is_empty() {
                return true;
            }
            let now = self.inventory.now().steady();
            let is_in_use = |entry: &Entry| {
                let summary = self.inventory.summary(entry.row.id);
                entry.record.repeat_with.is_some()
                    && summary.is_some_and(|it| now.since(it.last_used) < MAX_IDLE)
            };
            let mut entries = Vec::new();
            for &url in &doubted {
                entries.extend(self.followed_copies(url).await.into_iter().rfind(is_in_use));
            }
            let Ok(mut ids) = self.validate(&entries).await else {
                return false;
            };
            self.origins().settle(origin, &doubted);
            // Only the copies that background checks keep fresh are fetched with no client asking.
            refetched.retain(|_, at| at.elapsed() < REFETCH_SPACING);
            ids.retain(|&id| self.state.checks.is_watched(id) && !refetched.contains_key(&id));
            refetched.extend(ids.iter().map(|&id| (id, Instant::now())));
            if !ids.is_empty() {
                self.start_round(Due {
                    backend: backend_key(origin),
                    batch: false,
                    ids,
                });
            }
        }
    }

    /// Confirms those of one origin's `entries` that its feed vouches for, in one small exchange.
    /// Returns the others.
    pub(super) async fn confirm_by_feed(&self, mut entries: Vec<Entry>) -> Vec<Entry> {
        /// The origin's knowledge is a few seconds old, which is too much of a shorter lifetime.
        const MIN_LIFETIME: Duration = Duration::from_secs(60);
        let Some(origin) = entries.first().map(|it| it.record.url.origin().to_owned()) else {
            return entries;
        };
        let is_covered = |entry: &Entry, cursor| {
            let (id, options) = (
                store::base_of(entry.row.id),
                self.rules.options_for(&entry.record.url),
            );
            self.rules.plan(entry, &options).lifetime >= MIN_LIFETIME
                && self
                    .origins()
                    .covers(&origin, id, validator_of(&entry.fields), cursor)
        };
        let cursor = self.origins().cursor(&origin);
        let Some((since, covered)) =
            cursor.filter(|_| entries.iter().any(|it| is_covered(it, None)))
        else {
            return entries;
        };
        let sent = self.inventory.now().steady();
        self.checks_sent.with_label_values(&["feed"]).inc();
        let polled = timeout(
            CHECK_TIMEOUT,
            self.poll(&origin, since, covered, Duration::ZERO),
        )
        .await;
        if let Ok(Ok(Changes {
            cursor,
            age: Some(age),
            unknown,
            ..
        })) = polled
        {
            let unknown: HashSet<_> = unknown.into_iter().collect();
            let is_current = |entry: &mut Entry| {
                is_covered(entry, Some(cursor))
                    && !unknown.contains(&Token::of(entry.record.url.path_and_query()))
            };
            for entry in entries.extract_if(.., is_current) {
                self.inventory
                    .confirm(&entry, sent - Duration::from_millis(age.into()));
            }
        }
        entries
    }

    pub(super) async fn keep_saving_origins(self: Arc<Self>) {
        let mut urls = 0;
        loop {
            // The larger the table, the more a save costs and the less a few fetches change.
            sleep(Duration::from_millis(1000 + 5 * urls as u64)).await;
            if self.origins().is_unsaved() {
                let this = self.clone();
                urls = tokio::task::spawn_blocking(move || this.write_origins())
                    .await
                    .unwrap_or(0);
            }
        }
    }

    /// Returns how many URLs it wrote. Blocks.
    pub(super) fn write_origins(&self) -> usize {
        let _saving = self.saving.lock();
        // The store reports a disk that cannot be written.
        self.origins().save(self.inventory.directory()).unwrap_or(0)
    }
}
