//! A TCP connection that fails soon after its peer can no longer be reached, as happens without any
//! error when the machine moves to another network.
//!
//! Data that goes unacknowledged is noticed here. While nothing is being sent, only keepalive
//! probes can tell, and the user of the connection turns those on through a [`SocketHandle`].

use std::io::{self, IoSlice};
use std::net::IpAddr;
use std::pin::Pin;
use std::sync::{Arc, Weak};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use parking_lot::Mutex;
use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::time::{Instant, Sleep, sleep};

/// For a connection on which nothing is awaited. A pooled one is closed before the first probe.
const RELAXED: TcpKeepalive = keepalive(60, 10);
/// For a connection on which a response is awaited: it fails after 16 s.
const EAGER: TcpKeepalive = keepalive(10, 1);
/// How long a response is awaited before it is worth the system calls of [`SocketHandle::probe`].
pub(super) const PROBE_AFTER: Duration = Duration::from_secs(2);
const CHECK_INTERVAL: Duration = Duration::from_secs(3);
/// Checks in a row that find sent data unacknowledged, after which the connection fails.
const MAX_FAILED_CHECKS: u8 = 5;
/// For this long after one connection is lost, one failed check is enough for the older ones on its
/// route. Otherwise a request sent just before the loss was found would wait as long again.
const LOSS_TTL: Duration = Duration::from_secs(20);
const MAX_LOSSES: usize = 256;

const fn keepalive(first_after_secs: u64, interval_secs: u64) -> TcpKeepalive {
    TcpKeepalive::new()
        .with_time(Duration::from_secs(first_after_secs))
        .with_interval(Duration::from_secs(interval_secs))
        .with_retries(6)
}

/// The local address and the peer's.
type Route = (IpAddr, IpAddr);

/// The routes on which a connection was lately lost, and when.
#[derive(Default)]
pub(super) struct Losses(Mutex<Vec<(Route, Instant)>>);

impl Losses {
    fn record(&self, route: Route, now: Instant) {
        let mut losses = self.0.lock();
        losses.retain(|&(other, at)| other != route && now - at < LOSS_TTL);
        if losses.len() < MAX_LOSSES {
            losses.push((route, now));
        }
    }

    /// Whether a recent loss implicates a connection on `route` that was opened at `opened`.
    fn implicate(&self, route: Route, opened: Instant, now: Instant) -> bool {
        let applies =
            |&(other, at): &(Route, Instant)| other == route && opened < at && now - at < LOSS_TTL;
        self.0.lock().iter().any(applies)
    }
}

pub(super) struct Socket {
    route: Route,
    opened: Instant,
    losses: Arc<Losses>,
    tcp: Arc<Mutex<TcpStream>>,
    next_check: Pin<Box<Sleep>>,
    /// Something was written that may not have been acknowledged yet.
    is_watched: bool,
    failed_checks: u8,
    closing: Closing,
}

/// A peer that closes may say why first, in a 413 or a GOAWAY. An exchange ends at the first
/// write that fails, so that failure is held back until all that arrived has been read.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Closing {
    Open,
    /// Writes are discarded, and reading will end in this error.
    WriteFailed(io::ErrorKind),
    ReadEnded,
}

/// Sets a connection's TCP options from above its TLS and HTTP layers. The default does nothing.
#[derive(Default)]
pub struct SocketHandle {
    tcp: Weak<Mutex<TcpStream>>,
    is_probing: bool,
}

impl SocketHandle {
    /// Has the system check that the peer is still there whenever it is silent for long.
    pub(super) fn probe(&mut self) {
        if !std::mem::replace(&mut self.is_probing, true) {
            self.set(|socket| socket.set_tcp_keepalive(&EAGER));
        }
    }

    /// Undoes [`Self::probe`], so that an idle link carries nothing.
    pub(super) fn relax(&mut self) {
        if std::mem::take(&mut self.is_probing) {
            self.set(|socket| socket.set_tcp_keepalive(&RELAXED));
        }
    }

    /// Has closing discard unsent data, which could otherwise arrive after its retry.
    pub(super) fn discard_unsent(&self) {
        self.set(|socket| socket.set_linger(Some(Duration::ZERO)));
    }

    fn set(&self, option: impl FnOnce(SockRef<'_>) -> io::Result<()>) {
        if let Some(tcp) = self.tcp.upgrade()
            && let Err(error) = option(SockRef::from(&*tcp.lock()))
        {
            tracing::debug!(%error, "a socket option was not set");
        }
    }
}

impl Socket {
    pub fn new(tcp: TcpStream, losses: Arc<Losses>) -> io::Result<Self> {
        tcp.set_nodelay(true)?;
        let socket = Self {
            route: (tcp.local_addr()?.ip(), tcp.peer_addr()?.ip()),
            opened: Instant::now(),
            losses,
            tcp: Arc::new(Mutex::new(tcp)),
            next_check: Box::pin(sleep(CHECK_INTERVAL)),
            is_watched: false,
            failed_checks: 0,
            closing: Closing::Open,
        };
        socket.handle().set(|it| it.set_tcp_keepalive(&RELAXED));
        Ok(socket)
    }

    pub fn handle(&self) -> SocketHandle {
        SocketHandle {
            tcp: Arc::downgrade(&self.tcp),
            is_probing: false,
        }
    }

    /// Watches over what a write of `length` bytes has sent.
    fn after_write(
        &mut self,
        cx: &mut Context<'_>,
        written: Poll<io::Result<usize>>,
        length: impl FnOnce() -> usize,
    ) -> Poll<io::Result<usize>> {
        if let Poll::Ready(Err(error)) = &written
            && matches!(
                error.kind(),
                io::ErrorKind::BrokenPipe | io::ErrorKind::ConnectionReset
            )
            && self.closing != Closing::ReadEnded
        {
            self.closing = Closing::WriteFailed(error.kind());
            return Poll::Ready(Ok(length()));
        }
        let was_watched = std::mem::replace(&mut self.is_watched, true);
        if !was_watched {
            let due = Instant::now() + CHECK_INTERVAL;
            self.next_check.as_mut().reset(due);
        }
        if (!was_watched || written.is_pending())
            && let Poll::Ready(error) = self.poll_lost(cx)
        {
            return Poll::Ready(Err(error));
        }
        written
    }

    fn poll_lost(&mut self, cx: &mut Context<'_>) -> Poll<io::Error> {
        while self.is_watched {
            ready!(self.next_check.as_mut().poll(cx));
            let delivery = delivery(&self.tcp.lock());
            self.is_watched = delivery != Delivery::Complete;
            self.failed_checks = match delivery {
                Delivery::Unacknowledged => self.failed_checks.saturating_add(1),
                Delivery::Complete | Delivery::UnderWay => 0,
            };
            let now = Instant::now();
            let is_lost = self.failed_checks >= MAX_FAILED_CHECKS;
            if is_lost {
                self.losses.record(self.route, now);
            }
            if is_lost
                || (self.failed_checks > 0 && self.losses.implicate(self.route, self.opened, now))
            {
                self.handle().discard_unsent();
                let cause = "nothing that was sent is being acknowledged";
                return Poll::Ready(io::Error::new(io::ErrorKind::TimedOut, cause));
            }
            self.next_check.as_mut().reset(now + CHECK_INTERVAL);
        }
        Poll::Pending
    }
}

/// Whether an open connection failed because its peer could not be reached, not because it closed.
pub(super) fn is_loss(error: &io::Error) -> bool {
    use io::ErrorKind::*;
    matches!(
        error.kind(),
        TimedOut | HostUnreachable | NetworkUnreachable | NetworkDown | AddrNotAvailable
    )
}

/// What has become of the data written to a socket.
#[derive(Clone, Copy, PartialEq, Eq)]
#[cfg_attr(not(target_os = "linux"), expect(dead_code))]
enum Delivery {
    Complete,
    /// The peer acknowledges, though it may have stopped reading for now.
    UnderWay,
    Unacknowledged,
}

/// TCP_USER_TIMEOUT would need no checks, but it also ends an upload whose backend is there and has
/// only paused its reading.
#[cfg(target_os = "linux")]
#[allow(unsafe_code, reason = "neither socket2 nor rustix reads TCP_INFO")]
fn delivery(tcp: &TcpStream) -> Delivery {
    use std::os::fd::AsRawFd;

    let mut length = size_of::<libc::tcp_info>() as libc::socklen_t;
    // SAFETY: `tcp_info` holds only integers, and the kernel writes at most `length` bytes to it.
    // If the call fails it stays zeroed, which reads as complete.
    let info = unsafe {
        let mut info: libc::tcp_info = std::mem::zeroed();
        let (fd, to) = (tcp.as_raw_fd(), (&raw mut info).cast());
        libc::getsockopt(fd, libc::IPPROTO_TCP, libc::TCP_INFO, to, &mut length);
        info
    };
    let awaits_ack = info.tcpi_unacked > 0 || info.tcpi_probes > 0;
    let since_ack = Duration::from_millis(info.tcpi_last_ack_recv.into());
    let round_trip = Duration::from_micros(info.tcpi_rtt.into());
    if awaits_ack && since_ack > (CHECK_INTERVAL / 2).max(round_trip) {
        Delivery::Unacknowledged
    } else if awaits_ack || info.tcpi_backoff > 0 {
        Delivery::UnderWay
    } else {
        Delivery::Complete
    }
}

/// Other systems are left to their own limit on retransmissions.
#[cfg(not(target_os = "linux"))]
fn delivery(_: &TcpStream) -> Delivery {
    Delivery::Complete
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let room = buf.remaining();
        let read = Pin::new(&mut *self.tcp.lock()).poll_read(cx, buf);
        let Poll::Ready(read) = read else {
            return self.poll_lost(cx).map(Err);
        };
        if read.is_ok() && (buf.remaining() < room || room == 0) {
            self.failed_checks = 0;
            return Poll::Ready(Ok(()));
        }
        if read.as_ref().is_err_and(is_loss) {
            self.losses.record(self.route, Instant::now());
        }
        Poll::Ready(
            match std::mem::replace(&mut self.closing, Closing::ReadEnded) {
                // The write took the socket's error, so the read alone would pass for a clean end.
                Closing::WriteFailed(kind) => Err(kind.into()),
                Closing::Open | Closing::ReadEnded => read,
            },
        )
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut *self.tcp.lock()).poll_write(cx, buf);
        self.after_write(cx, written, || buf.len())
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut *self.tcp.lock()).poll_write_vectored(cx, bufs);
        self.after_write(cx, written, || bufs.iter().map(|it| it.len()).sum())
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut *self.tcp.lock()).poll_shutdown(cx)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[cfg(target_os = "linux")]
    #[tokio::test]
    async fn what_a_peer_said_before_it_closed_is_read_though_writes_fail() {
        use tokio::io::{AsyncReadExt, AsyncWriteExt};
        use tokio::net::TcpListener;

        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let tcp = TcpStream::connect(listener.local_addr().unwrap()).await;
        let mut socket = Socket::new(tcp.unwrap(), Arc::default()).unwrap();
        let (mut peer, _) = listener.accept().await.unwrap();
        peer.write_all(b"413").await.unwrap();
        drop(peer);
        while socket.closing == Closing::Open {
            socket.write_all(b"upload").await.unwrap();
        }
        let mut said = Vec::new();
        socket.read_to_end(&mut said).await.unwrap_err();
        assert_eq!(said, b"413");
        socket.write_all(b"upload").await.unwrap_err();
    }

    #[test]
    fn a_loss_implicates_only_older_connections_on_its_route_and_not_for_long() {
        let (losses, start) = (Losses::default(), Instant::now());
        let at = |secs| start + Duration::from_secs(secs);
        let route = |local| {
            (
                IpAddr::from([192, 0, 2, local]),
                IpAddr::from([192, 0, 2, 9]),
            )
        };
        losses.record(route(1), at(10));
        assert!(losses.implicate(route(1), at(0), at(12)));
        assert!(!losses.implicate(route(2), at(0), at(12)));
        assert!(!losses.implicate(route(1), at(11), at(12)));
        assert!(!losses.implicate(route(1), at(0), at(10) + LOSS_TTL));
    }
}
