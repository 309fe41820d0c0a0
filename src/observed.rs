//! A stream that tells an observer what passes through it.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

/// Lives as long as its [`Observed`].
pub trait Observer: Send + Unpin {
    fn on_read(&mut self, _bytes: &[u8]) {}

    fn on_write(&mut self, _count: usize) {}

    /// Returns the error that the stream's user gets.
    fn on_error(&mut self, error: io::Error) -> io::Error {
        error
    }
}

pub struct Observed<S, L>(pub S, pub L);

impl<S, L: Observer> Observed<S, L> {
    fn report_write(&mut self, written: io::Result<usize>) -> Poll<io::Result<usize>> {
        let count = written.map_err(|error| self.1.on_error(error))?;
        self.1.on_write(count);
        Poll::Ready(Ok(count))
    }
}

impl<S: AsyncRead + Unpin, L: Observer> AsyncRead for Observed<S, L> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buf.filled().len();
        ready!(Pin::new(&mut self.0).poll_read(cx, buf)).map_err(|error| self.1.on_error(error))?;
        self.1.on_read(&buf.filled()[before..]);
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncWrite + Unpin, L: Observer> AsyncWrite for Observed<S, L> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        let written = ready!(Pin::new(&mut self.0).poll_write(cx, buf));
        self.report_write(written)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let written = match bufs {
            // `send` costs less than `writev`, and most requests are one slice.
            [only] => Pin::new(&mut self.0).poll_write(cx, only),
            _ => Pin::new(&mut self.0).poll_write_vectored(cx, bufs),
        };
        self.report_write(ready!(written))
    }

    fn is_write_vectored(&self) -> bool {
        self.0.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let flushed = Pin::new(&mut self.0).poll_flush(cx);
        flushed.map_err(|error| self.1.on_error(error))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_shutdown(cx)
    }
}
