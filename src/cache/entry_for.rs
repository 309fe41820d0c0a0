//! From a backend's answer to the entry that it would be stored as. No I/O.

use http::{Method, StatusCode};
use xxhash_rust::xxh3::xxh3_64;

use super::query::Query;
use super::rules::CacheRules;
use crate::clock::{Now, Timestamp};
use crate::hints::Hint;
use crate::message::{Fields, Url};
use crate::semantics::{self, AgeZero, Audience, Exchange, NotStored, Terms, invalidation, reads};
use crate::store::{self, Entry, Keeping, Provenance, Record, Row, UNKNOWN};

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

impl<'a> ResponseHead<'a> {
    fn exchange(&self, query: &'a Query) -> Exchange<'a> {
        Exchange {
            request: query.headers(),
            requester: &query.requester,
            request_directives: &query.directives,
            status: self.status,
            fields: self.fields,
            sent: self.sent,
            received: self.received,
        }
    }
}

/// The entry, as yet without a body, that a response would be stored as. One with no lifetime and
/// no validator is of use only offline, and is refused unless `is_wanted_offline` says so.
pub(super) fn entry_for(
    rules: &CacheRules,
    query: &Query,
    head: &ResponseHead<'_>,
    is_wanted_offline: impl FnOnce(&Entry) -> bool,
) -> Result<Entry, NotStored> {
    let options = rules.store_options(query);
    let (mut terms, audience) = semantics::storability(&head.exchange(query), options)?;
    let audience = head.audience.unwrap_or(audience);
    // A rule's lifetime runs from arrival. Where other users get only the backend's, true age counts.
    if options.forced && !matches!(audience, Audience::WhileAllowed { .. }) {
        terms.age_zero_at = AgeZero::at(head.received.steady());
    }
    let keeping = Keeping {
        warmed: query.is_warming(),
        recorded: is_recorded(query),
        offline_only: false,
    };
    let mut entry = new_entry(rules, query, head, (terms, audience), keeping);
    let lifetime = rules.plan(&entry, &query.options).lifetime;
    let grace = terms.stale_while_revalidate.max(terms.stale_if_error);
    entry.row.expires = terms.age_zero_at.reaches(lifetime).whole_seconds();
    entry.row.dies_when_stale = !terms.has_validator && grace.is_none_or(|it| it.is_zero());
    let is_useless = lifetime.is_zero() && entry.row.dies_when_stale;
    if is_useless && !keeping.warmed && !is_wanted_offline(&entry) {
        return Err(NotStored::NoFreshness);
    }
    Ok(entry)
}

/// The offline copy of a response that [`entry_for`] has refused, if the user wants one. `was_warmed`
/// says whether it replaces one that `warm` made.
pub(super) fn offline_copy_for(
    rules: &CacheRules,
    query: &Query,
    head: &ResponseHead<'_>,
    was_warmed: impl FnOnce() -> bool,
) -> Option<Entry> {
    let warm_would_keep =
        head.status.is_redirection() || query.requester.user.is_some() || query.read.is_some();
    let keeping = Keeping {
        warmed: warm_would_keep && (query.is_warming() || was_warmed()),
        recorded: is_recorded(query),
        offline_only: true,
    };
    if !keeping.is_wanted_offline() {
        return None;
    }
    let terms = semantics::offline_terms(&head.exchange(query), keeping.recorded)?;
    let mut entry = new_entry(rules, query, head, terms, keeping);
    // The answer to a HEAD has no body to take its length from.
    if let Some(length) = (head.fields.first("content-length")).filter(|_| query.is_head()) {
        entry.fields = entry
            .fields
            .without(&[])
            .add("Content-Length", length)
            .freeze();
    }
    Some(entry)
}

fn is_recorded(query: &Query) -> bool {
    query.records && !reads::is_graphql_mutation_by_get(&query.url)
}

fn new_entry(
    rules: &CacheRules,
    query: &Query,
    head: &ResponseHead<'_>,
    (terms, audience): (Terms, Audience),
    keeping: Keeping,
) -> Entry {
    let (request, rule, fields) = (query.headers(), query.rule.as_deref(), head.fields);
    let mut provenance = Provenance {
        audience,
        named_by: match audience {
            Audience::User(_) => rules.users(rule).names_in(request),
            _ => Vec::new(),
        },
        ignored_query: rule.map_or_else(Vec::new, |rule| rule.patterns_used_on(&query.url)),
        ignored_vary: rules.ignored_vary(query, fields),
        essential_digest: 0,
        keeping,
        read: query.read_key().cloned(),
    };
    provenance.essential_digest = rules.essential_digest(request, fields, &provenance);
    let variant = rules.variant_of(query, fields, &provenance);
    let repeatable = variant.is_public()
        && query.head.method != Method::POST
        && *query.key() == query.url
        && !query.requester.is_signed_in()
        && !keeping.offline_only
        && matches!(audience, Audience::Everybody | Audience::Guests { .. });
    let keeps_cookies = rules.keeps_set_cookie() && !keeping.offline_only;
    let (url, partial) = (
        query.key().clone(),
        head.status == StatusCode::PARTIAL_CONTENT,
    );
    let base = store::base_id(query.shared_id(), audience.user());
    let mut stored_fields = storable_fields(fields, keeps_cookies);
    if partial {
        let about_the_part = ["content-range", "content-md5", "content-digest"];
        stored_fields = stored_fields.without(&about_the_part).freeze();
    }
    Entry {
        row: Row {
            id: store::variant_id(base, variant.digest()),
            generation: head.generation,
            partition: query.options.partition,
            backend: backend_key(url.origin()),
            directory: directory_key(&url),
            hint: head.hint,
            ..Row::default()
        },
        record: Record {
            status: if partial { 200 } else { head.status.as_u16() },
            repeat_with: repeatable.then(|| variant.selecting(request)),
            local_only: head.local_only,
            has_cookies: keeps_cookies && has_cookies(fields),
            latency: head.received.steady().since(head.sent),
            length: UNKNOWN,
            groups: invalidation::groups(fields),
            hint: head.hint,
            provenance,
            url,
            terms,
            variant,
        },
        fields: stored_fields,
        runs: Vec::new(),
        bytes: None,
    }
}

/// `fields` without those that are made anew for each answer, or that go to one client alone.
pub(super) fn storable_fields(fields: &Fields, keeps_cookies: bool) -> Fields {
    let left_out = [
        "content-length",
        "age",
        "trailer",
        "set-cookie",
        "set-cookie2",
    ];
    let left_out = &left_out[..if keeps_cookies { 3 } else { 5 }];
    fields.without(left_out).freeze()
}

/// The lines of `received` that `entry` leaves out, but that the client who caused the fetch gets.
pub(super) fn unstored_fields(received: &Fields, entry: &Entry) -> Option<Fields> {
    let is_unstored = |name: &[u8]| {
        name.eq_ignore_ascii_case(b"trailer") || (is_cookie(name) && !entry.record.has_cookies)
    };
    let any = received.has("trailer") || (has_cookies(received) && !entry.record.has_cookies);
    any.then(|| received.filter(is_unstored).freeze())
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
