//! A revisit in one exchange. When a page is asked for again, the expired copies that first came with
//! it are validated in one message beside it, and requests for them wait for that answer.

use std::sync::Arc;
use std::time::Duration;

use foldhash::{HashMap, HashSet};
use parking_lot::Mutex;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use super::Background;
use super::hint_client::{self, Wanted};
use crate::access::Reach;
use crate::cache::lookup::Finder;
use crate::cache::query::Query;
use crate::cache::reply::{CacheStatus, Forward, Outcome, Reply};
use crate::cache::stored::Lookup;
use crate::semantics::Audience;
use crate::store::{Entry, Id};
use crate::upstream;

/// URLs that are looked at, and the most of them that one message asks about.
const MAX_COMPANIONS: usize = 400;
const MAX_ASKED: usize = 100;
/// After this, requests stop waiting and check their own copies.
const TIMEOUT: Duration = Duration::from_secs(2);

/// The ids of the URLs that are being validated, each with a token that is cancelled afterwards.
#[derive(Default)]
pub(super) struct Revisits(Mutex<HashMap<Id, CancellationToken>>);

impl Background {
    /// Gets from the backend what `lookup` lacked, unless a revisit under way confirms the copy.
    pub async fn fetch(
        self: Arc<Self>,
        query: Arc<Query>,
        mut lookup: Lookup,
    ) -> Result<Reply, upstream::Error> {
        let may_ask = |local_only: bool| !local_only || query.reach != Reach::Remote;
        if self
            .origins()
            .local_only(query.url.origin())
            .is_some_and(may_ask)
        {
            let has_expired = matches!(&lookup, Lookup::NeedsBackend(it, Forward::Stale) if !it.plan.lifetime.is_zero());
            let under_way = self.revisits.0.lock().get(&query.id).cloned();
            match under_way {
                Some(revisit) if has_expired => {
                    revisit.cancelled().await;
                    let finder = Finder::new(&self.rules, &self.state, &self.inventory);
                    lookup = Box::pin(finder.lookup(&query)).await;
                    if let Lookup::Usable(stored) = lookup {
                        let status = CacheStatus {
                            detail: Some("batch"),
                            ..CacheStatus::forwarded(Outcome::Revalidated, Forward::Stale)
                        };
                        return Ok(self.fetcher.serve(&query, stored, status));
                    }
                }
                Some(_) => {}
                None => self.start_revisit(&query, has_expired),
            }
        }
        self.fetcher.clone().fetch(query, lookup).await
    }

    fn start_revisit(self: &Arc<Self>, query: &Query, has_expired: bool) {
        let (origin, now) = (query.url.origin(), self.inventory.now().steady());
        let companions =
            self.origins()
                .companions(origin, query.id, has_expired, MAX_COMPANIONS, now);
        // A copy that has not been read since its last revisit is no part of what is being loaded.
        let is_due = |&(id, revisited): &(Id, crate::clock::Timestamp)| {
            let summary = self.inventory.summary(self.inventory.newest(id));
            summary.is_some_and(|it| it.expires <= now && it.last_used >= revisited.whole_seconds())
        };
        let mut ids: Vec<_> = companions
            .into_iter()
            .filter(is_due)
            .map(|(id, _)| id)
            .take(MAX_ASKED)
            .collect();
        let done = CancellationToken::new();
        let mut under_way = self.revisits.0.lock();
        ids.retain(|id| !under_way.contains_key(id));
        // One copy is as well checked by its own request.
        if ids.len() < 2 {
            return;
        }
        under_way.extend(ids.iter().map(|&id| (id, done.clone())));
        drop(under_way);
        self.origins().note_revisited(origin, &ids, now);
        let (this, done) = (self.clone(), done.drop_guard());
        self.tasks.spawn("revisit", async move {
            let _ = timeout(TIMEOUT, this.revisit(&ids)).await;
            let mut under_way = this.revisits.0.lock();
            ids.iter().for_each(|id| drop(under_way.remove(id)));
            drop(done);
        });
    }

    /// Confirms the copies that are current. The others are left to the requests for them.
    async fn revisit(&self, ids: &[Id]) {
        let mut entries = Vec::new();
        for &id in ids {
            let found = self.inventory.peek(self.inventory.newest(id)).await;
            let entry = found.map(|it| it.entry).filter(|it| self.can_confirm(it));
            entries.extend(entry.map(|entry| hint_client::for_batch(&entry)));
        }
        if entries.is_empty() {
            return;
        }
        let sent = self.inventory.now().steady();
        self.checks_sent.with_label_values(&["revisit"]).inc();
        let asking = hint_client::validate(self.fetcher.upstream(), &entries, Wanted::Brief);
        let Ok(answer) = asking.await.map(|it| it.validated) else {
            return;
        };
        let changed = answer.changed.iter().map(|it| &it.path);
        let doubted: HashSet<_> = changed.chain(&answer.unknown).map(String::as_str).collect();
        for entry in entries
            .iter()
            .filter(|it| !doubted.contains(it.record.url.path_and_query()))
        {
            self.inventory.confirm(entry, sent);
        }
    }

    /// A check with no credential speaks for this copy, and would make it fresh.
    fn can_confirm(&self, entry: &Entry) -> bool {
        let record = &entry.record;
        let is_shared = record.provenance.audience == Audience::Everybody
            && record.provenance.ignored_query.is_empty()
            && record.variant.is_public();
        (record.repeat_with.is_some() || is_shared)
            && record.status == 200
            && !self
                .rules
                .plan(entry, &self.rules.options_for(&record.url))
                .lifetime
                .is_zero()
    }
}
