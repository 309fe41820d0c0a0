//! A backend's answer, with how things stood when it was asked for.

use std::ops::Range;

use http::StatusCode;
use http_body::Body as _;

use super::Fetcher;
use super::fleet_tier::Permit;
use crate::cache::entry_for::{ResponseHead, entry_for};
use crate::cache::inventory::Ticket;
use crate::cache::query::Query;
use crate::clock::{Now, Timestamp};
use crate::message::Fields;
use crate::semantics::{self, Audience, NotStored, range};
use crate::store::{Entry, UNKNOWN};
use crate::upstream::Answer;

/// How things stood when a request was sent.
#[derive(Clone, Copy)]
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
    pub(super) fn sent_now(&self, query: &Query) -> SentAt {
        SentAt {
            time: self.inventory.now().steady(),
            ticket: self.inventory.ticket(query.id),
            generation: self.inventory.next_generation(),
        }
    }

    pub(super) fn received_now(&self, mut answer: Answer, sent: SentAt) -> Received {
        let at = self.inventory.now();
        // RFC 9110 §6.6.1.
        if !answer.fields.has("date") {
            let date = semantics::format_date(at.wall());
            answer.fields = answer.fields.without(&[]).add("Date", date).freeze();
        }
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
            status,
            fields,
            hint: self.hint_in(fields),
            sent: received.sent.time,
            received: received.at,
            generation: received.sent.generation,
            local_only: received.answer.local_only,
            audience: received.audience,
        };
        entry_for(&self.rules, query, &head, |entry| {
            self.inventory.is_pinned(entry)
        })
    }
}
