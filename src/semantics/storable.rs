//! Whether a response may be stored, and on what terms (RFC 9111 §3 and §4.2).
//!
//! http-cache-semantics decides storability and lifetime. It is shown a normalised copy of the
//! exchange with no secrets in it, because it misreads what real servers send: letter case, quoted
//! commas, repeated lines, the two old date formats and most status codes.

use std::fmt::Write;
use std::time::{Duration, UNIX_EPOCH};

use http::{HeaderMap, HeaderValue, Request, Response, StatusCode, header};
use http_cache_semantics::{CacheOptions, CachePolicy};
use serde::{Deserialize, Serialize};

use super::directives::delta_seconds;
use super::{Directives, format_date, parse_date, vary};
use crate::clock::{Now, millis};
use crate::message::{Fields, list};

/// A response and the request that caused it.
pub struct Exchange<'a> {
    pub request: &'a HeaderMap,
    pub wants: &'a Directives,
    pub status: StatusCode,
    pub fields: &'a Fields,
    /// The steady time at which the request was sent.
    pub sent: u64,
    pub received: Now,
}

/// What the settings allow beyond a plain shared cache.
#[derive(Clone, Copy)]
pub struct Leave {
    /// Private and authorised responses may be kept for their credential.
    pub private: bool,
    /// A rule gives a lifetime, whatever the response says.
    pub forced: bool,
    pub heuristic_max: Duration,
}

/// What reuse depends on, worked out once when storing. Times are in milliseconds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Terms {
    /// The steady time at which the response's age was zero.
    pub born: i64,
    /// The backend's own lifetime; zero under no-cache.
    pub explicit: Option<u64>,
    pub heuristic: Option<u64>,
    /// The backend forbids serving it stale.
    pub never_stale: bool,
    pub stale_while_revalidate: Option<u64>,
    pub stale_if_error: Option<u64>,
    pub has_validator: bool,
    /// It is for one credential only.
    pub private: bool,
    /// It says no-store, and is kept only while a rule forces a lifetime.
    pub forced: bool,
}

/// Why a response was not stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NotStored {
    Method,
    Rule,
    Probe,
    RequestBody,
    RequestNoStore,
    NoStore,
    Private,
    Authorization,
    Status,
    VaryStar,
    NoFreshness,
    EventStream,
    Partial,
    TooLarge,
    Refused,
    Purged,
    Loading,
    Disk,
}

impl NotStored {
    /// In the order of their discriminants.
    pub const ALL: [Self; 18] = [
        Self::Method,
        Self::Rule,
        Self::Probe,
        Self::RequestBody,
        Self::RequestNoStore,
        Self::NoStore,
        Self::Private,
        Self::Authorization,
        Self::Status,
        Self::VaryStar,
        Self::NoFreshness,
        Self::EventStream,
        Self::Partial,
        Self::TooLarge,
        Self::Refused,
        Self::Purged,
        Self::Loading,
        Self::Disk,
    ];

    /// The response is for one client only, as opposed to there being no place for it.
    pub fn forbids_sharing(self) -> bool {
        !matches!(
            self,
            Self::TooLarge | Self::Refused | Self::Purged | Self::Loading | Self::Disk
        )
    }

    /// It says nothing against what is stored for other requests.
    pub fn is_about_request(self) -> bool {
        matches!(self, Self::Authorization | Self::RequestNoStore)
    }

    /// The word that Cache-Status and the log carry, and a sentence for people.
    fn describe(self) -> (&'static str, &'static str) {
        match self {
            Self::Method => ("method", "only answers to GET are stored"),
            Self::Rule => ("rule", "a rule bypasses the cache"),
            Self::Probe => ("connectivity-probe", "a device uses it to test the network"),
            Self::RequestBody => (
                "request-body",
                "the request had a body, which no key covers",
            ),
            Self::RequestNoStore => ("request-no-store", "the request said no-store"),
            Self::NoStore => (
                "no-store",
                "the backend said no-store; a rule can force a lifetime",
            ),
            Self::Private => (
                "private",
                "the backend said private; cache.private keeps it for a request with a credential",
            ),
            Self::Authorization => (
                "authorization",
                "the request carried Authorization; cache.private keeps it for that credential",
            ),
            Self::Status => (
                "status",
                "this status is stored only with an explicit lifetime",
            ),
            Self::VaryStar => ("vary-star", "its Vary field matches no later request"),
            Self::NoFreshness => (
                "no-freshness",
                "it has neither a lifetime nor a validator; a rule can force a lifetime",
            ),
            Self::EventStream => ("event-stream", "it is a stream of events"),
            Self::Partial => (
                "partial",
                "it is several ranges, or a range of an unknown whole",
            ),
            Self::TooLarge => ("too-large", "it does not fit in the capacity"),
            Self::Refused => (
                "policy-refused",
                "what is stored is pinned or is worth more",
            ),
            Self::Purged => ("purged", "a write or a purge landed while it was fetched"),
            Self::Loading => ("loading", "the index was still loading"),
            Self::Disk => ("disk", "the disk is full or cannot be written"),
        }
    }

    pub fn token(self) -> &'static str {
        self.describe().0
    }

    pub fn sentence(self) -> &'static str {
        self.describe().1
    }
}

pub fn judge(exchange: &Exchange<'_>, leave: Leave) -> Result<Terms, NotStored> {
    let Exchange {
        request,
        fields,
        status,
        ..
    } = *exchange;
    let mut said = Directives::of_response(fields);
    if exchange.wants.no_store && !leave.forced {
        return Err(NotStored::RequestNoStore);
    }
    if answers_only_its_request(status) || (said.must_understand && !is_understood(status)) {
        return Err(NotStored::Status);
    }
    // §5.2.2.3: a cache that knows the status ignores the no-store that goes with must-understand.
    said.no_store &= !said.must_understand;
    let forced = said.no_store && leave.forced;
    if said.no_store && !forced {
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
        .unwrap_or(exchange.received.wall);
    let authorised = request.contains_key(header::AUTHORIZATION);
    let policy = |shared| library_policy(exchange, &said, date, authorised, shared);
    let mut verdict = policy(true);
    let private = !verdict.is_storable();
    if private {
        verdict = policy(false);
        if !verdict.is_storable() {
            return Err(NotStored::Status);
        }
        if !(leave.private && vary::has_credential(request)) {
            return Err(if said.private {
                NotStored::Private
            } else {
                NotStored::Authorization
            });
        }
    }

    let lifetime = millis(verdict.time_to_live(UNIX_EPOCH + Duration::from_millis(date)));
    let s_maxage = said.s_maxage.is_some() && !private;
    let is_explicit = s_maxage || said.max_age.is_some() || fields.has("expires");
    let has_date = fields.has("last-modified");
    let in_millis = |seconds: u32| u64::from(seconds) * 1000;
    Ok(Terms {
        born: exchange.received.steady as i64 - initial_age(exchange, date) as i64,
        explicit: if said.no_cache {
            Some(0)
        } else {
            is_explicit.then_some(lifetime)
        },
        heuristic: (!is_explicit && has_date).then(|| lifetime.min(millis(leave.heuristic_max))),
        never_stale: said.no_cache || said.must_revalidate || said.proxy_revalidate || s_maxage,
        stale_while_revalidate: said.stale_while_revalidate.map(in_millis),
        stale_if_error: said.stale_if_error.map(in_millis),
        has_validator: has_date || fields.has("etag"),
        private,
        forced,
    })
}

fn library_policy(
    exchange: &Exchange<'_>,
    said: &Directives,
    date: u64,
    authorised: bool,
    shared: bool,
) -> CachePolicy {
    let mut request = Request::new(());
    if authorised {
        request
            .headers_mut()
            .insert(header::AUTHORIZATION, HeaderValue::from_static("-"));
    }
    let mut response = Response::new(());
    // The library knows 14 statuses. All that matters is whether one may get a heuristic lifetime.
    if !is_heuristically_cacheable(exchange.status) {
        *response.status_mut() = StatusCode::FOUND;
    }
    let mut control = String::with_capacity(64);
    for (name, seconds) in [("max-age", said.max_age), ("s-maxage", said.s_maxage)] {
        if let Some(seconds) = seconds {
            let _ = write!(control, "{name}={seconds},");
        }
    }
    for (name, present) in [
        ("private,", said.private),
        ("public,", said.public),
        ("must-revalidate", said.must_revalidate),
    ] {
        control.push_str(if present { name } else { "" });
    }
    let mut set = |name, value: String| {
        if let Ok(value) = HeaderValue::try_from(value) {
            response.headers_mut().insert(name, value);
        }
    };
    set(header::CACHE_CONTROL, control);
    if said.max_age.is_none() {
        // §5.3: an Expires that cannot be read is in the past. Of several, the earliest counts.
        let expires = exchange
            .fields
            .all("expires")
            .map(|v| parse_date(v).unwrap_or(0))
            .min();
        let modified = exchange.fields.first("last-modified").and_then(parse_date);
        for (name, time) in [
            (header::EXPIRES, expires),
            (header::LAST_MODIFIED, modified),
        ] {
            if let Some(time) = time {
                set(name, format_date(time));
            }
        }
    }
    let options = CacheOptions {
        shared,
        ..CacheOptions::default()
    };
    CachePolicy::new_options(
        &request,
        &response,
        UNIX_EPOCH + Duration::from_millis(date),
        options,
    )
}

/// §4.2.3. Date counts whole seconds, so up to a second of apparent age is only rounding.
fn initial_age(exchange: &Exchange<'_>, date: u64) -> u64 {
    let stated = exchange
        .fields
        .first("age")
        .and_then(|line| delta_seconds(list(line).next()?.split(|&b| b == b';').next()?));
    let apparent = exchange.received.wall.saturating_sub(date) / 1000 * 1000;
    let delay = exchange.received.steady.saturating_sub(exchange.sent);
    apparent.max(u64::from(stated.unwrap_or(0)) * 1000 + delay)
}

/// RFC 9110 §15.1.
fn is_heuristically_cacheable(status: StatusCode) -> bool {
    matches!(
        status.as_u16(),
        200 | 203 | 204 | 206 | 300 | 301 | 308 | 404 | 405 | 410 | 414 | 501
    )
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

    const NOW: u64 = 1_800_000_000_000;
    const DAY: u64 = 86_400_000;
    const PLAIN: Leave = Leave {
        private: false,
        forced: false,
        heuristic_max: Duration::from_millis(DAY),
    };
    type Lines<'a> = &'a [(&'a str, &'a str)];

    fn judged(
        request: Lines,
        status: u16,
        response: Lines,
        leave: Leave,
    ) -> Result<Terms, NotStored> {
        let mut headers = HeaderMap::new();
        Fields::from_iter(request.iter().copied()).append_to(&mut headers);
        let exchange = Exchange {
            request: &headers,
            wants: &Directives::of_request(&headers),
            status: StatusCode::from_u16(status).unwrap(),
            fields: &response.iter().copied().collect(),
            sent: NOW,
            received: Now {
                wall: NOW,
                steady: NOW,
            },
        };
        judge(&exchange, leave)
    }

    fn terms(response: Lines) -> Terms {
        judged(&[], 200, response, PLAIN).unwrap()
    }

    #[test]
    fn every_cache_control_line_counts() {
        let lines = [
            ("Cache-Control", "max-age=60"),
            ("Cache-Control", "Private"),
        ];
        assert_eq!(judged(&[], 200, &lines, PLAIN), Err(NotStored::Private));
    }

    #[test]
    fn conflicting_duplicates_do_not_make_an_authorised_response_shareable() {
        let lines = [("Cache-Control", "max-age=60, max-age=30")];
        let verdict = judged(&[("Authorization", "x")], 200, &lines, PLAIN);
        assert_eq!(verdict, Err(NotStored::Authorization));
    }

    #[test]
    fn an_authorised_response_is_shared_only_when_it_says_so() {
        for control in [
            "public, max-age=9",
            "s-maxage=9",
            "max-age=9, must-revalidate",
        ] {
            let verdict = judged(
                &[("Authorization", "x")],
                200,
                &[("Cache-Control", control)],
                PLAIN,
            );
            assert_eq!(
                verdict.map(|t| (t.private, t.explicit)),
                Ok((false, Some(9000)))
            );
        }
    }

    #[test]
    fn a_private_response_needs_the_setting_and_a_credential() {
        let (lines, leave) = (
            [("Cache-Control", "private, max-age=9")],
            Leave {
                private: true,
                ..PLAIN
            },
        );
        assert!(
            judged(&[("Cookie", "a=b")], 200, &lines, leave)
                .unwrap()
                .private
        );
        assert_eq!(judged(&[], 200, &lines, leave), Err(NotStored::Private));
    }

    #[test]
    fn forcing_overrides_no_store_but_never_privacy() {
        let leave = Leave {
            forced: true,
            ..PLAIN
        };
        assert!(
            judged(&[], 200, &[("Cache-Control", "no-store")], leave)
                .unwrap()
                .forced
        );
        let lines = [("Cache-Control", "no-store, private")];
        assert_eq!(judged(&[], 200, &lines, leave), Err(NotStored::Private));
        assert_eq!(
            judged(&[("Authorization", "x")], 200, &[], leave),
            Err(NotStored::Authorization)
        );
    }

    #[test]
    fn age_follows_date_and_survives_a_huge_value() {
        assert_eq!(
            terms(&[("Date", &format_date(NOW - 50_000))]).born,
            NOW as i64 - 50_000
        );
        let huge = terms(&[("Age", "99999999999999999999999999")]);
        assert_eq!(huge.born, NOW as i64 - (1000 << 31));
    }

    #[test]
    fn old_date_formats_give_a_lifetime() {
        let lines = [
            ("Date", "Sun Nov  6 08:49:37 1994"),
            ("Expires", "Sunday, 06-Nov-94 08:50:37 GMT"),
        ];
        assert_eq!(terms(&lines).explicit, Some(60_000));
    }

    #[test]
    fn the_heuristic_is_a_tenth_of_the_age_up_to_a_cap() {
        let modified = |ago| terms(&[("Last-Modified", &format_date(NOW - ago))]).heuristic;
        assert_eq!(modified(1_000_000), Some(100_000));
        assert_eq!(modified(1000 * DAY), Some(DAY));
    }

    #[test]
    fn any_status_is_stored_with_an_explicit_lifetime_and_few_without() {
        for status in [201, 299, 403, 500, 599] {
            assert!(judged(&[], status, &[("Cache-Control", "max-age=9")], PLAIN).is_ok());
            assert_eq!(
                judged(&[], status, &[("ETag", "\"a\"")], PLAIN),
                Err(NotStored::Status)
            );
        }
    }

    #[test]
    fn must_understand_lifts_no_store_only_for_a_known_status() {
        let lines = [("Cache-Control", "max-age=9, no-store, must-understand")];
        assert!(judged(&[], 200, &lines, PLAIN).is_ok());
        assert_eq!(judged(&[], 599, &lines, PLAIN), Err(NotStored::Status));
    }

    #[test]
    fn proxy_revalidate_keeps_the_lifetime() {
        let found = terms(&[("Cache-Control", "max-age=9, proxy-revalidate")]);
        assert_eq!((found.explicit, found.never_stale), (Some(9000), true));
    }
}
