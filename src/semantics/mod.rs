//! The decisions of RFC 9111, as functions: no I/O, and the time is an argument.

mod age;
mod audience;
pub mod coding;
pub mod conditional;
mod date;
mod directives;
mod freshness;
pub mod invalidation;
mod lifetime;
mod not_stored;
pub mod range;
pub mod reads;
mod storable;
pub mod substitute;
pub mod supersede;
mod user;
pub mod vary;
mod weights;

pub use self::age::AgeZero;
pub use self::audience::{Audience, Permission};
pub use self::date::{format_date, parse_date};
pub use self::directives::Directives;
pub use self::freshness::Freshness;
pub use self::invalidation::{is_safe, written};
pub use self::not_stored::NotStored;
pub use self::storable::{Exchange, StoreOptions, Terms, offline_terms, storability};
pub use self::user::{Identifier, Requester, UserKey, Users};
