//! One fetch: it asks the backend, and sends each kind of answer its own way.

use std::ops::Range;
use std::sync::Arc;

use http::StatusCode;
use tracing::Instrument;

use super::Fetcher;
use super::ask::FetchKind;
use super::fill::Fill;
use super::in_flight::{FetchResult, Leader};
use super::received::Received;
use super::stream_buffer::Cursor;
use crate::cache::query::Query;
use crate::cache::reply::{CacheStatus, Outcome, Reply};
use crate::cache::stored::{Lookup, Stored, is_not_modified};
use crate::consistency::close_enough;
use crate::message::BoxError;
use crate::semantics::supersede::Effect;
use crate::semantics::{NotStored, conditional};
use crate::store::Entry;
use crate::task::boxed;
use crate::upstream;

impl Fetcher {
    /// Gets from the backend what `lookup` lacked. Other requests share it only through `leader`.
    pub fn fetch_alone(
        self: &Arc<Self>,
        query: &Arc<Query>,
        lookup: Lookup,
        leader: Option<Leader>,
    ) -> impl Future<Output = Result<Reply, upstream::Error>> {
        let (origin, path) = (query.url.origin(), || query.url.path());
        let span = tracing::debug_span!("fetch", origin, path = path(), purpose = ?query.purpose);
        boxed(|| self.exchange(query, lookup, leader)).instrument(span)
    }

    async fn exchange(
        self: &Arc<Self>,
        query: &Arc<Query>,
        lookup: Lookup,
        leader: Option<Leader>,
    ) -> Result<Reply, upstream::Error> {
        let why = lookup.reason();
        let mut kind = FetchKind::of(query, lookup);
        if let FetchKind::Plain(old) = &mut kind
            && query.records
            && Box::pin(self.needs_body_to_record(query)).await
        {
            kind = FetchKind::Unconditional(old.take());
        }
        loop {
            let ticket = match &leader {
                Some(leader) => leader.ticket().clone(),
                None => self.inventory.ticket(query),
            };
            let received = self.ask(query, &kind, ticket).await.inspect_err(|error| {
                if let Some(leader) = &leader {
                    leader.publish(FetchResult::Failed(error.clone()));
                }
            })?;
            let status = received.answer.status;
            tracing::debug!(kind = kind.name(), ?why, %status, "the backend answered");
            if query.requester.user.is_some() && !matches!(kind, FetchKind::Validate(_)) {
                Box::pin(self.withdraw_if_private(query, &received.answer.fields)).await;
            }
            let old = match std::mem::replace(&mut kind, FetchKind::Plain(None)) {
                FetchKind::Validate(stored) if status == StatusCode::NOT_MODIFIED => {
                    if conditional::confirms(&received.answer.fields, &stored.entry.fields) {
                        return Ok(self.not_modified(query, &stored, received, why, leader));
                    }
                    let (id, generation) = (stored.entry.row.id, received.sent.generation);
                    self.inventory.supersede(id, generation, Effect::Outdated);
                    kind = FetchKind::Unconditional(Some(stored.entry));
                    continue;
                }
                FetchKind::Validate(stored) if self.is_close_enough(query, &stored, &received) => {
                    self.inventory.confirm(&stored.entry, received.sent.time);
                    let status = CacheStatus {
                        detail: Some("versions-behind"),
                        ..CacheStatus::forwarded(Outcome::Revalidated, why)
                    };
                    return Ok(self.serve(query, stored, status));
                }
                FetchKind::Gap(entry, gap) if matches!(status.as_u16(), 206 | 416) => {
                    match self.next_piece(query, &entry, &gap, &received) {
                        Ok(fill) => {
                            return Ok(self.fill_and_reply(query, fill, received, why, leader));
                        }
                        Err(reason) if reason.is_about_request() => {}
                        Err(_) => self.drop_pieces(query, &entry),
                    }
                    // Ask again, as the client did.
                    continue;
                }
                FetchKind::Validate(Stored { entry, .. }) | FetchKind::Gap(entry, _) => Some(entry),
                FetchKind::Plain(old) | FetchKind::Unconditional(old) => old,
            };
            return Ok(self.new_response(query, old.as_ref(), received, why, leader));
        }
    }

    /// The client holds a copy of its own, so the backend may send no body, and none is recorded.
    async fn needs_body_to_record(&self, query: &Query) -> bool {
        conditional::is_conditional(query.headers())
            && !(self.finder().last_resort(query).await)
                .is_some_and(|copy| is_not_modified(query, &copy.entry))
    }

    /// The backend cannot complete a partly held body.
    fn drop_pieces(&self, query: &Query, entry: &Entry) {
        if !self.may_be_portal(query) {
            self.inventory.drop_entry(&entry.row);
        }
    }

    /// Fetches a stretch of a body that a client is in the middle of.
    pub(super) async fn fetch_gap(
        self: &Arc<Self>,
        query: &Arc<Query>,
        entry: &Arc<Entry>,
        gap: Range<u64>,
    ) -> Result<Cursor, BoxError> {
        if !entry.is_resumable() {
            return Err(
                "the rest of the body is lost, and has no validator to fetch it under".into(),
            );
        }
        let kind = FetchKind::Gap(entry.clone(), gap.clone());
        let received = self.ask(query, &kind, self.inventory.ticket(query)).await?;
        let Ok(fill) = self.next_piece(query, entry, &gap, &received) else {
            if received.answer.status.is_success() {
                self.drop_pieces(query, entry);
            }
            return Err("the response changed while it was being sent".into());
        };
        Ok(self.start_fill(query, fill, received, None).cursor)
    }

    /// The backend has a newer version, but a rule accepts one this far behind.
    fn is_close_enough(&self, query: &Query, stored: &Stored, received: &Received) -> bool {
        let allowed = query.options.versions_behind;
        let behind = || {
            let held = stored.entry.record.hint?.version?;
            let latest = self.hint_in(&received.answer.fields)?.version?;
            latest.checked_sub(held).filter(|&behind| behind > 0)
        };
        allowed > 0
            && received.answer.status.is_success()
            && !query.directives.no_cache
            && behind().is_some_and(|behind| close_enough(behind, allowed))
    }

    /// A 206 as a further piece of `entry`, if it is the one that was asked for.
    fn next_piece(
        &self,
        query: &Query,
        entry: &Entry,
        gap: &Range<u64>,
        received: &Received,
    ) -> Result<Fill, NotStored> {
        let fields = &received.answer.fields;
        let (span, length) = received.span().ok_or(NotStored::Partial)?;
        let fits = received.answer.status == StatusCode::PARTIAL_CONTENT
            && conditional::is_piece_of(fields, &entry.fields)
            && length == entry.record.length
            && span.contains(&gap.start);
        if !fits {
            return Err(NotStored::Partial);
        }
        let merged = conditional::freshen(&entry.fields, fields);
        let updated =
            (self.entry_for(query, received, StatusCode::OK, &merged)).or_else(|reason| {
                (self.offline_copy_for(query, received, StatusCode::OK, &merged)).ok_or(reason)
            })?;
        Ok(Fill::gap(updated.with_body_of(entry), span))
    }
}
