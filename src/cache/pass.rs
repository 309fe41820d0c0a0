//! Requests that the cache cannot answer, and what a write among them makes out of date.

use std::sync::Arc;

use http::Method;

use super::fetch::{Departure, length_of};
use super::fill::Fill;
use super::{Cache, CacheStatus, Forward, Outcome, Query, Reply};
use crate::message::{Body, Selector, Url};
use crate::semantics::{NotStored, invalidation};
use crate::upstream::{self};

impl Cache {
    /// Sends on a request that the cache cannot answer, and drops what a write makes out of date.
    pub async fn pass(
        self: &Arc<Self>,
        query: &Arc<Query>,
        body: Body,
        why: NotStored,
    ) -> Result<Reply, upstream::Error> {
        let (method, sent) = (&query.head.method, self.departure(query));
        // Once sent, a write may take effect even though its answer never comes.
        let unanswered = (!method.is_safe()).then(|| Unanswered::new(self, query));
        let answer = self.upstream.send(self.outgoing(query, body)).await;
        if let Some(unanswered) = unanswered
            && !answer.as_ref().is_err_and(may_have_arrived)
        {
            unanswered.dismiss();
        }
        let answer = answer?;
        let (status, fields) = (answer.status, &answer.fields);
        let written = invalidation::invalidated(method, &query.url, status, fields);
        let represents = !query.treatment.bypass
            && invalidation::represents_target(method, &query.url, status, fields);
        let sent = Departure {
            ticket: sent.ticket.after_one_write(),
            ..sent
        };
        self.invalidate(written).await;
        let arrival = self.arrival(answer, sent, None);
        if represents
            && let Ok(entry) = self.draft(query, &arrival, status, &arrival.answer.fields)
            && entry.record.terms.explicit.is_some()
        {
            let fill = Fill::whole(entry, length_of(&arrival.answer));
            let mut reply = self.take_in(query, fill, arrival, Forward::Method, None);
            reply.cache.outcome = Outcome::Bypass;
            return Ok(reply);
        }
        Ok(Reply::relay(
            arrival.answer,
            method == Method::HEAD,
            CacheStatus::bypassed(why),
        ))
    }
}

fn may_have_arrived(error: &upstream::Error) -> bool {
    let kind = error.proxy_status();
    kind == "connection_terminated"
        || kind.starts_with("http_response")
        || kind == "http_protocol_error"
}

/// A write whose answer has not come. If none does, its URL is invalidated all the same.
struct Unanswered(Option<(Arc<Cache>, Url)>);

impl Unanswered {
    fn new(cache: &Arc<Cache>, query: &Query) -> Self {
        Self(Some((cache.clone(), query.url.clone())))
    }

    fn dismiss(mut self) {
        self.0 = None;
    }
}

impl Drop for Unanswered {
    fn drop(&mut self) {
        if let Some((cache, url)) = self.0.take() {
            super::Detached::new(async move { cache.invalidate(vec![Selector::Url(url)]).await })
                .start();
        }
    }
}
