//! The decisions of RFC 9111, as functions: no I/O, and the time is an argument.

pub mod conditional;
mod date;
mod directives;
pub mod invalidation;
mod lifetime;
mod not_stored;
pub mod range;
mod reuse;
mod storable;
pub mod vary;

pub use date::{format_date, parse_date};
pub use directives::Directives;
pub use not_stored::NotStored;
pub use reuse::Standing;
pub use storable::{Exchange, Leave, Terms, judge};
