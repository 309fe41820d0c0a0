//! Who may use the proxy, where each client may go, and which hosts are left alone.

mod clients;
mod destinations;
mod hosts;
mod portal;

pub use self::clients::{CHALLENGE, Denied, Gate};
pub use self::destinations::{
    EMULATOR_HOST, Reach, Refused, is_local_only, permitted, written_address,
};
pub use self::hosts::{is_probe, never_intercepted};
pub use self::portal::{Network, network_by_probe};
