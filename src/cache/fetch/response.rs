//! A new response from the backend: whether it is stored, and what it means for the old one.

use std::sync::Arc;

use http::{Method, StatusCode, header};

use super::Fetcher;
use super::fill::Fill;
use super::in_flight::Leader;
use super::received::Received;
use crate::cache::query::Query;
use crate::cache::reply::{CacheStatus, Forward, Outcome, Reply};
use crate::message::Fields;
use crate::semantics::supersede::{self, Effect};
use crate::semantics::{Directives, NotStored};
use crate::store::{Entry, Found, Summary};
use crate::upstream::Answer;

impl Fetcher {
    /// Answers with a response that takes the place of `old`.
    pub(super) fn new_response(
        self: &Arc<Self>,
        query: &Arc<Query>,
        old: Option<&Arc<Entry>>,
        received: Received,
        why: Forward,
        leader: Option<Leader>,
    ) -> Reply {
        let Answer { status, fields, .. } = &received.answer;
        let may_store = self.may_take_its_place(query, old, *status);
        let fill = may_store.and_then(|()| match query.head.method {
            Method::GET => fill_of(
                self.entry_for(query, &received, *status, fields)?,
                query,
                &received,
            ),
            _ => Err(NotStored::Method),
        });
        self.take_effect(query, old, &received, fill.as_ref().err().copied());
        let reason = match fill {
            Ok(fill) => {
                let fill = fill.in_place_of(old);
                return self.fill_and_reply(query, fill, received, why, leader);
            }
            Err(reason) => reason,
        };
        if may_store.is_ok()
            && let Some((query, fill)) = self.offline_fill(query, &received)
        {
            return self.fill_and_reply(&query, fill, received, why, None);
        }
        tracing::debug!(reason = reason.token(), "not stored");
        if query.head.method == Method::GET && *status != StatusCode::NOT_MODIFIED {
            self.uncacheable.note(query.id, Err(reason));
        }
        let status = CacheStatus::forwarded(Outcome::Miss, why).with_stored(Err(reason));
        Reply::relay(received.answer, query.is_head(), status)
    }

    /// Refuses what would displace a better response, under any Vary.
    fn may_take_its_place(
        &self,
        query: &Query,
        old: Option<&Arc<Entry>>,
        status: StatusCode,
    ) -> Result<(), NotStored> {
        if self.may_be_portal(query) {
            return Err(NotStored::CaptivePortal);
        } else if !supersede::is_in_place_of_file(status) {
            return Ok(());
        }
        let variants = query.bases().flat_map(|base| self.inventory.variants(base));
        let good: Vec<Summary> = variants.map(|(_, it)| it).filter(|it| it.success).collect();
        if status.is_server_error() {
            let has_better = !good.is_empty() || old.is_some_and(|old| old.record.status < 500);
            return if has_better {
                Err(NotStored::Status)
            } else {
                Ok(())
            };
        }
        // Warming or recording again takes the redirect that is there now.
        let is_renewed = status.is_redirection() && (query.is_warming() || query.records);
        let is_kept = |it: &Summary| {
            self.inventory.is_pinned(query.id) || (it.keeping.is_wanted_offline() && !is_renewed)
        };
        if good.iter().any(is_kept) {
            Err(NotStored::KeptCopy)
        } else if query.options.lifetime.is_some() && !good.is_empty() {
            Err(NotStored::Status)
        } else {
            Ok(())
        }
    }

    /// The fill of an offline copy, with the query that it is stored for.
    fn offline_fill(&self, query: &Arc<Query>, received: &Received) -> Option<(Arc<Query>, Fill)> {
        let query = match query.is_head() {
            true if query.records => Arc::new(query.as_head_read()),
            true => return None,
            false => query.clone(),
        };
        let Answer { status, fields, .. } = &received.answer;
        let copy = self.offline_copy_for(&query, received, *status, fields)?;
        let fill = fill_of(copy, &query, received).ok()?;
        Some((query, fill))
    }

    /// Whether or not a response is stored, it may show that what was stored or asked for before it
    /// is out of date.
    fn take_effect(
        &self,
        query: &Arc<Query>,
        old: Option<&Arc<Entry>>,
        received: &Received,
        refusal: Option<NotStored>,
    ) {
        let (Answer { status, fields, .. }, sent) = (&received.answer, &received.sent);
        let is_kept = old.is_some_and(|old| self.is_kept(query, old));
        let effect = supersede::effect(*status, refusal, is_kept);
        if matches!(effect, Effect::Outdated | Effect::Removed) && query.read.is_none() {
            let forbids = matches!(refusal, Some(NotStored::NoStore | NotStored::Private));
            sent.ticket.note_answer(query, *status, fields, forbids);
        }
        if let Some(old) = old {
            let stored = (self.rules).freshness(Found::new(old.clone()), &query.options, sent.time);
            if effect != Effect::Failing || !stored.freshness.is_fresh() {
                self.inventory
                    .supersede(old.row.id, sent.generation, effect);
            }
        }
        // The URL is gone, so its other variants are in doubt too. No lookup finds an offline copy,
        // so that is never `old`.
        if matches!(status.as_u16(), 404 | 410) && !self.may_be_portal(query) {
            let own = self
                .inventory
                .variants(query.own_id().unwrap_or(query.shared_id()));
            for (id, stored) in own
                .into_iter()
                .filter(|(_, it)| it.success || it.keeping.offline_only)
            {
                let effect = match stored.keeping.offline_only {
                    true => Effect::Removed,
                    false => Effect::Outdated,
                };
                self.inventory.supersede(id, sent.generation, effect);
            }
        }
    }

    /// The user has pinned, warmed or recorded it.
    pub(super) fn is_kept(&self, query: &Query, entry: &Entry) -> bool {
        entry.record.provenance.keeping.is_wanted_offline() || self.inventory.is_pinned(query.id)
    }

    /// Removes the shared copy of a response that the backend now calls private, when the request
    /// did not revalidate that copy (RFC 9111 §4.3.4).
    pub(super) async fn withdraw_if_private(&self, query: &Query, fields: &Fields) {
        let tag = fields.first("etag");
        if tag.is_none() || !Directives::of_response(fields).private {
            return;
        }
        for id in self.inventory.ids_of(query.id) {
            if let Some(Found { entry, .. }) = self.inventory.peek(id).await
                && !entry.record.provenance.audience.is_personal()
                && entry.fields.first("etag") == tag
            {
                self.inventory.drop_entry(&entry.row);
            }
        }
    }
}

/// What is to arrive of the body of `entry`.
fn fill_of(entry: Entry, query: &Query, received: &Received) -> Result<Fill, NotStored> {
    if received.answer.status != StatusCode::PARTIAL_CONTENT {
        return Ok(Fill::whole(entry, received.length()));
    }
    // It is passed on as the answer to this request's Range, so there must have been one. The answer
    // to If-Range may leave out the fields that the client has already (RFC 9110 §15.3.7).
    let is_complete = query.range().is_some() && !query.headers().contains_key(header::IF_RANGE);
    let span = received.span().filter(|_| is_complete);
    let (span, length) = span.ok_or(NotStored::Partial)?;
    Ok(Fill::asked_range(entry, span, length))
}
