//! Requests that no lookup can answer: writes, which make stored responses out of date; reads other
//! than GET and HEAD, which may be recorded; and whatever bypasses the cache.

use std::sync::Arc;

use http::Method;
use http_body::Body as _;

use super::Fetcher;
use super::fill::Fill;
use super::received::SentAt;
use crate::access;
use crate::cache::inventory::Invalidation;
use crate::cache::query::Query;
use crate::cache::reply::{CacheStatus, Forward, Outcome, Reply};
use crate::message::{Body, Selector};
use crate::semantics::{self, NotStored, invalidation};
use crate::task::Detached;
use crate::upstream::{self, Answer, Outgoing};

impl Fetcher {
    /// Sends on a request that no lookup can answer, and drops what a write makes out of date.
    pub async fn pass(
        self: &Arc<Self>,
        query: &Arc<Query>,
        body: Body,
        why: NotStored,
    ) -> Result<Reply, upstream::Error> {
        tracing::debug!(reason = why.token(), "passing the request on");
        let method = &query.head.method;
        let may_store =
            (query.read.is_some() || method == Method::POST) && query.exclusion().is_none();
        let sent = may_store.then(|| self.sent_now(self.inventory.ticket(query)));
        let mut answer = self.send(query, self.outgoing(query, body)).await?;
        let Answer { status, fields, .. } = &answer;
        if why == NotStored::Probe {
            self.note_probe(query, &answer);
        }
        let reply = match sent {
            Some(sent) if query.read.is_some() => {
                let received = self.received_now(answer, sent);
                self.new_response(query, None, received, Forward::Method, None)
            }
            Some(sent) if invalidation::represents_target(method, &query.url, *status, fields) => {
                self.store_new_state(query, answer, sent)
            }
            _ => {
                self.add_date(&mut answer);
                Reply::relay(answer, query.is_head(), CacheStatus::bypassed(why))
            }
        };
        let cache = CacheStatus {
            outcome: Outcome::Bypass,
            ..reply.cache
        };
        Ok(Reply { cache, ..reply })
    }

    /// Sends `outgoing` as it is. If it is a write, what it made out of date is gone on return.
    pub async fn send(
        self: &Arc<Self>,
        query: &Arc<Query>,
        outgoing: Outgoing,
    ) -> Result<Answer, upstream::Error> {
        // Once sent, a write may take effect even though its answer never comes.
        let write = (query.is_write()).then(|| Write(Some((self.clone(), query.clone()))));
        let answer = self.upstream.send(outgoing).await;
        let Some(write) = write else {
            return answer;
        };
        let named = match &answer {
            Ok(answer) => invalidation::may_have_changed(answer.status)
                .then(|| invalidation::named_by_answer(&query.url, &answer.fields).collect()),
            Err(error) => error.may_have_arrived().then(Vec::new),
        };
        match named {
            Some(named) => write.apply(named).await,
            None => write.dismiss(),
        }
        answer
    }

    /// Stores the answer to a POST for later GETs, if it has a lifetime of its own.
    fn store_new_state(
        self: &Arc<Self>,
        query: &Arc<Query>,
        answer: Answer,
        sent: SentAt,
    ) -> Reply {
        let ticket = sent.ticket.after_one_write();
        let received = self.received_now(answer, SentAt { ticket, ..sent });
        let Answer { status, fields, .. } = &received.answer;
        match self.entry_for(query, &received, *status, fields) {
            Ok(entry) if entry.record.terms.explicit.is_some() && !self.may_be_portal(query) => {
                let fill = Fill::whole(entry, received.length());
                self.fill_and_reply(query, fill, received, Forward::Method, None)
            }
            _ => Reply::relay(
                received.answer,
                false,
                CacheStatus::bypassed(NotStored::Method),
            ),
        }
    }

    fn note_probe(&self, query: &Query, answer: &Answer) {
        let length = answer.body.size_hint().exact();
        if let Some(seen) = access::network_by_probe(&query.url, answer.status, length) {
            tracing::debug!(?seen, "a connectivity probe was answered");
            self.state.portal.note(seen, self.inventory.now().steady());
        }
    }

    /// A captive portal may answer `query` in its backend's place.
    pub(super) fn may_be_portal(&self, query: &Query) -> bool {
        !query.url.is_secure() && self.state.portal.is_up(self.inventory.now().steady())
    }

    /// Applies a write, here and in the fleet.
    async fn invalidate(self: Arc<Self>, query: Arc<Query>, named: Vec<Selector>) {
        let mut selectors = semantics::written(&query.head.method, &query.url, query.headers());
        selectors.extend(named);
        let how = match query.head.method {
            _ if self.may_be_portal(&query) => Invalidation::MarkOutdated,
            Method::POST => Invalidation::SpareRecorded,
            _ => Invalidation::Remove,
        };
        tracing::debug!(selectors = selectors.len(), ?how, "invalidating");
        if let Some(fleet) = self.fleet() {
            selectors.iter().for_each(|it| fleet.purge(it.clone()));
        }
        self.inventory.invalidate(&selectors, how).await;
    }
}

/// A write that has been sent. Unless it is dismissed it takes effect, also if its client leaves.
struct Write(Option<(Arc<Fetcher>, Arc<Query>)>);

impl Write {
    /// `named` is what its answer names beside what the request does.
    async fn apply(mut self, named: Vec<Selector>) {
        if let Some((fetcher, query)) = self.0.take() {
            Detached::new(|| fetcher.invalidate(query, named)).await;
        }
    }

    fn dismiss(mut self) {
        self.0 = None;
    }
}

impl Drop for Write {
    fn drop(&mut self) {
        if let Some((fetcher, query)) = self.0.take() {
            Detached::new(|| fetcher.invalidate(query, Vec::new())).start();
        }
    }
}
