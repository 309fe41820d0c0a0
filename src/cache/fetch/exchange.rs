//! One request to the backend: what it asks for, and which kind of answer it got.

use std::ops::Range;
use std::sync::Arc;

use http::{HeaderValue, StatusCode, header};
use tracing::Instrument;

use super::Fetcher;
use super::fill::Fill;
use super::fleet_tier::FleetAnswer;
use super::in_flight::{FetchResult, Leader};
use super::link::ask_for_coding_of;
use super::received::Received;
use super::stream_buffer::Cursor;
use crate::cache::query::Query;
use crate::cache::reply::{CacheStatus, Outcome, Reply};
use crate::cache::stored::{Lookup, Stored, first_gap};
use crate::consistency::close_enough;
use crate::message::{Body, BoxError};
use crate::semantics::{NotStored, conditional};
use crate::store::Entry;
use crate::upstream::{self, Outgoing};

/// What a request to the backend is for.
enum FetchKind {
    /// Whatever the client asked for, to take the place of the entry if there is one.
    Plain(Option<Arc<Entry>>),
    Validate(Stored),
    /// A stretch that the entry lacks, provided that it has not changed.
    Gap(Arc<Entry>, Range<u64>),
}

impl FetchKind {
    fn of(query: &Query, lookup: Lookup) -> Self {
        let (Lookup::Usable(stored) | Lookup::NeedsBackend(stored, _)) = lookup else {
            return Self::Plain(None);
        };
        match first_gap(query, &stored.entry) {
            Some(gap) if stored.entry.is_resumable() => Self::Gap(stored.entry, gap),
            None if stored.entry.record.terms.has_validator => Self::Validate(stored),
            _ => Self::Plain(Some(stored.entry)),
        }
    }

    fn name(&self) -> &'static str {
        match self {
            Self::Plain(_) => "plain",
            Self::Validate(_) => "validate",
            Self::Gap(..) => "gap",
        }
    }
}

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
        self.exchange(query, lookup, leader).instrument(span)
    }

    async fn exchange(
        self: &Arc<Self>,
        query: &Arc<Query>,
        lookup: Lookup,
        leader: Option<Leader>,
    ) -> Result<Reply, upstream::Error> {
        let why = lookup.reason();
        let mut kind = FetchKind::of(query, lookup);
        loop {
            let received = self.ask(query, &kind).await.inspect_err(|error| {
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
                    return Ok(self.not_modified(query, &stored.entry, received, why, leader));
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
                        Err(_) => self.inventory.drop_entry(&entry.row),
                    }
                    // Ask again, as the client did.
                    continue;
                }
                FetchKind::Validate(Stored { entry, .. }) | FetchKind::Gap(entry, _) => Some(entry),
                FetchKind::Plain(old) => old,
            };
            return Ok(self.new_response(query, old.as_deref(), received, why, leader));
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
        let received = self.ask(query, &kind).await?;
        let Ok(fill) = self.next_piece(query, entry, &gap, &received) else {
            if received.answer.status.is_success() {
                self.inventory.drop_entry(&entry.row);
            }
            return Err("the response changed while it was being sent".into());
        };
        Ok(self.start_fill(query, fill, received, None).cursor)
    }

    /// Asks the fleet's tier, and then the backend.
    async fn ask(&self, query: &Query, kind: &FetchKind) -> Result<Received, upstream::Error> {
        let (sent, mut permit) = (self.sent_now(query), None);
        if let Some(fleet) = &self.fleet
            && !matches!(kind, FetchKind::Gap(..))
            && !self.uncacheable.forbids_sharing(query.id)
        {
            match Box::pin(fleet.ask(query)).await {
                FleetAnswer::Hit(answer, audience) => {
                    let received = self.received_now(*answer, sent);
                    return Ok(Received {
                        audience,
                        ..received
                    });
                }
                FleetAnswer::Miss(given) => permit = given,
            }
        }
        let request = || self.request_for(query, kind);
        let answer = self.link.send(query, &request).await?;
        let received = self.received_now(answer, sent);
        Ok(Received { permit, ..received })
    }

    fn request_for(&self, query: &Query, kind: &FetchKind) -> Outgoing {
        let mut outgoing = self.outgoing(query, Body::empty());
        let headers = outgoing.request.headers_mut();
        match kind {
            FetchKind::Plain(_) => {}
            FetchKind::Validate(stored) => conditional::ask_about(headers, &stored.entry.fields),
            FetchKind::Gap(entry, gap) => {
                let range = match gap.end == entry.record.length {
                    true => format!("bytes={}-", gap.start),
                    false => format!("bytes={}-{}", gap.start, gap.end - 1),
                };
                let validator = conditional::strong_validator(&entry.fields).unwrap_or_default();
                conditional::clear(headers);
                ask_for_coding_of(headers, &entry.fields);
                for (name, value) in [
                    (header::RANGE, range.as_bytes()),
                    (header::IF_RANGE, validator),
                ] {
                    if let Ok(value) = HeaderValue::from_bytes(value) {
                        headers.insert(name, value);
                    }
                }
            }
        }
        outgoing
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
        // RFC 9110 §15.3.7 lets an answer to If-Range leave out Last-Modified, but not ETag.
        let agrees =
            |name| (fields.first(name)).is_none_or(|it| Some(it) == entry.fields.first(name));
        let fits = received.answer.status == StatusCode::PARTIAL_CONTENT
            && fields.first("etag") == entry.fields.first("etag")
            && (fields.has("etag") || agrees("last-modified"))
            && agrees("content-encoding")
            && length == entry.record.length
            && span.contains(&gap.start);
        if !fits {
            return Err(NotStored::Partial);
        }
        let merged = conditional::freshen(&entry.fields, fields);
        let updated = self.entry_for(query, received, StatusCode::OK, &merged)?;
        Ok(Fill::gap(updated.with_body_of(entry), span))
    }
}
