//! Which requests count as reads, and the hint that their responses carry.

use http::{HeaderMap, Method, StatusCode};

use super::counters::{Counters, Key, State};
use crate::hints::{self, Hint};
use crate::message::Fields;
use crate::semantics::range::parse_content_range;

/// Whether a cache sent the request by itself, to check its copy.
pub fn is_check(request: &HeaderMap) -> bool {
    hints::is_check(
        request
            .get_all(hints::NAME)
            .iter()
            .map(|line| line.as_bytes()),
    )
}

/// Whether an answer means that someone began to read the object. A player that fetches a film in
/// a hundred ranges has read it once.
pub fn is_read(
    method: &Method,
    request: &HeaderMap,
    status: StatusCode,
    response: &Fields,
) -> bool {
    let asks_for_start = || {
        request
            .get("range")
            .is_none_or(|range| range.as_bytes().starts_with(b"bytes=0-"))
    };
    let from_start = match status {
        StatusCode::OK => true,
        StatusCode::NOT_MODIFIED => asks_for_start(),
        StatusCode::PARTIAL_CONTENT => (response
            .first("content-range")
            .and_then(parse_content_range))
        .map_or_else(asks_for_start, |(range, _)| range.start == 0),
        _ => false,
    };
    from_start && method == Method::GET && !is_check(request)
}

/// The hint for a response whose body is in `state`. The version is left out unless `state` is the
/// object's current one, so that no cache stores a body under another body's version.
pub async fn hint_for(counters: &Counters, key: &Key, state: Option<&State>) -> Hint {
    counters.refresh([key]).await;
    let counts = counters.counts();
    let hint = counts.hint(key);
    let current = counts
        .get(key)
        .is_some_and(|record| Some(&record.state) == state);
    Hint {
        version: hint.version.filter(|_| current),
        ..hint
    }
}
