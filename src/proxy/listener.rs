//! Accepts connections within the limit on descriptors, and drains them at shutdown.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::time::{Instant, sleep};
use tracing::Instrument;

use super::Proxy;
use super::connections::Timeouts;
use super::peer::Peer;
use crate::platform;

/// The bytes that slow readers may leave waiting in the kernel, divided among the open connections.
const UNSENT_BUDGET: usize = 96 << 20;
const MIN_UNSENT: usize = 128 << 10;

/// While draining, how long an idle connection is kept for a request that may be on its way.
const DRAIN_IDLE: Duration = Duration::from_millis(400);

impl Proxy {
    pub fn bind(address: SocketAddr) -> io::Result<TcpListener> {
        let socket = if address.is_ipv4() {
            TcpSocket::new_v4()?
        } else {
            TcpSocket::new_v6()?
        };
        // On Windows this option would let another process take the port.
        socket.set_reuseaddr(cfg!(unix))?;
        if address.is_ipv6() {
            // Systems differ on whether [::] takes IPv4 clients too.
            let _ = socket2::SockRef::from(&socket).set_only_v6(false);
        }
        platform::spare_loopback_pacing(&socket, address.ip());
        socket.bind(address)?;
        socket.listen(4096)
    }

    /// Serves clients until [`Self::drain`] is called.
    pub fn serve(self: &Arc<Self>, listener: TcpListener) {
        self.tasks.spawn(self.clone().accept(listener));
    }

    async fn accept(self: Arc<Self>, listener: TcpListener) {
        let limit = max_connections();
        let timeouts = self.timeouts();
        let mut sweeps = tokio::time::interval(
            (timeouts.head.min(timeouts.idle) / 4)
                .clamp(Duration::from_millis(10), Duration::from_secs(1)),
        );
        sweeps.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        loop {
            let accepted = tokio::select! {
                () = self.draining.cancelled() => break,
                accepted = listener.accept() => accepted,
                _ = sweeps.tick() => {
                    self.connections.sweep(&timeouts);
                    continue;
                }
            };
            let must_shed = match accepted {
                Ok((socket, address)) => {
                    self.spawn_connection(socket, address);
                    self.tasks.len() > limit
                }
                Err(error) => error.kind() != io::ErrorKind::ConnectionAborted,
            };
            if must_shed {
                self.connections.shed();
                sleep(Duration::from_millis(5)).await;
            }
        }
        // Closing the listener would reset the connections that the kernel has already accepted.
        if let Ok(listener) = listener.into_std() {
            while let Ok((socket, address)) = listener.accept() {
                if let Ok(socket) = socket
                    .set_nonblocking(true)
                    .and_then(|()| TcpStream::from_std(socket))
                {
                    self.spawn_connection(socket, address);
                }
            }
        }
    }

    fn timeouts(&self) -> Timeouts {
        let (head, idle) = (self.options.header_timeout, self.options.idle_timeout);
        Timeouts {
            head,
            idle,
            stalled: idle,
        }
    }

    fn spawn_connection(self: &Arc<Self>, socket: TcpStream, address: SocketAddr) {
        let serving = self.clone().serve_connection(socket, address);
        self.tasks.spawn(serving);
    }

    async fn serve_connection(self: Arc<Self>, socket: TcpStream, address: SocketAddr) {
        let Ok(local) = socket.local_addr() else {
            return;
        };
        let _ = socket.set_nodelay(true);
        let share = UNSENT_BUDGET / self.tasks.len().max(1);
        platform::limit_unsent(&socket, share.max(MIN_UNSENT));
        let registration = self.connections.register();
        let connection = &registration.state;
        // Waiting for a first byte keeps a silent connection from costing hyper's buffers.
        if let Some(Ok(1..)) = connection.run(socket.peek(&mut [0])).await {
            let span =
                tracing::debug_span!("connection", id = connection.number(), client = %address);
            let peer = Peer::new(address, local, None);
            let serving = Box::pin(self.clone().serve_http1(socket, peer, connection.clone()));
            serving.instrument(span).await;
        }
    }

    /// Stops accepting, and waits for the requests under way, up to `proxy.drain_timeout`.
    pub async fn drain(&self) {
        self.connections.drain();
        self.draining.cancel();
        self.tasks.close();
        let timeouts = Timeouts {
            idle: DRAIN_IDLE,
            ..self.timeouts()
        };
        let until = Instant::now() + self.options.drain_timeout;
        while !self.tasks.is_empty() && Instant::now() < until {
            self.connections.sweep(&timeouts);
            let _ = tokio::time::timeout(DRAIN_IDLE / 8, self.tasks.wait()).await;
        }
        if !self.tasks.is_empty() {
            tracing::warn!(
                "proxy.drain_timeout has passed; closing {} connections",
                self.tasks.len()
            );
            self.connections.close_all();
            let _ = tokio::time::timeout(DRAIN_IDLE, self.tasks.wait()).await;
        }
        self.request_log.flush();
    }
}

/// Leaves descriptors for backends, body files and the admin port.
fn max_connections() -> usize {
    #[cfg(unix)]
    let limit = rlimit::Resource::NOFILE.get_soft().unwrap_or(1024);
    #[cfg(not(unix))]
    let limit = 1_u64 << 16;
    (limit.saturating_sub(96) / 4 * 3).clamp(16, 1 << 16) as usize
}
