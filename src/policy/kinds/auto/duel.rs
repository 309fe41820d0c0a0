//! The candidates of `auto`, and the rule by which the lead changes.

use crate::policy::kinds::{
    demand::Demand, greedy_dual::GreedyDual, lfu_ss::LfuSs, lirs::Lirs, lru::Lru, s3_fifo::S3Fifo,
    w_tinylfu::WTinyLfu,
};
use crate::policy::parts::Entries;
use crate::policy::shadow::Shadow;
use crate::policy::{Access, Hint, Id, Objective, Policy};

/// Requests between two comparisons of the candidates.
const ROUND: u64 = 16;
/// Requests that are added to the horizon, so that a tiny cache does not judge by a handful.
const BASE_HORIZON: f64 = 1000.0;
/// What a change of leader is reckoned to cost, as a share of the cache fetched again.
const SWITCH_COST: f64 = 0.02;

/// The first two lead before there is any evidence, and both keep part of a loop: a cache that has
/// let a loop's start go cannot get it back for a whole turn, whereas recency is soon regained.
fn candidates(objective: Objective) -> [Kind; 6] {
    match objective {
        Objective::Objects => [LIRS, DEMAND, LRU, LFU_SS, S3_FIFO, GDSF],
        Objective::Bytes => [LIRS, W_TINYLFU, LRU, LFU_SS, S3_FIFO, DEMAND],
    }
}

/// A candidate's name in the table of policies, and how to build it.
type Kind = (&'static str, fn(Objective) -> Box<dyn Policy>);

const LIRS: Kind = ("lirs", |_| Box::new(Lirs::new(0.01, 8.0)));
const DEMAND: Kind = ("demand", |objective| Box::new(Demand::new(4.0, objective)));
const LRU: Kind = ("lru", |_| Box::new(Lru::default()));
const LFU_SS: Kind = ("lfu-ss", |_| Box::new(LfuSs::new(15.0)));
const S3_FIFO: Kind = ("s3-fifo", |_| Box::new(S3Fifo::new(0.1, 0.9, 2)));
const GDSF: Kind = ("gdsf", |_| Box::new(GreedyDual::by_frequency(1.0, 0.0)));
const W_TINYLFU: Kind = ("w-tinylfu", |_| Box::new(WTinyLfu::new(0.01, 0.8, 10)));

/// The candidate that leads, without evidence, once objects turn out to differ in size.
const OPENER_WITH_SIZES: usize = 1;
/// The candidate that wins when the traffic moves on. Its old defeats count for little, so that it
/// can take over at once. The others get no such favour, or they would take turns in a loop.
const RECENCY: usize = 2;

struct Candidate {
    name: &'static str,
    shadow: Shadow,
    missed: bool,
    /// What it has saved beyond the leader, fading.
    lead: f64,
    /// The variance that `lead` would have if the two were equally good.
    noise: f64,
}

pub struct Duel {
    objective: Objective,
    margin: f64,
    horizon: f64,

    first_size: Option<u64>,
    /// Whether the lead has ever changed.
    opened: bool,
    candidates: Vec<Candidate>,
    leader: usize,
    requests: u64,
    /// Whether the leader has changed since `take_change`.
    changed: bool,
    /// What the leader has evicted, until `pop_dropped`.
    dropped: Vec<Id>,
}

impl Duel {
    pub fn new(margin: f64, horizon: f64, objective: Objective) -> Self {
        let candidate = |(name, build): Kind| Candidate {
            name,
            shadow: Shadow::new(build(objective), 0),
            missed: false,
            lead: 0.0,
            noise: 0.0,
        };
        Self {
            objective,
            margin,
            horizon,
            first_size: None,
            opened: false,
            candidates: candidates(objective).map(candidate).into(),
            leader: 0,
            requests: 0,
            changed: false,
            dropped: Vec::new(),
        }
    }

    pub fn request(&mut self, access: &Access) {
        let hint = access.hint.and_then(Hint::checked);
        let access = Access { hint, ..*access };
        self.open(access.size);
        self.each(|candidate, evicted| {
            candidate.missed = !candidate.shadow.request(&access, evicted);
        });
        let stake = match self.objective {
            Objective::Objects => 1.0,
            Objective::Bytes => access.size as f64,
        };
        let leader_missed = self.candidates[self.leader].missed;
        for rival in self
            .candidates
            .iter_mut()
            .filter(|it| it.missed != leader_missed)
        {
            rival.lead += if leader_missed { stake } else { -stake };
            rival.noise += stake * stake;
        }
        self.requests += 1;
        if self.requests.is_multiple_of(ROUND) {
            self.review();
        }
    }

    pub fn restore(&mut self, access: &Access, weight: f32) {
        self.open(access.size);
        self.each(|it, _| it.shadow.restore(access, weight));
    }

    pub fn resize(&mut self, id: Id, size: u64) {
        self.each(|it, evicted| it.shadow.resize(id, size, evicted));
    }

    pub fn rehint(&mut self, id: Id, hint: Hint) {
        if let Some(hint) = hint.checked() {
            self.each(|it, _| it.shadow.rehint(id, hint));
        }
    }

    pub fn remove(&mut self, id: Id) {
        self.each(|it, _| it.shadow.remove(id));
    }

    pub fn set_capacity(&mut self, capacity: u64) {
        if self.leading().capacity != capacity {
            self.each(|it, evicted| it.shadow.set_capacity(capacity, evicted));
        }
    }

    pub fn leader(&self) -> &'static str {
        self.candidates[self.leader].name
    }

    pub fn leader_holds(&self, id: Id) -> bool {
        self.leading().find(id).is_some()
    }

    pub fn most_entries(&self) -> usize {
        let lens = self.candidates.iter().map(|it| it.shadow.entries().len());
        lens.max().unwrap_or(0)
    }

    /// Whether the leader has changed since the last call.
    pub fn take_change(&mut self) -> bool {
        if self.changed {
            self.dropped.clear();
        }
        std::mem::take(&mut self.changed)
    }

    pub fn pop_dropped(&mut self) -> Option<Id> {
        self.dropped.pop()
    }

    pub fn history(&self) -> usize {
        self.candidates.iter().map(|it| it.shadow.records()).sum()
    }

    fn leading(&self) -> &Entries {
        self.candidates[self.leader].shadow.entries()
    }

    /// Does something to every candidate, and notes what the leader evicts.
    fn each(&mut self, mut action: impl FnMut(&mut Candidate, &mut Vec<Id>)) {
        for (index, candidate) in self.candidates.iter_mut().enumerate() {
            let before = self.dropped.len();
            action(candidate, &mut self.dropped);
            if index != self.leader {
                self.dropped.truncate(before);
            }
        }
    }

    /// Hands the first lead to [`OPENER_WITH_SIZES`] once two sizes differ more than twofold.
    fn open(&mut self, size: u64) {
        let first = *self.first_size.get_or_insert(size);
        if !self.opened && size.max(first) / 2 > size.min(first) {
            self.hand_lead_to(OPENER_WITH_SIZES);
        }
    }

    fn hand_lead_to(&mut self, leader: usize) {
        let Candidate { lead, noise, .. } = self.candidates[leader];
        for rival in &mut self.candidates {
            rival.lead -= lead;
            rival.noise = rival.noise.max(noise);
        }
        (self.leader, self.changed, self.opened) = (leader, true, true);
    }

    /// Hands the lead to the best rival that is ahead by more than chance and the cost of changing.
    fn review(&mut self) {
        let entries = self.leading();
        let fading = 1.0 - ROUND as f64 / (self.horizon * entries.len() as f64 + BASE_HORIZON);
        let cost = SWITCH_COST
            * match self.objective {
                Objective::Objects => entries.len() as f64,
                Objective::Bytes => entries.used() as f64,
            };
        let mut best = (0.0, self.leader);
        for (index, rival) in self.candidates.iter_mut().enumerate() {
            rival.lead *= fading;
            rival.noise *= fading * fading;
            let needed = self.margin * rival.noise.sqrt() + cost;
            if index == RECENCY {
                rival.lead = rival.lead.max(-needed);
            }
            if rival.lead > needed.max(best.0) {
                best = (rival.lead, index);
            }
        }
        if best.1 != self.leader {
            self.hand_lead_to(best.1);
        }
    }
}
