//! Whether one backend is reachable, slow or gone, and when to try it again. No I/O: `now` is an
//! argument.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use super::error::Kind;

const FIRST_BACKOFF: Duration = Duration::from_millis(250);
const MAX_BACKOFF: Duration = Duration::from_secs(8);
/// A failure that came this quickly costs little to meet again, so it is soon forgotten.
const CHEAP_FAILURE: Duration = Duration::from_millis(50);
const CHEAP_FAILURE_TTL: Duration = Duration::from_secs(1);
/// How long any other failure counts if no further request is made.
const FAILURE_TTL: Duration = Duration::from_secs(60);
/// A backend is gone once it has done nothing but hang up for this long.
const HANG_UP_GRACE: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Link {
    Reachable,
    /// A request is overdue, and nothing has been answered since.
    Slow,
    Gone,
}

impl Link {
    pub const ALL: [Self; 3] = [Self::Reachable, Self::Slow, Self::Gone];

    pub fn name(self) -> &'static str {
        match self {
            Self::Reachable => "reachable",
            Self::Slow => "slow",
            Self::Gone => "gone",
        }
    }
}

/// A backend as it was last seen.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct BackendLink {
    /// `scheme://host[:port]`; the scheme of a tunnel's target is `tcp`.
    pub origin: String,
    pub link: Link,
    /// How long it has been so.
    pub seconds: u64,
    /// The last failure, while it is in trouble.
    pub reason: Option<String>,
}

pub(super) struct Health {
    pub link: Link,
    pub since: Instant,
    pub reason: Option<String>,
    /// When the last attempt ended.
    pub tried: Instant,
    deadline: Duration,
    answered: Option<Instant>,
    hanging_up_since: Option<Instant>,
    valid_until: Instant,
    next_probe: Instant,
    backoff: Duration,
}

impl Health {
    pub fn new(deadline: Duration, now: Instant) -> Self {
        Self {
            link: Link::Reachable,
            since: now,
            reason: None,
            tried: now,
            deadline,
            answered: None,
            hanging_up_since: None,
            valid_until: now,
            next_probe: now,
            backoff: FIRST_BACKOFF,
        }
    }

    pub fn expected(&self, now: Instant) -> Link {
        if now < self.valid_until {
            self.link
        } else {
            Link::Reachable
        }
    }

    /// However late the answer, the backend is there: the slowness belongs to that URL.
    pub fn answered(&mut self, now: Instant) {
        self.hanging_up_since = None;
        self.backoff = FIRST_BACKOFF;
        self.answered = Some(now);
        self.reason = None;
        self.set_link(Link::Reachable, now);
    }

    pub fn failed(&mut self, kind: &Kind, started: Instant, now: Instant) {
        // An answer that came meanwhile says more than this older attempt.
        if self.answered.is_some_and(|answered| answered > started) {
            return;
        }
        let link = match kind {
            Kind::Dns(_)
            | Kind::DnsTimeout
            | Kind::Connect(_)
            | Kind::ConnectTimeout(_)
            | Kind::ParentUnreachable(_) => Link::Gone,
            Kind::ParentRefused(status) if status.is_server_error() => Link::Gone,
            Kind::ResponseTimeout(_) if self.link == Link::Reachable => Link::Slow,
            Kind::ResponseTimeout(_) => Link::Gone,
            Kind::HandshakeClosed(_) | Kind::Closed(_) | Kind::UnexpectedEof(_) | Kind::Lost(_) => {
                if now - *self.hanging_up_since.get_or_insert(now) < HANG_UP_GRACE {
                    return;
                }
                Link::Gone
            }
            // The backend is there, and its fault must be shown, not covered with stale copies.
            Kind::Tls(_) | Kind::Protocol(_) | Kind::HeadTooLarge => {
                return self.answered(now);
            }
            _ => return,
        };
        let is_cheap = now - started < CHEAP_FAILURE;
        self.reason = Some(kind.to_string());
        self.mark_unhealthy(
            link,
            if is_cheap {
                CHEAP_FAILURE_TTL
            } else {
                FAILURE_TTL
            },
            now,
        );
    }

    /// A request has waited out the deadline. If others were answered meanwhile, it is one slow URL.
    pub fn overdue(&mut self, now: Instant) {
        let window = self.deadline.mul_f32(0.9);
        if self.answered.is_none_or(|at| now - at >= window) {
            self.mark_unhealthy(self.expected(now).max(Link::Slow), FAILURE_TTL, now);
        }
    }

    /// Says yes to one caller, then no until that attempt has ended or run past the deadline.
    pub fn take_probe(&mut self, now: Instant) -> bool {
        if self.expected(now) == Link::Reachable {
            return true;
        }
        let is_due = now >= self.next_probe;
        if is_due {
            self.next_probe = now + self.backoff.max(self.deadline);
            self.valid_until = self.valid_until.max(now + CHEAP_FAILURE_TTL);
        }
        is_due
    }

    /// Stops past failures from counting, as when the offline switch goes off.
    pub fn expire(&mut self, now: Instant) {
        self.valid_until = now;
    }

    fn mark_unhealthy(&mut self, link: Link, ttl: Duration, now: Instant) {
        self.set_link(link, now);
        self.valid_until = now + ttl;
        self.next_probe = now + self.backoff;
        self.backoff = (self.backoff * 2).min(MAX_BACKOFF);
    }

    fn set_link(&mut self, link: Link, now: Instant) {
        if self.link != link {
            (self.link, self.since) = (link, now);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const DEADLINE: Duration = Duration::from_secs(4);

    fn health() -> (Health, impl Fn(u64) -> Instant) {
        let start = Instant::now();
        let at = move |millis| start + Duration::from_millis(millis);
        (Health::new(DEADLINE, start), at)
    }

    #[test]
    fn a_backend_that_times_out_is_gone_until_it_answers() {
        let (mut health, at) = health();
        health.failed(&Kind::ConnectTimeout(DEADLINE), at(0), at(4000));
        assert_eq!(health.expected(at(30_000)), Link::Gone);
        health.answered(at(30_010));
        assert_eq!(health.expected(at(30_010)), Link::Reachable);
    }

    #[test]
    fn a_quick_refusal_is_soon_tried_again_but_still_shown() {
        let (mut health, at) = health();
        let refused = Kind::Connect(std::io::ErrorKind::ConnectionRefused.into());
        health.failed(&refused, at(0), at(1));
        assert_eq!(health.expected(at(500)), Link::Gone);
        assert_eq!(health.expected(at(1500)), Link::Reachable);
        assert_eq!(health.link, Link::Gone);
    }

    #[test]
    fn only_a_run_of_hang_ups_makes_a_backend_gone() {
        let (mut health, at) = health();
        let closed = Kind::Closed(String::new());
        health.failed(&closed, at(0), at(1));
        health.failed(&closed, at(2), at(3));
        assert_eq!(health.link, Link::Reachable);
        health.failed(&closed, at(6000), at(6001));
        assert_eq!(health.link, Link::Gone);
    }

    #[test]
    fn one_slow_url_does_not_make_a_busy_backend_slow() {
        let (mut health, at) = health();
        health.answered(at(3000));
        health.overdue(at(4000));
        health.failed(&Kind::ResponseTimeout(DEADLINE), at(0), at(5000));
        assert_eq!(health.link, Link::Reachable);
    }

    #[test]
    fn a_slow_backend_is_reachable_after_any_answer_and_gone_after_a_timeout() {
        let (mut health, at) = health();
        health.overdue(at(4000));
        assert_eq!(health.expected(at(4000)), Link::Slow);
        health.answered(at(6000));
        assert_eq!(health.expected(at(6000)), Link::Reachable);
        health.overdue(at(11_000));
        health.failed(&Kind::ResponseTimeout(DEADLINE), at(7000), at(127_000));
        assert_eq!(health.expected(at(127_000)), Link::Gone);
    }

    #[test]
    fn probes_go_one_at_a_time_and_back_off() {
        let (mut health, at) = health();
        let timeout = Kind::ConnectTimeout(DEADLINE);
        health.failed(&timeout, at(0), at(1000));
        assert!(!health.take_probe(at(1100)));
        assert!(health.take_probe(at(1250)));
        assert!(!health.take_probe(at(1900)));
        health.failed(&timeout, at(1250), at(2000));
        assert!(!health.take_probe(at(2400)));
        assert!(health.take_probe(at(2500)));
    }
}
