//! The parts of an HTTP message that every layer shares: its URL, its fields and its body.

mod body;
mod fields;
mod selector;
mod url;
mod via;

pub use body::{Body, BoxError};
pub use fields::{Fields, FieldsMut, is_hop_by_hop, list, remove_hop_by_hop};
pub use selector::Selector;
pub use url::{BadUrl, Url};
pub use via::Via;
