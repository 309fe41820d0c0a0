//! Text as people type and save it: units, spellings, encodings, and making it safe to show.

mod cells;
mod escape;
mod file;
pub mod har;
mod lines;
mod spelling;
mod units;
mod urls;

pub use self::cells::Cells;
pub use self::escape::{escape_csv, escape_html, printable};
pub use self::file::{open, read_to_string};
pub use self::lines::Lines;
pub use self::spelling::nearest;
pub use self::units::{duration, show_count, show_size, size};
pub use self::urls::urls;

/// The error for a file that was read but cannot be used.
fn invalid(message: impl Into<String>) -> std::io::Error {
    std::io::Error::new(std::io::ErrorKind::InvalidData, message.into())
}
