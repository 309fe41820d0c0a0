//! Asks http-cache-semantics whether a response may be stored, and for how long it is fresh.
//!
//! It is shown a normalised copy of the exchange with no secrets in it, because it misreads what
//! real servers send: letter case, quoted commas, repeated lines, the two old date formats and most
//! status codes.

use std::cell::Cell;
use std::fmt::Write;
use std::time::{Duration, UNIX_EPOCH};

use http::{HeaderValue, Request, Response, StatusCode, header};
use http_cache_semantics::{CacheOptions, CachePolicy};

use super::{Directives, format_date, parse_date};
use crate::clock::{Seconds, Timestamp};
use crate::message::Fields;

/// All that the library is told.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct LibraryInput {
    allows_heuristic: bool,
    authorised: bool,
    directives: Directives,
    /// The dates are left out under max-age and no-cache, which override them.
    date: Timestamp,
    expires: Option<Timestamp>,
    modified: Option<Timestamp>,
}

impl LibraryInput {
    pub fn new(
        status: StatusCode,
        fields: &Fields,
        directives: &Directives,
        date: Timestamp,
        authorised: bool,
    ) -> Self {
        let undated = Self {
            allows_heuristic: is_heuristically_cacheable(status),
            authorised,
            directives: *directives,
            date: Timestamp::EPOCH,
            expires: None,
            modified: None,
        };
        if directives.max_age.is_some() {
            return undated;
        }
        if directives.no_cache {
            // That there is an Expires still lets any status be stored.
            let expires = fields.has("expires").then_some(Timestamp::EPOCH);
            return Self { expires, ..undated };
        }
        // RFC 9111 §5.3: an Expires that cannot be read is in the past.
        let expires = fields
            .all("expires")
            .map(|v| parse_date(v).unwrap_or(Timestamp::EPOCH));
        Self {
            date,
            expires: expires.min(),
            modified: fields.first("last-modified").and_then(parse_date),
            ..undated
        }
    }

    /// The lifetime in a shared cache, if one may store it.
    pub fn shared_lifetime(self) -> Option<Duration> {
        self.lifetime(true)
    }

    /// The lifetime in a private cache, if one may store it.
    pub fn private_lifetime(self) -> Option<Duration> {
        self.lifetime(false)
    }

    /// A backend gives most of its responses the same directives and the library is slow, so its last
    /// answer for each kind of cache is kept.
    fn lifetime(self, shared: bool) -> Option<Duration> {
        type Answer = Cell<Option<(LibraryInput, Option<Duration>)>>;
        thread_local!(static LAST: [Answer; 2] = const { [Cell::new(None), Cell::new(None)] });
        LAST.with(|both| {
            let last = &both[usize::from(shared)];
            let known = last.get().filter(|(input, _)| *input == self);
            let lifetime = known.map_or_else(|| self.ask(shared), |(_, lifetime)| lifetime);
            last.set(Some((self, lifetime)));
            lifetime
        })
    }

    fn ask(self, shared: bool) -> Option<Duration> {
        let mut request = Request::new(());
        if self.authorised {
            let hidden = HeaderValue::from_static("-");
            request.headers_mut().insert(header::AUTHORIZATION, hidden);
        }
        let mut response = Response::new(());
        // The library knows 14 statuses. All that matters is whether one may get a heuristic.
        if !self.allows_heuristic {
            *response.status_mut() = StatusCode::FOUND;
        }
        for (name, value) in [
            (header::CACHE_CONTROL, Some(self.cache_control())),
            (header::EXPIRES, self.expires.map(format_date)),
            (header::LAST_MODIFIED, self.modified.map(format_date)),
        ] {
            if let Some(Ok(value)) = value.map(HeaderValue::try_from) {
                response.headers_mut().insert(name, value);
            }
        }
        let options = CacheOptions {
            shared,
            ..CacheOptions::default()
        };
        let date = UNIX_EPOCH + Duration::from_millis(self.date.as_millis());
        let policy = CachePolicy::new_options(&request, &response, date, options);
        policy.is_storable().then(|| policy.time_to_live(date))
    }

    fn cache_control(self) -> String {
        let (directives, mut control) = (self.directives, String::with_capacity(64));
        for (name, seconds) in [
            ("max-age", directives.max_age),
            ("s-maxage", directives.s_maxage),
        ] {
            if let Some(Seconds(seconds)) = seconds {
                let _ = write!(control, "{name}={seconds},");
            }
        }
        for (name, present) in [
            ("private,", directives.private),
            ("public,", directives.public),
            ("must-revalidate", directives.must_revalidate),
        ] {
            control.push_str(if present { name } else { "" });
        }
        control
    }
}

/// RFC 9110 §15.1.
fn is_heuristically_cacheable(status: StatusCode) -> bool {
    matches!(
        status.as_u16(),
        200 | 203 | 204 | 206 | 300 | 301 | 308 | 404 | 405 | 410 | 414 | 501
    )
}
