//! Serves HTTP/2 with hyper. `streams` paces and times out each stream by itself.

mod socket;
mod streams;
#[cfg(test)]
mod tests;

use std::convert::Infallible;
use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use http::{Request, Response};
use hyper::body::Incoming;
use hyper::server::conn::http2::Builder;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;

use self::socket::Socket;
use self::streams::{PacedBody, StreamSpawner};
use super::connections::ConnState;
use super::field_lines::header_map;
use super::limits::{MAX_BUFFERED, MAX_HEAD};
use crate::cache::Reply;
use crate::upstream::Io;

/// The most streams that a client may have open on one connection.
const MAX_STREAMS: u32 = 256;
/// The most requests that may arrive already cancelled in one burst, as when a list of images is
/// flung. Past that, the client is taken to be attacking (CVE-2023-44487) and is sent GOAWAY.
const MAX_CANCELLED: usize = 1024;
/// The bytes of one upload, and of all on a connection, that may wait for their backends. The
/// second is larger so that an upload which its backend does not read cannot block the others.
const STREAM_WINDOW: u32 = 512 << 10;
const CONNECTION_WINDOW: u32 = 8 * STREAM_WINDOW;

/// Serves a connection until it ends. A stream whose client takes nothing for `stall_timeout` is
/// reset.
pub(super) async fn serve<F>(
    io: impl Io,
    connection: Arc<ConnState>,
    stall_timeout: Duration,
    answer: impl Fn(Request<Incoming>) -> F + Clone + Send + 'static,
) -> hyper::Result<()>
where
    F: Future<Output = Reply> + Send + 'static,
{
    connection.set_http2();
    let io = Socket::new(io, connection.clone());
    let spawner = StreamSpawner::new(connection.clone(), stall_timeout);
    let service = service_fn(move |request| {
        let answer = answer.clone();
        async move {
            // hyper looks for a reset only while the response is pending. Letting it look first
            // keeps a request that is already cancelled off the link.
            tokio::task::yield_now().await;
            let answering = answer(request);
            Ok::<_, Infallible>(respond(answering.await))
        }
    });
    {
        let mut serving = pin!(
            Builder::new(spawner)
                .auto_date_header(false)
                .max_concurrent_streams(MAX_STREAMS)
                .max_pending_accept_reset_streams(MAX_CANCELLED)
                .max_header_list_size(MAX_HEAD as u32)
                .max_send_buf_size(MAX_BUFFERED)
                .initial_stream_window_size(STREAM_WINDOW)
                .initial_connection_window_size(CONNECTION_WINDOW)
                .serve_connection(TokioIo::new(&io), service)
        );
        let mut said_goaway = false;
        poll_fn(|cx| {
            if connection.is_ending() && !std::mem::replace(&mut said_goaway, true) {
                serving.as_mut().graceful_shutdown();
            }
            let served = serving.as_mut().poll(cx);
            if let Poll::Ready(Err(error)) = io.poll_send(cx) {
                tracing::debug!(%error, "the client can no longer be written to");
                return Poll::Ready(Ok(()));
            }
            served
        })
        .await?;
    }
    // The client may still be reading, and sending window updates. Closing the socket now would
    // reset the connection and lose the end of its response. The sweep bounds this wait.
    connection.set_ending();
    let _ = tokio::io::copy(&mut &io, &mut tokio::io::sink()).await;
    Ok(())
}

fn respond(reply: Reply) -> Response<PacedBody> {
    let headers = header_map(&reply);
    let mut response = Response::new(PacedBody::new(reply.body));
    *response.status_mut() = reply.status;
    *response.headers_mut() = headers;
    response
}
