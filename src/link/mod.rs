//! The wire format between a proxy and `pannier origin`: packed bodies, the `Pannier-Link` field and
//! the messages of the change feed. No I/O. docs/link.md describes the protocol.

mod changes;
mod digest;
mod field;
mod lineage;
mod pack;
mod unpack;

pub use self::changes::{CHANGES_PATH, Changes, Cursor, HEARTBEAT, MAX_WAIT, Token, Watched};
pub use self::digest::Digest;
pub use self::field::{Announcement, Coding, NAME, Offer, Packing};
pub use self::lineage::Lineage;
pub use self::pack::{Packed, pack, pack_message};
pub use self::unpack::{Corrupt, Unpacker, unpack_message};

/// The largest body that is packed, unpacked or used as a base.
pub const MAX_BODY_BYTES: u64 = 64 << 20;
/// For a smaller body, the fields that describe a packing cost more than it saves.
pub const MIN_BODY_BYTES: u64 = 256;

/// The most that one frame of a `zstd` body holds. A reader checks each frame before passing it on.
const FRAME_BYTES: usize = 512 << 10;
/// A `dcz` body starts with these bytes and then the digest of its base (RFC 9842 §5).
const DCZ_MAGIC: [u8; 8] = [0x5e, 0x2a, 0x4d, 0x18, 0x20, 0, 0, 0];
