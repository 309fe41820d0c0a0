//! Response heads: their bytes as they came over HTTP/1.1, which hyper does not keep, and what they
//! say about the body and the connection.

use std::time::Duration;

use http::{HeaderMap, HeaderName, HeaderValue, StatusCode, header};

use super::error::Kind;
use super::options::{MAX_FIELDS, MAX_HEAD_BYTES};
use crate::message::{Fields, FieldsMut, list};

static KEEP_ALIVE: HeaderName = HeaderName::from_static("keep-alive");
/// 1xx responses passed on for one request.
const MAX_INTERIM: usize = 16;

/// Collects the heads of one exchange from the bytes read.
#[derive(Default)]
pub(super) struct Heads {
    last: Head,
    complete: bool,
    interim: Vec<Head>,
    interim_seen: usize,
}

#[derive(Default)]
struct Head {
    bytes: Vec<u8>,
    /// The offset after each line feed.
    line_ends: Vec<usize>,
}

impl Head {
    fn clear(&mut self) {
        self.bytes.clear();
        self.line_ends.clear();
    }

    /// Appends `bytes` up to the first line that may be blank, and returns the rest.
    fn take_from<'a>(&mut self, bytes: &'a [u8]) -> &'a [u8] {
        let mut taken = bytes.len();
        for at in memchr::memchr_iter(b'\n', bytes) {
            let (start, end) = (self.line_ends.last(), self.bytes.len() + at + 1);
            let is_short = end - start.unwrap_or(&0) <= 2;
            self.line_ends.push(end);
            if is_short {
                taken = at + 1;
                break;
            }
        }
        self.bytes.extend_from_slice(&bytes[..taken]);
        &bytes[taken..]
    }

    /// The lines after the status line, with their line ends.
    fn lines(&self) -> impl Iterator<Item = &[u8]> {
        (self.line_ends.windows(2)).map(|ends| &self.bytes[ends[0]..ends[1]])
    }

    /// The end-to-end fields of a head whose every line is in `parsed`, and so is well-formed.
    fn fields(&self, parsed: &HeaderMap) -> FieldsMut {
        let lines = self.lines().filter_map(name_and_value);
        Fields::received_as_spelt(lines, self.bytes.len(), parsed)
    }
}

impl Heads {
    pub fn restart(&mut self) {
        self.last.clear();
        self.complete = false;
        self.interim_seen = 0;
    }

    pub fn feed(&mut self, mut bytes: &[u8]) {
        while !self.complete && !bytes.is_empty() && self.last.bytes.len() <= MAX_HEAD_BYTES {
            bytes = self.last.take_from(bytes);
            match self.last.bytes[..] {
                [b'\n'] | [b'\r', b'\n'] => self.last.clear(),
                [.., b'\n', b'\n'] | [.., b'\n', b'\r', b'\n'] => self.end_head(),
                _ => {}
            }
        }
    }

    fn end_head(&mut self) {
        self.complete = !status(&self.last.bytes).is_some_and(|status| {
            status.is_informational() && status != StatusCode::SWITCHING_PROTOCOLS
        });
        if !self.complete {
            let head = std::mem::take(&mut self.last);
            if self.interim_seen < MAX_INTERIM {
                self.interim_seen += 1;
                self.interim.push(head);
            }
        }
    }

    /// Whether the backend has sent nothing since the restart.
    pub fn is_silent(&self) -> bool {
        self.last.bytes.is_empty() && self.interim_seen == 0
    }

    /// The end-to-end fields of the last head, as the backend spelt them. `parsed` is what hyper made
    /// of it. hyper leaves out malformed lines, but without its `Cache-Control: private` or its Vary a
    /// response would be misused. So those that can be repaired are added, to `parsed` too.
    pub fn fields(&self, parsed: &mut HeaderMap) -> Result<FieldsMut, Kind> {
        // The status line and the blank line are no fields.
        if self.last.line_ends.len() == parsed.len() + 2 {
            normalize_framing(parsed)?;
            return Ok(self.last.fields(parsed));
        }
        let mut lines: Vec<Vec<u8>> = Vec::new();
        for line in self.last.lines() {
            let line = line
                .strip_suffix(b"\r\n")
                .unwrap_or(&line[..line.len() - 1]);
            match (line.first(), lines.last_mut()) {
                (Some(first), Some(folded)) if is_blank(first) => {
                    while folded.pop_if(|byte| is_blank(byte)).is_some() {}
                    folded.push(b' ');
                    folded.extend(line.iter().skip_while(|byte| is_blank(byte)));
                }
                _ => lines.push(line.into()),
            }
        }
        for line in lines.iter_mut().filter(|line| field(line).is_none()) {
            *line = repair(line, parsed)?;
        }
        normalize_framing(parsed)?;
        let lines = lines.iter().filter_map(|line| name_and_value(line));
        Ok(Fields::received_as_spelt(lines, 0, parsed))
    }

    /// The 1xx responses that came since the last call.
    pub fn take_interim(&mut self) -> impl Iterator<Item = (StatusCode, Fields)> + use<> {
        let heads = std::mem::take(&mut self.interim).into_iter();
        heads.filter_map(|head| {
            let fields = head.fields(&parse(&head.bytes)?).freeze();
            Some((status(&head.bytes)?, fields))
        })
    }
}

pub(super) fn status(head: &[u8]) -> Option<StatusCode> {
    StatusCode::from_bytes(head.get("HTTP/1.1 ".len().."HTTP/1.1 200".len())?).ok()
}

fn parse(head: &[u8]) -> Option<HeaderMap> {
    let mut lines = vec![httparse::EMPTY_HEADER; MAX_FIELDS];
    let mut response = httparse::Response::new(&mut lines);
    response.parse(head).ok()?;
    let mut headers = HeaderMap::new();
    for line in response.headers {
        let name = HeaderName::from_bytes(line.name.as_bytes()).ok()?;
        headers.append(name, HeaderValue::from_bytes(line.value).ok()?);
    }
    Some(headers)
}

fn is_blank(byte: &u8) -> bool {
    matches!(byte, b' ' | b'\t')
}

fn name_and_value(line: &[u8]) -> Option<(&[u8], &[u8])> {
    let (name, rest) = line.split_at(memchr::memchr(b':', line)?);
    Some((name.trim_ascii_end(), rest[1..].trim_ascii()))
}

/// The name and value of a well-formed line, which may have spaces before its colon.
fn field(line: &[u8]) -> Option<(HeaderName, HeaderValue)> {
    let (name, value) = line.split_at(memchr::memchr(b':', line)?);
    let padding = name.iter().rev().take_while(|byte| is_blank(byte));
    let name = HeaderName::from_bytes(&name[..name.len() - padding.count()]).ok()?;
    HeaderValue::from_bytes(&value[1..]).ok()?;
    Some((name, HeaderValue::from_bytes(value[1..].trim_ascii()).ok()?))
}

/// The line with spaces for its control characters. One that is still malformed is left empty, unless
/// it may be about the body's length, which the backend and the proxy could then see differently.
fn repair(line: &[u8], parsed: &mut HeaderMap) -> Result<Vec<u8>, Kind> {
    let name = line.split(|&byte| byte == b':').next().unwrap_or_default();
    let letters = name.iter().filter(|byte| byte.is_ascii_alphabetic());
    let letters: Vec<u8> = letters.map(u8::to_ascii_lowercase).collect();
    if letters.starts_with(b"contentlength") || letters.starts_with(b"transferencoding") {
        return Err(Kind::Protocol(
            "a malformed field about the body's length".into(),
        ));
    }
    let blank = |&byte: &u8| if byte.is_ascii_control() { b' ' } else { byte };
    let line: Vec<u8> = line.iter().map(blank).collect();
    let line = line.trim_ascii_start();
    let Some((name, value)) = field(line) else {
        return Ok(Vec::new());
    };
    tracing::debug!(%name, "repaired a malformed response field");
    if parsed.len() >= MAX_FIELDS {
        return Err(Kind::HeadTooLarge);
    }
    parsed.append(name, value);
    Ok(line.into())
}

/// For how long the backend says that it keeps an idle connection, in `Keep-Alive: timeout=5`.
pub(super) fn keep_alive_timeout(headers: &HeaderMap) -> Option<Duration> {
    let lines = headers.get_all(&KEEP_ALIVE).into_iter();
    lines
        .flat_map(|line| list(line.as_bytes()))
        .find_map(|member| {
            let (name, value) = std::str::from_utf8(member).ok()?.split_once('=')?;
            name.trim_end()
                .eq_ignore_ascii_case("timeout")
                .then_some(())?;
            value
                .trim_matches([' ', '"'])
                .parse()
                .ok()
                .map(Duration::from_secs)
        })
}

/// Whether a body with these normalized fields lasts until the connection closes (RFC 9112 §6.3).
pub(super) fn ends_by_closing(headers: &HeaderMap) -> bool {
    let last_coding = members(headers, header::TRANSFER_ENCODING).last();
    !headers.contains_key(header::CONTENT_LENGTH)
        && last_coding.is_none_or(|coding| !coding.eq_ignore_ascii_case(b"chunked"))
}

/// Whether these normalized fields say that some bytes of a body follow.
pub(super) fn announces_body(headers: &HeaderMap) -> bool {
    headers.contains_key(header::TRANSFER_ENCODING)
        || (headers.get(header::CONTENT_LENGTH)).is_some_and(|length| length != "0")
}

pub(super) fn is_grpc(headers: &HeaderMap) -> bool {
    has_type(headers, b"application/grpc")
}

pub(super) fn has_type(headers: &HeaderMap, prefix: &[u8]) -> bool {
    headers
        .get(header::CONTENT_TYPE)
        .and_then(|value| value.as_bytes().get(..prefix.len()))
        .is_some_and(|start| start.eq_ignore_ascii_case(prefix))
}

/// Leaves at most one Content-Length, which no transfer coding contradicts (RFC 9112 §6.3).
pub(super) fn normalize_framing(headers: &mut HeaderMap) -> Result<(), Kind> {
    if headers.contains_key(header::TRANSFER_ENCODING) {
        let compressions = ["gzip", "x-gzip", "deflate", "compress"].map(str::as_bytes);
        let compresses =
            |coding: &[u8]| compressions.iter().any(|c| coding.eq_ignore_ascii_case(c));
        if members(headers, header::TRANSFER_ENCODING).any(compresses) {
            return Err(Kind::TransferCoding);
        }
        headers.remove(header::CONTENT_LENGTH);
    }
    // hyper has refused lengths that differ.
    let repeated = members(headers, header::CONTENT_LENGTH).nth(1);
    if let Some(Ok(length)) = repeated.map(HeaderValue::from_bytes) {
        headers.insert(header::CONTENT_LENGTH, length);
    }
    Ok(())
}

fn members(headers: &HeaderMap, name: HeaderName) -> impl Iterator<Item = &[u8]> {
    let lines = headers.get_all(name).into_iter();
    lines.flat_map(|line| list(line.as_bytes()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn heads_are_found_however_the_bytes_are_cut() {
        let last = "HTTP/1.1 200 OK\nETag: 1\n\n";
        let all = format!("HTTP/1.1 103 Early Hints\r\nLINK: </a>\r\n\r\n\r\n{last}body\n\n");
        for size in 1..all.len() {
            let mut heads = Heads::default();
            all.as_bytes().chunks(size).for_each(|cut| heads.feed(cut));
            assert_eq!(heads.last.bytes, last.as_bytes());
            assert_eq!(
                heads.take_interim().collect::<Vec<_>>(),
                [(
                    StatusCode::EARLY_HINTS,
                    Fields::from_iter([("LINK", "</a>")])
                )]
            );
        }
    }
}
