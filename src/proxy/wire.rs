//! The layer between hyper's HTTP/1.1 server and a client's socket, for what hyper cannot write:
//! stored field lines as they are spelt, 1xx responses, and a reason with its own refusals.
//!
//! hyper frames each response and writes a head with next to no fields; the rest go in here, after
//! the status line. A request is answered only once hyper's buffer is empty (`Line::flushed`), so
//! the first write after a response is staged is known to start with that line.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use http::StatusCode;
use smallvec::SmallVec;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;

use super::connection::{MAX_FIELDS, MAX_HEAD};
use super::line::{Line, Phase, State};
use super::problem::Problem;
use super::respond::write_fields;
use crate::cache::Reply;
use crate::message::Body;
use crate::platform::poll_send;

/// A response up to this size is copied into one buffer, as `send` costs less than `writev`. The
/// flush that follows writes it.
const COALESCED: usize = 2 << 10;

/// What a connection is made over.
pub(super) trait Transport: AsyncRead + AsyncWrite + Send + Unpin + 'static {
    /// The socket, if bytes go to it as they are.
    fn socket(&mut self) -> Option<&mut TcpStream> {
        None
    }
}

impl Transport for TcpStream {
    fn socket(&mut self) -> Option<&mut TcpStream> {
        Some(self)
    }
}

pub(super) struct Wire<T: Transport> {
    io: T,
    line: Arc<Line>,
    /// Bytes that must reach the client before any more of hyper's.
    ahead: Vec<u8>,
    /// A byte that was read to see whether the client is still there.
    peeked: Option<u8>,
    /// After a CONNECT or a 101, bytes pass untouched.
    switched: bool,
}

impl<T: Transport> Wire<T> {
    pub fn new(io: T, line: Arc<Line>) -> Self {
        Self {
            io,
            line,
            ahead: Vec::new(),
            peeked: None,
            switched: false,
        }
    }
}

/// Moves to `ahead` what belongs at the start of `first`, hyper's next bytes. Returns how many of
/// those that stands for.
fn take_head(state: &mut State, first: &[u8], ahead: &mut Vec<u8>) -> usize {
    const CONTINUE: &[u8] = b"HTTP/1.1 100 Continue\r\n\r\n";
    if state.armed {
        let skipped = if first.starts_with(CONTINUE) {
            CONTINUE.len()
        } else {
            0
        };
        ahead.extend_from_slice(&first[..skipped]);
        let Some(end) = memchr::memchr(b'\n', &first[skipped..]) else {
            return skipped;
        };
        state.armed = false;
        ahead.append(&mut state.interim);
        ahead.extend_from_slice(&first[skipped..=skipped + end]);
        ahead.extend_from_slice(&state.staged);
        return skipped + end + 1;
    }
    let between_requests = matches!(state.phase, Phase::New | Phase::Idle | Phase::Head);
    match first
        .get(9..12)
        .filter(|_| between_requests && first.starts_with(b"HTTP/1."))
    {
        Some(code @ (b"400" | b"414" | b"431")) => {
            explain_refusal(code, ahead);
            first.len()
        }
        _ => 0,
    }
}

/// Writes, in place of hyper's bare refusal of a head, one that names the cause.
fn explain_refusal(code: &[u8], out: &mut Vec<u8>) {
    let reply = Reply::from(match code {
        b"414" => Problem::url_too_long(),
        b"431" => Problem::new(
            StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE,
            "http_request_error",
            format!(
                "The request's header is over the limit of {} KiB or of {MAX_FIELDS} fields.",
                MAX_HEAD >> 10
            ),
        ),
        _ => Problem::bad_request(
            "The request is not well-formed HTTP/1.1, or its length is ambiguous. A client that \
             speaks TLS to this port needs http:// in its proxy setting.",
        ),
    });
    out.extend(format!("HTTP/1.1 {}\r\n", reply.status).bytes());
    write_fields(&reply, out);
    if let Body::Whole(text) = &reply.body {
        out.extend(
            format!(
                "Content-Length: {}\r\nConnection: close\r\n\r\n",
                text.len()
            )
            .bytes(),
        );
        out.extend_from_slice(text);
    }
}

fn poll_ahead(
    io: &mut impl Transport,
    ahead: &mut Vec<u8>,
    cx: &mut Context<'_>,
) -> Poll<io::Result<()>> {
    while !ahead.is_empty() {
        match ready!(Pin::new(&mut *io).poll_write(cx, ahead))? {
            0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
            written => drop(ahead.drain(..written)),
        }
    }
    Poll::Ready(Ok(()))
}

/// Reads a byte if one is there. Fails if the client has closed its side.
fn peek(io: &mut impl Transport, cx: &mut Context<'_>) -> io::Result<Option<u8>> {
    let mut byte = [0];
    let mut buffer = ReadBuf::new(&mut byte);
    if Pin::new(io).poll_read(cx, &mut buffer)?.is_pending() {
        return Ok(None);
    }
    cx.waker().wake_by_ref();
    Ok(Some(
        *buffer
            .filled()
            .first()
            .ok_or(io::ErrorKind::ConnectionAborted)?,
    ))
}

impl<T: Transport> AsyncRead for Wire<T> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buffer.filled().len();
        match self.peeked.take_if(|_| buffer.remaining() > 0) {
            Some(byte) => buffer.put_slice(&[byte]),
            None => ready!(Pin::new(&mut self.io).poll_read(cx, buffer))?,
        }
        if buffer.filled().len() > before && !self.switched {
            let mut state = self.line.state.lock();
            if matches!(state.phase, Phase::New | Phase::Idle) {
                state.phase = Phase::Head;
            }
        }
        Poll::Ready(Ok(()))
    }
}

impl<T: Transport> AsyncWrite for Wire<T> {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let this = self.get_mut();
        let Some((first, rest)) = slices.split_first().filter(|_| !this.switched) else {
            return Pin::new(&mut this.io).poll_write_vectored(cx, slices);
        };
        let state = &mut *this.line.state.lock();
        state.unflushed = true;
        if std::mem::take(&mut state.waits_a_turn) {
            cx.waker().wake_by_ref();
            return Poll::Pending;
        }
        let taken = take_head(state, first, &mut this.ahead);
        let length: usize = slices.iter().map(|slice| slice.len()).sum();
        if taken > 0 && this.ahead.len() + length <= COALESCED {
            this.ahead.extend_from_slice(&first[taken..]);
            rest.iter()
                .for_each(|slice| this.ahead.extend_from_slice(slice));
            return Poll::Ready(Ok(length));
        }
        loop {
            let mut all = SmallVec::<[IoSlice<'_>; 8]>::new();
            all.extend([IoSlice::new(&this.ahead), IoSlice::new(&first[taken..])]);
            all.extend_from_slice(rest);
            let polled = match this.io.socket() {
                Some(socket) => poll_send(socket, cx, &all)?,
                None => Pin::new(&mut this.io).poll_write_vectored(cx, &all)?,
            };
            drop(all);
            state.blocked = polled.is_pending();
            let Poll::Ready(written) = polled else {
                return if taken > 0 {
                    Poll::Ready(Ok(taken))
                } else {
                    Poll::Pending
                };
            };
            state.progress += 1;
            let ours = written.min(this.ahead.len());
            this.ahead.drain(..ours);
            // Zero would tell hyper that the socket is closed.
            if taken + written - ours > 0 || written == 0 {
                return Poll::Ready(Ok(taken + written - ours));
            }
        }
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    /// hyper calls this on every turn in which its own buffer is empty.
    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let this = self.get_mut();
        if this.switched {
            return Pin::new(&mut this.io).poll_flush(cx);
        }
        let mut state = this.line.state.lock();
        state.unflushed = false;
        if std::mem::take(&mut state.awaits_flush) {
            state.wake();
        }
        let probe = std::mem::take(&mut state.probe);
        if this.ahead.is_empty() {
            this.ahead.append(&mut state.interim);
        }
        let mut flushed = poll_ahead(&mut this.io, &mut this.ahead, cx);
        if probe && this.peeked.is_none() {
            this.peeked = peek(&mut this.io, cx)?;
        }
        if matches!(flushed, Poll::Ready(Ok(()))) {
            flushed = Pin::new(&mut this.io).poll_flush(cx);
        }
        state.blocked = flushed.is_pending();
        if state.phase == Phase::Sent && flushed.is_ready() {
            (state.phase, state.ends_by_closing) = (Phase::Idle, false);
            this.switched = state.switches;
        }
        flushed
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let this = &mut *self;
        ready!(poll_ahead(&mut this.io, &mut this.ahead, cx))?;
        Pin::new(&mut this.io).poll_shutdown(cx)
    }
}

impl<T: Transport> Drop for Wire<T> {
    /// A body that was cut short and has no length is ended by a reset, which cannot pass for its end.
    fn drop(&mut self) {
        if let Some(socket) = self
            .io
            .socket()
            .filter(|_| self.line.state.lock().ends_by_closing)
        {
            let _ = socket2::SockRef::from(&*socket).set_linger(Some(std::time::Duration::ZERO));
        }
    }
}
