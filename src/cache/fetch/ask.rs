//! One request to the backend: what it asks for, and how it is sent.

use std::ops::Range;
use std::sync::Arc;

use super::Fetcher;
use super::fleet_tier::FleetAnswer;
use super::link::ask_for_coding_of;
use super::received::Received;
use crate::batching::Stage;
use crate::cache::inventory::Ticket;
use crate::cache::query::Query;
use crate::cache::stored::{Lookup, Stored, first_gap};
use crate::message::Body;
use crate::semantics::conditional;
use crate::store::Entry;
use crate::upstream::{self, Outgoing};

/// What a request to the backend is for.
pub(super) enum FetchKind {
    /// Whatever the client asked for, to take the place of the entry if there is one.
    Plain(Option<Arc<Entry>>),
    /// As `Plain`, but the body is needed even if the client holds it.
    Unconditional(Option<Arc<Entry>>),
    Validate(Stored),
    /// A stretch that the entry lacks, provided that it has not changed.
    Gap(Arc<Entry>, Range<u64>),
}

impl FetchKind {
    pub fn of(query: &Query, lookup: Lookup) -> Self {
        let (Lookup::Usable(stored) | Lookup::NeedsBackend(stored, _)) = lookup else {
            return Self::Plain(None);
        };
        match first_gap(query, &stored.entry) {
            Some(gap) if stored.entry.is_resumable() => Self::Gap(stored.entry, gap),
            None if stored.entry.record.terms.has_validator => Self::Validate(stored),
            _ => Self::Plain(Some(stored.entry)),
        }
    }

    pub fn name(&self) -> &'static str {
        match self {
            Self::Plain(_) => "plain",
            Self::Unconditional(_) => "unconditional",
            Self::Validate(_) => "validate",
            Self::Gap(..) => "gap",
        }
    }
}

impl Fetcher {
    /// Asks the fleet's tier, and then the backend.
    pub(super) async fn ask(
        &self,
        query: &Query,
        kind: &FetchKind,
        ticket: Ticket,
    ) -> Result<Received, upstream::Error> {
        let (sent, mut permit) = (self.sent_now(ticket), None);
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
        Stage::Answer.gather().await;
        Ok(Received { permit, ..received })
    }

    fn request_for(&self, query: &Query, kind: &FetchKind) -> Outgoing {
        let mut outgoing = self.outgoing(query, Body::empty());
        let headers = &mut outgoing.head.headers;
        match kind {
            FetchKind::Plain(_) => {}
            FetchKind::Unconditional(_) => conditional::clear(headers),
            FetchKind::Validate(stored) => conditional::ask_about(headers, &stored.entry.fields),
            FetchKind::Gap(entry, gap) => {
                let end = Some(gap.end).filter(|&end| end != entry.record.length);
                conditional::clear(headers);
                ask_for_coding_of(headers, &entry.fields);
                conditional::ask_for_piece(headers, &entry.fields, gap.start, end);
            }
        }
        outgoing
    }
}
