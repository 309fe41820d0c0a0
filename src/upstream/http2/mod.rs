//! HTTP/2 to backends. It stands on h2 itself, because hyper's client hides the backend's limit on
//! streams and does not let a window grow within a bound on memory.

mod connection;
mod driver;
mod state;
mod stream;

pub(super) use self::connection::Connection;
pub(super) use self::state::WINDOW_BUDGET;
pub(super) use self::stream::{ResponseBody, Slot};
