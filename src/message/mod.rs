//! The parts of an HTTP message that every layer shares: its URL, its fields and its body.

mod address_map;
mod body;
mod decode;
mod fields;
mod framing;
mod hop_by_hop;
mod list;
mod selector;
mod spelling;
mod url;
mod via;

pub use self::address_map::AddressMap;
pub use self::body::{Body, BoxError};
pub use self::decode::{can_decode, decoded};
pub use self::fields::{Fields, FieldsMut};
pub use self::framing::Framing;
pub use self::hop_by_hop::{is_hop_by_hop, remove_hop_by_hop};
pub use self::list::list;
pub use self::selector::Selector;
pub use self::spelling::{Spelling, Spellings};
pub use self::url::{BadUrl, Url, escape_target, host_and_port};
pub use self::via::Via;
