//! How far to believe a hint. A hint claims a share of its own backend's traffic, and the shares
//! of one backend's resident objects cannot add up to much more than the whole.

use foldhash::HashMap;

use super::{Entry, PerSlot, Slot};
use crate::policy::{Access, Hint};

/// Requests between two refreshes of the thesis's `G`, the cache's copy of the backend's total.
const REFRESH: u64 = 20;
/// What one backend's shares may add up to while other backends have entries too.
const BUDGET: f64 = 1.0;
/// The same while only one backend has entries. Its inexact counts can then harm no other.
const LONE_BUDGET: f64 = 4.0;
/// With several backends, a first count above 1 needs a share of the reads this many times the
/// object's share of the capacity, or else a quarter of the reads. One backend's budget can then
/// favour about a quarter of the cache.
const STANDOUT: f64 = 4.0;
/// Each first count builds on the sum of the others, so without a ceiling they could reach infinity.
const MAX_FIRST_COUNT: f64 = 1e9;
/// Backends with nothing resident are forgotten when there are more than this many.
const IDLE_BACKENDS: usize = 1024;

#[derive(Clone, Copy, Default)]
struct Account {
    held: u64,
    claimed: f64,
    requests: u64,
    hints: u64,
    latest_total: u64,
    copied_total: u64,
    /// Whether the backend has ever counted reads that this cache did not see it count.
    has_other_readers: bool,
}

/// A hint after the checks.
#[derive(Clone, Copy)]
pub struct Credit {
    /// Reads less writes, within the backend's budget.
    pub reads: f64,
    pub total: f64,
    /// False while the backend only echoes this cache's own requests.
    pub has_other_readers: bool,
    /// The backend's part of this cache's requests.
    pub portion: f64,
    alone: bool,
    /// The thesis's `G`; 0 while unknown.
    copied_total: f64,
}

impl Credit {
    /// The share of the backend's traffic, leaving out the read that fetched the hint.
    pub fn claim(&self) -> f64 {
        (self.reads - 1.0).max(0.0) / self.total
    }

    /// The first count of LFU-SS and LRFU-SS. `sum` is that of the resident counts, `fitting` how
    /// many such objects the cache would hold, and `ceiling` the limit with several backends.
    pub fn first_count(&self, sum: f64, fitting: f64, ceiling: f64) -> f64 {
        let lag = self.total - self.copied_total;
        if self.alone && !self.has_other_readers && (0.0..=REFRESH as f64).contains(&lag) {
            // One backend and one reader, as in the thesis, so its formula applies unchanged.
            return match self.copied_total {
                0.0 => 1.0,
                total => (self.reads / total * sum + 1.0).min(MAX_FIRST_COUNT),
            };
        }
        // The formula gives nothing in an empty cache, so reckon with the sum of a full one.
        let lead = self.claim() * sum.max(fitting);
        if self.alone {
            (lead + 1.0).min(MAX_FIRST_COUNT)
        } else if self.claim() * fitting.max(STANDOUT * STANDOUT) >= STANDOUT {
            (lead + 1.0).min(ceiling)
        } else {
            1.0
        }
    }
}

#[derive(Default)]
pub struct HintTrust {
    accounts: HashMap<u32, Account>,
    /// The backend of each held slot, and the share it has claimed.
    claims: PerSlot<(u32, f32)>,
    held: u64,
    holders: usize,
    requests: u64,
}

impl HintTrust {
    /// Notes a request, hit or miss.
    pub fn observe(&mut self, access: &Access) {
        if self.accounts.len() > 2 * self.holders + IDLE_BACKENDS {
            self.accounts.retain(|_, account| account.held > 0);
        }
        self.requests += 1;
        let account = self.accounts.entry(access.backend).or_default();
        account.requests += 1;
        if account.requests.is_multiple_of(REFRESH) {
            account.copied_total = account.latest_total;
        }
        // A hit may repeat the hint that was stored with its entry, which is no news.
        if let Some(hint) = access.hint.filter(|it| it.total > account.latest_total) {
            account.hints += 1;
            account.latest_total = hint.total;
            account.has_other_readers |= hint.total > account.hints;
        }
    }

    /// Checks the hint on an object that is not held; `None` if there is none or it is impossible.
    pub fn assess(&self, backend: u32, hint: Option<Hint>) -> Option<Credit> {
        let hint = hint.and_then(Hint::checked)?;
        let account = self.accounts.get(&backend).copied().unwrap_or_default();
        let alone = account.held == self.held;
        // Each resident was read at least once, whatever the backend says.
        let total = hint.total.max(account.held) as f64;
        let budget = if alone { LONE_BUDGET } else { BUDGET };
        let allowed = (budget - account.claimed).max(0.0) * total + 1.0;
        Some(Credit {
            reads: (hint.reads.saturating_sub(hint.writes) as f64).min(allowed),
            total,
            has_other_readers: account.has_other_readers || hint.total > account.requests,
            portion: (account.requests + 1) as f64 / (self.requests + 1) as f64,
            alone,
            copied_total: account.copied_total as f64,
        })
    }

    /// The least first count for a backend's newcomer, given the lowest-ranked entry and its count.
    ///
    /// In a cache full of one backend's high first counts, another backend's newcomer would be the
    /// next victim, before it could be hit. So a backend with less than an equal share of the entries
    /// starts level with the lowest entry, if that is another backend's and has had no hit.
    pub fn least_first_count(&self, backend: u32, lowest: Option<(Entry, f64)>) -> f64 {
        lowest
            .filter(|(entry, _)| entry.backend != backend && !entry.is_reused())
            .filter(|_| {
                let held = self.accounts.get(&backend).map_or(0, |it| it.held);
                held * (self.holders as u64) < self.held
            })
            .map_or(0.0, |(_, count)| count)
    }

    /// Enters a new resident and charges its claim to its backend.
    pub fn hold(&mut self, slot: Slot, backend: u32, credit: Option<Credit>) {
        let claim = credit.map_or(0.0, |credit| credit.claim() as f32);
        let account = self.accounts.entry(backend).or_default();
        self.holders += usize::from(account.held == 0);
        self.held += 1;
        account.held += 1;
        account.claimed += f64::from(claim);
        self.claims.set(slot, (backend, claim));
    }

    /// [`assess`](Self::assess), then [`hold`](Self::hold).
    pub fn enter(&mut self, slot: Slot, backend: u32, hint: Option<Hint>) -> Option<Credit> {
        let credit = self.assess(backend, hint);
        self.hold(slot, backend, credit);
        credit
    }

    /// Takes a newer hint on a resident. If the old hint claimed more, that stays charged, since
    /// the entry keeps the count that it was given.
    pub fn renew(&mut self, slot: Slot, hint: Hint) -> Option<Credit> {
        let (backend, old) = self.claims[slot];
        self.release(slot);
        let credit = self.enter(slot, backend, Some(hint));
        let claim = &mut self.claims[slot].1;
        if old > *claim
            && let Some(account) = self.accounts.get_mut(&backend)
        {
            account.claimed += f64::from(old) - f64::from(*claim);
            *claim = old;
        }
        credit
    }

    pub fn release(&mut self, slot: Slot) {
        let (backend, claim) = self.claims[slot];
        if let Some(account) = self.accounts.get_mut(&backend) {
            self.held -= 1;
            account.held -= 1;
            account.claimed -= f64::from(claim);
            self.holders -= usize::from(account.held == 0);
        }
    }
}

impl Hint {
    /// The hint with its reads within its total. Approximate counters may overshoot a little;
    /// a total of zero, or reads far above it, mean nothing.
    pub(in crate::policy) fn checked(self) -> Option<Self> {
        (self.total > 0 && self.reads / 2 <= self.total).then_some(Self {
            reads: self.reads.min(self.total),
            ..self
        })
    }
}
