//! The numbers that name entries.

use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::message::Url;
use crate::semantics::UserKey;

/// Names one variant: the hash of its URL in the high bits, and of its Vary fields in the low 16.
/// For a user's own copy the high bits hash the URL and the user together, so each user has a set
/// of variants apart, and a lookup costs the same however many users there are.
pub type Id = u64;

/// The top bit keeps every id above zero, which marks a free slot.
fn base(hash: u64) -> Id {
    base_of(hash | 1 << 63)
}

/// The base id of a URL's shared variants.
pub fn url_id(url: &Url) -> Id {
    base(xxh3_64_with_seed(url.as_str().as_bytes(), 0))
}

/// The base id of `user`'s variants of a URL, or of the shared ones if there is no user.
pub fn base_id(url_id: Id, user: Option<UserKey>) -> Id {
    user.map_or(url_id, |user| base(xxh3_64_with_seed(&user.0, url_id)))
}

/// What takes the place of a URL's id for a recorded read of it.
pub fn read_id(url_id: Id, digest: &[u8]) -> Id {
    base(xxh3_64_with_seed(digest, !url_id))
}

/// `id` without its variant.
pub fn base_of(id: Id) -> Id {
    id & !0xffff
}

pub fn variant_id(base: Id, digest: u128) -> Id {
    if digest == 0 {
        base
    } else {
        base | u64::from((digest as u16).max(1))
    }
}
