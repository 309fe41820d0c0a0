//! A request's body on its way to the backend: how it progresses, its wait for a 100, and a copy
//! of its start, so that the request can be sent again.

use std::collections::VecDeque;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use bytes::Bytes;
use http_body::{Frame, SizeHint};
use parking_lot::Mutex;
use tokio::time::{Instant, Sleep, sleep};

use super::budget::{Budget, Reservation};
use crate::message::{Body, BoxError};

/// How long an upload waits for a 100 that the backend may never send (RFC 9110 §10.1.1).
const CONTINUE_WAIT: Duration = Duration::from_secs(1);
/// What every upload may keep: an HTTP/2 stream's default window, which is as much as most backends
/// take of a request that they then refuse.
const ALWAYS_KEPT: usize = 64 << 10;
/// What an upload may keep while [`COPY_BUDGET`] lasts.
const MAX_KEPT: usize = 1 << 20;
/// For all uploads together.
pub(super) const COPY_BUDGET: usize = 16 << 20;

/// A shared handle on one upload.
#[derive(Clone)]
pub(super) struct Upload(Arc<Mutex<State>>);

struct State {
    source: Body,
    has_ended: bool,
    /// Frames that an earlier attempt took from the source, which go first.
    replay: VecDeque<Frame<Bytes>>,
    /// All that this attempt has taken; `None` once any of it has not been kept.
    kept: Option<Kept>,
    /// Without a budget nothing is kept.
    reservation: Option<Reservation>,
    /// Only the reader of this attempt may take frames.
    attempt: u32,
    progress: Progress,
    awaits_continue: bool,
    waker: Option<Waker>,
}

#[derive(Default)]
struct Kept {
    frames: VecDeque<Frame<Bytes>>,
    bytes: usize,
}

#[derive(Clone, Copy)]
pub(super) struct Progress {
    pub moved: Instant,
    /// The upload is waiting for the client, not for the backend.
    pub is_starved: bool,
}

impl Upload {
    pub fn new(source: Body, awaits_continue: bool, budget: Option<&Budget>) -> Self {
        Self(Arc::new(Mutex::new(State {
            source,
            has_ended: false,
            replay: VecDeque::new(),
            kept: Some(Kept::default()),
            reservation: budget.map(Budget::reserve),
            attempt: 0,
            progress: Progress {
                moved: Instant::now(),
                is_starved: false,
            },
            awaits_continue,
            waker: None,
        })))
    }

    /// The body for the current attempt.
    pub fn body(&self) -> Body {
        let attempt = self.0.lock().attempt;
        Body::stream(Reader {
            upload: self.clone(),
            attempt,
            continue_timer: None,
        })
    }

    /// Ends the current attempt, and says whether another can send the body from its start.
    pub fn rewind(&self) -> bool {
        let mut state = self.0.lock();
        state.attempt += 1;
        let Some(Kept { mut frames, .. }) = state.kept.as_mut().map(std::mem::take) else {
            return false;
        };
        frames.append(&mut state.replay);
        state.replay = frames;
        true
    }

    /// Frees the copy, once the backend has answered.
    pub fn commit(&self) {
        self.0.lock().stop_keeping();
    }

    /// Lets a body that awaits a 100 go.
    pub fn proceed(&self) {
        let mut state = self.0.lock();
        state.awaits_continue = false;
        state.waker.take().into_iter().for_each(Waker::wake);
    }

    pub fn progress(&self) -> Progress {
        self.0.lock().progress
    }
}

impl State {
    fn keep(&mut self, frame: &Frame<Bytes>) {
        let (Some(kept), Some(reservation)) = (&mut self.kept, &mut self.reservation) else {
            return self.stop_keeping();
        };
        // The newest frame is not counted, since the connection holds it anyway.
        if kept.bytes > MAX_KEPT || !reservation.resize(kept.bytes.saturating_sub(ALWAYS_KEPT)) {
            return self.stop_keeping();
        }
        kept.bytes += length(frame).max(size_of::<Frame<Bytes>>());
        let data = frame.data_ref().cloned().map(Frame::data);
        let trailers = || frame.trailers_ref().cloned().map(Frame::trailers);
        kept.frames.extend(data.or_else(trailers));
    }

    fn stop_keeping(&mut self) {
        (self.kept, self.reservation) = (None, None);
    }
}

fn length(frame: &Frame<Bytes>) -> usize {
    frame.data_ref().map_or(0, Bytes::len)
}

struct Reader {
    upload: Upload,
    attempt: u32,
    continue_timer: Option<Pin<Box<Sleep>>>,
}

impl http_body::Body for Reader {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        let this = self.get_mut();
        let mut state = this.upload.0.lock();
        if state.attempt != this.attempt {
            return Poll::Ready(Some(Err("the request was sent again".into())));
        }
        // Polling the source makes our own server say 100, so that waits for the backend's.
        if state.awaits_continue {
            state.waker = Some(cx.waker().clone());
            let wait = || Box::pin(sleep(CONTINUE_WAIT));
            ready!(
                this.continue_timer
                    .get_or_insert_with(wait)
                    .as_mut()
                    .poll(cx)
            );
            state.awaits_continue = false;
        }
        let polled = match state.replay.pop_front() {
            Some(frame) => Poll::Ready(Some(Ok(frame))),
            None if state.has_ended => Poll::Ready(None),
            None => Pin::new(&mut state.source).poll_frame(cx),
        };
        state.progress.is_starved = polled.is_pending();
        let frame = ready!(polled);
        state.progress.moved = Instant::now();
        match &frame {
            Some(Ok(frame)) => state.keep(frame),
            Some(Err(_)) => state.stop_keeping(),
            None => state.has_ended = true,
        }
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        let state = self.upload.0.lock();
        // A reader that was cut off must fail, not end as if it had sent everything.
        state.attempt == self.attempt
            && state.replay.is_empty()
            && (state.has_ended || state.source.is_end_stream())
    }

    fn size_hint(&self) -> SizeHint {
        let state = self.upload.0.lock();
        let replayed = state.replay.iter().map(length).sum::<usize>() as u64;
        let has_trailers = state.replay.back().is_some_and(Frame::is_trailers);
        match state.source.size_hint().exact() {
            Some(rest) if !has_trailers => SizeHint::with_exact(rest + replayed),
            _ => SizeHint::default(),
        }
    }
}
