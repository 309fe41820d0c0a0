//! A body on its way from the backend, which any number of clients read, each at its own offset.
//!
//! The latest bytes are in a window in memory and the earlier ones in the body file. When the body
//! is not being written there is only the window, and it moves at the pace of the slowest reader.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::ops::Range;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use bytes::Bytes;
use http::HeaderMap;
use parking_lot::Mutex;
use smallvec::SmallVec;
use tokio::time::Instant;

use crate::message::BoxError;
use crate::store::{RunFile, UNKNOWN};

pub(super) const WINDOW: usize = 512 << 10;
/// What a chunk costs beside its bytes, so that a trickle of tiny ones is bounded too.
const CHUNK_COST: usize = 64;
/// How far a fetch runs ahead of its furthest reader: a film that is abandoned was not downloaded.
pub(super) const READ_AHEAD: u64 = 16 << 20;
/// A fetch whose backend has sent nothing for this long takes no new readers.
const STALLED_AFTER: Duration = Duration::from_secs(5);
/// After a silence this long, a new request waits for the next chunk before it reads. It may be the
/// retry of a client that has given up, and once it has begun to read it cannot ask for itself.
const DOUBTED_AFTER: Duration = Duration::from_millis(750);

pub(super) struct StreamBuffer {
    /// The offsets in the whole body that this fetch brings.
    pub span: Range<u64>,
    /// It is a whole body, not an answer to a Range.
    pub whole: bool,
    state: Mutex<State>,
}

struct State {
    /// Chunks with their offsets.
    window: VecDeque<(u64, Bytes)>,
    cost: usize,
    received: u64,
    /// The file, and the offset up to which it holds the body.
    file: Option<(RunFile, u64)>,
    end: Option<End>,
    readers: SmallVec<[Position; 1]>,
    next_key: u32,
    /// The download, when it waits for readers to move on, and when it waits for the backend.
    download: Option<Waker>,
    on_unread: Option<Waker>,
    awaits_backend_since: Option<Instant>,
    /// When the last reader left.
    unread_since: Option<Instant>,
    trailers: Option<Box<HeaderMap>>,
}

struct Position {
    key: u32,
    offset: u64,
    waker: Option<Waker>,
}

#[derive(Clone, Debug)]
pub(super) enum End {
    Complete,
    /// Nobody was reading any more.
    Abandoned,
    Broken(Arc<str>),
}

pub(super) enum Read {
    Bytes(Bytes),
    End,
    /// The bytes are no longer to be had from this fetch.
    Lost,
}

pub(super) enum Demand {
    More,
    NoReaders,
}

impl State {
    fn window_start(&self) -> u64 {
        self.window
            .front()
            .map_or(self.received, |(offset, _)| *offset)
    }

    fn written(&self, start: u64) -> u64 {
        self.file.as_ref().map_or(start, |(_, written)| *written)
    }

    fn in_window(&self, offset: u64) -> Option<Bytes> {
        let after = self.window.partition_point(|(start, _)| *start <= offset);
        let (start, chunk) = self.window.get(after.checked_sub(1)?)?;
        (offset < self.received).then(|| chunk.slice((offset - start) as usize..))
    }

    fn wake_readers(&mut self) {
        self.readers
            .iter_mut()
            .filter_map(|reader| reader.waker.take())
            .for_each(Waker::wake);
    }

    fn wake_download(&mut self) {
        if let Some(download) = self.download.take() {
            download.wake();
        }
    }
}

impl StreamBuffer {
    /// A buffer and its first reader.
    pub fn start(span: Range<u64>, whole: bool) -> Cursor {
        let first = Position {
            key: 0,
            offset: span.start,
            waker: None,
        };
        let state = Mutex::new(State {
            window: VecDeque::new(),
            cost: 0,
            received: span.start,
            file: None,
            end: None,
            readers: [first].into(),
            next_key: 1,
            download: None,
            on_unread: None,
            awaits_backend_since: None,
            unread_since: None,
            trailers: None,
        });
        Cursor {
            buffer: Arc::new(Self { span, whole, state }),
            key: 0,
        }
    }

    /// Another reader, if the body can still be had from its start.
    pub fn cursor(self: &Arc<Self>) -> Option<Cursor> {
        let mut state = self.state.lock();
        let unbroken = state.window_start() <= state.written(self.span.start);
        (unbroken && matches!(state.end, None | Some(End::Complete))).then(|| {
            let key = state.next_key;
            state.next_key += 1;
            state.unread_since = None;
            state.readers.push(Position {
                key,
                offset: self.span.start,
                waker: None,
            });
            Cursor {
                buffer: self.clone(),
                key,
            }
        })
    }

    pub fn push(&self, chunk: Bytes) {
        let mut state = self.state.lock();
        let offset = state.received;
        state.awaits_backend_since = None;
        state.received += chunk.len() as u64;
        state.cost += chunk.len() + CHUNK_COST;
        state.window.push_back((offset, chunk));
        state.wake_readers();
    }

    pub fn set_trailers(&self, trailers: HeaderMap) {
        self.state.lock().trailers = Some(Box::new(trailers));
    }

    pub fn has_trailers(&self) -> bool {
        self.state.lock().trailers.is_some()
    }

    pub fn take_trailers(&self) -> Option<HeaderMap> {
        self.state.lock().trailers.take().map(|trailers| *trailers)
    }

    /// Says that the next chunk has not come yet.
    pub fn await_backend(&self) {
        self.state.lock().awaits_backend_since = Some(Instant::now());
    }

    fn silence(&self) -> Duration {
        let state = self.state.lock();
        let since = state.awaits_backend_since.filter(|_| state.end.is_none());
        since.map_or(Duration::ZERO, |since| since.elapsed())
    }

    pub fn is_stalled(&self) -> bool {
        self.silence() >= STALLED_AFTER
    }

    /// Waits while it is in doubt whether the backend will go on. False if the fetch has stalled.
    pub async fn proves_alive(&self) -> bool {
        while (DOUBTED_AFTER..STALLED_AFTER).contains(&self.silence()) {
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
        !self.is_stalled()
    }

    pub fn readers(&self) -> usize {
        self.state.lock().readers.len()
    }

    /// How long there has been no reader.
    pub fn unread_for(&self) -> Duration {
        (self.state.lock().unread_since).map_or(Duration::ZERO, |since| since.elapsed())
    }

    /// Ready when there is no reader.
    pub fn poll_unread(&self, cx: &mut Context<'_>) -> Poll<()> {
        let mut state = self.state.lock();
        if state.readers.is_empty() {
            return Poll::Ready(());
        }
        state.on_unread = Some(cx.waker().clone());
        Poll::Pending
    }

    /// The first `length` bytes are now in `file`.
    pub fn written(&self, file: &RunFile, length: u64) {
        self.state.lock().file = Some((file.clone(), self.span.start + length));
    }

    pub fn finish(&self, end: End) {
        let mut state = self.state.lock();
        state.end.get_or_insert(end);
        state.wake_readers();
    }

    /// Ready when the readers have use for more, or there are none.
    pub fn poll_demand(&self, read_ahead: u64, cx: &mut Context<'_>) -> Poll<Demand> {
        let mut state = self.state.lock();
        let slowest = state
            .readers
            .iter()
            .map(|reader| reader.offset)
            .min()
            .unwrap_or(UNKNOWN);
        let dispensable = slowest.max(state.written(self.span.start));
        while state.cost > WINDOW
            && let Some((start, chunk)) = state.window.front()
            && start + chunk.len() as u64 <= dispensable
        {
            state.cost -= chunk.len() + CHUNK_COST;
            state.window.pop_front();
        }
        let Some(furthest) = state.readers.iter().map(|reader| reader.offset).max() else {
            return Poll::Ready(Demand::NoReaders);
        };
        if state.cost <= WINDOW && state.received <= furthest.saturating_add(read_ahead) {
            return Poll::Ready(Demand::More);
        }
        state.download = Some(cx.waker().clone());
        Poll::Pending
    }

    /// Drops the readers that keep the window from moving while another waits for bytes.
    pub fn drop_slow_readers(&self) {
        let mut state = self.state.lock();
        let received = state.received;
        if state.readers.iter().any(|reader| reader.offset >= received) {
            let front_end = state.window.get(1).map_or(received, |(start, _)| *start);
            state.readers.retain(|reader| reader.offset >= front_end);
        }
    }
}

/// One reader's position in a stream buffer.
pub(super) struct Cursor {
    pub buffer: Arc<StreamBuffer>,
    key: u32,
}

impl Cursor {
    pub fn covers(&self, offset: u64) -> bool {
        self.buffer.span.contains(&offset)
    }

    pub fn is_whole(&self) -> bool {
        self.buffer.whole
    }

    /// It is that of the client whose request the backend answered.
    pub fn is_first(&self) -> bool {
        self.key == 0
    }

    /// `span`, if it has arrived in one piece, with no trailers behind it.
    pub fn at_hand(&self, span: &Range<u64>) -> Option<Bytes> {
        let length = usize::try_from(span.end - span.start).ok()?;
        let state = self.buffer.state.lock();
        let chunk = state.in_window(span.start)?;
        (length <= chunk.len() && state.trailers.is_none()).then(|| chunk.slice(..length))
    }

    pub async fn read(&self, offset: u64) -> Result<Read, BoxError> {
        let start = self.buffer.span.start;
        poll_fn(|cx| self.poll_arrival(offset, cx)).await;
        let ((file, written), received) = {
            let state = self.buffer.state.lock();
            if let Some(bytes) = state.in_window(offset) {
                return Ok(Read::Bytes(bytes));
            }
            match (&state.file, &state.end) {
                (Some(file), _) if offset < file.1.min(state.received) => {
                    (file.clone(), state.received)
                }
                _ if offset < state.received => return Ok(Read::Lost),
                (_, Some(End::Complete)) => return Ok(Read::End),
                (_, Some(End::Broken(cause))) => return Err(BoxError::from(&**cause)),
                (_, Some(End::Abandoned) | None) => return Ok(Read::Lost),
            }
        };
        let Ok(mut bytes) = file.read(offset - start, written - start).await else {
            return Ok(Read::Lost);
        };
        // The file may be ahead of what readers are to see.
        bytes.truncate((received - offset).try_into().unwrap_or(usize::MAX));
        Ok(Read::Bytes(bytes))
    }

    /// Moves this reader to `offset`, and is ready once there is no point in waiting for that byte.
    fn poll_arrival(&self, offset: u64, cx: &mut Context<'_>) -> Poll<()> {
        let state = &mut *self.buffer.state.lock();
        state.wake_download();
        let Some(reader) = state
            .readers
            .iter_mut()
            .find(|reader| reader.key == self.key)
        else {
            return Poll::Ready(());
        };
        reader.offset = offset;
        if offset < state.received || state.end.is_some() {
            return Poll::Ready(());
        }
        reader.waker = Some(cx.waker().clone());
        Poll::Pending
    }
}

impl Drop for Cursor {
    fn drop(&mut self) {
        let mut state = self.buffer.state.lock();
        state.readers.retain(|reader| reader.key != self.key);
        state.wake_download();
        if state.readers.is_empty() && state.end.is_none() {
            state.unread_since = Some(Instant::now());
            state.on_unread.take().into_iter().for_each(Waker::wake);
        }
    }
}
