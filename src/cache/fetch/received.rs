//! A backend's answer, with how things stood when it was asked for.

use std::ops::Range;

use http::StatusCode;
use http_body::Body as _;

use super::Fetcher;
use super::fleet_tier::Permit;
use crate::cache::entry_for::{ResponseHead, entry_for, offline_copy_for};
use crate::cache::inventory::Ticket;
use crate::cache::query::Query;
use crate::clock::{Now, Timestamp};
use crate::message::Fields;
use crate::semantics::{self, Audience, NotStored, range};
use crate::store::{self, Entry, Id, UNKNOWN};
use crate::upstream::Answer;

/// How things stood when a request was sent.
pub(super) struct SentAt {
    /// Steady.
    pub time: Timestamp,
    pub ticket: Ticket,
    /// What its answer is stored as, so that of two fetches that overlap the later one wins.
    pub generation: u64,
}

pub(super) struct Received {
    pub answer: Answer,
    pub sent: SentAt,
    pub at: Now,
    /// Set if the fleet is waiting for this answer.
    pub permit: Option<Permit>,
    /// Set if it came from the fleet, with a narrower audience than its fields show.
    pub audience: Option<Audience>,
}

impl Received {
    fn head<'a>(&self, status: StatusCode, fields: &'a Fields) -> ResponseHead<'a> {
        ResponseHead {
            status,
            fields,
            hint: None,
            sent: self.sent.time,
            received: self.at,
            generation: self.sent.generation,
            local_only: self.answer.local_only,
            audience: self.audience,
        }
    }

    /// The length of its own body, or [`UNKNOWN`].
    pub fn length(&self) -> u64 {
        self.answer.body.size_hint().exact().unwrap_or(UNKNOWN)
    }

    /// The one range that a 206 holds and the whole length, if its own length agrees.
    pub fn span(&self) -> Option<(Range<u64>, u64)> {
        let field = self.answer.fields.first("content-range")?;
        let (span, length) = range::parse_content_range(field)?;
        let agrees = [UNKNOWN, span.end - span.start].contains(&self.length());
        agrees.then_some((span, length))
    }
}

impl Fetcher {
    pub(super) fn sent_now(&self, ticket: Ticket) -> SentAt {
        SentAt {
            time: self.inventory.now().steady(),
            ticket,
            generation: self.inventory.next_generation(),
        }
    }

    /// RFC 9110 §6.6.1.
    pub(super) fn add_date(&self, answer: &mut Answer) {
        if !answer.fields.has("date") {
            let date = semantics::format_date(self.inventory.now().wall());
            answer.fields = answer.fields.without(&[]).add("Date", date).freeze();
        }
    }

    pub(super) fn received_now(&self, mut answer: Answer, sent: SentAt) -> Received {
        self.add_date(&mut answer);
        let at = self.inventory.now();
        Received {
            answer,
            sent,
            at,
            permit: None,
            audience: None,
        }
    }

    /// The entry that `received` would be stored as, if it had this status and these fields.
    pub(super) fn entry_for(
        &self,
        query: &Query,
        received: &Received,
        status: StatusCode,
        fields: &Fields,
    ) -> Result<Entry, NotStored> {
        let head = ResponseHead {
            hint: self.hint_in(fields),
            ..received.head(status, fields)
        };
        entry_for(&self.rules, query, &head, |entry| {
            self.inventory.is_pinned(query.id) || self.was_warmed(store::base_of(entry.row.id))
        })
    }

    /// The same as an offline copy, if the user wants one.
    pub(super) fn offline_copy_for(
        &self,
        query: &Query,
        received: &Received,
        status: StatusCode,
        fields: &Fields,
    ) -> Option<Entry> {
        offline_copy_for(&self.rules, query, &received.head(status, fields), || {
            self.was_warmed(query.own_id().unwrap_or(query.shared_id()))
        })
    }

    fn was_warmed(&self, base: Id) -> bool {
        (self.inventory.variants(base).iter()).any(|(_, it)| it.keeping.warmed)
    }
}
