//! The policies, one file each.

mod arc;
mod auto;
mod clock;
mod crash;
mod demand;
mod fbr;
mod fifo;
mod greedy_dual;
mod hit_density;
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

pub use self::arc::Arc;
pub use self::auto::Auto;
pub use self::clock::Clock;
pub use self::crash::Crash;
pub use self::demand::Demand;
pub use self::fbr::Fbr;
pub use self::fifo::Fifo;
pub use self::greedy_dual::GreedyDual;
pub use self::hit_density::HitDensity;
pub use self::lfu::Lfu;
pub use self::lfu_ss::LfuSs;
pub use self::lirs::Lirs;
pub use self::lrd::Lrd;
pub use self::lrfu::Lrfu;
pub use self::lrfu_ss::LrfuSs;
pub use self::lru::Lru;
pub use self::lru_k::LruK;
pub use self::lru_lfu::LruLfu;
pub use self::lru_min::LruMin;
pub use self::lru_threshold::LruThreshold;
pub use self::mq::{MAX_QUEUES, Mq};
pub use self::mru::Mru;
pub use self::opt::Opt;
pub use self::rand::Rand;
pub use self::s3_fifo::S3Fifo;
pub use self::semantic::{Relations, Semantic};
pub use self::sieve::Sieve;
pub use self::slru::Slru;
pub use self::two_q::TwoQ;
pub use self::w_tinylfu::WTinyLfu;

/// What a policy's file needs.
mod prelude {
    pub(super) use crate::policy::parts::*;
    pub(super) use crate::policy::{Access, Hint, Id, Policy};
}
