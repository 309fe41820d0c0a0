//! The policies, one file each.

mod clock;
mod fifo;
mod lfu;
mod lfu_ss;
mod lrfu_ss;
mod lru;
mod mru;
mod opt;
mod rand;
mod sieve;

pub use self::{
    clock::Clock, fifo::Fifo, lfu::Lfu, lfu_ss::LfuSs, lrfu_ss::LrfuSs, lru::Lru, mru::Mru,
    opt::Opt, rand::Rand, sieve::Sieve,
};

/// What a policy's file needs.
mod prelude {
    pub(super) use crate::policy::{Access, Hint, Id, Policy, parts::*};
}
