//! The resolver and the dialler, behind one trait so that the guards can be tested without packets.

use std::io;
use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::sync::Arc;

use futures_util::future::BoxFuture;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpSocket;
use tokio::sync::oneshot;

use super::socket::{Losses, Socket, SocketHandle};
use crate::platform;

pub trait Io: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Io for T {}

pub type Stream = Box<dyn Io>;

pub trait Network: Send + Sync {
    fn resolve<'a>(
        &'a self,
        name: &'a str,
        port: u16,
    ) -> BoxFuture<'a, io::Result<Vec<SocketAddr>>>;

    fn dial(&self, address: SocketAddr) -> BoxFuture<'_, io::Result<Stream>>;

    /// As [`Self::dial`], with a handle on the TCP socket if there is one.
    fn dial_with_handle(
        &self,
        address: SocketAddr,
    ) -> BoxFuture<'_, io::Result<(Stream, SocketHandle)>> {
        let dialling = self.dial(address);
        Box::pin(async { Ok((dialling.await?, SocketHandle::default())) })
    }

    /// This host's own addresses.
    fn interfaces(&self) -> Vec<IpAddr>;
}

/// The machine's network.
#[derive(Default)]
pub struct System {
    losses: Arc<Losses>,
}

impl Network for System {
    fn resolve<'a>(
        &'a self,
        name: &'a str,
        port: u16,
    ) -> BoxFuture<'a, io::Result<Vec<SocketAddr>>> {
        // A look-up cannot be interrupted. On a thread of its own it keeps no disk work waiting, as
        // it would in tokio's blocking pool, and does not delay the proxy's exit.
        let (target, (sender, receiver)) = ((name.to_owned(), port), oneshot::channel());
        Box::pin(async move {
            let thread = std::thread::Builder::new().name("lookup".into());
            thread.spawn(move || sender.send(target.to_socket_addrs()))?;
            Ok(receiver.await.map_err(io::Error::other)??.collect())
        })
    }

    fn dial(&self, address: SocketAddr) -> BoxFuture<'_, io::Result<Stream>> {
        Box::pin(async move { Ok(self.dial_with_handle(address).await?.0) })
    }

    fn dial_with_handle(
        &self,
        address: SocketAddr,
    ) -> BoxFuture<'_, io::Result<(Stream, SocketHandle)>> {
        Box::pin(async move {
            let tcp = match address {
                SocketAddr::V4(_) => TcpSocket::new_v4()?,
                SocketAddr::V6(_) => TcpSocket::new_v6()?,
            };
            platform::spare_loopback_pacing(&tcp, address.ip());
            let socket = Socket::new(tcp.connect(address).await?, self.losses.clone())?;
            let handle = socket.handle();
            Ok((Box::new(socket) as Stream, handle))
        })
    }

    fn interfaces(&self) -> Vec<IpAddr> {
        let interfaces = if_addrs::get_if_addrs().unwrap_or_default();
        interfaces.iter().map(if_addrs::Interface::ip).collect()
    }
}

/// `host:port`, with brackets around an IPv6 address.
pub fn authority(host: &str, port: u16) -> String {
    if host.contains(':') {
        format!("[{host}]:{port}")
    } else {
        format!("{host}:{port}")
    }
}
