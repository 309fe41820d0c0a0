//! How long a stored copy is trusted, and when it is checked in the background.
//!
//! The schemes are those of Bžoch (2014), chapter 5. The daemon and the simulator both run this code.

mod distance;
mod plan;
mod schedule;

pub use self::distance::{close_enough, refetch_priority};
pub use self::plan::{Basis, Check, Lifetimes, Mode, Plan, plan};
pub use self::schedule::{Due, Schedule};
