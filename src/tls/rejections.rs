//! Which clients refused the proxy's certificate for which hosts, so that they are tunnelled.

use std::net::IpAddr;
use std::time::Duration;

use foldhash::HashMap;
use parking_lot::Mutex;

use crate::clock::{Now, Timestamp};

pub const REJECTION_MEMORY: Duration = Duration::from_secs(300);
const MAX_CLIENTS: usize = 4096;

/// One TLS library on one machine, talking to one host. Everything on an emulator or on this
/// machine comes from loopback, and one app's refusal should not speak for the others.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Client {
    pub address: IpAddr,
    pub stack: u64,
    pub host: String,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Verdict {
    Accepted,
    LeftOnce,
    LeftAgain,
    Refused,
}

impl Verdict {
    fn means_tunnel(self) -> bool {
        matches!(self, Self::LeftAgain | Self::Refused)
    }
}

/// Each verdict with the steady time at which it lapses.
#[derive(Default)]
pub struct Rejections(Mutex<HashMap<Client, (Verdict, Timestamp)>>);

impl Rejections {
    pub fn must_tunnel(&self, client: &Client, now: Now) -> bool {
        let verdicts = self.0.lock();
        let verdict = verdicts.get(client);
        verdict.is_some_and(|&(verdict, until)| verdict.means_tunnel() && now.steady() < until)
    }

    /// The client sent a request.
    pub fn accepted(&self, client: &Client, now: Now) {
        self.record(client, now, |before| match before {
            Some(Verdict::Refused) => Verdict::Refused,
            _ => Verdict::Accepted,
        });
    }

    /// The client sent an alert. Returns whether that changes it to being tunnelled.
    pub fn refused(&self, client: &Client, now: Now) -> bool {
        self.record(client, now, |_| Verdict::Refused)
    }

    /// The client hung up on seeing the certificate, as apps that pin do. So do browsers with a
    /// connection to spare, so it takes two in a row from a client that has not accepted lately.
    /// Returns whether that changes it to being tunnelled.
    pub fn left(&self, client: &Client, now: Now) -> bool {
        self.record(client, now, |before| match before {
            None => Verdict::LeftOnce,
            Some(Verdict::LeftOnce) => Verdict::LeftAgain,
            Some(settled) => settled,
        })
    }

    fn record(
        &self,
        client: &Client,
        now: Now,
        next: impl FnOnce(Option<Verdict>) -> Verdict,
    ) -> bool {
        let mut verdicts = self.0.lock();
        let live = verdicts
            .get(client)
            .filter(|(_, until)| now.steady() < *until);
        let before = live.map(|&(verdict, _)| verdict);
        let verdict = next(before);
        if before == Some(verdict) {
            return false;
        }
        if verdicts.len() >= MAX_CLIENTS {
            let mut ends: Vec<Timestamp> = verdicts.values().map(|&(_, until)| until).collect();
            let median = *ends.select_nth_unstable(MAX_CLIENTS / 2).1;
            verdicts.retain(|_, (_, until)| *until > median);
        }
        let until = now.steady() + REJECTION_MEMORY;
        verdicts.insert(client.clone(), (verdict, until));
        verdict.means_tunnel() && !before.is_some_and(Verdict::means_tunnel)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(seconds: u64) -> Now {
        let steady = seconds * 1000;
        Now::from_millis(0, steady)
    }

    fn client(host: &str, stack: u64) -> Client {
        Client {
            address: [127, 0, 0, 1].into(),
            stack,
            host: host.into(),
        }
    }

    #[test]
    fn a_refusal_holds_for_that_client_and_host_for_a_while() {
        let rejections = Rejections::default();
        assert!(rejections.refused(&client("a", 1), at(0)));
        assert!(!rejections.refused(&client("a", 1), at(1)));
        assert!(rejections.must_tunnel(&client("a", 1), at(299)));
        assert!(!rejections.must_tunnel(&client("a", 1), at(300)));
        assert!(!rejections.must_tunnel(&client("a", 2), at(1)));
        assert!(!rejections.must_tunnel(&client("b", 1), at(1)));
    }

    #[test]
    fn hanging_up_counts_only_when_repeated_and_never_after_a_request() {
        let (rejections, app) = (Rejections::default(), client("a", 1));
        assert!(!rejections.left(&app, at(0)));
        assert!(rejections.left(&app, at(1)));
        rejections.accepted(&app, at(2));
        assert!(!rejections.left(&app, at(3)) && !rejections.left(&app, at(4)));
        assert!(!rejections.must_tunnel(&app, at(5)));
    }

    #[test]
    fn the_oldest_verdicts_make_room() {
        let rejections = Rejections::default();
        for steady in 0..10_000 {
            rejections.refused(&client("a", steady), Now::from_millis(0, steady));
        }
        assert!(rejections.0.lock().len() <= MAX_CLIENTS);
        assert!(rejections.must_tunnel(&client("a", 9000), at(10)));
    }
}
