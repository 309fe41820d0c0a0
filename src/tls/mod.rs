//! TLS towards clients: the CA, certificates made on demand, and which tunnels are intercepted.

mod ca;
mod hello;
mod leaves;
mod list;
mod rejections;

use std::sync::Arc;

use rustls::crypto::CryptoProvider;

pub use self::ca::{Ca, CaError};
pub use self::hello::{Hello, HelloReader, Sniffed};
pub use self::leaves::Leaves;
pub use self::list::InterceptList;
pub use self::rejections::{Client, REJECTION_MEMORY, Rejections};

/// The cryptography for both sides of the proxy.
#[expect(
    deprecated,
    reason = "ring has no post-quantum key exchange, but it is small and builds without CMake"
)]
pub fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}
