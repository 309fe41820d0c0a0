//! Every policy: its names, what it is good for, its parameters and how to build it.

use super::kinds::*;
use super::{Objective, Policy};

/// One policy.
pub struct Row {
    pub name: &'static str,
    /// Other names for the same behaviour.
    pub aliases: &'static [&'static str],
    pub summary: &'static str,
    pub parameters: &'static [Parameter],
    /// Whether it needs to know the future.
    pub offline: bool,
    pub(super) build: Build,
}

/// Makes a policy from the values of its parameters, in the row's order.
type Build = fn(&[f64], Objective) -> Box<dyn Policy>;

/// A number that tunes a policy.
pub struct Parameter {
    pub name: &'static str,
    pub default: f64,
    pub summary: &'static str,
    pub(super) min: f64,
    pub(super) max: f64,
    pub(super) whole: bool,
}

/// Every policy, from the plainest to the most elaborate.
pub fn table() -> &'static [Row] {
    TABLE
}

impl Row {
    /// The name, then the aliases.
    pub fn names(&self) -> impl Iterator<Item = &'static str> {
        std::iter::once(self.name).chain(self.aliases.iter().copied())
    }

    const fn alias(self, aliases: &'static [&'static str]) -> Self {
        Self { aliases, ..self }
    }

    const fn with(self, parameters: &'static [Parameter]) -> Self {
        Self { parameters, ..self }
    }

    const fn offline(self) -> Self {
        Self {
            offline: true,
            ..self
        }
    }
}

const fn row(name: &'static str, summary: &'static str, build: Build) -> Row {
    Row {
        name,
        aliases: &[],
        summary,
        parameters: &[],
        offline: false,
        build,
    }
}

const fn number(
    name: &'static str,
    default: f64,
    [min, max]: [f64; 2],
    summary: &'static str,
) -> Parameter {
    Parameter {
        name,
        default,
        summary,
        min,
        max,
        whole: false,
    }
}

const fn whole(
    name: &'static str,
    default: f64,
    range: [f64; 2],
    summary: &'static str,
) -> Parameter {
    Parameter {
        whole: true,
        ..number(name, default, range, summary)
    }
}

const FRACTION: [f64; 2] = [0.0, 1.0];
const COUNT: [f64; 2] = [0.0, 1e9];
const POSITIVE: [f64; 2] = [1.0, 1e9];

fn plain<P: Policy + Default + 'static>(_: &[f64], _: Objective) -> Box<dyn Policy> {
    Box::new(P::default())
}

#[rustfmt::skip]
static TABLE: &[Row] = &[
    row("rand", "a baseline: evicts at random", |p, _| Box::new(Rand::new(p[0] as u64)))
        .with(&[whole("seed", 0.0, COUNT, "seed of the random choices")]),
    row("fifo", "the least work: evicts in order of arrival", plain::<Fifo>).alias(&["rr"]),
    row("clock", "close to lru with cheaper hits: a used entry gets a second chance", plain::<Clock>).alias(&["fifo2"]),
    row("lru", "traffic that returns to what it just used; a scan flushes it", plain::<Lru>),
    row("mru", "one loop larger than the cache: evicts the most recently used", plain::<Mru>),
    row("lfu", "popularity that never changes: evicts the least often used", plain::<Lfu>),
    row("sieve", "web traffic with many objects read once, at the cost of fifo", plain::<Sieve>),
    row("slru", "lru that survives scans: a second use protects an entry", |p, _| Box::new(Slru::new(p[0])))
        .with(&[number("protected", 0.8, FRACTION, "share of the capacity for entries used twice")]),
    row("2q", "scans and short bursts: only what returns after eviction enters the main queue", |p, _| Box::new(TwoQ::new(p[0], p[1])))
        .with(&[
            number("in", 0.25, FRACTION, "share of the capacity for newcomers"),
            number("ghost", 0.5, [0.0, 8.0], "evicted newcomers remembered, as a share of the capacity"),
        ]),
    row("s3-fifo", "most traffic: drops objects read once quickly and keeps those that return", |p, _| Box::new(S3Fifo::new(p[0], p[1], p[2] as u8)))
        .with(&[
            number("small", 0.1, FRACTION, "share of the capacity for newcomers"),
            number("ghost", 0.9, [0.0, 8.0], "evicted newcomers remembered, as a share of the capacity"),
            whole("promote", 2.0, [1.0, 3.0], "hits that move a newcomer to the main queue"),
        ]),
    row("arc", "mixed traffic: balances recency and frequency by itself", plain::<Arc>),
    row("lirs", "loops and scans larger than the cache: ranks by distance between uses", |p, _| Box::new(Lirs::new(p[0], p[1])))
        .with(&[
            number("hir", 0.01, FRACTION, "share of the capacity for entries on trial"),
            number("ghost", 1.0, [0.0, 8.0], "evicted entries remembered, as a share of the capacity"),
        ]),
    row("w-tinylfu", "skewed, steady popularity: a newcomer must be more frequent than its victim", |p, _| Box::new(WTinyLfu::new(p[0], p[1], p[2] as usize)))
        .with(&[
            number("window", 0.01, FRACTION, "share of the capacity for newcomers"),
            number("protected", 0.8, FRACTION, "share of the rest for entries used again"),
            whole("period", 10.0, [1.0, 1000.0], "requests per entry between halvings of all counts"),
        ]),
    row("mq", "a cache behind other caches: queues ranked by frequency", |p, _| Box::new(Mq::new(p[0] as usize, p[1] as usize, p[2] as u64)))
        .with(&[
            whole("queues", 5.0, [1.0, MAX_QUEUES as f64], "number of queues"),
            whole("history", 10.0, [0.0, 65_536.0], "evicted entries remembered"),
            whole("lifetime", 100.0, POSITIVE, "requests without use after which an entry drops a queue"),
        ]),
    row("fbr", "bursty traffic: frequency that ignores closely repeated uses", |p, _| Box::new(Fbr::new(p[0], p[1])))
        .with(&[
            number("new", 0.6, FRACTION, "share of the capacity in which hits are not counted"),
            number("old", 0.3, FRACTION, "share of the capacity from which victims come"),
        ]),
    row("lrfu", "a dial between lru and lfu: every use counts, and fades", |p, _| Box::new(Lrfu::new(p[0], p[1])))
        .with(&[
            number("lambda", 0.045, FRACTION, "how fast a use fades: 0 is lfu, 1 is lru"),
            number("p", 2.0, [1.0, 1000.0], "a use of age x is worth (1/p)^(lambda x)"),
        ]),
    row("lru-k", "database pages: evicts by the k-th latest use", |p, _| Box::new(LruK::new(p[0] as usize, p[1] as u32)))
        .with(&[
            whole("k", 3.0, [1.0, 16.0], "which latest use decides"),
            whole("period", 7.0, COUNT, "uses this many requests apart, or fewer, count as one"),
        ]),
    row("lrd1", "steady popularity: evicts the lowest uses per request since arrival", |_, _| Box::new(Lrd::new(1.0, 1))),
    row("lrd2", "lrd1 for popularity that moves: counts shrink at intervals", |p, _| Box::new(Lrd::new(p[0], p[1] as u64)))
        .with(&[
            number("divisor", 1.8, [1.0, 1000.0], "what counts are divided by"),
            whole("period", 20.0, POSITIVE, "requests between divisions"),
        ]),
    row("lru-lfu", "lru that passes over a victim used more often than the mean", |p, _| Box::new(LruLfu::new(p[0] as u32)))
        .with(&[whole("tsd", 100.0, COUNT, "requests by which it may be older than the next and still be spared")]),
    row("crash", "data fetched in runs: evicts from the largest directory or run of keys", plain::<Crash>),
    row("lru-min", "few evictions a miss: lru among objects at least as large as the newcomer", plain::<LruMin>),
    row("lru-threshold", "small objects among huge ones: lru that refuses what is too large", |p, _| Box::new(LruThreshold::new(p[0] as u64, p[1])))
        .with(&[
            whole("size", 0.0, [0.0, 1e15], "largest object stored, such as 2MiB; 0 leaves it to `share`"),
            number("share", 0.1, FRACTION, "largest object stored, as a share of the capacity"),
        ]),
    row("gds", "many small hits: recency that favours small objects", |p, _| Box::new(GreedyDual::by_size(p[0])))
        .with(&[number("cost", 0.0, FRACTION, "exponent of the fetch time: 1 favours slow objects")]),
    row("gdsf", "the most hits on objects of mixed size: frequency over size, with ageing", |p, _| Box::new(GreedyDual::by_frequency(p[0], p[1])))
        .with(&[
            number("size", 1.0, FRACTION, "exponent of the size: 0 ignores it, to save bytes"),
            number("cost", 0.0, FRACTION, "exponent of the fetch time: 1 favours slow objects"),
        ]),
    row("inter", "files opened in sequence: keeps what follows recently used files", |p, _| Box::new(Semantic::new(Relations::Inter, p[0])))
        .with(SEMANTIC),
    row("intra", "files open together: keeps what overlaps recently used files", |p, _| Box::new(Semantic::new(Relations::Intra, p[0])))
        .with(SEMANTIC),
    row("both", "inter and intra in one index", |p, _| Box::new(Semantic::new(Relations::Both, p[0])))
        .with(SEMANTIC),
    row("lfu-ss", "a backend that gives hints: lfu whose counts start from them", |p, _| Box::new(LfuSs::new(p[0])))
        .with(&[number("limit", 15.0, [2.0, 1e9], "a count above this halves all counts at an eviction")]),
    row("lrfu-ss", "hints with some recency: lfu-ss blended with lru", |p, _| Box::new(LrfuSs::new(p[0], p[1])))
        .with(&[
            number("recency", 0.35, [0.0, 1000.0], "weight of recency"),
            number("frequency", 1.1, [0.0, 1000.0], "weight of frequency"),
        ]),
    row("demand", "steady popularity and mixed sizes: estimates each object's future requests", |p, objective| Box::new(Demand::new(p[0], objective)))
        .with(&[number("half-life", 4.0, [0.1, 1e6], "requests per entry after which a recent use counts half")]),
    row("hit-density", "large caches: learns how soon objects return, and keeps what earns most for its room", |p, objective| Box::new(HitDensity::new(p[0], objective)))
        .with(&[number("half-life", 8.0, [0.1, 1e3], "requests per entry after which what it has learnt counts half")]),
    row("auto", "any traffic: follows the best of several policies, or hit-density in a large cache", |p, objective| Box::new(Auto::new(p[0], p[1], p[2], objective)))
        .with(&[
            number("margin", 1.5, [0.0, 1000.0], "standard deviations by which a rival must be ahead to take the lead"),
            number("horizon", 8.0, [1.0, 1e6], "requests per entry over which the candidates are compared"),
            number("reserve", 0.25, [0.0, 0.5], "share of the capacity for objects that hints call widely read"),
        ]),
    row("opt", "a yardstick for the simulator only: evicts what is needed last", plain::<Opt>).offline(),
];

const SEMANTIC: &[Parameter] = &[number(
    "largest",
    0.3,
    FRACTION,
    "largest object stored, as a share of the capacity",
)];
