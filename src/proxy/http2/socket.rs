//! The stream that hyper is given in place of an HTTP/2 client's socket.
//!
//! h2 writes and flushes each DATA frame by itself, which for small responses costs a TLS record, a
//! system call and a packet each. So small writes are gathered while the connection is polled, and
//! sent together by [`Socket::poll_send`] at the end of that poll. Nothing waits for a later one.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use parking_lot::Mutex;
use smallvec::SmallVec;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use crate::proxy::connections::ConnState;
use crate::upstream::Io;

/// The most bytes that are gathered.
const MAX_BATCH: usize = 8 << 10;

/// Reports its reads, and the writes that have to wait, to the connection's state. The lock lets
/// hyper and its caller, which are one task, both hold it.
pub(super) struct Socket<T>(Mutex<State<T>>);

struct State<T> {
    io: T,
    connection: Arc<ConnState>,
    /// Bytes that hyper takes as written.
    batch: Vec<u8>,
    /// `io` has been written to since it was last flushed.
    needs_flush: bool,
}

impl<T: Io> Socket<T> {
    pub fn new(io: T, connection: Arc<ConnState>) -> Self {
        Self(Mutex::new(State {
            io,
            connection,
            batch: Vec::new(),
            needs_flush: false,
        }))
    }

    /// Sends what was gathered. It must be called after each poll of hyper's connection.
    pub fn poll_send(&self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.0.lock().poll_send(cx)
    }
}

impl<T: Io> State<T> {
    /// A write counts as progress only if it ends a wait. Answers to pings are not progress.
    fn report<R>(&self, write: Poll<R>) -> Poll<R> {
        if write.is_ready() && self.connection.is_blocked() {
            self.connection.note_progress();
        }
        self.connection.set_blocked(write.is_pending());
        write
    }

    /// Writes the batch and then `slices`, as far as one write goes. Returns how much of `slices`
    /// that was.
    fn poll_write(
        &mut self,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.needs_flush = true;
        let mut all = SmallVec::<[IoSlice<'_>; 4]>::new();
        all.push(IoSlice::new(&self.batch));
        all.extend_from_slice(slices);
        let write = Pin::new(&mut self.io).poll_write_vectored(cx, &all);
        drop(all);
        let written = ready!(self.report(write))?;
        if written == 0 {
            return Poll::Ready(Err(io::ErrorKind::WriteZero.into()));
        }
        let of_slices = written.saturating_sub(self.batch.len());
        match written < self.batch.len() {
            true => drop(self.batch.drain(..written)),
            // An idle connection holds no buffer.
            false => self.batch = Vec::new(),
        }
        Poll::Ready(Ok(of_slices))
    }

    fn poll_send(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        while !self.batch.is_empty() {
            ready!(self.poll_write(cx, &[]))?;
        }
        if self.needs_flush {
            let flush = Pin::new(&mut self.io).poll_flush(cx);
            ready!(self.report(flush))?;
            self.needs_flush = false;
        }
        Poll::Ready(Ok(()))
    }
}

impl<T: Io> AsyncRead for &Socket<T> {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let state = &mut *self.0.lock();
        let read = ready!(Pin::new(&mut state.io).poll_read(cx, buffer));
        state.connection.note_read();
        Poll::Ready(read)
    }
}

impl<T: Io> AsyncWrite for &Socket<T> {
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
        let state = &mut *self.0.lock();
        let length: usize = slices.iter().map(|slice| slice.len()).sum();
        if state.batch.len() + length <= MAX_BATCH {
            state.batch.reserve_exact(MAX_BATCH - state.batch.len());
            slices
                .iter()
                .for_each(|it| state.batch.extend_from_slice(it));
            return Poll::Ready(Ok(length));
        }
        loop {
            if let written @ 1.. = ready!(state.poll_write(cx, slices))? {
                return Poll::Ready(Ok(written));
            }
        }
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    /// A batch alone can wait. After any real write hyper waits too, and so sees a slow client.
    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let state = &mut *self.0.lock();
        match state.needs_flush {
            true => state.poll_send(cx),
            false => Poll::Ready(Ok(())),
        }
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let state = &mut *self.0.lock();
        ready!(state.poll_send(cx))?;
        let shutdown = Pin::new(&mut state.io).poll_shutdown(cx);
        state.report(shutdown)
    }
}

#[cfg(test)]
mod tests {
    use std::future::poll_fn;

    use futures_util::FutureExt;
    use tokio::io::{AsyncReadExt, AsyncWriteExt, duplex};

    use super::*;

    #[tokio::test]
    async fn small_writes_leave_together() {
        let (near, mut far) = duplex(64);
        let (socket, mut got) = (Socket::new(near, Arc::default()), [0; 64]);
        for frame in [b"ab", b"cd"] {
            (&socket).write_all(frame).await.unwrap();
            (&socket).flush().await.unwrap();
        }
        assert!(far.read(&mut got).now_or_never().is_none());
        poll_fn(|cx| socket.poll_send(cx)).await.unwrap();
        assert_eq!(far.read(&mut got).await.unwrap(), 4);
    }

    #[tokio::test]
    async fn writes_of_any_size_keep_their_order_through_a_narrow_pipe() {
        let mut random = fastrand::Rng::with_seed(1);
        let sent: Vec<u8> = (0..200_000).map(|_| random.u8(..)).collect();
        let (near, mut far) = duplex(1000);
        let (socket, mut got) = (Socket::new(near, Arc::default()), Vec::new());
        let writing = async {
            let mut rest = &sent[..];
            while !rest.is_empty() {
                let most = 1 << random.usize(4..15);
                let frame = rest.split_off(..random.usize(1..most).min(rest.len()));
                (&socket).write_all(frame.unwrap()).await.unwrap();
                (&socket).flush().await.unwrap();
            }
            (&socket).shutdown().await.unwrap();
        };
        tokio::join!(writing, far.read_to_end(&mut got)).1.unwrap();
        assert!(got == sent);
    }
}
