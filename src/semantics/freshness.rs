//! Whether a stored response may answer a request without the backend (RFC 9111 §4.2, RFC 5861).

use std::time::Duration;

use super::directives::MAX_SECONDS;
use super::{Directives, Terms};

/// A stored response at one moment.
#[derive(Clone, Copy, Debug)]
pub struct Freshness {
    pub age: Duration,
    pub lifetime: Duration,
    never_stale: bool,
    /// The backend has since given another answer.
    outdated: bool,
    /// It is another user's, so only the backend's own windows let it be served stale.
    as_directed: bool,
    stale_while_revalidate: Option<Duration>,
    stale_if_error: Option<Duration>,
}

impl Freshness {
    /// `lifetime` is what the consistency mode or a rule made of `terms`.
    pub fn new(terms: &Terms, age: Duration, lifetime: Duration) -> Self {
        Self {
            age,
            lifetime,
            never_stale: terms.never_stale,
            outdated: false,
            as_directed: false,
            // The window starts where the backend's lifetime ends, so a shorter lifetime gets none.
            stale_while_revalidate: terms
                .stale_while_revalidate
                .filter(|_| terms.explicit.is_none_or(|explicit| lifetime >= explicit)),
            stale_if_error: terms.stale_if_error,
        }
    }

    /// Under a rule that forces a lifetime, the backend's ban on stale use goes too.
    pub fn forced(age: Duration, lifetime: Duration) -> Self {
        Self::new(&Terms::default(), age, lifetime)
    }

    /// For [`Permission::AsDirected`](super::Permission): nothing lengthens the backend's lifetime.
    pub fn as_directed(terms: &Terms, age: Duration, lifetime: Duration) -> Self {
        Self {
            as_directed: true,
            ..Self::new(terms, age, lifetime.min(terms.explicit.unwrap_or_default()))
        }
    }

    /// For a response that the backend has since contradicted. It is of use only with no backend.
    pub fn outdated(self) -> Self {
        Self {
            lifetime: Duration::ZERO,
            outdated: true,
            ..self
        }
    }

    pub fn is_outdated(&self) -> bool {
        self.outdated
    }

    pub fn is_fresh(&self) -> bool {
        self.age < self.lifetime
    }

    fn staleness(&self) -> Duration {
        self.age.saturating_sub(self.lifetime)
    }

    /// The value of the Age field.
    pub fn age_seconds(&self) -> u32 {
        self.age.as_secs().min(MAX_SECONDS.0.into()) as u32
    }

    /// Seconds of freshness left, below zero once stale.
    pub fn ttl_seconds(&self) -> i64 {
        let left = self.lifetime.as_secs() as i64 - self.age.as_secs() as i64;
        if self.is_fresh() { left } else { left.min(-1) }
    }

    fn suits(&self, request: &Directives) -> bool {
        !request.no_cache
            && !self.outdated
            && request
                .max_age
                .is_none_or(|limit| self.age < Duration::from(limit))
            && request
                .min_fresh
                .is_none_or(|left| self.age + Duration::from(left) < self.lifetime)
    }

    /// It is fresh enough for this request, or no staler than the request accepts.
    pub fn satisfies(&self, request: &Directives) -> bool {
        let accepted = |limit| {
            !self.never_stale && !self.as_directed && self.staleness() <= Duration::from(limit)
        };
        self.suits(request) && (self.is_fresh() || request.max_stale.is_some_and(accepted))
    }

    pub fn usable_while_revalidating(&self, request: &Directives) -> bool {
        self.suits(request)
            && !self.never_stale
            && self
                .stale_while_revalidate
                .is_some_and(|window| self.staleness() < window)
    }

    /// It may stand in for a 500, 502, 503 or 504.
    pub fn usable_on_error(&self, request: &Directives) -> bool {
        let window = self
            .stale_if_error
            .max(request.stale_if_error.map(Duration::from));
        window.is_some() && !self.outdated && self.usable_when_cut_off(request)
    }

    /// It may stand in for an answer that is late. A client that asks for a fresh one waits.
    pub fn usable_when_slow(&self, request: &Directives) -> bool {
        let wants_fresh = request.max_age.is_some() || request.min_fresh.is_some();
        !wants_fresh && !self.outdated && self.usable_when_cut_off(request)
    }

    /// It may be served when the backend cannot be reached (§4.2.4).
    pub fn usable_when_cut_off(&self, request: &Directives) -> bool {
        let window = self
            .stale_if_error
            .max(request.stale_if_error.map(Duration::from));
        let may_be_stale = !self.never_stale && window.is_none_or(|w| self.staleness() <= w);
        !request.no_cache && (self.is_fresh() || may_be_stale) && self.usable_offline()
    }

    /// It may be served under the offline switch, which overrides any ban on stale use but does
    /// not share one user's answer with another.
    pub fn usable_offline(&self) -> bool {
        let in_window = self.stale_if_error.is_some_and(|it| self.staleness() <= it);
        !self.as_directed || self.is_fresh() || (in_window && !self.never_stale)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ms(millis: u64) -> Duration {
        Duration::from_millis(millis)
    }

    fn request(text: &str) -> Directives {
        Directives::parse([text.as_bytes()].into_iter())
    }

    #[test]
    fn a_request_narrows_or_widens_what_is_fresh_enough() {
        let at = |age| Freshness::new(&Terms::default(), ms(age), ms(10_000));
        assert!(at(9_999).satisfies(&request("")) && !at(10_000).satisfies(&request("")));
        assert!(!at(0).satisfies(&request("max-age=0")) && !at(0).satisfies(&request("no-cache")));
        assert!(!at(6_000).satisfies(&request("min-fresh=5")));
        assert!(at(12_000).satisfies(&request("max-stale=2")));
        assert!(!at(12_001).satisfies(&request("max-stale=2")));
    }

    #[test]
    fn nothing_overrides_a_ban_on_stale_use() {
        let window = Some(ms(99_000));
        let terms = Terms {
            never_stale: true,
            stale_if_error: window,
            stale_while_revalidate: window,
            ..Terms::default()
        };
        let (stale, any) = (Freshness::new(&terms, ms(2), ms(1)), request("max-stale"));
        assert!(!stale.satisfies(&any) && !stale.usable_while_revalidating(&any));
        assert!(!stale.usable_on_error(&any) && !stale.usable_when_cut_off(&any));
    }

    #[test]
    fn an_outdated_response_answers_only_with_no_backend() {
        let window = Some(ms(99_000));
        let terms = Terms {
            stale_if_error: window,
            stale_while_revalidate: window,
            ..Terms::default()
        };
        let (stale, any) = (Freshness::new(&terms, ms(2), ms(1)), request("max-stale"));
        let uses = |it: Freshness| {
            [
                it.satisfies(&any),
                it.usable_while_revalidating(&any),
                it.usable_on_error(&any),
                it.usable_when_slow(&any),
                it.usable_when_cut_off(&any),
            ]
        };
        assert_eq!(uses(stale), [true; 5]);
        assert_eq!(uses(stale.outdated()), [false, false, false, false, true]);
        assert!(!stale.usable_when_slow(&request("max-age=0")));
    }

    #[test]
    fn another_users_answer_lasts_no_longer_than_its_backend_said() {
        let terms = Terms {
            explicit: Some(ms(1_000)),
            ..Terms::default()
        };
        let (at, any) = (
            |age| Freshness::as_directed(&terms, ms(age), ms(99_000)),
            request("max-stale, stale-if-error=99"),
        );
        assert!(at(999).satisfies(&any) && at(999).usable_offline());
        assert!(!at(1_000).satisfies(&any) && !at(1_000).usable_on_error(&any));
        assert!(!at(1_000).usable_when_cut_off(&any) && !at(1_000).usable_offline());
    }

    #[test]
    fn an_error_is_covered_only_inside_a_stale_if_error_window() {
        let terms = Terms {
            stale_if_error: Some(ms(5_000)),
            ..Terms::default()
        };
        assert!(Freshness::new(&terms, ms(6_000), ms(1_000)).usable_on_error(&request("")));
        assert!(!Freshness::new(&terms, ms(6_001), ms(1_000)).usable_when_cut_off(&request("")));
        let plain = Freshness::new(&Terms::default(), ms(6_000), ms(1_000));
        assert!(!plain.usable_on_error(&request("")) && plain.usable_when_cut_off(&request("")));
        assert!(plain.usable_on_error(&request("stale-if-error=9")));
    }
}
