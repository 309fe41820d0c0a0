//! One request to the backend, and what its answer means for the store: a new response, a stored
//! one confirmed, another piece of one, or nothing to keep.

use std::ops::Range;
use std::sync::Arc;

use http::{HeaderValue, StatusCode, header};
use http_body::Body as _;

use super::collapse::{Landing, Lead};
use super::fill::Fill;
use super::purge::Ticket;
use super::serve::{self, Source};
use super::spool::Tap;
use super::{Cache, CacheStatus, Forward, Lookup, Outcome, Query, Reply, Stored};
use crate::clock::Now;
use crate::consistency::close_enough;
use crate::message::{Body, BoxError, Fields};
use crate::semantics::{self, Audience, Directives, NotStored, conditional, range};
use crate::store::{Checked, Entry, Found, UNKNOWN};
use crate::upstream::{self, Answer, Outgoing};

/// What a request to the backend is for.
enum Aim {
    /// Whatever the client asked for, to take the place of the entry if there is one.
    Plain(Option<Arc<Entry>>),
    Validate(Stored),
    /// A stretch that the entry lacks, provided that it has not changed.
    Gap(Arc<Entry>, Range<u64>),
}

/// How things stood when a request was sent.
#[derive(Clone, Copy)]
pub(super) struct Departure {
    /// Steady.
    pub time: u64,
    pub ticket: Ticket,
    /// What its answer is stored as, so that of two that overlap the later one wins.
    pub generation: u64,
}

/// An answer, and when it was asked for and came.
pub(super) struct Arrival {
    pub answer: Answer,
    pub sent: Departure,
    pub received: Now,
    /// The fleet's leave to share it.
    pub share: Option<super::fleet::Share>,
    /// Set if it came from the fleet, with a narrower audience than its fields show.
    pub audience: Option<Audience>,
}

impl Cache {
    pub(super) async fn fetch_alone(
        self: &Arc<Self>,
        query: &Arc<Query>,
        lookup: Lookup,
        lead: Option<Lead>,
    ) -> Result<Reply, upstream::Error> {
        let why = lookup.reason();
        let mut aim = Aim::of(query, lookup);
        loop {
            let arrival = self.ask(query, &aim).await.inspect_err(|error| {
                lead.iter()
                    .for_each(|lead| lead.land(Landing::Failed(error.clone())));
            })?;
            let status = arrival.answer.status;
            if query.requester.user.is_some() && !matches!(aim, Aim::Validate(_)) {
                Box::pin(self.withdraw_if_private(query, &arrival.answer.fields)).await;
            }
            match std::mem::replace(&mut aim, Aim::Plain(None)) {
                Aim::Validate(stored) if status == StatusCode::NOT_MODIFIED => {
                    return Ok(self.confirmed(query, stored, arrival, why, lead));
                }
                Aim::Validate(stored) if self.is_close_enough(query, &stored, &arrival) => {
                    self.confirm(&stored.entry, &query.treatment, arrival.sent.time);
                    let status = CacheStatus::forwarded(Outcome::Revalidated, why);
                    return Ok(self.serve(
                        query,
                        stored,
                        CacheStatus {
                            detail: Some("versions-behind"),
                            ..status
                        },
                    ));
                }
                Aim::Gap(entry, gap) if matches!(status.as_u16(), 206 | 416) => {
                    match self.next_piece(query, &entry, &gap, &arrival) {
                        Ok((entry, span)) => {
                            return Ok(self.take_in(
                                query,
                                Fill::piece(entry, span),
                                arrival,
                                why,
                                lead,
                            ));
                        }
                        // Ask again as the client did.
                        Err(reason) if reason.is_about_request() => {}
                        Err(_) => self.drop_entry(&entry.row),
                    }
                }
                Aim::Validate(Stored { entry, .. }) | Aim::Gap(entry, _) => {
                    return Ok(self.arrived(query, Some(&entry), arrival, why, lead));
                }
                Aim::Plain(old) => {
                    return Ok(self.arrived(query, old.as_deref(), arrival, why, lead));
                }
            }
        }
    }

    /// Removes the shared copy of a response that the backend now calls private, when the request
    /// did not revalidate that copy (RFC 9111 §4.3.4).
    async fn withdraw_if_private(&self, query: &Query, fields: &Fields) {
        let tag = fields.first("etag");
        if tag.is_none() || !Directives::of_response(fields).private {
            return;
        }
        for id in self.store.ids_of(query.id) {
            if let Some(Found { entry, .. }) = self.store.peek(id).await
                && !entry.record.provenance.audience.is_personal()
                && entry.fields.first("etag") == tag
            {
                self.drop_entry(&entry.row);
            }
        }
    }

    /// Fetches a stretch of a body that a client is in the middle of.
    pub(super) async fn fetch_more(
        self: &Arc<Self>,
        query: &Arc<Query>,
        entry: &Arc<Entry>,
        gap: Range<u64>,
    ) -> Result<Tap, BoxError> {
        if !entry.is_resumable() {
            return Err(
                "the rest of the body is lost, and has no validator to fetch it under".into(),
            );
        }
        let arrival = self
            .ask(query, &Aim::Gap(entry.clone(), gap.clone()))
            .await?;
        let Ok((entry, span)) = self.next_piece(query, entry, &gap, &arrival) else {
            if arrival.answer.status.is_success() {
                self.drop_entry(&entry.row);
            }
            return Err("the response changed while it was being sent".into());
        };
        Ok(self
            .start_fill(query, Fill::piece(entry, span), arrival, None)
            .tap)
    }

    async fn ask(self: &Arc<Self>, query: &Query, aim: &Aim) -> Result<Arrival, upstream::Error> {
        let sent = self.departure(query);
        let mut share = None;
        if let Some(fleet) = self.fleet.as_ref().filter(|_| !matches!(aim, Aim::Gap(..))) {
            match Box::pin(self.ask_fleet(fleet, query)).await {
                Ok((answer, audience)) => {
                    return Ok(Arrival {
                        audience,
                        ..self.arrival(answer, sent, None)
                    });
                }
                Err(leave) => share = leave,
            }
        }
        let request = || self.request_for(query, aim);
        let answer = self
            .upstream
            .send_with_retry(request(), &mut || Some(request()))
            .await?;
        Ok(self.arrival(answer, sent, share))
    }

    fn request_for(&self, query: &Query, aim: &Aim) -> Outgoing {
        let mut outgoing = self.outgoing(query, Body::empty());
        let headers = outgoing.request.headers_mut();
        match aim {
            Aim::Plain(_) => {}
            Aim::Validate(stored) => conditional::ask_about(headers, &stored.entry.fields),
            Aim::Gap(entry, gap) => {
                let last = if gap.end == entry.record.length {
                    String::new()
                } else {
                    (gap.end - 1).to_string()
                };
                let validator = conditional::strong_validator(&entry.fields).unwrap_or_default();
                conditional::clear(headers);
                let range = format!("bytes={}-{last}", gap.start);
                for (name, value) in [
                    (header::RANGE, range.as_bytes()),
                    (header::IF_RANGE, validator),
                ] {
                    headers.extend(
                        HeaderValue::from_bytes(value)
                            .ok()
                            .map(|value| (Some(name), value)),
                    );
                }
            }
        }
        outgoing
    }

    pub(super) fn departure(&self, query: &Query) -> Departure {
        Departure {
            time: self.clock.now().steady,
            ticket: self.epochs.ticket(query.id),
            generation: if self.is_ready() {
                self.store.next_generation()
            } else {
                0
            },
        }
    }

    pub(super) fn arrival(
        &self,
        mut answer: Answer,
        sent: Departure,
        share: Option<super::fleet::Share>,
    ) -> Arrival {
        let received = self.clock.now();
        // RFC 9110 §6.6.1.
        if !answer.fields.has("date") {
            let date = semantics::format_date(received.wall);
            answer.fields = answer.fields.without(&[]).add("Date", date).freeze();
        }
        Arrival {
            answer,
            sent,
            received,
            share,
            audience: None,
        }
    }

    /// A response that is not about what is stored. It takes the place of `old`.
    fn arrived(
        self: &Arc<Self>,
        query: &Arc<Query>,
        old: Option<&Entry>,
        arrival: Arrival,
        why: Forward,
        lead: Option<Lead>,
    ) -> Reply {
        let Answer { status, fields, .. } = &arrival.answer;
        let fill = match status.as_u16() {
            _ if query.is_head() => Err(NotStored::Method),
            206 => self
                .draft(query, &arrival, *status, fields)
                .and_then(|entry| {
                    let (span, length) = span_of(&arrival.answer).ok_or(NotStored::Partial)?;
                    // Passed on as the answer to this request's Range, so there must have been one.
                    query.range().ok_or(NotStored::Partial)?;
                    Ok(Fill::first_piece(entry, span, length))
                }),
            // An error does not displace a response that may stand in for it.
            500.. if old.is_some_and(|old| old.record.status < 500) => Err(NotStored::Status),
            _ => self
                .draft(query, &arrival, *status, fields)
                .map(|e| Fill::whole(e, length_of(&arrival.answer))),
        };
        // Whether or not it is stored, it shows that the old one is out of date.
        let says_changed = matches!(
            status.as_u16(),
            200 | 206 | 300..=303 | 307 | 308 | 404 | 410
        );
        let about_request = fill.as_ref().is_err_and(|reason| reason.is_about_request());
        if let Some(old) = old.filter(|_| says_changed && !about_request) {
            match fill {
                // A user's own copy would hide one that is now for everybody.
                Ok(_)
                    if old.record.provenance.audience.is_personal()
                        && fill.as_ref().is_ok_and(|it| it.id() != old.row.id) =>
                {
                    self.drop_entry(&old.row)
                }
                Ok(_) | Err(NotStored::Method) => {
                    self.store.set_checked(&old.row, Checked::Outdated)
                }
                Err(_) => self.drop_entry(&old.row),
            }
        }
        match fill {
            Ok(fill) => self.take_in(query, fill, arrival, why, lead),
            Err(reason) => {
                if !query.is_head() && *status != StatusCode::NOT_MODIFIED {
                    self.verdicts.note(query.id, Err(reason));
                }
                let status = CacheStatus::forwarded(Outcome::Miss, why).keeping(Err(reason));
                Reply::relay(arrival.answer, query.is_head(), status)
            }
        }
    }

    /// Starts to store a body, and answers the client from it.
    pub(super) fn take_in(
        self: &Arc<Self>,
        query: &Arc<Query>,
        fill: Fill,
        arrival: Arrival,
        why: Forward,
        lead: Option<Lead>,
    ) -> Reply {
        let (status, now) = (arrival.answer.status, arrival.received.steady);
        let cookies = self.cookies(&arrival.answer.fields);
        let started = self.start_fill(query, fill, arrival, lead);
        self.verdicts.note(query.id, started.verdict);
        let stored = self.appraise(
            Found {
                entry: started.entry,
                checked: None,
            },
            &query.treatment,
            now,
        );
        let source = Source {
            stored,
            tap: Some(started.tap),
            given: started.given,
            cookies,
        };
        let status = CacheStatus {
            forward_status: Some(status),
            ..CacheStatus::forwarded(Outcome::Miss, why)
        };
        self.answer(query, source, status.keeping(started.verdict))
    }

    /// A 304: the stored body stands, under fresh fields (RFC 9111 §4.3.4).
    fn confirmed(
        self: &Arc<Self>,
        query: &Arc<Query>,
        old: Stored,
        arrival: Arrival,
        why: Forward,
        lead: Option<Lead>,
    ) -> Reply {
        let fields = conditional::freshen(&old.entry.fields, &arrival.answer.fields);
        let mut status = CacheStatus {
            forward_status: Some(StatusCode::NOT_MODIFIED),
            ..CacheStatus::forwarded(Outcome::Revalidated, why)
        };
        let cookies = self.cookies(&arrival.answer.fields);
        let forbidden;
        let entry = match self.draft(query, &arrival, old.entry.status(), &fields) {
            Ok(mut draft) => {
                // Servers often leave some of Vary out of a 304. The narrower choice stays.
                let (was, now) = (&old.entry.record.variant, &draft.record.variant);
                let [had, has] =
                    [&old.entry.record, &draft.record].map(|it| it.provenance.audience);
                if was.is_within(now) && (had.user(), had.keying()) == (has.user(), has.keying()) {
                    (draft.row.id, draft.record.variant) = (old.entry.row.id, was.clone());
                    draft.record.repeat_with = draft
                        .record
                        .repeat_with
                        .and(old.entry.record.repeat_with.clone());
                }
                // The same bytes went to a request with no such credential.
                if had == Audience::Everybody && has.is_shared_by_backend() {
                    draft.record.provenance.audience = had;
                }
                forbidden = false;
                let draft = with_body_of(draft, &old.entry);
                // A credential in the request says nothing against the copy that others have.
                let stays_shared = had.is_shared_by_backend()
                    && has.is_personal()
                    && draft.record.terms.has_lifetime()
                    && !Directives::of_response(&fields).private
                    && was.is_within(&draft.record.variant);
                let entry = match stays_shared {
                    true => Arc::new(draft),
                    false => self.renew(draft, &old.entry, arrival.sent.ticket),
                };
                self.watch(&entry, &query.treatment);
                if let Some(share) = arrival.share {
                    self.share(share, &entry);
                }
                if let Some(lead) = &lead {
                    let (entry, status) = (entry.clone(), StatusCode::NOT_MODIFIED);
                    lead.land(Landing::Shared {
                        entry,
                        spool: None,
                        given: None,
                        status,
                    });
                }
                entry
            }
            // The new fields forbid storing, so they go to this client alone.
            Err(reason) => {
                status.detail = Some(reason.token());
                let mut entry = Entry {
                    fields: self.storable_fields(&fields),
                    ..(*old.entry).clone()
                };
                entry.record.terms.born = arrival.received.steady as i64;
                forbidden = !reason.is_about_request();
                Arc::new(entry)
            }
        };
        let stored = self.appraise(
            Found {
                entry,
                checked: None,
            },
            &query.treatment,
            arrival.received.steady,
        );
        self.touch(query, &stored, false);
        let reply = self.answer(
            query,
            Source {
                cookies,
                ..stored.into()
            },
            status,
        );
        if forbidden {
            self.drop_entry(&old.entry.row);
        }
        reply
    }

    /// The backend has a newer version, but a rule accepts one this far behind.
    fn is_close_enough(&self, query: &Query, stored: &Stored, arrival: &Arrival) -> bool {
        let allowed = query.treatment.versions_behind;
        let behind = || {
            let held = stored.entry.record.hint?.version?;
            self.hint_in(&arrival.answer.fields)?
                .version?
                .checked_sub(held)
                .filter(|&n| n > 0)
        };
        allowed > 0
            && arrival.answer.status.is_success()
            && !query.wants.no_cache
            && behind().is_some_and(|behind| close_enough(behind, allowed))
    }

    /// `entry` under the fields of a 206, and that 206's span, if it is the piece that was asked for.
    fn next_piece(
        &self,
        query: &Query,
        entry: &Entry,
        gap: &Range<u64>,
        arrival: &Arrival,
    ) -> Result<(Entry, Range<u64>), NotStored> {
        let fields = &arrival.answer.fields;
        let (span, length) = span_of(&arrival.answer).ok_or(NotStored::Partial)?;
        // RFC 9110 §15.3.7 lets an answer to If-Range leave out Last-Modified, but not ETag.
        let agrees = |name| {
            fields
                .first(name)
                .is_none_or(|value| Some(value) == entry.fields.first(name))
        };
        let fits = arrival.answer.status == StatusCode::PARTIAL_CONTENT
            && fields.first("etag") == entry.fields.first("etag")
            && (fields.has("etag") || agrees("last-modified"))
            && agrees("content-encoding")
            && length == entry.record.length
            && span.contains(&gap.start);
        let merged = fits
            .then(|| conditional::freshen(&entry.fields, fields))
            .ok_or(NotStored::Partial)?;
        let draft = self.draft(query, arrival, StatusCode::OK, &merged)?;
        Ok((with_body_of(draft, entry), span))
    }
}

impl Aim {
    fn of(query: &Query, lookup: Lookup) -> Self {
        let (Lookup::Usable(stored) | Lookup::Wanting(stored, _)) = lookup else {
            return Self::Plain(None);
        };
        match serve::first_gap(query, &stored.entry) {
            Some(gap) if stored.entry.is_resumable() => Self::Gap(stored.entry, gap),
            None if stored.entry.record.terms.has_validator => Self::Validate(stored),
            _ => Self::Plain(Some(stored.entry)),
        }
    }
}

fn with_body_of(mut draft: Entry, old: &Entry) -> Entry {
    draft.record.length = old.record.length;
    Entry {
        runs: old.runs.clone(),
        bytes: old.bytes.clone(),
        ..draft
    }
}

pub(super) fn length_of(answer: &Answer) -> u64 {
    answer.body.size_hint().exact().unwrap_or(UNKNOWN)
}

/// The one range that a 206 holds and the whole length, if its own length agrees.
fn span_of(answer: &Answer) -> Option<(Range<u64>, u64)> {
    let (span, length) = range::parse_content_range(answer.fields.first("content-range")?)?;
    [UNKNOWN, span.end - span.start]
        .contains(&length_of(answer))
        .then_some((span, length))
}
