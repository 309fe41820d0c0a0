//! A 304: the stored body stands, under fresh fields (RFC 9111 §4.3.4).

use std::sync::Arc;

use http::StatusCode;

use super::Fetcher;
use super::in_flight::{FetchResult, Leader, SharedResponse};
use super::received::Received;
use super::serve::Source;
use crate::cache::entry_for::{storable_fields, unstored_fields};
use crate::cache::query::Query;
use crate::cache::reply::{CacheStatus, Forward, Outcome, Reply};
use crate::cache::stored::Stored;
use crate::semantics::{AgeZero, Audience, Directives, NotStored, conditional, supersede};
use crate::store::{Entry, Found};

impl Fetcher {
    pub(super) fn not_modified(
        self: &Arc<Self>,
        query: &Arc<Query>,
        old: &Stored,
        received: Received,
        why: Forward,
        leader: Option<Leader>,
    ) -> Reply {
        let (needs_decoding, old) = (old.needs_decoding, &*old.entry);
        let (now, update) = (received.at.steady(), &received.answer.fields);
        let fields = conditional::freshen(&old.fields, update);
        let updated = self.entry_for(query, &received, old.status(), &fields);
        let not_stored = updated.as_ref().err().copied();
        let entry = match updated {
            Ok(updated) => {
                let updated = in_place_of(old, updated);
                let entry = match is_only_personal_by_credential(old, &updated) {
                    true => Arc::new(updated),
                    false => self
                        .inventory
                        .renew(updated, old, Some(&received.sent.ticket)),
                };
                self.watch(query, &entry, now);
                if let Some(permit) = received.permit {
                    permit.publish(&entry);
                }
                if let Some(leader) = &leader {
                    leader.publish(FetchResult::Shared(SharedResponse {
                        entry: entry.clone(),
                        buffer: None,
                        range: None,
                        status: StatusCode::NOT_MODIFIED,
                    }));
                }
                entry
            }
            // The new fields forbid storing, so they go to this client alone.
            Err(_) => {
                let mut entry = Entry {
                    fields: storable_fields(&fields, old.record.has_cookies),
                    ..old.clone()
                };
                entry.record.terms.age_zero_at = AgeZero::at(now);
                Arc::new(entry)
            }
        };
        let own_fields = unstored_fields(update, &entry);
        let stored = Stored {
            needs_decoding,
            ..self.rules.freshness(Found::new(entry), &query.options, now)
        };
        self.inventory.note_read(query, &stored, true);
        let status = CacheStatus {
            forward_status: Some(StatusCode::NOT_MODIFIED),
            detail: not_stored.map(|reason| reason.token()),
            ..CacheStatus::forwarded(Outcome::Revalidated, why)
        };
        let reply = self.reply(
            query,
            Source {
                own_fields,
                ..stored.into()
            },
            status,
        );
        // Only now, so that the reply holds its body file.
        if let Some(reason) = not_stored.filter(|reason| !reason.is_about_request()) {
            let stays = reason != NotStored::Private && self.is_kept(query, old);
            let effect = supersede::effect(StatusCode::OK, Some(reason), stays);
            (self.inventory).supersede(old.row.id, received.sent.generation, effect);
        }
        reply
    }
}

/// `updated` with the body of `old`, and with whatever else a 304 cannot change.
fn in_place_of(old: &Entry, mut updated: Entry) -> Entry {
    let (was, now) = (&old.record, &mut updated.record);
    let (had, has) = (was.provenance.audience, now.provenance.audience);
    // Servers often leave some of Vary out of a 304. The narrower choice stays.
    if was.variant.is_within(&now.variant)
        && (had.user(), had.keying()) == (has.user(), has.keying())
    {
        (updated.row.id, now.variant) = (old.row.id, was.variant.clone());
        now.provenance.essential_digest = was.provenance.essential_digest;
        now.repeat_with = now.repeat_with.take().and(was.repeat_with.clone());
    }
    // These bytes have gone to a request with no such credential.
    if had == Audience::Everybody && has.is_shared_by_backend() {
        now.provenance.audience = had;
    }
    now.provenance.keeping.inherit(was.provenance.keeping);
    updated.with_body_of(old)
}

/// The backend still gives a shared response its lifetime, and only the request's credential makes
/// the 304 personal. That says nothing against the copy that others have.
fn is_only_personal_by_credential(old: &Entry, updated: &Entry) -> bool {
    let (was, now) = (&old.record, &updated.record);
    was.provenance.audience.is_shared_by_backend()
        && now.provenance.audience.is_personal()
        && now.terms.has_lifetime()
        && !Directives::of_response(&updated.fields).private
        && was.variant.is_within(&now.variant)
}
