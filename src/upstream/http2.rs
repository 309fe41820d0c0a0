//! One HTTP/2 connection to a backend, shared by the requests that are under way.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use hyper::client::conn::http2::{Builder, SendRequest};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use tokio::time::sleep;

use super::dial::Dialled;
use super::error::Kind;
use super::heads::{MAX_FIELDS, MAX_HEAD_BYTES};
use super::request::Prepared;
use super::response::{Failure, Received, settle_framing};
use crate::message::{Body, Fields, Url};

/// Requests on one connection before another is opened: the least that RFC 9113 §6.5.2 advises
/// servers to allow.
const MAX_STREAMS: usize = 100;
const STREAM_WINDOW: u32 = 1 << 20;
/// Room for every stream's window, so that slow readers cannot stall the other streams.
const CONNECTION_WINDOW: u32 = STREAM_WINDOW * (MAX_STREAMS as u32 + 1);
/// gRPC servers by default hang up on a client that pings more often than every five minutes.
const PING_INTERVAL: Duration = Duration::from_secs(310);

#[derive(Clone)]
pub(super) struct Connection {
    /// Each request holds a clone, so the count of clones is the count of streams.
    sender: Arc<SendRequest<Body>>,
    pub local_only: bool,
}

impl Connection {
    pub async fn new(dialled: Dialled) -> Result<Self, Kind> {
        let (sender, connection) = Builder::new(TokioExecutor::new())
            .timer(TokioTimer::new())
            .keep_alive_interval(PING_INTERVAL)
            .initial_stream_window_size(STREAM_WINDOW)
            .initial_connection_window_size(CONNECTION_WINDOW)
            .max_header_list_size(MAX_HEAD_BYTES as u32)
            .handshake(TokioIo::new(dialled.stream))
            .await
            .map_err(|error| Kind::before_answer(&error))?;
        tokio::spawn(connection);
        Ok(Self {
            sender: Arc::new(sender),
            local_only: dialled.local_only,
        })
    }

    pub fn is_open(&self) -> bool {
        !self.sender.is_closed()
    }

    /// Requests under way, as seen from the pool's own copy.
    pub fn streams(&self) -> usize {
        Arc::strong_count(&self.sender) - 1
    }

    pub fn has_room(&self) -> bool {
        self.is_open() && self.streams() < MAX_STREAMS
    }

    pub async fn send(self, request: Prepared, url: &Url) -> Result<Received, Failure> {
        let (request, watch) = request.for_http2(url)?;
        let mut answer = pin!(SendRequest::clone(&self.sender).try_send_request(request));
        let mut timer = pin!(sleep(watch.timeout));
        let mut response = poll_fn(|cx| match answer.as_mut().poll(cx) {
            // After a GOAWAY, the connection looks open until it is handed the next request.
            Poll::Ready(result) => {
                Poll::Ready(result.map_err(|mut error| match error.take_message() {
                    Some(request) => Failure::Unsent(Prepared::again(request, watch.clone())),
                    None => Failure::of(error.error(), true),
                }))
            }
            Poll::Pending => watch
                .poll_expired(timer.as_mut(), cx)
                .map(|kind| Err(kind.into())),
        })
        .await?;
        if response.headers().len() > MAX_FIELDS {
            return Err(Kind::HeadTooLarge.into());
        }
        settle_framing(response.headers_mut())?;
        Ok(Received {
            fields: Fields::received(response.headers(), b""),
            response,
            connection: super::Connection::Http2(self),
            timeout: watch.timeout,
        })
    }
}
