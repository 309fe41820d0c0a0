//! The stream that hyper is given in place of a client's socket. It writes the staged heads into
//! hyper's output, and reports the connection's phase and pace to its `ConnState`.

use std::io::{self, IoSlice};
use std::mem::MaybeUninit;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use smallvec::SmallVec;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;

use super::escape::TargetEscaper;
use super::heads::{Ending, Heads, Splice};
use crate::message::Spellings;
use crate::platform::poll_send;
use crate::proxy::connections::Phase;

/// A response up to this size is copied into one buffer, as `send` costs less than `writev`. The
/// flush that follows writes it.
const COALESCED: usize = 2 << 10;

/// What a connection is made over.
pub(in crate::proxy) trait Transport:
    AsyncRead + AsyncWrite + Send + Unpin + 'static
{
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

pub(super) struct HeadSplicer<T: Transport> {
    io: T,
    heads: Arc<Heads>,
    escaper: TargetEscaper,
    /// Bytes that must reach the client before any more of hyper's.
    unsent: Vec<u8>,
    /// How the response ends that has left hyper's buffer, until it has also left this one.
    finishing: Option<Ending>,
    /// After a CONNECT or a 101, bytes pass untouched.
    switched: bool,
    /// Our side has been closed.
    is_shut: bool,
}

impl<T: Transport> HeadSplicer<T> {
    pub fn new(io: T, heads: Arc<Heads>) -> Self {
        Self {
            io,
            heads,
            escaper: TargetEscaper::new(),
            unsent: Vec::new(),
            finishing: None,
            switched: false,
            is_shut: false,
        }
    }

    pub fn spellings(&self) -> Spellings {
        self.escaper.spellings()
    }

    fn poll_write_unsent(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        while !self.unsent.is_empty() {
            match ready!(Pin::new(&mut self.io).poll_write(cx, &self.unsent))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                written => drop(self.unsent.drain(..written)),
            }
        }
        Poll::Ready(Ok(()))
    }

    /// Writes `unsent` and then as much as fits of `first` and `rest`. Returns how much of those
    /// two was written, which is zero only if the socket is closed or they are empty.
    fn poll_write_after_unsent(
        &mut self,
        cx: &mut Context<'_>,
        first: &[u8],
        rest: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let connection = self.heads.connection();
        loop {
            let mut all = SmallVec::<[IoSlice<'_>; 8]>::new();
            all.extend([IoSlice::new(&self.unsent), IoSlice::new(first)]);
            all.extend_from_slice(rest);
            let polled = match self.io.socket() {
                Some(socket) => poll_send(socket, cx, &all)?,
                None => Pin::new(&mut self.io).poll_write_vectored(cx, &all)?,
            };
            drop(all);
            connection.set_blocked(polled.is_pending());
            let written = ready!(polled);
            connection.note_progress();
            let ours = written.min(self.unsent.len());
            self.unsent.drain(..ours);
            if written > ours || written == 0 {
                return Poll::Ready(Ok(written - ours));
            }
        }
    }

    /// Discards what the client sends until it closes, or the connection is cut for being idle.
    /// Many clients read nothing until they have sent all of an upload. If the socket closed under
    /// them they would see a reset, and never the 401 or 413 that refused it (RFC 9112 §9.6).
    fn poll_linger(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        self.heads.connection().set_phase(Phase::Idle);
        let mut space = [MaybeUninit::uninit(); 16 << 10];
        loop {
            let mut buffer = ReadBuf::uninit(&mut space);
            let read = ready!(Pin::new(&mut self.io).poll_read(cx, &mut buffer));
            if read.is_err() || buffer.filled().is_empty() {
                return Poll::Ready(());
            }
        }
    }
}

impl<T: Transport> AsyncRead for HeadSplicer<T> {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let this = self.get_mut();
        let before = buffer.filled().len();
        let polled = this.escaper.poll_read(&mut this.io, cx, buffer);
        let connection = this.heads.connection();
        if (buffer.filled().len() > before || this.escaper.is_holding())
            && connection.phase() == Phase::Idle
        {
            connection.set_phase(Phase::Head);
        }
        polled
    }
}

impl<T: Transport> AsyncWrite for HeadSplicer<T> {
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
        let length: usize = slices.iter().map(|slice| slice.len()).sum();
        let replaced = match this.heads.splice(first, length, &mut this.unsent) {
            Ok(Splice::Replaced(replaced)) => replaced,
            Ok(Splice::Yield) => {
                cx.waker().wake_by_ref();
                return Poll::Pending;
            }
            Err(unexpected) => {
                tracing::error!("closing a client's connection: {unexpected}");
                return Poll::Ready(Err(io::Error::other(unexpected)));
            }
        };
        let first = &first[replaced..];
        if replaced > 0 && this.unsent.len() + length <= COALESCED {
            this.unsent.extend_from_slice(first);
            rest.iter()
                .for_each(|slice| this.unsent.extend_from_slice(slice));
            return Poll::Ready(Ok(length));
        }
        match this.poll_write_after_unsent(cx, first, rest)? {
            Poll::Ready(written) => Poll::Ready(Ok(replaced + written)),
            // hyper must not offer the replaced bytes again.
            Poll::Pending if replaced > 0 => Poll::Ready(Ok(replaced)),
            Poll::Pending => Poll::Pending,
        }
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let this = self.get_mut();
        if this.switched {
            return Pin::new(&mut this.io).poll_flush(cx);
        }
        this.finishing = this.heads.flushing(&mut this.unsent).or(this.finishing);
        let mut flushed = this.poll_write_unsent(cx)?;
        if flushed.is_ready() {
            flushed = Pin::new(&mut this.io).poll_flush(cx)?;
        }
        let connection = this.heads.connection();
        if connection.take_probe() {
            this.escaper.check_open(&mut this.io, cx)?;
        }
        connection.set_blocked(flushed.is_pending());
        ready!(flushed);
        match this.finishing.take() {
            Some(Ending::Switch) => {
                this.switched = true;
                this.escaper.stop();
            }
            Some(_) if connection.phase() == Phase::Sent => connection.set_phase(Phase::Idle),
            _ => {}
        }
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if !self.is_shut {
            ready!(self.poll_write_unsent(cx))?;
            ready!(Pin::new(&mut self.io).poll_shutdown(cx))?;
            self.is_shut = true;
        }
        if !self.switched && self.escaper.expects_more() {
            ready!(self.poll_linger(cx));
        }
        Poll::Ready(Ok(()))
    }
}

impl<T: Transport> Drop for HeadSplicer<T> {
    /// If a body that has no length was cut short, resets the connection: a client would take a
    /// plain close for the body's end.
    fn drop(&mut self) {
        if let Some(socket) = self.io.socket()
            && (self.finishing == Some(Ending::Close) || self.heads.close_would_mislead())
        {
            let _ = socket2::SockRef::from(&*socket).set_linger(Some(Duration::ZERO));
        }
    }
}
