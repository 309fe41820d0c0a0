//! W3C extended logs, as CloudFront and IIS write them: a `#Fields:` line names the columns of the
//! rows below it. Files that were joined have several such lines.

use super::builder::{Builder, Skip};
use super::error::ReadError;
use super::exchange::text_of;
use super::fields::{Fields, Meaning};
use super::format::{Format, Sample};
use crate::text::Cells;

/// The first columns of CloudFront's standard log, for rows that have lost their `#Fields:` line.
/// Amazon adds new columns only at the end.
const CLOUDFRONT: &str = "date time x-edge-location sc-bytes c-ip cs-method cs(Host) cs-uri-stem \
    sc-status cs(Referer) cs(User-Agent) cs-uri-query cs(Cookie) x-edge-result-type \
    x-edge-request-id x-host-header cs-protocol cs-bytes time-taken x-forwarded-for ssl-protocol \
    ssl-cipher x-edge-response-result-type cs-protocol-version fle-status fle-encrypted-fields \
    c-port time-to-first-byte x-edge-detailed-result-type sc-content-type sc-content-len";
/// The columns that the oldest such logs have, up to `cs-uri-query`.
const CLOUDFRONT_LEAST_COLUMNS: usize = 12;
/// A tab or a space in the log itself, and the others after a spreadsheet has saved it.
const SEPARATORS: [u8; 4] = [b'\t', b',', b';', b' '];

pub struct W3c {
    columns: Vec<Option<Meaning>>,
    /// A row with fewer cells was cut short.
    least_columns: usize,
    splitters: [Cells; SEPARATORS.len()],
}

impl Default for W3c {
    fn default() -> Self {
        Self {
            columns: CLOUDFRONT.split(' ').map(Meaning::of).collect(),
            least_columns: CLOUDFRONT_LEAST_COLUMNS,
            splitters: SEPARATORS.map(Cells::new),
        }
    }
}

impl W3c {
    /// How many requests it finds in the sample.
    pub fn count(sample: &Sample) -> usize {
        let (mut log, mut has_header) = (Self::default(), false);
        let is_request = |(_, line): &&(u64, &[u8])| {
            has_header |= log.read_header(line);
            // Without a header, a row counts only if it is plainly CloudFront's and not a table's.
            log.fields(line).is_ok_and(|fields| {
                let exchange = fields.exchange();
                exchange.is_ok_and(|it| has_header || it.time.is_some() && it.record().is_ok())
            })
        };
        sample.iter().filter(is_request).count()
    }

    /// Takes the columns from `line` if it names them, with `#Fields:` in front or not.
    fn read_header(&mut self, line: &[u8]) -> bool {
        let line = line.trim_ascii_start();
        if line.first().is_none_or(u8::is_ascii_digit) {
            return false;
        }
        let line = text_of(line).to_ascii_lowercase();
        let names = line.split_once("#fields:").map_or(&*line, |it| it.1);
        let names = names.split([' ', '\t', ',', ';', '"']);
        let names: Vec<_> = names.filter(|name| !name.is_empty()).collect();
        let is_uri = |name: &&str| matches!(&*name.replace('_', "-"), "cs-uri-stem" | "cs-uri");
        if !names.iter().any(is_uri) {
            return false;
        }
        self.columns = names.into_iter().map(Meaning::of).collect();
        let last_used = self.columns.iter().rposition(Option::is_some);
        self.least_columns = last_used.map_or(0, |place| place + 1);
        true
    }

    fn fields(&mut self, line: &[u8]) -> Result<Fields<'_>, Skip> {
        if line.starts_with(b"#") || line.starts_with(b"\"#") {
            return Err(Skip::Heading);
        }
        // No value holds a tab, so a tab is the separator if there is one. Else the first found is.
        let place_of = |byte: &u8| SEPARATORS.iter().position(|it| it == byte);
        let splitter = match line.contains(&b'\t') {
            true => 0,
            false => line.iter().find_map(place_of).ok_or(Skip::Malformed)?,
        };
        let (mut fields, mut width) = (Fields::default(), 0);
        for (cell, meaning) in self.splitters[splitter].split(line).zip(&self.columns) {
            width += 1;
            if let Some(meaning) = meaning {
                fields.set(*meaning, text_of(cell));
            }
        }
        if width < self.least_columns {
            return Err(Skip::Columns);
        }
        Ok(fields)
    }
}

impl Format for W3c {
    fn name(&self) -> String {
        "CloudFront or other W3C log".into()
    }

    fn line(&mut self, number: u64, line: &[u8], into: &mut Builder) -> Result<(), ReadError> {
        if self.read_header(line) {
            return into.add(number, Err(Skip::Heading));
        }
        match self
            .fields(line)
            .as_ref()
            .map_err(|why| *why)
            .and_then(Fields::exchange)
        {
            Ok(exchange) => into.add(number, exchange.record()),
            Err(why) => into.add(number, Err(why)),
        }
    }
}
