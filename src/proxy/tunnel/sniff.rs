//! Looks at the first bytes in a tunnel, and keeps them for whoever reads next.

use std::future::poll_fn;
use std::io::{self, IoSlice};
use std::mem::MaybeUninit;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::time::{Instant, timeout_at};

use crate::proxy::http1::Transport;
use crate::proxy::limits::MAX_HEAD;
use crate::tls::{Hello, HelloReader, Sniffed};
use crate::upstream::Io;

/// How long to wait for the rest of what may be a request line. The wait is short because the bytes
/// may be the whole greeting of another protocol, whose client now waits for its server.
const LINE_WAIT: Duration = Duration::from_millis(300);
/// Above the longest registered method, UPDATEREDIRECTREF.
const MAX_METHOD: usize = 20;

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Protocol {
    /// The client sent nothing.
    Nothing,
    Http,
    Tls(Hello),
    Other,
}

/// A stream with some of its bytes read ahead.
pub(super) struct Replay<T> {
    ahead: Vec<u8>,
    io: T,
}

impl<T: Io> Replay<T> {
    pub fn new(io: T) -> Self {
        Self::after(Vec::new(), io)
    }

    pub fn after(ahead: Vec<u8>, io: T) -> Self {
        Self { ahead, io }
    }

    /// Reads further ahead. False at the end of the stream.
    pub async fn read_ahead(&mut self) -> bool {
        read_more(&mut self.io, &mut self.ahead).await
    }

    /// Tells the protocol from the bytes read ahead. A TLS hello has `hello_timeout` to arrive whole.
    pub async fn protocol(&mut self, hello_timeout: Duration) -> Protocol {
        let started = Instant::now();
        let mut hello = Some(Box::<HelloReader>::default());
        loop {
            let wait = match hello.as_mut().map(|reader| reader.read(&self.ahead)) {
                Some(Sniffed::Hello(hello)) => return Protocol::Tls(hello),
                Some(Sniffed::NeedMore) => hello_timeout,
                Some(Sniffed::Other) | None => match request_line(&self.ahead) {
                    RequestLine::Whole => return Protocol::Http,
                    RequestLine::Absent => return Protocol::Other,
                    RequestLine::Unfinished => {
                        hello = None;
                        LINE_WAIT
                    }
                },
            };
            if timeout_at(started + wait, self.read_ahead()).await != Ok(true) {
                return Protocol::Other;
            }
        }
    }
}

/// Appends one read to `bytes`, holding no buffer while it waits. False at the end of the stream.
pub(super) async fn read_more(io: &mut impl Io, bytes: &mut Vec<u8>) -> bool {
    poll_fn(|cx| {
        let mut space = [MaybeUninit::uninit(); 4096];
        let mut read = ReadBuf::uninit(&mut space);
        let result = ready!(Pin::new(&mut *io).poll_read(cx, &mut read));
        bytes.extend_from_slice(read.filled());
        Poll::Ready(result.is_ok() && !read.filled().is_empty())
    })
    .await
}

enum RequestLine {
    Whole,
    Unfinished,
    Absent,
}

/// Whether `bytes` start with the line of an HTTP/1.1 request for a path.
fn request_line(bytes: &[u8]) -> RequestLine {
    let in_method = |byte: &&u8| byte.is_ascii_uppercase() || **byte == b'-';
    let (method, rest) = bytes.split_at(bytes.iter().take_while(in_method).count());
    let has_path = rest.iter().zip(b" /").all(|(a, b)| a == b);
    if !(1..=MAX_METHOD).contains(&method.len()) || !has_path {
        return RequestLine::Absent;
    }
    match memchr::memchr(b'\n', bytes) {
        Some(end) if bytes[..end].trim_ascii_end().ends_with(b" HTTP/1.1") => RequestLine::Whole,
        None if bytes.len() <= MAX_HEAD => RequestLine::Unfinished,
        _ => RequestLine::Absent,
    }
}

impl<T: Io + 'static> Transport for Replay<T> {}

impl<T: Io> AsyncRead for Replay<T> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self.ahead.is_empty() {
            return Pin::new(&mut self.io).poll_read(cx, buffer);
        }
        let taken = self.ahead.len().min(buffer.remaining());
        buffer.put_slice(&self.ahead[..taken]);
        self.ahead = self.ahead[taken..].to_vec();
        Poll::Ready(Ok(()))
    }
}

impl<T: Io> AsyncWrite for Replay<T> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.io).poll_write(cx, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.io).poll_write_vectored(cx, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.io.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.io).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.io).poll_shutdown(cx)
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncReadExt, AsyncWriteExt, duplex};

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn protocols_are_told_apart_byte_by_byte_and_lose_nothing() {
        for (sent, expected) in [
            ("GET /a HTTP/1.1\r\nHost: a\r\n\r\n", Protocol::Http),
            ("PROPFIND /a HTTP/1.1\r\n\r\n", Protocol::Http),
            ("SSH-2.0-client", Protocol::Other),
            ("GET http://a/ HTTP/1.1\r\n\r\n", Protocol::Other),
            ("PRI * HTTP/2.0\r\n", Protocol::Other),
            ("OPTIONS / RTSP/1.0\r\n", Protocol::Other),
            ("PUT", Protocol::Other),
            ("\x16\x03\x01", Protocol::Other),
        ] {
            let (mut client, ours) = duplex(1);
            tokio::spawn(async move {
                client.write_all(sent.as_bytes()).await.unwrap();
                tokio::time::sleep(Duration::from_secs(60)).await;
            });
            let (mut replay, mut received) = (Replay::new(ours), String::new());
            assert!(replay.read_ahead().await);
            assert_eq!(replay.protocol(Duration::from_secs(10)).await, expected);
            replay.read_to_string(&mut received).await.unwrap();
            assert_eq!(received, sent);
        }
    }
}
