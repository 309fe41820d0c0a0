//! From a backend's answer to the entry that it would be stored as.

use http::{Method, StatusCode};
use xxhash_rust::xxh3::xxh3_64;

use super::fetch::Arrival;
use super::query::Purpose;
use super::{Cache, Query};
use crate::hints::{self, Hint};
use crate::message::{Fields, Url};
use crate::semantics::vary::Variant;
use crate::semantics::{self, Audience, Exchange, Leave, NotStored, invalidation};
use crate::store::{self, Entry, Provenance, Record, Row, UNKNOWN};

impl Cache {
    /// The entry, as yet without a body, that a response would be stored as.
    pub(super) fn draft(
        &self,
        query: &Query,
        arrival: &Arrival,
        status: StatusCode,
        fields: &Fields,
    ) -> Result<Entry, NotStored> {
        let (request, forced) = (query.headers(), query.treatment.lifetime.is_some());
        // A lifetime that is meant for a file must not keep the error that once stood in its place.
        if forced && status.as_u16() >= 400 {
            return Err(NotStored::Status);
        }
        let (sent, received) = (arrival.sent.time, arrival.received);
        let exchange = Exchange {
            request,
            requester: &query.requester,
            wants: &query.wants,
            status,
            fields,
            sent,
            received,
        };
        let leave = Leave {
            private: self.options.private,
            forced,
            heuristic_max: self.options.heuristic_max,
        };
        let (mut terms, audience) = semantics::judge(&exchange, leave)?;
        // What another proxy's user fetched is not shared more widely for having come through Redis.
        let audience = arrival.audience.unwrap_or(audience);
        // Others may have such a response only for the backend's lifetime, so its true age counts.
        if forced && !matches!(audience, Audience::WhileAllowed { .. }) {
            terms.born = received.steady as i64;
        }
        let variant = Variant::of(fields, audience.keying(), request, &self.keys);
        let repeatable = variant.is_public()
            && query.head.method != Method::POST
            && *query.key() == query.url
            && !query.requester.is_signed_in()
            && matches!(audience, Audience::Everybody | Audience::Guests { .. });
        let rule = query.rule.as_deref();
        let provenance = Provenance {
            audience,
            named_by: match audience {
                Audience::User(_) => self.users(rule).names_in(request),
                _ => Vec::new(),
            },
            ignored_query: rule.map_or_else(Vec::new, |rule| rule.patterns_used_on(&query.url)),
            warmed: matches!(query.purpose, Purpose::Warm(_)),
        };
        let (url, hint, groups) = (
            query.key().clone(),
            self.hint_in(fields),
            invalidation::groups(fields),
        );
        let partial = status == StatusCode::PARTIAL_CONTENT;
        let mut entry = Entry {
            row: Row {
                id: store::variant_id(store::base_id(query.id, audience.user()), variant.digest()),
                generation: arrival.sent.generation,
                partition: query.treatment.partition,
                backend: backend_key(url.origin()),
                directory: directory_key(&url),
                hint,
                ..Row::default()
            },
            record: Record {
                status: if partial { 200 } else { status.as_u16() },
                repeat_with: repeatable.then(|| variant.selecting(request)),
                local_only: arrival.answer.local_only,
                has_cookies: self.options.keep_set_cookie && has_cookies(fields),
                cost: received.steady.saturating_sub(sent) as f32 / 1000.0,
                length: UNKNOWN,
                url,
                terms,
                variant,
                hint,
                groups,
                provenance,
            },
            fields: self.storable_fields(fields),
            runs: Vec::new(),
            bytes: None,
        };
        if partial {
            entry.fields = entry
                .fields
                .without(&["content-range", "content-md5", "content-digest"])
                .freeze();
        }
        let lifetime = crate::clock::millis(self.plan(&entry, &query.treatment).lifetime);
        let grace = terms
            .stale_while_revalidate
            .max(terms.stale_if_error)
            .unwrap_or(0);
        entry.row.expires = (terms.born.saturating_add(lifetime as i64) / 1000).max(0) as u64;
        entry.row.mortal = !terms.has_validator && grace == 0;
        let is_wanted_offline =
            || matches!(query.purpose, Purpose::Warm(_)) || self.is_pinned(&entry.row);
        if lifetime == 0 && entry.row.mortal && !is_wanted_offline() {
            return Err(NotStored::NoFreshness);
        }
        Ok(entry)
    }

    pub(super) fn storable_fields(&self, fields: &Fields) -> Fields {
        let left_out = [
            "content-length",
            "age",
            "trailer",
            "set-cookie",
            "set-cookie2",
        ];
        fields
            .without(&left_out[..if self.options.keep_set_cookie { 3 } else { 5 }])
            .freeze()
    }

    /// The cookies that the stored copy leaves out.
    pub(super) fn cookies(&self, fields: &Fields) -> Option<Fields> {
        let any = !self.options.keep_set_cookie && has_cookies(fields);
        any.then(|| fields.filter(is_cookie).freeze())
    }

    pub(super) fn hint_in(&self, fields: &Fields) -> Option<Hint> {
        let hint = hints::parse(fields.all(hints::NAME));
        match hint {
            Ok(None) => {}
            Ok(Some(_)) => self.metrics.hints_read.inc(),
            Err(_) => self.metrics.hints_malformed.inc(),
        }
        hint.ok().flatten()
    }
}

fn directory_key(url: &Url) -> u32 {
    let end = url.origin().len() + url.path().rfind('/').unwrap_or(0);
    xxh3_64(&url.as_str().as_bytes()[..end]) as u32
}

fn has_cookies(fields: &Fields) -> bool {
    fields.has("set-cookie") || fields.has("set-cookie2")
}

fn is_cookie(name: &[u8]) -> bool {
    name.eq_ignore_ascii_case(b"set-cookie") || name.eq_ignore_ascii_case(b"set-cookie2")
}

pub(super) fn backend_key(origin: &str) -> u32 {
    xxh3_64(origin.as_bytes()) as u32
}
