//! CSV and its relatives, with columns found by the names in a header row.

use std::cmp::Reverse;

use super::builder::{Builder, Record, Skip};
use super::error::ReadError;
use super::format::{Format, Sample};
use super::values;
use crate::text::{Cells, printable};

#[derive(Clone, Copy)]
enum Column {
    Key,
    Size,
    Time,
    Client,
    Operation,
    Status,
}

/// The names of each [`Column`], best first, in lower case and without punctuation.
const NAMES: [&[&str]; 6] = [
    &[
        "key", "url", "uri", "path", "object", "objectid", "objid", "file", "id",
    ],
    &[
        "size",
        "bytes",
        "sizebytes",
        "sizeb",
        "objectsize",
        "objsize",
        "filesize",
        "contentlength",
        "length",
    ],
    &[
        "time",
        "timestamp",
        "ts",
        "times",
        "clocktime",
        "datetime",
        "date",
    ],
    &["client", "clientid", "clientip", "user", "userid", "ip"],
    &["op", "operation", "method"],
    &["status", "statuscode"],
];
/// A separator that no line holds.
const ONE_COLUMN: u8 = b'\n';
/// How far down the header may be.
const MAX_TITLE_LINES: usize = 10;
/// The most that a quoted cell may gather from further lines.
const MAX_WRAPPED_BYTES: usize = 64 << 10;

pub struct Table {
    cells: Cells,
    header_line: u64,
    header: Vec<String>,
    /// Where each [`Column`] is.
    places: [Option<usize>; 6],
    /// A row whose quoted cell goes on in the next line, and where it began.
    unfinished: Option<(u64, Vec<u8>)>,
}

impl Table {
    /// The line and separator that give the most known columns, among them the key.
    pub fn detect(sample: &Sample) -> Option<Self> {
        let mut headers = Vec::new();
        for (index, &(number, line)) in sample.iter().enumerate().take(MAX_TITLE_LINES) {
            // NumPy and gnuplot write the header as a comment.
            let line = line.strip_prefix(b"# ").unwrap_or(line);
            let next = sample.get(index + 1).map_or(&[][..], |(_, next)| next);
            for separator in [ONE_COLUMN, b',', b';', b'\t', b'|', b' '] {
                let table = Self::with_header(number, line, separator);
                // A known word alone may be a key, and known words among spaces may be prose.
                let convincing = match separator {
                    ONE_COLUMN => index < 2,
                    b' ' => {
                        table.known() > 1
                            && next.split(|&byte| byte == b' ').count() == table.header.len()
                    }
                    _ => table.header.len() > 1,
                };
                if convincing && table.places[Column::Key as usize].is_some() {
                    headers.push(table);
                }
            }
        }
        headers
            .into_iter()
            .min_by_key(|table| Reverse(table.known()))
    }

    fn with_header(header_line: u64, line: &[u8], separator: u8) -> Self {
        let mut cells = Cells::new(separator);
        let header: Vec<String> = cells
            .split(line)
            .map(|cell| String::from_utf8_lossy(cell).into())
            .collect();
        let plain: Vec<String> = header.iter().map(|name| plain(name)).collect();
        let places = NAMES.map(|names| {
            names
                .iter()
                .find_map(|name| plain.iter().position(|found| found == name))
        });
        Self {
            cells,
            header_line,
            header,
            places,
            unfinished: None,
        }
    }

    fn known(&self) -> usize {
        self.places.iter().flatten().count()
    }

    fn record(&mut self, row: &[u8]) -> Result<Record<'_>, Skip> {
        let mut found: [Option<&[u8]>; 6] = [None; 6];
        let mut filled = 0;
        let mut width = 0;
        for cell in self.cells.split(row) {
            if let Some(column) = self.places.iter().position(|&place| place == Some(width)) {
                found[column] = Some(cell);
            }
            width += 1;
            filled = if cell.is_empty() { filled } else { width };
        }
        let text =
            |column: Column| found[column as usize].map(|cell| str::from_utf8(cell).unwrap_or("?"));
        let key = found[Column::Key as usize].unwrap_or_default();
        let key_name = self.places[Column::Key as usize].map(|place| self.header[place].as_bytes());
        if filled == 0 {
            return Err(Skip::Blank);
        } else if row.starts_with(b"#") || Some(key) == key_name {
            return Err(Skip::Heading);
        } else if filled > self.header.len()
            || self.places.iter().flatten().any(|&place| place >= width)
        {
            return Err(Skip::Columns);
        }
        let record = Record {
            key,
            client: found[Column::Client as usize],
            size: text(Column::Size)
                .map(|size| values::size(size).ok_or(Skip::BadSize))
                .transpose()?,
            time: text(Column::Time).and_then(values::time),
            ..Record::default()
        };
        let status = text(Column::Status).map_or(200, |status| values::status(status).unwrap_or(0));
        record.of_exchange(text(Column::Operation).map_or("GET", method), status)
    }
}

fn plain(name: &str) -> String {
    name.chars()
        .filter(|c| c.is_alphanumeric())
        .collect::<String>()
        .to_lowercase()
}

/// The HTTP method for a file or key-value trace's operation.
fn method(operation: &str) -> &str {
    let among = |names: &[&str]| {
        names
            .iter()
            .any(|name| operation.eq_ignore_ascii_case(name))
    };
    if among(&["", "r", "read"]) {
        "GET"
    } else if among(&["w", "write", "set"]) {
        "PUT"
    } else {
        operation
    }
}

impl Format for Table {
    fn name(&self) -> String {
        let sizes = if self.places[Column::Size as usize].is_some() {
            ""
        } else {
            " without sizes"
        };
        format!("table{sizes}")
    }

    fn line(&mut self, number: u64, line: &[u8], into: &mut Builder) -> Result<(), ReadError> {
        if number <= self.header_line {
            if number < self.header_line {
                into.skip(number, Skip::Heading);
            }
            return Ok(());
        }
        let Some((began, mut row)) = self.unfinished.take() else {
            if self.cells.is_unfinished(line) {
                self.unfinished = Some((number, line.to_vec()));
                return Ok(());
            }
            return into.add(number, self.record(line));
        };
        row.push(b'\n');
        row.extend_from_slice(line);
        if row.len() > MAX_WRAPPED_BYTES {
            return Err(ReadError::OpenQuote(began));
        }
        if !line.contains(&b'"') || self.cells.is_unfinished(&row) {
            self.unfinished = Some((began, row));
            return Ok(());
        }
        into.add(began, self.record(&row))
    }

    fn finish(&mut self, into: &mut Builder) -> Result<(), ReadError> {
        if let Some((began, _)) = self.unfinished {
            return Err(ReadError::OpenQuote(began));
        }
        let names = self.header.iter().enumerate();
        let unused =
            names.filter(|(place, name)| !name.is_empty() && !self.places.contains(&Some(*place)));
        let unused: Vec<_> = unused.map(|(_, name)| printable(name)).collect();
        if !unused.is_empty() {
            into.note(format!("columns not used: {}", unused.join(", ")));
        }
        Ok(())
    }
}
