//! Fetches ahead of need, when the user asks for it.

use http_body::Body as _;
use serde::Serialize;

use super::Background;
use super::hint_client::{self, WarmError};
use crate::access::Reach;
use crate::cache::lookup::Finder;
use crate::cache::query::Purpose;
use crate::cache::reply::Outcome;
use crate::cache::stored::Lookup;
use crate::hints::{self, Popular};
use crate::message::Url;
use crate::semantics::NotStored;

#[derive(Debug, Serialize)]
pub struct Warmed {
    /// The length of the body, which is now stored.
    pub bytes: u64,
    /// False if it was stored already.
    pub downloaded: bool,
}

impl Background {
    /// Makes sure that `url` is stored whole and fresh, if it has at most `most_bytes`. The policy
    /// cannot refuse it. A URL that missed offline is asked for as it was then.
    pub async fn warm(&self, url: Url, most_bytes: u64) -> Result<Warmed, WarmError> {
        if self.inventory.is_writable() {
            self.inventory.ready().await;
        }
        let missed = self.state.offline_misses.request_for(&url);
        let (fields, reach) = missed.unwrap_or((Default::default(), Reach::Local));
        let query = (self.rules).own_query(url, &fields, reach, Purpose::Warm(most_bytes));
        if let Some(reason) = query.bypass() {
            return Err(WarmError::NotStored(reason));
        }
        let finder = Finder::new(&self.rules, &self.state, &self.inventory);
        let (mut lookup, mut downloaded) = (finder.lookup(&query).await, false);
        if !matches!(lookup, Lookup::Usable(_)) {
            let reply = self.fetcher.fetch_alone(&query, lookup, None).await?;
            if reply.status.as_u16() >= 400 {
                return Err(WarmError::Status(reply.status));
            }
            downloaded = reply.cache.outcome == Outcome::Miss;
            let length = reply.body.size_hint().exact();
            if downloaded && !reply.cache.stored && length.is_some_and(|it| it > most_bytes) {
                return Err(WarmError::OverBudget);
            }
            let most = most_bytes.min(self.inventory.capacity_of(query.options.partition));
            if reply.cache.stored && length.is_none_or(|length| length <= most) {
                hint_client::drain(reply.body, most).await?;
            }
            lookup = finder.lookup(&query).await;
        }
        let refusal = self.fetcher.why_not_stored(query.id);
        let stored = match &lookup {
            Lookup::Usable(stored) => Some(stored),
            other => other.stale().filter(|_| refusal.is_none()),
        };
        let stored = stored.ok_or(WarmError::NotStored(refusal.unwrap_or(NotStored::TooLarge)))?;
        self.state.offline_misses.forget(&query.url);
        let bytes = stored.entry.record.length;
        Ok(Warmed { bytes, downloaded })
    }

    /// The most-read files of a backend that lists them.
    pub async fn popular(&self, backend: &Url, limit: usize) -> Result<Popular, WarmError> {
        let url = backend.with_path(&format!("{}?limit={limit}", hints::POPULAR_PATH));
        let body = hint_client::get(self.fetcher.upstream(), url, Reach::Local).await?;
        hint_client::read_json(body).await
    }
}
