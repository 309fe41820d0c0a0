//! A new response from the backend: whether it is stored, and what it means for the old one.

use std::sync::Arc;

use http::StatusCode;

use super::Fetcher;
use super::fill::Fill;
use super::in_flight::Leader;
use super::received::Received;
use crate::cache::query::Query;
use crate::cache::reply::{CacheStatus, Forward, Outcome, Reply};
use crate::message::Fields;
use crate::semantics::{Directives, NotStored};
use crate::store::{Entry, Found};
use crate::upstream::Answer;

impl Fetcher {
    /// Answers with a response that takes the place of `old`.
    pub(super) fn new_response(
        self: &Arc<Self>,
        query: &Arc<Query>,
        old: Option<&Entry>,
        received: Received,
        why: Forward,
        leader: Option<Leader>,
    ) -> Reply {
        let (status, fill) = (received.answer.status, self.fill_for(query, old, &received));
        if let Some(old) = old {
            self.supersede(old, status, &fill);
        }
        match fill {
            Ok(fill) => self.fill_and_reply(query, fill, received, why, leader),
            Err(reason) => {
                tracing::debug!(reason = reason.token(), "not stored");
                if !query.is_head() && status != StatusCode::NOT_MODIFIED {
                    self.uncacheable.note(query.id, Err(reason));
                }
                let status = CacheStatus::forwarded(Outcome::Miss, why).with_stored(Err(reason));
                Reply::relay(received.answer, query.is_head(), status)
            }
        }
    }

    fn fill_for(
        &self,
        query: &Query,
        old: Option<&Entry>,
        received: &Received,
    ) -> Result<Fill, NotStored> {
        let Answer { status, fields, .. } = &received.answer;
        let entry = || self.entry_for(query, received, *status, fields);
        match status.as_u16() {
            _ if query.is_head() => Err(NotStored::Method),
            206 => {
                let entry = entry()?;
                let (span, length) = received.span().ok_or(NotStored::Partial)?;
                // It is passed on as the answer to this request's Range, so there must have been one.
                query.range().ok_or(NotStored::Partial)?;
                Ok(Fill::asked_range(entry, span, length))
            }
            // An error does not displace a response that may stand in for it.
            500.. if old.is_some_and(|old| old.record.status < 500) => Err(NotStored::Status),
            _ => Ok(Fill::whole(entry()?, received.length())),
        }
    }

    /// Whether or not a response is stored, it may show that the old one is out of date.
    fn supersede(&self, old: &Entry, status: StatusCode, fill: &Result<Fill, NotStored>) {
        if !matches!(
            status.as_u16(),
            200 | 206 | 300..=303 | 307 | 308 | 404 | 410
        ) {
            return;
        }
        let is_personal = old.record.provenance.audience.is_personal();
        match fill {
            Err(reason) if reason.is_about_request() => {}
            // A user's own copy would hide one that is now for everybody.
            Ok(fill) if is_personal && fill.id() != old.row.id => {
                self.inventory.drop_entry(&old.row)
            }
            Ok(_) | Err(NotStored::Method) => self.inventory.mark_outdated(&old.row),
            Err(_) => self.inventory.drop_entry(&old.row),
        }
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
