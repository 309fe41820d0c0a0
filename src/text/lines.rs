//! Lines of bounded length, ended by LF, CRLF or CR.

use std::io::{self, BufRead};

use super::{invalid, show_size};

/// The longest line of a trace or URL list.
const MAX_LINE_BYTES: usize = 1 << 20;

/// Reads lines into one buffer that it lends out.
pub struct Lines<R> {
    reader: R,
    line: Vec<u8>,
    number: u64,
    after_cr: bool,
}

impl<R: BufRead> Lines<R> {
    pub fn new(reader: R) -> Self {
        Self {
            reader,
            line: Vec::new(),
            number: 0,
            after_cr: false,
        }
    }

    /// The next line, without its ending, and its number from 1.
    pub fn next_line(&mut self) -> io::Result<Option<(u64, &[u8])>> {
        self.line.clear();
        self.number += 1;
        loop {
            let chunk = self.reader.fill_buf()?;
            if chunk.is_empty() {
                return Ok((!self.line.is_empty()).then_some((self.number, &self.line)));
            }
            if std::mem::take(&mut self.after_cr) && chunk[0] == b'\n' {
                self.reader.consume(1);
                continue;
            }
            let end = memchr::memchr2(b'\n', b'\r', chunk);
            let length = end.unwrap_or(chunk.len());
            if self.line.len() + length > MAX_LINE_BYTES {
                return Err(invalid(format!(
                    "line {} is over the line length limit of {}",
                    self.number,
                    show_size(MAX_LINE_BYTES as u64)
                )));
            }
            self.line.extend_from_slice(&chunk[..length]);
            if let Some(end) = end {
                self.after_cr = chunk[end] == b'\r';
                self.reader.consume(end + 1);
                return Ok(Some((self.number, &self.line)));
            }
            self.reader.consume(length);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_ending_ends_a_line_wherever_the_buffer_splits() {
        for capacity in 1..6 {
            let text = &b"a\r\n\nbb\rc\nd"[..];
            let mut lines = Lines::new(io::BufReader::with_capacity(capacity, text));
            for (number, line) in (1..).zip(["a", "", "bb", "c", "d"]) {
                assert_eq!(lines.next_line().unwrap(), Some((number, line.as_bytes())));
            }
            assert_eq!(lines.next_line().unwrap(), None);
        }
    }

    #[test]
    fn an_endless_line_is_refused_by_name() {
        let mut lines = Lines::new(io::BufReader::new(io::repeat(b'x')));
        let error = lines.next_line().unwrap_err().to_string();
        assert_eq!(error, "line 1 is over the line length limit of 1 MiB");
    }
}
