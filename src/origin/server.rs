//! Accepts connections, and drains them when told to stop.

use std::convert::Infallible;
use std::net::IpAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use http::Request;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use socket2::{SockRef, TcpKeepalive};
use tokio::io::{copy, sink};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tracing::{Instrument, debug, debug_span};

use super::Origin;
use super::gateway::Peer;
use super::response::Refusal;
use super::spelling::SpellingObserver;
use crate::message::Framing;
use crate::observed::Observed;

/// For a request's head, and so also for the wait between requests.
const IDLE_TIMEOUT: Duration = Duration::from_secs(75);
const DRAIN_TIMEOUT: Duration = Duration::from_secs(25);
const MAX_HEAD_BYTES: usize = 256 << 10;

/// Serves until `stop`, then lets the requests under way finish and saves the counters.
pub async fn serve(origin: Origin, listener: TcpListener, stop: CancellationToken) {
    let origin = Arc::new(origin);
    let drained = CancellationToken::new();
    let serving = async {
        let connections = TaskTracker::new();
        while let Some(accepted) = stop.run_until_cancelled(listener.accept()).await {
            match accepted {
                Ok((stream, peer)) => {
                    let serving = serve_connection(origin.clone(), stream, peer.ip(), stop.clone());
                    connections.spawn(serving.instrument(debug_span!("connection", %peer)));
                }
                // Most likely out of descriptors, until some connection closes.
                Err(_) => sleep(Duration::from_millis(50)).await,
            }
        }
        drop(listener);
        connections.close();
        if timeout(DRAIN_TIMEOUT, connections.wait()).await.is_err() {
            tracing::warn!(
                "closing {} connections that did not finish",
                connections.len()
            );
        }
        drained.cancel();
    };
    let feeding = origin.feed.run(&origin.source, &stop);
    tokio::join!(serving, feeding, origin.counters.maintain(drained.clone()));
}

async fn serve_connection(
    origin: Arc<Origin>,
    stream: TcpStream,
    ip: IpAddr,
    stop: CancellationToken,
) {
    // A socket that refuses an option still works.
    let _ = set_socket_options(&stream);
    let Ok(local) = stream.local_addr() else {
        return;
    };
    let (origin, peer) = (
        &origin,
        &Peer {
            ip,
            local,
            logins: Default::default(),
        },
    );
    let framing = Framing::new(MAX_HEAD_BYTES);
    let spellings = framing.spellings();
    let stream = Observed(stream, SpellingObserver::new(framing));
    let service = service_fn(|mut request: Request<Incoming>| {
        spellings.attach(&mut request);
        let span = debug_span!("request", method = %request.method(), path = request.uri().path());
        let answering = async move {
            let answer = origin.answer(request, peer).await;
            let response = answer.unwrap_or_else(Refusal::into_reply);
            debug!(status = response.status().as_u16(), "answered");
            Ok::<_, Infallible>(response)
        };
        answering.instrument(span)
    });
    let mut connection = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(IDLE_TIMEOUT)
        .max_buf_size(MAX_HEAD_BYTES)
        .half_close(true)
        .title_case_headers(true)
        .serve_connection(TokioIo::new(stream), service)
        .with_upgrades();
    match stop.run_until_cancelled(&mut connection).await {
        None => {
            Pin::new(&mut connection).graceful_shutdown();
            // An error here only means that the client left first.
            let _ = connection.await;
        }
        Some(Ok(())) => {
            if let Some(parts) = connection.into_parts() {
                stop.run_until_cancelled(linger(parts.io.into_inner()))
                    .await;
            }
        }
        Some(Err(_)) => {}
    }
}

/// Discards the rest of an upload that has been refused. Closing the socket under it would reset the
/// connection, and the client might never see the refusal (RFC 9112 §9.6).
async fn linger(Observed(mut stream, observer): Observed<TcpStream, SpellingObserver>) {
    if !observer.is_between_requests() {
        let _ = timeout(IDLE_TIMEOUT, copy(&mut stream, &mut sink())).await;
    }
}

/// Has the kernel drop a client that has vanished or stopped reading.
fn set_socket_options(stream: &TcpStream) -> std::io::Result<()> {
    let socket = SockRef::from(stream);
    socket.set_tcp_nodelay(true)?;
    #[cfg(target_os = "linux")]
    socket.set_tcp_user_timeout(Some(IDLE_TIMEOUT * 4))?;
    socket.set_tcp_keepalive(&TcpKeepalive::new().with_time(IDLE_TIMEOUT))
}
