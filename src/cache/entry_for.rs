//! From a backend's answer to the entry that it would be stored as. No I/O.

use http::{Method, StatusCode};
use xxhash_rust::xxh3::xxh3_64;

use super::query::{Purpose, Query};
use super::rules::CacheRules;
use crate::clock::{Now, Timestamp};
use crate::hints::Hint;
use crate::message::{Fields, Url};
use crate::semantics::{self, AgeZero, Audience, Exchange, NotStored, invalidation};
use crate::store::{self, Entry, Provenance, Record, Row, UNKNOWN};

/// The head of a response, and how it came.
pub(super) struct ResponseHead<'a> {
    pub status: StatusCode,
    pub fields: &'a Fields,
    pub hint: Option<Hint>,
    /// The steady time at which the request was sent.
    pub sent: Timestamp,
    pub received: Now,
    pub generation: u64,
    /// It came from an address that remote clients may not reach.
    pub local_only: bool,
    /// Set if it came from the fleet, with a narrower audience than its fields show.
    pub audience: Option<Audience>,
}

/// The entry, as yet without a body, that a response would be stored as. One with no lifetime and
/// no validator is of use only offline, and is refused unless `is_wanted_offline` says so.
pub(super) fn entry_for(
    rules: &CacheRules,
    query: &Query,
    head: &ResponseHead<'_>,
    is_wanted_offline: impl FnOnce(&Entry) -> bool,
) -> Result<Entry, NotStored> {
    let (request, options) = (query.headers(), rules.store_options(query));
    let ResponseHead {
        status,
        fields,
        hint,
        sent,
        received,
        ..
    } = *head;
    // A lifetime that is meant for a file must not keep the error that once stood in its place.
    if options.forced && status.as_u16() >= 400 {
        return Err(NotStored::Status);
    }
    let exchange = Exchange {
        request,
        requester: &query.requester,
        request_directives: &query.directives,
        status,
        fields,
        sent,
        received,
    };
    let (mut terms, audience) = semantics::storability(&exchange, options)?;
    let audience = head.audience.unwrap_or(audience);
    // A rule's lifetime runs from arrival. Where other users get only the backend's, true age counts.
    if options.forced && !matches!(audience, Audience::WhileAllowed { .. }) {
        terms.age_zero_at = AgeZero::at(received.steady());
    }
    let variant = rules.variant_of(query, fields, audience.keying());
    let repeatable = variant.is_public()
        && query.head.method != Method::POST
        && *query.key() == query.url
        && !query.requester.is_signed_in()
        && matches!(audience, Audience::Everybody | Audience::Guests { .. });
    let (url, partial) = (query.key().clone(), status == StatusCode::PARTIAL_CONTENT);
    let mut entry = Entry {
        row: Row {
            id: store::variant_id(store::base_id(query.id, audience.user()), variant.digest()),
            generation: head.generation,
            partition: query.options.partition,
            backend: backend_key(url.origin()),
            directory: directory_key(&url),
            hint,
            ..Row::default()
        },
        record: Record {
            status: if partial { 200 } else { status.as_u16() },
            repeat_with: repeatable.then(|| variant.selecting(request)),
            local_only: head.local_only,
            has_cookies: rules.keeps_set_cookie() && has_cookies(fields),
            latency: received.steady().since(sent),
            length: UNKNOWN,
            groups: invalidation::groups(fields),
            provenance: provenance(rules, query, audience),
            url,
            terms,
            variant,
            hint,
        },
        fields: storable_fields(rules, fields),
        runs: Vec::new(),
        bytes: None,
    };
    if partial {
        let about_the_part = ["content-range", "content-md5", "content-digest"];
        entry.fields = entry.fields.without(&about_the_part).freeze();
    }
    let lifetime = rules.plan(&entry, &query.options).lifetime;
    let grace = terms.stale_while_revalidate.max(terms.stale_if_error);
    entry.row.expires = terms.age_zero_at.reaches(lifetime).whole_seconds();
    entry.row.dies_when_stale = !terms.has_validator && grace.is_none_or(|it| it.is_zero());
    let is_useless = lifetime.is_zero() && entry.row.dies_when_stale;
    if is_useless && !entry.record.provenance.warmed && !is_wanted_offline(&entry) {
        return Err(NotStored::NoFreshness);
    }
    Ok(entry)
}

fn provenance(rules: &CacheRules, query: &Query, audience: Audience) -> Provenance {
    let rule = query.rule.as_deref();
    Provenance {
        audience,
        named_by: match audience {
            Audience::User(_) => rules.users(rule).names_in(query.headers()),
            _ => Vec::new(),
        },
        ignored_query: rule.map_or_else(Vec::new, |rule| rule.patterns_used_on(&query.url)),
        warmed: matches!(query.purpose, Purpose::Warm(_)),
    }
}

/// `fields` without those that are made anew for each answer, or that go to one client alone.
pub(super) fn storable_fields(rules: &CacheRules, fields: &Fields) -> Fields {
    let left_out = [
        "content-length",
        "age",
        "trailer",
        "set-cookie",
        "set-cookie2",
    ];
    let left_out = &left_out[..if rules.keeps_set_cookie() { 3 } else { 5 }];
    fields.without(left_out).freeze()
}

/// The Set-Cookie lines that the stored copy leaves out.
pub(super) fn unstored_cookies(rules: &CacheRules, fields: &Fields) -> Option<Fields> {
    let any = !rules.keeps_set_cookie() && has_cookies(fields);
    any.then(|| fields.filter(is_cookie).freeze())
}

pub(super) fn has_cookies(fields: &Fields) -> bool {
    fields.has("set-cookie") || fields.has("set-cookie2")
}

fn is_cookie(name: &[u8]) -> bool {
    name.eq_ignore_ascii_case(b"set-cookie") || name.eq_ignore_ascii_case(b"set-cookie2")
}

fn directory_key(url: &Url) -> u32 {
    let end = url.origin().len() + url.path().rfind('/').unwrap_or(0);
    xxh3_64(&url.as_str().as_bytes()[..end]) as u32
}

/// The number that stands for a backend in rows and in the schedule of checks.
pub(super) fn backend_key(origin: &str) -> u32 {
    xxh3_64(origin.as_bytes()) as u32
}
