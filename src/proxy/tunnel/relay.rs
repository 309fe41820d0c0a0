//! Copies bytes both ways between two streams, for tunnels and upgraded connections.

use std::cell::RefCell;
use std::future::poll_fn;
use std::io;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::{Buf, Bytes};
use tokio::io::ReadBuf;
use tokio::time::{Instant, sleep};

use crate::upstream::Io;

/// Above the 28 minutes between the heartbeats of Android's push connection.
const IDLE_TIMEOUT: Duration = Duration::from_secs(30 * 60);
/// The silence allowed once one side has finished sending.
const HALF_CLOSED_TIMEOUT: Duration = Duration::from_secs(120);
const CHUNK: usize = 256 * 1024;

thread_local! {
    /// One buffer for all of a thread's relays, so that a relay holds memory only while its reader lags.
    static SCRATCH: RefCell<Vec<u8>> = RefCell::new(vec![0; CHUNK]);
}

/// Runs until both sides have finished, either fails or all is silent for too long. `passed` is
/// called with the bytes just sent to the backend, and those just sent to the client.
pub async fn relay(
    client: &mut impl Io,
    backend: &mut impl Io,
    mut passed: impl FnMut(u64, u64),
) -> io::Result<()> {
    let (mut up, mut down) = (Direction::default(), Direction::default());
    let mut timer = pin!(sleep(IDLE_TIMEOUT));
    poll_fn(|cx| {
        let ended = (up.ended, down.ended);
        let both = [up.poll(client, backend, cx), down.poll(backend, client, cx)];
        let moved = (
            std::mem::take(&mut up.moved),
            std::mem::take(&mut down.moved),
        );
        if moved != (0, 0) || ended != (up.ended, down.ended) {
            passed(moved.0, moved.1);
            let silence = match up.ended || down.ended {
                true => HALF_CLOSED_TIMEOUT,
                false => IDLE_TIMEOUT,
            };
            timer.as_mut().reset(Instant::now() + silence);
        }
        match both {
            [Poll::Ready(Err(error)), _] | [_, Poll::Ready(Err(error))] => Poll::Ready(Err(error)),
            [Poll::Ready(Ok(())), Poll::Ready(Ok(()))] => Poll::Ready(Ok(())),
            _ => timer
                .as_mut()
                .poll(cx)
                .map(|()| Err(io::ErrorKind::TimedOut.into())),
        }
    })
    .await
}

#[derive(Default)]
struct Direction {
    unsent: Bytes,
    unflushed: bool,
    ended: bool,
    shut: bool,
    moved: u64,
}

impl Direction {
    fn poll(
        &mut self,
        from: &mut impl Io,
        to: &mut impl Io,
        cx: &mut Context<'_>,
    ) -> Poll<io::Result<()>> {
        while !self.ended {
            while !self.unsent.is_empty() {
                let written = ready!(Pin::new(&mut *to).poll_write(cx, &self.unsent))?;
                if written == 0 {
                    return Poll::Ready(Err(io::ErrorKind::WriteZero.into()));
                }
                self.unsent.advance(written);
                self.moved += written as u64;
            }
            self.unsent = Bytes::new();
            if SCRATCH
                .with_borrow_mut(|scratch| self.pass(from, to, scratch, cx))?
                .is_pending()
            {
                if self.unflushed {
                    ready!(Pin::new(to).poll_flush(cx))?;
                    self.unflushed = false;
                }
                return Poll::Pending;
            }
        }
        if !self.shut {
            // A peer that is already gone cannot be told; what it sent is still worth passing on.
            let _ = ready!(Pin::new(to).poll_shutdown(cx));
            self.shut = true;
        }
        Poll::Ready(Ok(()))
    }

    /// Reads once, writes what `to` takes at once and keeps the rest.
    fn pass(
        &mut self,
        from: &mut impl Io,
        to: &mut impl Io,
        scratch: &mut [u8],
        cx: &mut Context<'_>,
    ) -> Poll<io::Result<()>> {
        let mut read = ReadBuf::new(scratch);
        match ready!(Pin::new(from).poll_read(cx, &mut read)) {
            // Many peers end TLS without a close_notify.
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => {}
            other => other?,
        }
        self.ended = read.filled().is_empty();
        if !self.ended {
            let written = match Pin::new(to).poll_write(cx, read.filled())? {
                Poll::Ready(written) => written,
                Poll::Pending => 0,
            };
            self.unsent = Bytes::copy_from_slice(&read.filled()[written..]);
            self.unflushed = true;
            self.moved += written as u64;
        }
        Poll::Ready(Ok(()))
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream, duplex};
    use tokio::task::JoinHandle;

    use super::*;

    fn start() -> (
        DuplexStream,
        DuplexStream,
        JoinHandle<io::Result<(u64, u64)>>,
    ) {
        let ((client, mut near), (mut far, backend)) = (duplex(4096), duplex(100));
        let relaying = tokio::spawn(async move {
            let mut total = (0, 0);
            let count = |up, down| total = (total.0 + up, total.1 + down);
            relay(&mut near, &mut far, count).await.map(|()| total)
        });
        (client, backend, relaying)
    }

    #[tokio::test(start_paused = true)]
    async fn every_byte_reaches_a_slow_reader_and_a_half_close_is_passed_on() {
        let (mut client, mut backend, relaying) = start();
        let sent: Vec<u8> = (0..50_000u32).map(|n| (n % 251) as u8).collect();
        let (mut request, mut reply) = (Vec::new(), String::new());
        let asking = async {
            client.write_all(&sent).await.unwrap();
            client.shutdown().await.unwrap();
            client.read_to_string(&mut reply).await.unwrap();
        };
        let answering = async {
            backend.read_to_end(&mut request).await.unwrap();
            backend.write_all(b"done").await.unwrap();
            drop(backend);
        };
        tokio::join!(asking, answering);
        assert!(request == sent && reply == "done");
        assert_eq!(relaying.await.unwrap().unwrap(), (50_000, 4));
    }

    #[tokio::test(start_paused = true)]
    async fn silent_and_half_closed_tunnels_time_out() {
        for (half_close, silence) in [(false, IDLE_TIMEOUT), (true, HALF_CLOSED_TIMEOUT)] {
            let (mut client, _backend, relaying) = start();
            sleep(IDLE_TIMEOUT / 2).await;
            client.write_all(b"ping").await.unwrap();
            if half_close {
                client.shutdown().await.unwrap();
            }
            let silent_since = Instant::now();
            let error = relaying.await.unwrap().unwrap_err();
            assert_eq!(error.kind(), io::ErrorKind::TimedOut);
            assert_eq!(silent_since.elapsed(), silence);
        }
    }
}
