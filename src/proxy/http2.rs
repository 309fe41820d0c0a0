//! Serves HTTP/2 with hyper, so that each stream is judged by its own pace.
//!
//! hyper takes any frame of a body at once, however large, and does not say when the client has
//! it. So bodies are handed over in small [`Chunk`]s, which report when hyper has written and
//! dropped them. That tells a slow reader from an idle one, and a stalled stream from its
//! neighbours.

use std::convert::Infallible;
use std::future::poll_fn;
use std::io::{self, IoSlice};
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use http::{Request, Response};
use http_body::{Frame, SizeHint};
use hyper::body::Incoming;
use hyper::server::conn::http2::Builder;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::time::{Instant, sleep};
use tracing::Instrument;

use super::connections::{ConnState, Phase};
use super::field_lines::write_fields;
use super::limits::{MAX_BUFFERED, MAX_HEAD};
use crate::cache::Reply;
use crate::message::{Body, BoxError, Fields};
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
/// The size of a [`Chunk`], which is that of a DATA frame unless the client asks for larger.
const CHUNK: usize = 16 << 10;

tokio::task_local! {
    /// The stream that this task serves.
    static STREAM: Arc<Stream>;
}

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
    let mut io = Socket {
        io,
        connection: connection.clone(),
    };
    let streams = Streams {
        connection: connection.clone(),
        stall_timeout,
        totals: Mutex::default(),
    };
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
            Builder::new(StreamSpawner(Arc::new(streams)))
                .auto_date_header(false)
                .max_concurrent_streams(MAX_STREAMS)
                .max_pending_accept_reset_streams(MAX_CANCELLED)
                .max_header_list_size(MAX_HEAD as u32)
                .max_send_buf_size(MAX_BUFFERED)
                .initial_stream_window_size(STREAM_WINDOW)
                .initial_connection_window_size(CONNECTION_WINDOW)
                .serve_connection(TokioIo::new(&mut io), service)
        );
        let mut said_goaway = false;
        poll_fn(|cx| {
            if connection.is_ending() && !std::mem::replace(&mut said_goaway, true) {
                serving.as_mut().graceful_shutdown();
            }
            serving.as_mut().poll(cx)
        })
        .await?;
    }
    // The client may still be reading, and sending window updates. Closing the socket now would
    // reset the connection and lose the end of its response. The sweep bounds this wait.
    connection.set_ending();
    let _ = tokio::io::copy(&mut io, &mut tokio::io::sink()).await;
    Ok(())
}

fn respond(reply: Reply) -> Response<ChunkedBody> {
    let mut lines = Vec::with_capacity(reply.fields.as_bytes().len() + 96);
    write_fields(&reply, &mut lines);
    let mut response = Response::new(ChunkedBody {
        body: reply.body,
        rest: Bytes::new(),
        stream: STREAM.get(),
    });
    *response.status_mut() = reply.status;
    let fields = Fields::from_bytes(lines.into()).unwrap_or_default();
    fields.append_to(response.headers_mut());
    response
}

/// What the streams of one connection share.
struct Streams {
    connection: Arc<ConnState>,
    stall_timeout: Duration,
    totals: Mutex<Totals>,
}

#[derive(Default)]
struct Totals {
    /// Streams whose response hyper does not yet have in full.
    open: usize,
    /// Chunks that hyper has not yet written.
    queued: usize,
    /// When a chunk was last written after a long wait. That shows a slow connection, on which a
    /// stream may be waiting for its turn through no fault of its own.
    congested_at: Option<Instant>,
}

impl Streams {
    /// Changes the totals, and reports the phase that follows from them.
    fn update(&self, change: impl FnOnce(&mut Totals)) {
        let mut totals = self.totals.lock();
        change(&mut totals);
        self.connection.note_progress();
        self.connection
            .set_phase(match (totals.open, totals.queued) {
                (0, 0) => Phase::Idle,
                (0, _) => Phase::Sent,
                (_, 0) => Phase::Answering,
                (_, _) => Phase::Sending,
            });
    }
}

struct Stream {
    streams: Arc<Streams>,
    queue: Mutex<Queue>,
}

/// A stream's chunks that hyper has not yet written.
#[derive(Default)]
struct Queue {
    length: usize,
    /// When the first of them became the first.
    waiting_since: Option<Instant>,
    /// The stream was reset, so they will be dropped unwritten.
    abandoned: bool,
}

impl Stream {
    /// Returns once the client has taken nothing of this stream for the timeout.
    async fn stalled(&self) {
        let timeout = self.streams.stall_timeout;
        loop {
            let congested_at = self.streams.totals.lock().congested_at;
            let waiting_since = self.queue.lock().waiting_since;
            let waited = waiting_since.map_or(Duration::ZERO, |since| {
                since.max(congested_at.unwrap_or(since)).elapsed()
            });
            if waited >= timeout {
                self.queue.lock().abandoned = true;
                return;
            }
            sleep(timeout - waited).await;
        }
    }
}

/// Runs each stream in a task of its own, and drops the stream if it stalls. hyper then resets it.
#[derive(Clone)]
struct StreamSpawner(Arc<Streams>);

impl<F: Future<Output = ()> + Send + 'static> hyper::rt::Executor<F> for StreamSpawner {
    fn execute(&self, serving: F) {
        let stream = Arc::new(Stream {
            streams: self.0.clone(),
            queue: Mutex::default(),
        });
        let open = OpenStream::new(stream.clone());
        let serving = Box::pin(STREAM.scope(stream, serving));
        let watched = async move {
            let open = open;
            tokio::select! {
                biased;
                () = serving => {}
                () = open.0.stalled() => tracing::debug!("reset a stream that the client stopped reading"),
            }
        };
        tokio::spawn(watched.in_current_span());
    }
}

/// Counts a stream as open until its task ends.
struct OpenStream(Arc<Stream>);

impl OpenStream {
    fn new(stream: Arc<Stream>) -> Self {
        stream.streams.update(|totals| totals.open += 1);
        Self(stream)
    }
}

impl Drop for OpenStream {
    fn drop(&mut self) {
        self.0.streams.update(|totals| totals.open -= 1);
    }
}

/// Part of a body, which counts as queued until hyper drops it.
struct Chunk {
    bytes: Bytes,
    stream: Arc<Stream>,
    queued_at: Instant,
}

impl Chunk {
    fn new(bytes: Bytes, stream: Arc<Stream>) -> Self {
        let queued_at = Instant::now();
        let mut queue = stream.queue.lock();
        queue.length += 1;
        queue.waiting_since.get_or_insert(queued_at);
        drop(queue);
        stream.streams.update(|totals| totals.queued += 1);
        Self {
            bytes,
            stream,
            queued_at,
        }
    }
}

impl AsRef<[u8]> for Chunk {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl Drop for Chunk {
    fn drop(&mut self) {
        let (now, streams) = (Instant::now(), &self.stream.streams);
        let mut queue = self.stream.queue.lock();
        queue.length -= 1;
        queue.waiting_since = (queue.length > 0).then_some(now);
        let is_congested = !queue.abandoned && now - self.queued_at >= streams.stall_timeout / 2;
        drop(queue);
        streams.update(|totals| {
            totals.queued -= 1;
            if is_congested {
                totals.congested_at = Some(now);
            }
        });
    }
}

/// A body cut into [`Chunk`]s.
struct ChunkedBody {
    body: Body,
    /// What is left of the last frame that `body` gave.
    rest: Bytes,
    stream: Arc<Stream>,
}

impl http_body::Body for ChunkedBody {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        let this = self.get_mut();
        if this.rest.is_empty() {
            match ready!(Pin::new(&mut this.body).poll_frame(cx)?).map(Frame::into_data) {
                Some(Ok(data)) => this.rest = data,
                Some(Err(trailers)) => return Poll::Ready(Some(Ok(trailers))),
                None => return Poll::Ready(None),
            }
        }
        let bytes = this.rest.split_to(this.rest.len().min(CHUNK));
        let chunk = Chunk::new(bytes, this.stream.clone());
        Poll::Ready(Some(Ok(Frame::data(Bytes::from_owner(chunk)))))
    }

    fn is_end_stream(&self) -> bool {
        self.rest.is_empty() && self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        let length = self.body.size_hint().exact();
        length.map_or_else(SizeHint::default, |length| {
            SizeHint::with_exact(length + self.rest.len() as u64)
        })
    }
}

/// The client's socket, which reports its reads, and the writes that have to wait.
struct Socket<T> {
    io: T,
    connection: Arc<ConnState>,
}

impl<T> Socket<T> {
    /// A write counts as progress only if it ends a wait. Answers to pings are not progress.
    fn report<R>(&self, write: Poll<R>) -> Poll<R> {
        if write.is_ready() && self.connection.is_blocked() {
            self.connection.note_progress();
        }
        self.connection.set_blocked(write.is_pending());
        write
    }
}

impl<T: Io> AsyncRead for Socket<T> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let read = ready!(Pin::new(&mut self.io).poll_read(cx, buffer));
        self.connection.note_read();
        Poll::Ready(read)
    }
}

impl<T: Io> AsyncWrite for Socket<T> {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let write = Pin::new(&mut self.io).poll_write_vectored(cx, slices);
        self.report(write)
    }

    fn is_write_vectored(&self) -> bool {
        self.io.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let flush = Pin::new(&mut self.io).poll_flush(cx);
        self.report(flush)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let shutdown = Pin::new(&mut self.io).poll_shutdown(cx);
        self.report(shutdown)
    }
}

#[cfg(test)]
mod tests {
    use h2::client::SendRequest;
    use http_body_util::BodyExt;

    use super::*;
    use crate::proxy::problem::Problem;

    const TIMEOUT: Duration = Duration::from_secs(60);
    const LENGTH: usize = 300 << 10;

    /// A client of a server that answers a GET with [`LENGTH`] bytes, reads the upload of a PUT, and
    /// never reads that of a POST.
    async fn client(connection_window: u32) -> SendRequest<Bytes> {
        let (near, far) = tokio::io::duplex(4096);
        let answer = |request: Request<Incoming>| async move {
            match request.method().as_str() {
                "POST" => std::future::pending().await,
                _ => drop(request.into_body().collect().await),
            }
            let mut reply = Reply::from(Problem::not_cached());
            reply.body = Body::whole(vec![0; LENGTH]);
            reply
        };
        tokio::spawn(serve(far, Arc::default(), TIMEOUT, answer));
        let mut builder = h2::client::Builder::new();
        builder.initial_connection_window_size(connection_window);
        let (sender, connection) = builder.handshake(near).await.unwrap();
        tokio::spawn(connection);
        sender
    }

    /// Reads a response, pausing after each frame. Returns its length, or how it failed.
    fn download(
        client: &mut SendRequest<Bytes>,
        pause: Duration,
    ) -> tokio::task::JoinHandle<Result<usize, h2::Error>> {
        let request = Request::get("https://a/").body(()).unwrap();
        let (response, _) = client.send_request(request, true).unwrap();
        tokio::spawn(async move {
            let (mut body, mut length) = (response.await?.into_body(), 0);
            while let Some(data) = body.data().await.transpose()? {
                length += data.len();
                sleep(pause).await;
                body.flow_control().release_capacity(data.len())?;
            }
            Ok(length)
        })
    }

    #[tokio::test(start_paused = true)]
    async fn a_paused_stream_is_reset_even_while_another_moves() {
        let mut client = client(1 << 20).await;
        let paused = download(&mut client, TIMEOUT * 3 / 2);
        let moving = download(&mut client, TIMEOUT / 10);
        let error = paused.await.unwrap().unwrap_err();
        assert_eq!(error.reason(), Some(h2::Reason::CANCEL));
        assert_eq!(moving.await.unwrap().unwrap(), LENGTH);
    }

    #[tokio::test(start_paused = true)]
    async fn streams_that_wait_their_turn_on_a_slow_connection_are_not_stalled() {
        let mut client = client(65_535).await;
        let all: Vec<_> = (0..30)
            .map(|_| download(&mut client, TIMEOUT / 10))
            .collect();
        for stream in all {
            assert_eq!(stream.await.unwrap().unwrap(), LENGTH);
        }
    }

    #[tokio::test(start_paused = true)]
    async fn an_upload_that_its_backend_does_not_read_blocks_no_other() {
        let mut client = client(1 << 20).await;
        let mut upload = |method| {
            let request = Request::builder().method(method).uri("https://a/");
            let (response, mut body) = client
                .send_request(request.body(()).unwrap(), false)
                .unwrap();
            body.send_data(vec![0; 5 << 20].into(), true).unwrap();
            response
        };
        let _unread = upload("POST");
        sleep(TIMEOUT).await;
        let answered = tokio::time::timeout(TIMEOUT, upload("PUT")).await;
        assert!(answered.unwrap().is_ok());
    }
}
