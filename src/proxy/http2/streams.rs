//! Judges each HTTP/2 stream by its own pace.
//!
//! hyper takes any frame of a body at once, however large, and does not say when the client has
//! it. So bodies are handed over in small [`Chunk`]s, which report when hyper has written and
//! dropped them. That tells a slow reader from an idle one, and a stalled stream from its
//! neighbours.
//!
//! Locks: a stream's and a connection's are never held together. hyper may hold its own over either.

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use http_body::{Frame, SizeHint};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};
use tracing::Instrument;

use crate::message::{Body, BoxError};
use crate::proxy::connections::{ConnState, Phase};

/// The size of a [`Chunk`], which is that of a DATA frame unless the client asks for larger.
const CHUNK: usize = 16 << 10;

tokio::task_local! {
    /// The stream that this task serves.
    static STREAM: Arc<Stream>;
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

/// Runs each stream in a task of its own, and drops the stream if it stalls. hyper then resets it.
#[derive(Clone)]
pub(super) struct StreamSpawner(Arc<Streams>);

impl StreamSpawner {
    pub fn new(connection: Arc<ConnState>, stall_timeout: Duration) -> Self {
        Self(Arc::new(Streams {
            connection,
            stall_timeout,
            totals: Mutex::default(),
        }))
    }
}

impl<F: Future<Output = ()> + Send + 'static> hyper::rt::Executor<F> for StreamSpawner {
    fn execute(&self, serving: F) {
        let stream = Arc::new(Stream {
            streams: self.0.clone(),
            queue: Mutex::default(),
        });
        let open = OpenStream::new(stream.clone());
        let serving = Box::pin(STREAM.scope(stream, serving));
        let watched = async move {
            tokio::select! {
                biased;
                () = serving => {}
                () = open.stalled() => tracing::debug!("reset a stream that is not being read"),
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

    /// Returns once the client has taken nothing of this stream for the timeout.
    async fn stalled(&self) {
        let Stream { streams, queue } = &*self.0;
        let timeout = streams.stall_timeout;
        loop {
            // No waker is needed: chunks are queued by this very task, just before it polls this.
            let since = poll_fn(|_| {
                queue
                    .lock()
                    .waiting_since
                    .map_or(Poll::Pending, Poll::Ready)
            })
            .await;
            let congested_at = streams.totals.lock().congested_at;
            let waited = since.max(congested_at.unwrap_or(since)).elapsed();
            if waited >= timeout {
                queue.lock().abandoned = true;
                return;
            }
            sleep(timeout - waited).await;
        }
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
pub(super) struct PacedBody {
    body: Body,
    /// What is left of the last frame that `body` gave.
    rest: Bytes,
    stream: Arc<Stream>,
}

impl PacedBody {
    /// Must be called in a task of a [`StreamSpawner`], as hyper's service is.
    pub fn new(body: Body) -> Self {
        Self {
            body,
            rest: Bytes::new(),
            stream: STREAM.get(),
        }
    }
}

impl http_body::Body for PacedBody {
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
