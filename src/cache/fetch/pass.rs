//! Requests that the cache cannot answer, and what a write among them makes out of date.

use std::sync::Arc;

use super::Fetcher;
use super::fill::Fill;
use super::received::SentAt;
use crate::cache::query::Query;
use crate::cache::reply::{CacheStatus, Forward, Outcome, Reply};
use crate::message::{Body, Selector, Url};
use crate::semantics::{NotStored, invalidation};
use crate::task::Detached;
use crate::upstream;

impl Fetcher {
    /// Sends on a request that the cache cannot answer, and drops what a write makes out of date.
    pub async fn pass(
        self: &Arc<Self>,
        query: &Arc<Query>,
        body: Body,
        why: NotStored,
    ) -> Result<Reply, upstream::Error> {
        tracing::debug!(reason = why.token(), "passing the request on");
        let (method, sent) = (&query.head.method, self.sent_now(query));
        // Once sent, a write may take effect even though its answer never comes.
        let unanswered =
            (!method.is_safe()).then(|| Unanswered(Some((self.clone(), query.url.clone()))));
        let answer = self.upstream.send(self.outgoing(query, body)).await;
        if let Some(unanswered) = unanswered
            && !answer
                .as_ref()
                .is_err_and(upstream::Error::may_have_arrived)
        {
            unanswered.dismiss();
        }
        let answer = answer?;
        let (status, fields) = (answer.status, &answer.fields);
        let written = invalidation::invalidated(method, &query.url, status, fields);
        let represents = !query.options.bypass
            && invalidation::represents_target(method, &query.url, status, fields);
        let ticket = sent.ticket.after_one_write();
        self.invalidate(written).await;
        let received = self.received_now(answer, SentAt { ticket, ..sent });
        if represents
            && let Ok(entry) = self.entry_for(query, &received, status, &received.answer.fields)
            && entry.record.terms.explicit.is_some()
        {
            let fill = Fill::whole(entry, received.length());
            let mut reply = self.fill_and_reply(query, fill, received, Forward::Method, None);
            reply.cache.outcome = Outcome::Bypass;
            return Ok(reply);
        }
        let status = CacheStatus::bypassed(why);
        Ok(Reply::relay(received.answer, query.is_head(), status))
    }

    /// Removes what a write has made out of date, here and in the fleet.
    async fn invalidate(&self, selectors: Vec<Selector>) {
        let keyed: Vec<_> = (selectors.into_iter().map(|it| self.rules.keyed(it))).collect();
        if let Some(fleet) = self.fleet() {
            keyed.iter().for_each(|it| fleet.purge(it.clone()));
        }
        self.inventory.invalidate(&keyed).await;
    }
}

/// A write whose answer has not come. If none does, its URL is invalidated all the same.
struct Unanswered(Option<(Arc<Fetcher>, Url)>);

impl Unanswered {
    fn dismiss(mut self) {
        self.0 = None;
    }
}

impl Drop for Unanswered {
    fn drop(&mut self) {
        if let Some((fetcher, url)) = self.0.take() {
            Detached::new(async move { fetcher.invalidate(vec![Selector::Url(url)]).await })
                .start();
        }
    }
}
