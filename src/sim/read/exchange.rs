//! What every access log says about one request, whatever its format.

use std::borrow::Cow;
use std::time::Duration;

use super::builder::{Record, Skip};
use crate::clock::Timestamp;

#[derive(Default)]
pub struct Exchange<'a> {
    pub time: Option<Timestamp>,
    pub client: Option<Cow<'a, str>>,
    pub method: Cow<'a, str>,
    pub url: Cow<'a, str>,
    pub status: u16,
    /// `None` in a log that has no sizes.
    pub size: Option<u64>,
    pub elapsed: Duration,
    pub bypassed: bool,
}

impl Exchange<'_> {
    pub fn record(&self) -> Result<Record<'_>, Skip> {
        let record = Record {
            key: self.url.as_bytes(),
            client: self.client.as_deref().map(str::as_bytes),
            size: self.size,
            time: self.time,
            elapsed: self.elapsed,
            write: false,
        };
        match record.of_exchange(&self.method, self.status)? {
            Record { write: false, .. } if self.bypassed => Err(Skip::Bypassed),
            record => Ok(record),
        }
    }
}

/// The method and the target of `GET /path HTTP/1.1`.
pub fn request_line(line: &str) -> (&str, &str) {
    let (method, target) = line.split_once(' ').unwrap_or((line, ""));
    let target = target
        .rsplit_once(" HTTP/")
        .map_or(target, |(target, _)| target);
    (method, target.trim())
}

/// A line as text. Bytes that are not UTF-8 are escaped rather than replaced, so that keys in a
/// legacy code page stay distinct.
pub fn text_of(line: &[u8]) -> Cow<'_, str> {
    const NOTHING_MORE: &percent_encoding::AsciiSet = &percent_encoding::AsciiSet::EMPTY;
    str::from_utf8(line).map_or_else(
        |_| {
            percent_encoding::percent_encode(line, NOTHING_MORE)
                .to_string()
                .into()
        },
        Cow::Borrowed,
    )
}
