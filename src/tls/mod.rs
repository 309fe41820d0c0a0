//! TLS: the CA, certificates made on demand, which tunnels are intercepted, and which servers are
//! trusted.

mod ca;
mod crypto;
mod hello;
mod leaves;
mod list;
mod rejections;
mod trust;

pub use self::ca::{Ca, CaError, pem};
pub use self::crypto::provider;
pub use self::hello::{Hello, HelloReader, Sniffed};
pub use self::leaves::Leaves;
pub use self::list::InterceptList;
pub use self::rejections::{Client, REJECTION_MEMORY, Rejections};
pub use self::trust::{RootError, client_config, read_roots, system_roots};
