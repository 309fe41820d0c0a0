//! The simulator: replays a trace through the daemon's own policies and consistency code.

mod backend;
mod capacity;
mod generate;
mod link;
mod model;
pub mod output;
mod read;
mod replay;
mod revalidator;
mod study;
mod trace;

pub use self::capacity::Capacity;
pub use self::generate::generate;
pub use self::link::{Link, bandwidth};
pub use self::model::{Case, Model, Tally};
pub use self::read::read;
pub use self::study::{Outcome, Study};
pub use self::trace::Trace;
