//! Every policy: its names, what it is good for, its parameters and how to build it.

use super::{Objective, Policy, kinds::*};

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
    row("lfu-ss", "a backend that gives hints: lfu whose counts start from them", |p, _| Box::new(LfuSs::new(p[0])))
        .with(&[number("limit", 15.0, [2.0, 1e9], "a count above this halves all counts at an eviction")]),
    row("lrfu-ss", "hints with some recency: lfu-ss blended with lru", |p, _| Box::new(LrfuSs::new(p[0], p[1])))
        .with(&[
            number("recency", 0.35, [0.0, 1000.0], "weight of recency"),
            number("frequency", 1.1, [0.0, 1000.0], "weight of frequency"),
        ]),
    row("opt", "a yardstick for the simulator only: evicts what is needed last", plain::<Opt>).offline(),
];
