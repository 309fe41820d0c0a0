//! Percent-encodes what hyper would refuse in a request's target, before hyper reads it.
//!
//! Apps send raw quotes, angle brackets and Latin-1 bytes in URLs, and their backends accept them.
//! To change only request lines, and never a body, this follows the framing of each request. It
//! refuses nothing, since that is hyper's job: where the framing is in any doubt, it stops changing
//! bytes for the rest of the connection.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, ReadBuf};

use crate::message::escape_target;
use crate::proxy::limits::MAX_HEAD;

#[derive(Default)]
pub(super) struct TargetEscaper {
    framing: Framing,
    /// Bytes read from the client and not yet given to hyper. Nearly always empty.
    held: Vec<u8>,
    /// How many bytes at the start of `held` are ready for hyper.
    ready: usize,
}

impl TargetEscaper {
    pub fn poll_read(
        &mut self,
        io: &mut (impl AsyncRead + Unpin),
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let start = buffer.filled().len();
        while self.ready == 0 {
            ready!(Pin::new(&mut *io).poll_read(cx, buffer))?;
            let read = &buffer.filled()[start..];
            let passed = match self.held.is_empty() {
                true => self.framing.pass(read),
                false => 0,
            };
            // At the end of the stream this drops an unfinished line, which hyper could not use.
            if passed == read.len() {
                return Poll::Ready(Ok(()));
            }
            self.hold(&read[passed..]);
            buffer.set_filled(start + passed);
            if passed > 0 {
                return Poll::Ready(Ok(()));
            }
        }
        let count = self.ready.min(buffer.remaining());
        buffer.put_slice(&self.held[..count]);
        self.held = self.held.split_off(count);
        self.ready -= count;
        Poll::Ready(Ok(()))
    }

    pub fn is_holding(&self) -> bool {
        !self.held.is_empty()
    }

    /// Fails if the client has closed its side. A byte that this reads is kept for hyper.
    pub fn check_open(
        &mut self,
        io: &mut (impl AsyncRead + Unpin),
        cx: &mut Context<'_>,
    ) -> io::Result<()> {
        let mut byte = [0];
        let mut buffer = ReadBuf::new(&mut byte);
        if self.ready > 0 || Pin::new(io).poll_read(cx, &mut buffer)?.is_pending() {
            return Ok(());
        }
        if buffer.filled().is_empty() {
            return Err(io::ErrorKind::ConnectionAborted.into());
        }
        self.hold(buffer.filled());
        cx.waker().wake_by_ref();
        Ok(())
    }

    /// The connection no longer speaks HTTP.
    pub fn stop(&mut self) {
        self.framing.next = Next::Unknown;
        self.ready = self.held.len();
    }

    /// Appends to `held`, and makes ready all of it but an unfinished line.
    #[cold]
    fn hold(&mut self, bytes: &[u8]) {
        self.held.extend_from_slice(bytes);
        loop {
            self.ready += self.framing.pass(&self.held[self.ready..]);
            let Some(length) = memchr::memchr(b'\n', &self.held[self.ready..]) else {
                return;
            };
            let place = self.ready..=self.ready + length;
            let line = escape_request_line(&self.held[place.clone()]);
            self.framing.take_line(&line);
            self.ready += line.len();
            self.held.splice(place, line);
        }
    }
}

/// The line with its target escaped, or as it is if it is no request line.
fn escape_request_line(line: &[u8]) -> Vec<u8> {
    let spaces = memchr::memchr(b' ', line).zip(memchr::memrchr(b' ', line));
    let Some((first, last)) =
        spaces.filter(|&(first, last)| first < last && line[last..].starts_with(b" HTTP/1."))
    else {
        return line.to_vec();
    };
    let (method, mut target) = (&line[..first], escape_target(&line[first + 1..last]));
    // hyper drops a fragment, which some HTTP libraries leave in the URLs that they send to a proxy.
    // From a file client a `#` is part of a name: a DELETE of `/folder/#1` must spare `/folder/`.
    if !matches!(method, b"GET" | b"HEAD" | b"POST") {
        target = target.replace('#', "%23");
    }
    [method, b" ", target.as_bytes(), &line[last..]].concat()
}

/// Whether [`escape_request_line`] might change `line`.
fn may_need_escaping(line: &[u8]) -> bool {
    !line.is_ascii()
        || memchr::memchr3(b'"', b'<', b'>', line).is_some()
        || memchr::memchr2(b'`', b'#', line).is_some()
}

/// The place in a stream of requests.
#[derive(Default)]
struct Framing {
    next: Next,
    /// The bytes of the current head so far.
    head_length: usize,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Next {
    #[default]
    RequestLine,
    /// A field, or the empty line before a body of this length.
    Field(u64),
    /// A field, or the empty line before a chunked body.
    FieldBeforeChunks,
    /// This many bytes of a body.
    Body(u64),
    ChunkSize,
    /// This many bytes of a chunk and its line end.
    Chunk(u64),
    Trailer,
    Unknown,
}

impl Framing {
    /// Moves past the bytes that can go to hyper as they are, and returns their number. It stops
    /// only before an unfinished line, or a request line that may need escaping.
    fn pass(&mut self, bytes: &[u8]) -> usize {
        let mut rest = bytes;
        while let [first, ..] = *rest {
            let length = match self.next {
                Next::Unknown => rest.len(),
                Next::Body(left) => self.take_data(rest, left, Next::Body, Next::RequestLine),
                Next::Chunk(left) => self.take_data(rest, left, Next::Chunk, Next::ChunkSize),
                next => match memchr::memchr(b'\n', rest) {
                    Some(end) if next == Next::RequestLine && may_need_escaping(&rest[..end]) => {
                        break;
                    }
                    Some(end) => {
                        self.take_line(&rest[..=end]);
                        end + 1
                    }
                    // hyper refuses a TLS hello or too long a head without waiting for the rest.
                    None if (first.is_ascii_control() && first != b'\r')
                        || self.head_length + rest.len() >= MAX_HEAD =>
                    {
                        self.next = Next::Unknown;
                        rest.len()
                    }
                    None => break,
                },
            };
            rest = &rest[length..];
        }
        bytes.len() - rest.len()
    }

    fn take_data(&mut self, bytes: &[u8], left: u64, more: fn(u64) -> Next, after: Next) -> usize {
        let taken = left.min(bytes.len() as u64);
        self.next = match left - taken {
            0 => after,
            left => more(left),
        };
        taken as usize
    }

    /// Moves past a whole line, with its line end.
    fn take_line(&mut self, line: &[u8]) {
        let is_empty = matches!(line, b"\r\n" | b"\n");
        self.head_length += line.len();
        self.next = match self.next {
            Next::RequestLine if is_empty => Next::RequestLine,
            // A tunnel's first bytes may come with its CONNECT.
            Next::RequestLine if line.starts_with(b"CONNECT ") => Next::Unknown,
            Next::RequestLine => Next::Field(0),
            Next::Field(0) if is_empty => Next::RequestLine,
            Next::Field(length) if is_empty => Next::Body(length),
            Next::Field(length) => after_field(line, length),
            Next::FieldBeforeChunks if is_empty => Next::ChunkSize,
            Next::FieldBeforeChunks => Next::FieldBeforeChunks,
            Next::ChunkSize | Next::Trailer if !line.ends_with(b"\r\n") => Next::Unknown,
            Next::ChunkSize => after_chunk_size(line),
            Next::Trailer if is_empty => Next::RequestLine,
            Next::Trailer => Next::Trailer,
            Next::Body(_) | Next::Chunk(_) | Next::Unknown => Next::Unknown,
        };
        if !matches!(self.next, Next::Field(_) | Next::FieldBeforeChunks) {
            self.head_length = 0;
        }
    }
}

/// hyper ends the connection on lengths that differ, and on any last coding but chunked.
fn after_field(line: &[u8], length: u64) -> Next {
    let value_of = |name: &[u8]| {
        let (start, value) = line.split_at_checked(name.len())?;
        (start.last() == Some(&b':') && start.eq_ignore_ascii_case(name)).then_some(value)
    };
    if let Some(value) = value_of(b"content-length:") {
        number(value, 10).map_or(Next::Unknown, Next::Field)
    } else if value_of(b"transfer-encoding:").is_some() {
        Next::FieldBeforeChunks
    } else {
        Next::Field(length)
    }
}

fn after_chunk_size(line: &[u8]) -> Next {
    let before_extensions = line.split(|&byte| byte == b';').next();
    match before_extensions.and_then(|digits| number(digits, 16)) {
        Some(0) => Next::Trailer,
        Some(size) => size.checked_add(2).map_or(Next::Unknown, Next::Chunk),
        None => Next::Unknown,
    }
}

fn number(digits: &[u8], radix: u32) -> Option<u64> {
    let digits = str::from_utf8(digits.trim_ascii()).ok()?;
    u64::from_str_radix(digits, radix).ok()
}

#[cfg(test)]
mod tests {
    use std::task::Waker;

    use tokio::io::AsyncReadExt;

    use super::*;

    /// What hyper is given when `sent` arrives in two reads, and it reads `room` bytes at a time.
    fn escaped(sent: &[u8], split: usize, room: usize) -> Vec<u8> {
        let mut io = AsyncReadExt::chain(&sent[..split], &sent[split..]);
        let (mut escaper, mut out) = (TargetEscaper::default(), Vec::new());
        let mut cx = Context::from_waker(Waker::noop());
        loop {
            let mut space = vec![0; room];
            let mut buffer = ReadBuf::new(&mut space);
            assert!(escaper.poll_read(&mut io, &mut cx, &mut buffer).is_ready());
            if buffer.filled().is_empty() {
                return out;
            }
            out.extend_from_slice(buffer.filled());
        }
    }

    #[track_caller]
    fn assert_escaped(sent: &str, expected: &str) {
        for (split, room) in (0..sent.len()).flat_map(|split| [(split, 1), (split, 999)]) {
            let got = String::from_utf8(escaped(sent.as_bytes(), split, room)).unwrap();
            assert_eq!(got, expected, "split at {split}, {room} at a time");
        }
    }

    /// 19 bytes, or 0x13.
    const LINE: &str = "GET /<a> HTTP/1.1\r\n";

    #[test]
    fn request_lines_are_escaped_and_bodies_never_however_the_bytes_are_split() {
        for before in [
            "\r\n".to_owned(),
            "GET / HTTP/1.1\nX: \"<\n\n".to_owned(),
            format!("PUT / HTTP/1.1\r\ncontent-LENGTH:  21 \r\nA: b\r\n\r\n\r\n{LINE}"),
            format!(
                "PUT / HTTP/1.1\r\nContent-Length: 1\r\nTransfer-Encoding: chunked\r\n\r\n\
                 13;a=\"b\"\r\n{LINE}\r\n1A \r\n0\r\n\r\n\r\n{LINE}\r\n0\r\nX: {LINE}\r\n"
            ),
        ] {
            assert_escaped(
                &format!("{before}{LINE}\r\n").repeat(2),
                &format!("{before}GET /%3Ca%3E HTTP/1.1\r\n\r\n").repeat(2),
            );
        }
    }

    #[test]
    fn nothing_is_changed_once_the_framing_is_in_doubt() {
        for before in [
            "CONNECT a:80 HTTP/1.1\r\n\r\n",
            "PUT / HTTP/1.1\r\nContent-Length: 0, 0\r\n\r\n",
            "PUT / HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\nzz\r\n\r\n",
            "PUT / HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\n",
        ] {
            let sent = format!("{before}{LINE}\r\nunfinished");
            assert_escaped(&sent, &sent);
        }
    }

    #[test]
    fn a_tls_hello_is_not_held_back() {
        assert_escaped("\x16\x03\x01", "\x16\x03\x01");
    }
}
