//! A stream that shows what it reads to [`Heads`]. hyper keeps the spelling of response fields in a
//! private type, at the price of a second map for each response.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::Stream;
use super::heads::Heads;

/// Hears each read of a [`Tap`], and lives as long as it.
pub(super) trait Listener: Send + Unpin {
    fn hear(&mut self, _bytes: &[u8]) {}
}

impl Listener for Arc<Mutex<Heads>> {
    fn hear(&mut self, bytes: &[u8]) {
        self.lock().feed(bytes);
    }
}

pub(super) struct Tap<L>(pub Stream, pub L);

impl<L: Listener> AsyncRead for Tap<L> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buf.filled().len();
        ready!(Pin::new(&mut self.0).poll_read(cx, buf))?;
        self.1.hear(&buf.filled()[before..]);
        Poll::Ready(Ok(()))
    }
}

impl<L: Listener> AsyncWrite for Tap<L> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.0).poll_write(cx, buf)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        match bufs {
            // `send` costs less than `writev`, and most requests are one slice.
            [only] => Pin::new(&mut self.0).poll_write(cx, only),
            _ => Pin::new(&mut self.0).poll_write_vectored(cx, bufs),
        }
    }

    fn is_write_vectored(&self) -> bool {
        self.0.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_shutdown(cx)
    }
}
