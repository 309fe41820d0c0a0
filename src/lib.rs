//! A caching HTTP proxy for phones, emulators and sidecars.
//!
//! pannier is a program; [`run`] is all of this library's interface. The hidden items are public
//! only for the repository's binary, tests, benchmarks and fuzz targets, and change without notice.

mod access;
mod admin;
mod batching;
mod consistency;
mod crawl;
mod fleet;
mod observed;
mod origin;
mod platform;
mod proxy;
mod redis;
mod task;

#[doc(hidden)]
pub mod cache;
#[doc(hidden)]
pub mod cli;
#[doc(hidden)]
pub mod clock;
#[doc(hidden)]
pub mod hints;
#[doc(hidden)]
pub mod link;
#[doc(hidden)]
pub mod message;
#[doc(hidden)]
pub mod policy;
#[doc(hidden)]
pub mod semantics;
#[doc(hidden)]
pub mod settings;
#[doc(hidden)]
pub mod sim;
#[doc(hidden)]
pub mod store;
#[doc(hidden)]
pub mod text;
#[doc(hidden)]
pub mod tls;
#[doc(hidden)]
pub mod upstream;

pub use self::cli::run;
#[doc(hidden)]
pub use self::platform::Allocator;
