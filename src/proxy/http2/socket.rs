//! The stream that hyper is given in place of an HTTP/2 client's socket.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use crate::proxy::connections::ConnState;
use crate::upstream::Io;

/// Reports its reads, and the writes that have to wait, to the connection's state.
pub(super) struct Socket<T> {
    io: T,
    connection: Arc<ConnState>,
}

impl<T> Socket<T> {
    pub fn new(io: T, connection: Arc<ConnState>) -> Self {
        Self { io, connection }
    }

    /// A write counts as progress only if it ends a wait. Answers to pings are not progress.
    fn report<R>(&self, write: Poll<R>) -> Poll<R> {
        if write.is_ready() && self.connection.is_blocked() {
            self.connection.note_progress();
        }
        self.connection.set_blocked(write.is_pending());
        write
    }
}

impl<T: Io> AsyncRead for Socket<T> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let read = ready!(Pin::new(&mut self.io).poll_read(cx, buffer));
        self.connection.note_read();
        Poll::Ready(read)
    }
}

impl<T: Io> AsyncWrite for Socket<T> {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let write = Pin::new(&mut self.io).poll_write_vectored(cx, slices);
        self.report(write)
    }

    fn is_write_vectored(&self) -> bool {
        self.io.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let flush = Pin::new(&mut self.io).poll_flush(cx);
        self.report(flush)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let shutdown = Pin::new(&mut self.io).poll_shutdown(cx);
        self.report(shutdown)
    }
}
