//! Splits one row of a table into cells (RFC 4180), for callers that read bounded lines themselves.

use std::io::{Cursor, SeekFrom};

/// A splitter for one separator. It is slow to make and quick to use.
pub struct Cells {
    separator: u8,
    parser: csv::Reader<Cursor<Vec<u8>>>,
    record: csv::ByteRecord,
}

impl Cells {
    pub fn new(separator: u8) -> Self {
        let parser = csv::ReaderBuilder::new()
            .has_headers(false)
            .flexible(true)
            .delimiter(separator)
            .from_reader(Cursor::default());
        Self {
            separator,
            parser,
            record: csv::ByteRecord::new(),
        }
    }

    pub fn separator(&self) -> u8 {
        self.separator
    }

    /// The cells of `row`, unquoted and trimmed.
    pub fn split<'a>(&'a mut self, row: &[u8]) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        self.record.clear();
        if row.contains(&b'"') {
            let input = self.parser.get_mut().get_mut();
            input.clear();
            input.extend_from_slice(row);
            // Neither can fail: the input is in memory, and any bytes make a flexible record.
            let _ = self
                .parser
                .seek_raw(SeekFrom::Start(0), csv::Position::new());
            let _ = self.parser.read_byte_record(&mut self.record);
        } else {
            self.record
                .extend(row.split(|&byte| byte == self.separator));
        }
        self.record.iter().map(<[u8]>::trim_ascii)
    }

    /// Whether `row` ends inside a quoted cell, which then goes on in the next line.
    pub fn is_unfinished(&self, row: &[u8]) -> bool {
        let mut quoted = false;
        let mut closed_at = None;
        for at in memchr::memchr_iter(b'"', row) {
            if quoted {
                closed_at = Some(at);
                quoted = false;
            } else {
                quoted = at == 0 || row[at - 1] == self.separator || closed_at == Some(at - 1);
            }
        }
        quoted
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quotes_protect_separators_and_only_open_at_a_cell_start() {
        let mut cells = Cells::new(b';');
        for (row, expected, unfinished) in [
            (r#"a;"b;""c""";d"#, &["a", r#"b;"c""#, "d"][..], false),
            (r#"a;"b"";c"#, &["a", r#"b";c"#], true),
            (r#"5" disk; x "#, &[r#"5" disk"#, "x"], false),
            ("a;;", &["a", "", ""], false),
        ] {
            assert_eq!(cells.is_unfinished(row.as_bytes()), unfinished, "{row}");
            let found: Vec<_> = cells
                .split(row.as_bytes())
                .map(String::from_utf8_lossy)
                .collect();
            assert_eq!(found, expected);
        }
    }
}
