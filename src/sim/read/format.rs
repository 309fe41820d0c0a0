//! What the reader of each line-based format does.

use super::builder::Builder;
use super::error::ReadError;

pub trait Format {
    fn name(&self) -> String;

    /// Gives `into` the request on this line, or the reason why there is none.
    fn line(&mut self, number: u64, line: &[u8], into: &mut Builder) -> Result<(), ReadError>;

    fn finish(&mut self, _into: &mut Builder) -> Result<(), ReadError> {
        Ok(())
    }
}

/// The first lines that hold anything, trimmed, with their numbers.
pub type Sample<'a> = [(u64, &'a [u8])];
