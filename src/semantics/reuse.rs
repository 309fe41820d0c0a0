//! Whether a stored response may answer a request without the backend (RFC 9111 §4.2, RFC 5861).

use super::directives::MAX_SECONDS;
use super::{Directives, Terms};

/// A stored response at one moment. Times are in milliseconds.
#[derive(Clone, Copy, Debug)]
pub struct Standing {
    pub age: u64,
    pub lifetime: u64,
    never_stale: bool,
    /// It is another user's, so only the backend's own windows let it be served stale.
    as_directed: bool,
    stale_while_revalidate: Option<u64>,
    stale_if_error: Option<u64>,
}

fn in_millis(seconds: u32) -> u64 {
    u64::from(seconds) * 1000
}

impl Standing {
    /// `lifetime` is what the consistency mode or a rule made of `terms`.
    pub fn new(terms: &Terms, age: u64, lifetime: u64) -> Self {
        Self {
            age,
            lifetime,
            never_stale: terms.never_stale,
            as_directed: false,
            // The window is the backend's gift beyond its own lifetime, not beyond a shorter one.
            stale_while_revalidate: terms
                .stale_while_revalidate
                .filter(|_| terms.explicit.is_none_or(|explicit| lifetime >= explicit)),
            stale_if_error: terms.stale_if_error,
        }
    }

    /// Under a rule that forces a lifetime, the backend's ban on stale use goes too.
    pub fn forced(age: u64, lifetime: u64) -> Self {
        Self::new(&Terms::default(), age, lifetime)
    }

    /// For [`Permission::AsDirected`](super::Permission): nothing lengthens the backend's lifetime.
    pub fn as_directed(terms: &Terms, age: u64, lifetime: u64) -> Self {
        Self {
            as_directed: true,
            ..Self::new(terms, age, lifetime.min(terms.explicit.unwrap_or(0)))
        }
    }

    pub fn is_fresh(&self) -> bool {
        self.age < self.lifetime
    }

    fn staleness(&self) -> u64 {
        self.age.saturating_sub(self.lifetime)
    }

    /// The value of the Age field.
    pub fn age_seconds(&self) -> u32 {
        (self.age / 1000).min(MAX_SECONDS.into()) as u32
    }

    /// Seconds of freshness left, below zero once stale.
    pub fn ttl_seconds(&self) -> i64 {
        let left = (self.lifetime / 1000) as i64 - (self.age / 1000) as i64;
        if self.is_fresh() { left } else { left.min(-1) }
    }

    fn suits(&self, wants: &Directives) -> bool {
        !wants.no_cache
            && wants
                .max_age
                .is_none_or(|limit| self.age < in_millis(limit))
            && wants
                .min_fresh
                .is_none_or(|left| self.age + in_millis(left) < self.lifetime)
    }

    /// It is fresh enough for this request, or no staler than the request accepts.
    pub fn satisfies(&self, wants: &Directives) -> bool {
        let accepted =
            |limit| !self.never_stale && !self.as_directed && self.staleness() <= in_millis(limit);
        self.suits(wants) && (self.is_fresh() || wants.max_stale.is_some_and(accepted))
    }

    pub fn usable_while_revalidating(&self, wants: &Directives) -> bool {
        self.suits(wants)
            && !self.never_stale
            && self
                .stale_while_revalidate
                .is_some_and(|window| self.staleness() < window)
    }

    /// It may stand in for a 500, 502, 503 or 504.
    pub fn usable_on_error(&self, wants: &Directives) -> bool {
        let window = self.stale_if_error.max(wants.stale_if_error.map(in_millis));
        window.is_some() && self.usable_when_cut_off(wants)
    }

    /// It may be served when the backend cannot be reached (§4.2.4).
    pub fn usable_when_cut_off(&self, wants: &Directives) -> bool {
        let window = self.stale_if_error.max(wants.stale_if_error.map(in_millis));
        let may_be_stale = !self.never_stale && window.is_none_or(|w| self.staleness() <= w);
        !wants.no_cache && (self.is_fresh() || may_be_stale) && self.usable_offline()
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

    fn wants(text: &str) -> Directives {
        Directives::parse([text.as_bytes()].into_iter())
    }

    #[test]
    fn a_request_narrows_or_widens_what_is_fresh_enough() {
        let at = |age| Standing::new(&Terms::default(), age, 10_000);
        assert!(at(9_999).satisfies(&wants("")) && !at(10_000).satisfies(&wants("")));
        assert!(!at(0).satisfies(&wants("max-age=0")) && !at(0).satisfies(&wants("no-cache")));
        assert!(!at(6_000).satisfies(&wants("min-fresh=5")));
        assert!(at(12_000).satisfies(&wants("max-stale=2")));
        assert!(!at(12_001).satisfies(&wants("max-stale=2")));
    }

    #[test]
    fn nothing_overrides_a_ban_on_stale_use() {
        let window = Some(99_000);
        let terms = Terms {
            never_stale: true,
            stale_if_error: window,
            stale_while_revalidate: window,
            ..Terms::default()
        };
        let (stale, any) = (Standing::new(&terms, 2, 1), wants("max-stale"));
        assert!(!stale.satisfies(&any) && !stale.usable_while_revalidating(&any));
        assert!(!stale.usable_on_error(&any) && !stale.usable_when_cut_off(&any));
    }

    #[test]
    fn another_users_answer_lasts_no_longer_than_its_backend_said() {
        let terms = Terms {
            explicit: Some(1_000),
            ..Terms::default()
        };
        let (at, any) = (
            |age| Standing::as_directed(&terms, age, 99_000),
            wants("max-stale, stale-if-error=99"),
        );
        assert!(at(999).satisfies(&any) && at(999).usable_offline());
        assert!(!at(1_000).satisfies(&any) && !at(1_000).usable_on_error(&any));
        assert!(!at(1_000).usable_when_cut_off(&any) && !at(1_000).usable_offline());
    }

    #[test]
    fn an_error_is_covered_only_inside_a_stale_if_error_window() {
        let terms = Terms {
            stale_if_error: Some(5_000),
            ..Terms::default()
        };
        assert!(Standing::new(&terms, 6_000, 1_000).usable_on_error(&wants("")));
        assert!(!Standing::new(&terms, 6_001, 1_000).usable_when_cut_off(&wants("")));
        let plain = Standing::new(&Terms::default(), 6_000, 1_000);
        assert!(!plain.usable_on_error(&wants("")) && plain.usable_when_cut_off(&wants("")));
        assert!(plain.usable_on_error(&wants("stale-if-error=9")));
    }
}
