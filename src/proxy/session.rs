//! Connects a client's connection, in HTTP/1 or HTTP/2, to the request flow.

use std::convert::Infallible;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Instant;

use http::{Request, Response};
use hyper::body::Incoming;
use tracing::{Instrument, Span};

use super::connections::ConnState;
use super::http1::{self, Heads, ResponseBody, Transport};
use super::peer::Peer;
use super::{Proxy, http2};
use crate::cache::Reply;

/// What the requests of one connection share.
struct Session {
    proxy: Arc<Proxy>,
    peer: Peer,
}

impl Session {
    async fn answer_http1(
        self: Arc<Self>,
        heads: Arc<Heads>,
        mut request: Request<Incoming>,
    ) -> Result<Response<ResponseBody>, Infallible> {
        let (started, version) = (Instant::now(), request.version());
        let exchange = heads.begin().await;
        let (Self { proxy, peer }, span) = (&*self, request_span(&request));
        proxy.translate_request(peer, &mut request);
        let answered = pin!(proxy.handle(peer, request))
            .instrument(span.clone())
            .await;
        if answered.is_tunnel() {
            return Ok(http1::accept_tunnel(exchange));
        }
        let reply = span.in_scope(|| proxy.finish(peer, answered, started));
        Ok(http1::respond(exchange, reply, version))
    }

    async fn answer_http2(self: Arc<Self>, request: Request<Incoming>) -> Reply {
        let started = Instant::now();
        let (Self { proxy, peer }, span) = (&*self, request_span(&request));
        let answered = pin!(proxy.handle(peer, request))
            .instrument(span.clone())
            .await;
        span.in_scope(|| proxy.finish(peer, answered, started))
    }
}

/// Leaves out the URL's user name and query, which may hold credentials.
fn request_span(request: &Request<Incoming>) -> Span {
    static REQUESTS: AtomicU64 = AtomicU64::new(0);
    tracing::debug_span!(
        "request",
        id = REQUESTS.fetch_add(1, Ordering::Relaxed),
        method = %request.method(),
        host = request.uri().host(),
        path = request.uri().path(),
    )
}

impl Proxy {
    /// Not an `async fn`, whose future would hold the arguments as well as the connection.
    pub(super) fn serve_http1(
        self: Arc<Self>,
        io: impl Transport,
        mut peer: Peer,
        connection: Arc<ConnState>,
    ) -> impl Future<Output = ()> + Send {
        let heads = Heads::new(connection.clone());
        peer.heads = Some(heads.clone());
        let session = Arc::new(Session { proxy: self, peer });
        let serving = http1::serve(io, heads.clone(), move |request| {
            session.clone().answer_http1(heads.clone(), request)
        });
        async move { log_end(connection.run(serving).await) }
    }

    pub(super) async fn serve_http2(
        self: Arc<Self>,
        io: impl Transport,
        peer: Peer,
        connection: Arc<ConnState>,
    ) {
        let stall_timeout = self.options.idle_timeout;
        let session = Arc::new(Session { proxy: self, peer });
        let answer = move |request| session.clone().answer_http2(request);
        let serving = http2::serve(io, connection.clone(), stall_timeout, answer);
        log_end(connection.run(serving).await);
    }
}

fn log_end(result: Option<hyper::Result<()>>) {
    match result {
        Some(Ok(())) => tracing::debug!("done with HTTP on this connection"),
        Some(Err(error)) => tracing::debug!(%error, "the connection failed"),
        None => tracing::debug!("closed by the proxy"),
    }
}
