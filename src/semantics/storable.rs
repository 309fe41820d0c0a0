//! Whether a response may be stored, and on what terms (RFC 9111 §3 and §4.2).

use std::time::Duration;

use http::{HeaderMap, StatusCode, header};
use serde::{Deserialize, Serialize};

use super::directives::delta_seconds;
use super::lifetime::LibraryInput;
use super::{AgeZero, Audience, Directives, NotStored, Requester, parse_date, vary};
use crate::clock::{Now, Timestamp, as_optional_millis};
use crate::message::{Fields, list};

/// A response and the request that caused it.
pub struct Exchange<'a> {
    pub request: &'a HeaderMap,
    pub requester: &'a Requester,
    pub request_directives: &'a Directives,
    pub status: StatusCode,
    pub fields: &'a Fields,
    /// The steady time at which the request was sent.
    pub sent: Timestamp,
    pub received: Now,
}

/// What the settings allow beyond a plain shared cache.
#[derive(Clone, Copy)]
pub struct StoreOptions {
    /// Private and authorised responses may be kept for their credential.
    pub private: bool,
    /// A rule gives a lifetime, whatever the response says.
    pub forced: bool,
    pub heuristic_max: Duration,
}

/// What reuse depends on, worked out once when storing. The order of the fields is part of the
/// stored format.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Terms {
    pub age_zero_at: AgeZero,
    /// The backend's own lifetime; zero under no-cache.
    #[serde(with = "as_optional_millis")]
    pub explicit: Option<Duration>,
    #[serde(with = "as_optional_millis")]
    pub heuristic: Option<Duration>,
    /// The backend forbids serving it stale.
    pub never_stale: bool,
    #[serde(with = "as_optional_millis")]
    pub stale_while_revalidate: Option<Duration>,
    #[serde(with = "as_optional_millis")]
    pub stale_if_error: Option<Duration>,
    pub has_validator: bool,
    /// RFC 9111 keeps it out of a shared cache, so it is held only under `cache.private`.
    pub private: bool,
    /// It says no-store, and is kept only while a rule forces a lifetime.
    pub forced: bool,
}

impl Terms {
    /// The backend itself allows reuse for some time.
    pub fn has_lifetime(&self) -> bool {
        self.explicit > Some(Duration::ZERO) && !self.forced
    }
}

pub fn storability(
    exchange: &Exchange<'_>,
    options: StoreOptions,
) -> Result<(Terms, Audience), NotStored> {
    let Exchange {
        request,
        requester,
        fields,
        status,
        ..
    } = *exchange;
    let mut response_directives = Directives::of_response(fields);
    if exchange.request_directives.no_store && !options.forced {
        return Err(NotStored::RequestNoStore);
    }
    if answers_only_its_request(status)
        || (response_directives.must_understand && !is_understood(status))
    {
        return Err(NotStored::Status);
    }
    // A lifetime that is meant for a file must not keep what once stood in its place.
    let is_forced_redirect = options.forced && status.is_redirection();
    if (options.forced && status.as_u16() >= 400)
        || (is_forced_redirect && leads_to_sign_in(fields, &response_directives))
    {
        return Err(NotStored::Status);
    }
    // §5.2.2.3: a cache that knows the status ignores the no-store that goes with must-understand.
    response_directives.no_store &= !response_directives.must_understand;
    let forced = response_directives.no_store && options.forced;
    if response_directives.no_store && !forced {
        return Err(NotStored::NoStore);
    }
    if vary::matches_nothing(fields) {
        return Err(NotStored::VaryStar);
    }
    if fields.first("content-type").is_some_and(is_event_stream) {
        return Err(NotStored::EventStream);
    }

    let date = fields
        .first("date")
        .and_then(parse_date)
        .unwrap_or(exchange.received.wall());
    // `user = []` overrides both `private` and what Authorization implies.
    let personal = !requester.same_for_everybody;
    let authorised = personal && request.contains_key(header::AUTHORIZATION);
    let binding = Directives {
        private: personal && response_directives.private,
        ..response_directives
    };
    let judged_as = match is_forced_redirect {
        true => StatusCode::OK,
        false => status,
    };
    let input = LibraryInput::new(judged_as, fields, &binding, date, authorised);
    let shared = input.shared_lifetime();
    let private = shared.is_none();
    let lifetime = shared
        .or_else(|| input.private_lifetime())
        .ok_or(NotStored::Status)?;
    if private && !(options.private && requester.user.is_some()) {
        return Err(if response_directives.private {
            NotStored::Private
        } else {
            NotStored::Authorization
        });
    }

    let s_maxage = response_directives.s_maxage.is_some() && !private;
    let is_explicit = s_maxage || response_directives.max_age.is_some() || fields.has("expires");
    let has_date = fields.has("last-modified");
    let terms = Terms {
        age_zero_at: AgeZero::before(exchange.received.steady(), initial_age(exchange, date)),
        explicit: if response_directives.no_cache {
            Some(Duration::ZERO)
        } else {
            is_explicit.then_some(lifetime)
        },
        heuristic: (!is_explicit && has_date).then(|| lifetime.min(options.heuristic_max)),
        never_stale: response_directives.no_cache
            || response_directives.must_revalidate
            || response_directives.proxy_revalidate
            || s_maxage,
        stale_while_revalidate: response_directives
            .stale_while_revalidate
            .map(Duration::from),
        stale_if_error: response_directives.stale_if_error.map(Duration::from),
        has_validator: has_date || fields.has("etag"),
        private,
        forced,
    };
    let audience = Audience::of(
        requester,
        request,
        fields,
        &response_directives,
        terms.has_lifetime(),
    );
    Ok((terms, audience))
}

/// The terms of a good answer that is kept as an offline copy, though it could not be stored. One
/// that says no-store is kept only if `is_recorded`.
pub fn offline_terms(exchange: &Exchange<'_>, is_recorded: bool) -> Option<(Terms, Audience)> {
    let fields = exchange.fields;
    let is_good = matches!(exchange.status.as_u16(), 200..=299 | 301..=303 | 307 | 308);
    let is_allowed = is_recorded || !Directives::of_response(fields).no_store;
    let terms = Terms {
        age_zero_at: AgeZero::at(exchange.received.steady()),
        explicit: Some(Duration::ZERO),
        never_stale: true,
        ..Terms::default()
    };
    (is_good && is_allowed && !fields.first("content-type").is_some_and(is_event_stream))
        .then(|| (terms, Audience::of_offline_copy(exchange.requester)))
}

/// Whether a redirect looks like one to a sign-in page: it forbids reuse, sets a cookie, or has a
/// word for signing in in its target.
fn leads_to_sign_in(fields: &Fields, directives: &Directives) -> bool {
    const WORDS: [&str; 12] = [
        "login",
        "logon",
        "signin",
        "sign-in",
        "sign_in",
        "auth",
        "authenticate",
        "authorize",
        "oauth",
        "oauth2",
        "sso",
        "saml",
    ];
    let target = fields.text("location").unwrap_or_default();
    let before_query = target.split('?').next().unwrap_or_default();
    let is_word = |part: &str| WORDS.iter().any(|word| part.eq_ignore_ascii_case(word));
    directives.no_store
        || directives.no_cache
        || directives.private
        || fields.has("set-cookie")
        || before_query.split(['/', '.']).any(is_word)
}

/// §4.2.3. Date counts whole seconds, so up to a second of apparent age is only rounding.
fn initial_age(exchange: &Exchange<'_>, date: Timestamp) -> Duration {
    let stated = exchange
        .fields
        .first("age")
        .and_then(|line| delta_seconds(list(line).next()?.split(|&b| b == b';').next()?));
    let apparent = Duration::from_secs(exchange.received.wall().since(date).as_secs());
    let delay = exchange.received.steady().since(exchange.sent);
    apparent.max(Duration::from(stated.unwrap_or_default()) + delay)
}

fn is_understood(status: StatusCode) -> bool {
    status.canonical_reason().is_some()
}

/// Statuses that speak of one request's preconditions, ranges or sender, not of the resource. RFC
/// 6585 forbids storing the last four.
fn answers_only_its_request(status: StatusCode) -> bool {
    matches!(
        status.as_u16(),
        ..200 | 304 | 407 | 412 | 416 | 417 | 428 | 429 | 431 | 511
    )
}

fn is_event_stream(content_type: &[u8]) -> bool {
    [&b"text/event-stream"[..], b"multipart/x-mixed-replace"]
        .iter()
        .any(|kind| {
            content_type
                .get(..kind.len())
                .is_some_and(|start| start.eq_ignore_ascii_case(kind))
        })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::clock::Clock;
    use crate::semantics::vary::Keys;
    use crate::semantics::{Users, format_date};

    const NOW: Timestamp = Timestamp::from_secs(1_800_000_000);
    const DAY: u64 = 86_400_000;
    const PLAIN: StoreOptions = StoreOptions {
        private: false,
        forced: false,
        heuristic_max: ms(DAY),
    };
    const fn ms(millis: u64) -> Duration {
        Duration::from_millis(millis)
    }

    type Lines<'a> = &'a [(&'a str, &'a str)];

    fn decide(
        request: Lines,
        status: u16,
        response: Lines,
        options: StoreOptions,
    ) -> Result<Terms, NotStored> {
        let mut headers = HeaderMap::new();
        Fields::from_iter(request.iter().copied()).append_to(&mut headers);
        let exchange = Exchange {
            request: &headers,
            requester: &Requester::of(&headers, None, &Users::Auto, Keys::new(b"k").secret()),
            request_directives: &Directives::of_request(&headers),
            status: StatusCode::from_u16(status).unwrap(),
            fields: &response.iter().copied().collect(),
            sent: NOW,
            received: Clock::manual(std::time::UNIX_EPOCH + ms(NOW.as_millis())).now(),
        };
        storability(&exchange, options).map(|(terms, _)| terms)
    }

    fn terms(response: Lines) -> Terms {
        decide(&[], 200, response, PLAIN).unwrap()
    }

    #[test]
    fn every_cache_control_line_counts() {
        let lines = [
            ("Cache-Control", "max-age=60"),
            ("Cache-Control", "Private"),
        ];
        assert_eq!(decide(&[], 200, &lines, PLAIN), Err(NotStored::Private));
    }

    #[test]
    fn conflicting_duplicates_do_not_make_an_authorised_response_shareable() {
        let lines = [("Cache-Control", "max-age=60, max-age=30")];
        let verdict = decide(&[("Authorization", "x")], 200, &lines, PLAIN);
        assert_eq!(verdict, Err(NotStored::Authorization));
    }

    #[test]
    fn an_authorised_response_is_shared_only_when_it_says_so() {
        for control in [
            "public, max-age=9",
            "s-maxage=9",
            "max-age=9, must-revalidate",
        ] {
            let verdict = decide(
                &[("Authorization", "x")],
                200,
                &[("Cache-Control", control)],
                PLAIN,
            );
            assert_eq!(
                verdict.map(|t| (t.private, t.explicit)),
                Ok((false, Some(ms(9000))))
            );
        }
    }

    #[test]
    fn a_private_response_needs_the_setting_and_a_credential() {
        let (lines, options) = (
            [("Cache-Control", "private, max-age=9")],
            StoreOptions {
                private: true,
                ..PLAIN
            },
        );
        assert!(
            decide(&[("Cookie", "a=b")], 200, &lines, options)
                .unwrap()
                .private
        );
        assert_eq!(decide(&[], 200, &lines, options), Err(NotStored::Private));
    }

    #[test]
    fn forcing_overrides_no_store_but_never_privacy() {
        let options = StoreOptions {
            forced: true,
            ..PLAIN
        };
        assert!(
            decide(&[], 200, &[("Cache-Control", "no-store")], options)
                .unwrap()
                .forced
        );
        let lines = [("Cache-Control", "no-store, private")];
        assert_eq!(decide(&[], 200, &lines, options), Err(NotStored::Private));
        assert_eq!(
            decide(&[("Authorization", "x")], 200, &[], options),
            Err(NotStored::Authorization)
        );
    }

    #[test]
    fn age_follows_date_and_survives_a_huge_value() {
        assert_eq!(
            terms(&[("Date", &format_date(NOW - ms(50_000)))]).age_zero_at,
            AgeZero::before(NOW, ms(50_000))
        );
        let huge = terms(&[("Age", "99999999999999999999999999")]);
        assert_eq!(huge.age_zero_at, AgeZero::before(NOW, ms(1000 << 31)));
    }

    #[test]
    fn old_date_formats_give_a_lifetime() {
        let lines = [
            ("Date", "Sun Nov  6 08:49:37 1994"),
            ("Expires", "Sunday, 06-Nov-94 08:50:37 GMT"),
        ];
        assert_eq!(terms(&lines).explicit, Some(ms(60_000)));
    }

    #[test]
    fn the_heuristic_is_a_tenth_of_the_age_up_to_a_cap() {
        let modified = |ago| terms(&[("Last-Modified", &format_date(NOW - ms(ago)))]).heuristic;
        assert_eq!(modified(1_000_000), Some(ms(100_000)));
        assert_eq!(modified(1000 * DAY), Some(ms(DAY)));
    }

    #[test]
    fn like_responses_in_a_row_each_get_their_own_terms() {
        let expires = format_date(NOW + ms(60_000));
        for ago in [0, 5000, 5000, 0] {
            let lines = [
                ("Date", &*format_date(NOW - ms(ago))),
                ("Expires", &expires),
            ];
            assert_eq!(terms(&lines).explicit, Some(ms(60_000 + ago)));
        }
        let lines = [("Cache-Control", "max-age=9")];
        assert_eq!(terms(&lines).explicit, Some(ms(9000)));
        let verdict = decide(&[("Authorization", "x")], 200, &lines, PLAIN);
        assert_eq!(verdict, Err(NotStored::Authorization));
    }

    #[test]
    fn any_status_is_stored_with_an_explicit_lifetime_and_few_without() {
        for status in [201, 299, 403, 500, 599] {
            assert!(decide(&[], status, &[("Cache-Control", "max-age=9")], PLAIN).is_ok());
            assert_eq!(
                decide(&[], status, &[("ETag", "\"a\"")], PLAIN),
                Err(NotStored::Status)
            );
        }
    }

    #[test]
    fn must_understand_lifts_no_store_only_for_a_known_status() {
        let lines = [("Cache-Control", "max-age=9, no-store, must-understand")];
        assert!(decide(&[], 200, &lines, PLAIN).is_ok());
        assert_eq!(decide(&[], 599, &lines, PLAIN), Err(NotStored::Status));
    }

    #[test]
    fn proxy_revalidate_keeps_the_lifetime() {
        let found = terms(&[("Cache-Control", "max-age=9, proxy-revalidate")]);
        assert_eq!((found.explicit, found.never_stale), (Some(ms(9000)), true));
    }
}
