//! Notices when the traffic has left its old objects behind.
//!
//! The model would need a long time to learn this, and meanwhile its hope that old objects return
//! would keep out the new ones. The sign is that *deep* requests, those for objects last requested
//! over two windows ago, all but stop. A scan that interrupts the traffic gives the same sign, so
//! old objects lose their worth only as fast as the new ones are requested again.

use super::record::Record;
use crate::policy::parts::Tick;

/// A window lasts one request for this many entries.
const ENTRIES_PER_WINDOW: usize = 16;
const SHORTEST_WINDOW: usize = 256;
/// The usual share of deep requests is a mean over this many windows.
const USUAL_WINDOWS: f32 = 64.0;
/// Traffic is steady if, for a quarter of that time at least, the share has strayed by less than this part.
const STEADY_SPREAD: f32 = 0.2;
/// The factor by which the share must fall, in steady traffic and in bursty traffic.
const STEADY_FALL: f32 = 4.0;
const BURSTY_FALL: f32 = 32.0;
/// A break counts once it has lasted this many windows.
const DOUBT_WINDOWS: u64 = 4;
/// So few requests for old objects never end a break.
const STRAY_RETURNS: f32 = 8.0;
/// What an old object's past counts for while no new object has been requested again.
const FIRST_TRUST: f32 = 0.4;
/// The repeated requests for new objects, in windows, that halve that trust.
const HALVING_REPEATS: f32 = 0.4;

/// The share of deep requests in past windows.
#[derive(Clone, Copy, Default)]
struct Usual {
    windows: f32,
    share: f32,
    /// The mean deviation from `share`.
    spread: f32,
}

impl Usual {
    fn add(&mut self, share: f32) {
        self.windows = USUAL_WINDOWS.min(self.windows + 1.0);
        self.share += (share - self.share) / self.windows;
        self.spread += ((share - self.share).abs() - self.spread) / self.windows;
    }

    /// The share below which deep requests have all but stopped.
    fn silence(&self) -> f32 {
        let steady = self.windows > USUAL_WINDOWS / 4.0 && self.spread < self.share * STEADY_SPREAD;
        self.share / if steady { STEADY_FALL } else { BURSTY_FALL }
    }
}

/// A moment since which the objects from before it have hardly been requested.
struct Break {
    /// In requests since the cache began.
    at: u64,
    before: Usual,
    /// Requests since then for objects from before it.
    returns: u64,
    /// Requests for objects that had already been requested since then.
    repeats: u64,
}

impl Break {
    fn age(&self, now: Tick) -> u64 {
        now.requests().saturating_sub(self.at)
    }

    fn is_over(&self, now: Tick) -> bool {
        self.returns as f32 > STRAY_RETURNS + self.before.silence() / 2.0 * self.age(now) as f32
    }
}

/// The objects that the traffic has left behind.
#[derive(Clone, Copy)]
pub struct LeftBehind {
    pub older_than: u32,
    /// The part of its past rate of requests that such an object is still expected to earn.
    pub trust: f32,
}

impl LeftBehind {
    pub const NONE: Self = Self {
        older_than: u32::MAX,
        trust: 0.0,
    };
}

#[derive(Default)]
pub struct Breaks {
    /// The length of the current window, and its requests and deep requests so far.
    window: u64,
    requests: u64,
    deep: u64,
    usual: Usual,
    suspected: Option<Break>,
    confirmed: Option<Break>,
    /// The longest break after which the old objects came back. Only a longer one is believed.
    longest_pause: u64,
}

impl Breaks {
    /// Counts a request for an object whose record was `known`, in a cache of `entries`.
    pub fn count(&mut self, known: Option<Record>, now: Tick, entries: usize) {
        if let Some(age) = known.map(|record| u64::from(record.age(now))) {
            self.deep += u64::from(age > 2 * self.window);
            for it in self.suspected.iter_mut().chain(&mut self.confirmed) {
                match age > it.age(now) {
                    true => it.returns += 1,
                    false => it.repeats += 1,
                }
            }
        }
        self.requests += 1;
        if self.requests >= self.window {
            self.review(now);
            self.window = SHORTEST_WINDOW.max(entries / ENTRIES_PER_WINDOW) as u64;
            (self.requests, self.deep) = (0, 0);
        }
    }

    pub fn left_behind(&self, now: Tick) -> LeftBehind {
        self.confirmed.as_ref().map_or(LeftBehind::NONE, |it| {
            let repeats = it.repeats as f32 / self.window as f32;
            LeftBehind {
                older_than: it.age(now).try_into().unwrap_or(u32::MAX),
                trust: FIRST_TRUST / (1.0 + repeats / HALVING_REPEATS),
            }
        })
    }

    fn review(&mut self, now: Tick) {
        if let Some(pause) = self.suspected.take_if(|it| it.is_over(now)) {
            self.usual = pause.before;
            self.longest_pause = self.longest_pause.max(pause.age(now));
        }
        if let Some(pause) = self.confirmed.take_if(|it| it.is_over(now)) {
            self.longest_pause = self.longest_pause.max(pause.age(now));
        }
        let doubt = (DOUBT_WINDOWS * self.window).max(self.longest_pause * 3 / 2);
        if let Some(lasting) = self.suspected.take_if(|it| it.age(now) > doubt) {
            self.confirmed = Some(lasting);
        }
        let requests = self.requests as f32;
        if self.suspected.is_none() && (self.deep + 1) as f32 / requests < self.usual.silence() {
            self.suspected = Some(Break {
                at: now.requests().saturating_sub(2 * self.window),
                before: std::mem::take(&mut self.usual),
                returns: 0,
                repeats: 0,
            });
        }
        self.usual.add(self.deep as f32 / requests);
    }
}
