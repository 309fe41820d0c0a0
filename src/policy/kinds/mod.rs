//! The policies, one file each.

mod arc;
mod auto;
mod clock;
mod crash;
mod demand;
mod fbr;
mod fifo;
mod greedy_dual;
mod lfu;
mod lfu_ss;
mod lirs;
mod lrd;
mod lrfu;
mod lrfu_ss;
mod lru;
mod lru_k;
mod lru_lfu;
mod lru_min;
mod lru_threshold;
mod mq;
mod mru;
mod opt;
mod rand;
mod s3_fifo;
mod semantic;
mod sieve;
mod slru;
mod two_q;
mod w_tinylfu;

pub use self::{
    arc::Arc,
    auto::Auto,
    clock::Clock,
    crash::Crash,
    demand::Demand,
    fbr::Fbr,
    fifo::Fifo,
    greedy_dual::GreedyDual,
    lfu::Lfu,
    lfu_ss::LfuSs,
    lirs::Lirs,
    lrd::Lrd,
    lrfu::Lrfu,
    lrfu_ss::LrfuSs,
    lru::Lru,
    lru_k::LruK,
    lru_lfu::LruLfu,
    lru_min::LruMin,
    lru_threshold::LruThreshold,
    mq::{MAX_QUEUES, Mq},
    mru::Mru,
    opt::Opt,
    rand::Rand,
    s3_fifo::S3Fifo,
    semantic::{Relations, Semantic},
    sieve::Sieve,
    slru::Slru,
    two_q::TwoQ,
    w_tinylfu::WTinyLfu,
};

/// What a policy's file needs.
mod prelude {
    pub(super) use crate::policy::{Access, Hint, Id, Policy, parts::*};
}
