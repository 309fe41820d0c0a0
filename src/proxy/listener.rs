//! Accepts connections within the limit on descriptors, and drains them at shutdown.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::time::{Instant, sleep};

use super::Proxy;
use super::connection::Peer;
use super::line::Timeouts;
use crate::platform;

/// What a slow reader may leave waiting in the kernel is this, shared among the open connections.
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
        socket.bind(address)?;
        socket.listen(4096)
    }

    /// Serves clients until [`Self::drain`] is called.
    pub fn serve(self: &Arc<Self>, listener: TcpListener) {
        self.tasks.spawn(self.clone().accept(listener));
    }

    async fn accept(self: Arc<Self>, listener: TcpListener) {
        let most = most_connections();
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
                    self.lines.sweep(&timeouts);
                    continue;
                }
            };
            let crowded = match accepted {
                Ok((socket, address)) => {
                    self.welcome(socket, address);
                    self.tasks.len() > most
                }
                Err(error) => error.kind() != io::ErrorKind::ConnectionAborted,
            };
            if crowded {
                self.lines.shed();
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
                    self.welcome(socket, address);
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

    fn welcome(self: &Arc<Self>, socket: TcpStream, address: SocketAddr) {
        let proxy = self.clone();
        self.tasks.spawn(async move {
            let Ok(local) = socket.local_addr() else {
                return;
            };
            let _ = socket.set_nodelay(true);
            platform::limit_unsent(
                &socket,
                (UNSENT_BUDGET / proxy.tasks.len().max(1)).max(MIN_UNSENT),
            );
            let listed = proxy.lines.open();
            // A connection that never speaks costs no buffers.
            if let Some(Ok(1..)) = listed.1.run(socket.peek(&mut [0])).await {
                let peer = Peer::new(address, local, None, &listed.1);
                Box::pin(proxy.clone().serve_http1(socket, peer, listed.1.clone())).await;
            }
        });
    }

    /// Stops accepting, and waits for the requests under way, up to `proxy.drain_timeout`.
    pub async fn drain(&self) {
        self.lines.drain();
        self.draining.cancel();
        self.tasks.close();
        let timeouts = Timeouts {
            idle: DRAIN_IDLE,
            ..self.timeouts()
        };
        let until = Instant::now() + self.options.drain_timeout;
        while !self.tasks.is_empty() && Instant::now() < until {
            self.lines.sweep(&timeouts);
            let _ = tokio::time::timeout(DRAIN_IDLE / 8, self.tasks.wait()).await;
        }
        if !self.tasks.is_empty() {
            tracing::warn!(
                "proxy.drain_timeout has passed; closing {} connections",
                self.tasks.len()
            );
            self.lines.close_all();
            let _ = tokio::time::timeout(DRAIN_IDLE, self.tasks.wait()).await;
        }
        self.request_log.flush();
    }
}

/// Leaves descriptors for backends, body files and the admin port.
fn most_connections() -> usize {
    #[cfg(unix)]
    let limit = rlimit::Resource::NOFILE.get_soft().unwrap_or(1024);
    #[cfg(not(unix))]
    let limit = 1_u64 << 16;
    (limit.saturating_sub(96) / 4 * 3).clamp(16, 1 << 16) as usize
}
