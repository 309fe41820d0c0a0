//! Serves one client connection with hyper, in HTTP/1.1 or HTTP/2.

use std::convert::Infallible;
use std::hash::BuildHasher;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use http::{Request, Response, Version};
use hyper::body::Incoming;
use hyper::server::conn::{http1, http2};
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::io::{AsyncRead, AsyncWrite};

use super::Proxy;
use super::line::Line;
use super::respond::Sent;
use super::tunnel::Tunnel;
use super::wire::{Transport, Wire};
use crate::upstream::Interim;

/// The most bytes and fields in a request's head.
pub(super) const MAX_HEAD: usize = 64 << 10;
pub(super) const MAX_FIELDS: usize = 256;
/// The most HTTP/2 streams that a client may have open on one connection.
const MAX_STREAMS: u32 = 256;
/// hyper stops reading a response's body while it holds this much for the client.
const MAX_BUFFERED: usize = 128 << 10;

/// Who is on the other end of a connection.
pub(super) struct Peer {
    pub address: SocketAddr,
    pub local: SocketAddr,
    /// The same for all connections from one address.
    pub client: u32,
    /// Set if the connection runs inside a CONNECT.
    pub tunnel: Option<Tunnel>,
    line: Arc<Line>,
}

impl Peer {
    pub fn new(
        address: SocketAddr,
        local: SocketAddr,
        tunnel: Option<Tunnel>,
        line: &Arc<Line>,
    ) -> Self {
        let address = SocketAddr::new(address.ip().to_canonical(), address.port());
        Self {
            client: foldhash::fast::FixedState::default().hash_one(address.ip()) as u32,
            line: line.clone(),
            address,
            local,
            tunnel,
        }
    }

    /// Where a backend's 1xx responses go. HTTP/1.0 has none, and hyper sends none in HTTP/2.
    pub fn interim(&self, version: Version) -> Option<Interim> {
        (version == Version::HTTP_11).then(|| {
            let (line, request) = (self.line.clone(), self.line.current_request());
            Arc::new(move |status, fields| line.send_interim(request, status, &fields)) as Interim
        })
    }
}

/// What each request of a connection shares.
struct Session {
    proxy: Arc<Proxy>,
    peer: Peer,
}

impl Session {
    async fn serve(
        self: Arc<Self>,
        request: Request<Incoming>,
    ) -> Result<Response<Sent>, Infallible> {
        let (started, version) = (Instant::now(), request.version());
        let (open, must_wait) = self.peer.line.begin();
        if must_wait {
            self.peer.line.flushed().await;
        }
        let answered = self.proxy.handle(&self.peer, request).await;
        Ok(self
            .proxy
            .respond(&self.peer, answered, open, version, started))
    }
}

impl Proxy {
    pub(super) fn serve_http1<T: Transport>(
        self: Arc<Self>,
        io: T,
        peer: Peer,
        line: Arc<Line>,
    ) -> impl Future<Output = ()> + Send {
        let io = TokioIo::new(Wire::new(io, line.clone()));
        let session = Arc::new(Session { proxy: self, peer });
        let connection = http1::Builder::new()
            .half_close(true)
            .preserve_header_case(true)
            .title_case_headers(true)
            .auto_date_header(false)
            .header_read_timeout(None)
            .max_headers(MAX_FIELDS)
            .max_header_size(MAX_HEAD)
            .max_buf_size(MAX_BUFFERED)
            .serve_connection(
                io,
                service_fn(move |request| session.clone().serve(request)),
            )
            .with_upgrades();
        async move {
            if let Some(Err(error)) = line.run(connection).await {
                tracing::debug!("a client's connection failed: {error}");
            }
        }
    }

    pub(super) async fn serve_http2<T>(self: Arc<Self>, io: T, peer: Peer, line: Arc<Line>)
    where
        T: AsyncRead + AsyncWrite + Send + Unpin + 'static,
    {
        line.set_multiplexed();
        let draining = self.draining.child_token();
        let session = Arc::new(Session { proxy: self, peer });
        let connection = http2::Builder::new(TokioExecutor::new())
            .auto_date_header(false)
            .max_concurrent_streams(MAX_STREAMS)
            .max_header_list_size(MAX_HEAD as u32)
            .serve_connection(
                TokioIo::new(io),
                service_fn(move |request| session.clone().serve(request)),
            );
        let serving = async {
            let mut connection = std::pin::pin!(connection);
            if let Some(ended) = draining.run_until_cancelled(connection.as_mut()).await {
                return ended;
            }
            connection.as_mut().graceful_shutdown();
            connection.await
        };
        if let Some(Err(error)) = line.run(serving).await {
            tracing::debug!("a client's connection failed: {error}");
        }
    }
}
