//! The simulator: replays a trace through the daemon's own policies and consistency code.

mod backend;
mod capacity;
mod generate;
mod keeper;
mod link;
pub mod output;
mod read;
mod replay;
mod study;
mod trace;

pub use capacity::Capacity;
pub use generate::{SpecError, generate};
pub use link::{Link, bandwidth};
pub use read::{ReadError, read};
pub use study::{Case, Model, Outcome, Study, Tally};
pub use trace::Trace;
