//! The wire format of cache hints: the `Cache-Hint` field and the JSON messages of `sync`.
//! docs/hints.md describes the protocol.

mod field;
mod messages;

pub use self::field::{CHECK, Hint, MAX_COUNT, NAME, is_check, parse};
pub use self::messages::{
    Changed, Held, MAX_ID_BYTES, MAX_MESSAGE_BYTES, MAX_POPULAR_ITEMS, MAX_REPORT_ITEMS,
    MAX_VALIDATE_ITEMS, POPULAR_PATH, Popular, PopularFile, REPORT_PATH, Report, VALIDATE_PATH,
    Validate, Validated,
};
