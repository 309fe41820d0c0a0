//! Percent-encodes what hyper would refuse in a request's target, before hyper reads it.
//!
//! Apps send raw quotes, angle brackets and Latin-1 bytes in URLs, and their backends accept them.
//! It changes only request lines, and none once the framing is in any doubt.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, ReadBuf};

use crate::message::{Framing, Spellings, escape_target};
use crate::proxy::limits::MAX_HEAD;

pub(super) struct TargetEscaper {
    framing: Framing,
    /// Bytes read from the client and not yet given to hyper. Nearly always empty.
    held: Vec<u8>,
    /// How many bytes at the start of `held` are ready for hyper.
    ready: usize,
}

impl TargetEscaper {
    pub fn new() -> Self {
        Self {
            framing: Framing::new(MAX_HEAD),
            held: Vec::new(),
            ready: 0,
        }
    }

    pub fn spellings(&self) -> Spellings {
        self.framing.spellings()
    }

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
                true => self.framing.pass(read, may_need_escaping),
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

    /// Whether the client may be in the middle of sending a request.
    pub fn expects_more(&self) -> bool {
        self.is_holding() || !self.framing.is_between_requests()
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
        self.framing.stop();
        self.ready = self.held.len();
    }

    /// Appends to `held`, and makes ready all of it but an unfinished line.
    #[cold]
    fn hold(&mut self, bytes: &[u8]) {
        self.held.extend_from_slice(bytes);
        loop {
            self.ready += self
                .framing
                .pass(&self.held[self.ready..], may_need_escaping);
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

#[cfg(test)]
mod tests {
    use std::task::Waker;

    use tokio::io::AsyncReadExt;

    use super::*;

    /// What hyper is given when `sent` arrives in two reads, and it reads `room` bytes at a time.
    fn escaped(sent: &[u8], split: usize, room: usize) -> Vec<u8> {
        let mut io = AsyncReadExt::chain(&sent[..split], &sent[split..]);
        let (mut escaper, mut out) = (TargetEscaper::new(), Vec::new());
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
