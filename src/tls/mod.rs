//! TLS towards clients: the CA, certificates made on demand, and which tunnels are intercepted.

mod ca;
mod hello;
mod leaves;
mod list;
mod rejections;

use std::sync::Arc;

pub use ca::{Ca, CaError};
pub use hello::{Hello, HelloReader, Sniffed};
pub use leaves::Leaves;
pub use list::InterceptList;
pub use rejections::{Client, REJECTION_MEMORY, Rejections};
use rustls::crypto::CryptoProvider;

/// The cryptography for both sides of the proxy.
#[expect(
    deprecated,
    reason = "ring has no post-quantum key exchange, but it is small and builds without CMake"
)]
pub fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}
