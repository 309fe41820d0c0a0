//! The task that runs one connection, and pings a backend that is silent while it is awaited.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use h2::{Ping, PingPong};
use tokio::time::{Instant, Sleep, sleep};

use super::state::{FIRST_WINDOW, Fault, Shared};
use crate::observed::Observed;
use crate::upstream::network::Stream;
use crate::upstream::socket::SocketHandle;

const PING_AFTER: Duration = Duration::from_secs(8);
/// gRPC servers by default hang up on a client that pings more often than every five minutes, so
/// their connections rely on TCP's keepalive in between.
const GRPC_PING_AFTER: Duration = Duration::from_secs(310);
const PONG_WAIT: Duration = Duration::from_secs(9);
/// A ping queues behind an upload, which is taken to move at least this many bytes a second.
const SLOWEST_UPLOAD: usize = 4096;
const CHECK_INTERVAL: Duration = Duration::from_secs(1);

type H2Connection = h2::client::Connection<Observed<Stream, Arc<Shared>>, Bytes>;

pub(super) struct Driver {
    connection: H2Connection,
    shared: Arc<Shared>,
    socket: SocketHandle,
    /// The stream window that the backend has been told.
    window: usize,
    pings: Option<PingPong>,
    /// When the last ping was sent, and until when its answer is waited for.
    pinged: Option<(Instant, Instant)>,
    next_check: Pin<Box<Sleep>>,
}

impl Driver {
    pub fn new(mut connection: H2Connection, shared: Arc<Shared>, socket: SocketHandle) -> Self {
        Self {
            pings: connection.ping_pong(),
            connection,
            shared,
            socket,
            window: FIRST_WINDOW,
            pinged: None,
            next_check: Box::pin(sleep(CHECK_INTERVAL)),
        }
    }

    /// Ready once the backend has left a ping unanswered. On an idle connection no timer runs; a
    /// new request wakes this task.
    fn poll_lost(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        loop {
            ready!(self.next_check.as_mut().poll(cx));
            let (state, now) = (self.shared.lock(), Instant::now());
            if !state.awaits_backend() {
                self.socket.relax();
                return Poll::Pending;
            }
            let (quiet_since, written, is_grpc) =
                (state.quiet_since, state.written, state.carries_grpc);
            drop(state);
            if is_grpc {
                self.socket.probe();
            }
            match self.pinged.filter(|&(sent, _)| sent > quiet_since) {
                Some((_, deadline)) if now >= deadline => return Poll::Ready(()),
                None if now - quiet_since >= if is_grpc { GRPC_PING_AFTER } else { PING_AFTER } => {
                    let queued = Duration::from_secs((written / SLOWEST_UPLOAD) as u64);
                    self.pinged = Some((now, now + PONG_WAIT + queued));
                    self.ping(cx);
                }
                _ => {}
            }
            self.next_check.as_mut().reset(now + CHECK_INTERVAL);
        }
    }

    fn ping(&mut self, cx: &mut Context<'_>) {
        tracing::debug!("pinging a silent backend");
        if let Some(pings) = &mut self.pings {
            // h2 sends a ping only once the last pong has been taken. If that is still to come, it
            // serves as well as a new one.
            let _ = pings.poll_pong(cx);
            let _ = pings.send_ping(Ping::opaque());
        }
    }

    fn announce_window(&mut self, cx: &mut Context<'_>) {
        let window = self.shared.lock().window;
        // This fails until the last SETTINGS is acknowledged, which wakes this task again.
        if window != self.window
            && self
                .connection
                .set_initial_window_size(window as u32)
                .is_ok()
        {
            tracing::debug!(window, "widened the streams' window");
            self.window = window;
            cx.waker().wake_by_ref();
        }
    }
}

impl Future for Driver {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        self.shared.driver.register(cx.waker());
        if let Poll::Ready(result) = Pin::new(&mut self.connection).poll(cx) {
            tracing::debug!(?result, "the connection ended");
            return Poll::Ready(());
        }
        self.announce_window(cx);
        ready!(self.poll_lost(cx));
        tracing::debug!("closing the connection, since a ping went unanswered");
        self.shared.lock().fault = Some(Fault::PingUnanswered);
        self.socket.discard_unsent();
        Poll::Ready(())
    }
}
