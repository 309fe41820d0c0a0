//! One request on an HTTP/2 connection.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use h2::client::SendRequest;
use h2::{Reason, RecvStream, SendStream};
use http::{Method, Response, StatusCode, header};
use http_body::{Body as _, Frame};
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep};
use tracing::Instrument;

use super::state::{Fault, Shared};
use crate::message::{Body, Url};
use crate::upstream::error::{Failure, Kind};
use crate::upstream::options::MAX_FIELDS;
use crate::upstream::request::Prepared;

/// A reader has outrun its window if it takes all of it within this many round trips.
const OUTRUN_WITHIN: u32 = 3;

/// A place for one stream on a connection.
pub struct Slot {
    sender: SendRequest<Bytes>,
    shared: Arc<Shared>,
    /// The task that sends the request's body.
    upload: Option<JoinHandle<Result<(), Kind>>>,
}

impl Slot {
    /// Takes over a stream that `shared` has already counted.
    pub(super) fn new(sender: SendRequest<Bytes>, shared: Arc<Shared>) -> Self {
        Self {
            sender,
            shared,
            upload: None,
        }
    }

    pub async fn send(
        mut self,
        request: &Prepared,
        url: &Url,
    ) -> Result<Response<ResponseBody>, Failure> {
        let (head, body) = request.for_http2(url)?;
        self.shared.lock().carries_grpc |= request.is_grpc();
        let sent = self.sender.send_request(head, body.is_end_stream());
        let (mut answer, stream) = sent.map_err(|error| self.unsent(&error))?;
        if !body.is_end_stream() {
            self.upload = Some(tokio::spawn(upload(body, stream).in_current_span()));
        }
        let (waiting, started) = (request.waiting(), Instant::now());
        let mut timer = pin!(sleep(waiting.timeout));
        let mut response = poll_fn(|cx| {
            if let Some(task) = &mut self.upload
                && let Poll::Ready(ended) = Pin::new(task).poll(cx)
            {
                self.upload = None;
                ended.unwrap_or(Ok(()))?;
            }
            match Pin::new(&mut answer).poll(cx) {
                Poll::Ready(result) => Poll::Ready(result.map_err(|error| self.unanswered(&error))),
                Poll::Pending => waiting
                    .poll_expired(started, timer.as_mut(), cx, || ())
                    .map(|kind| Err(kind.into())),
            }
        })
        .await?;
        if response.headers().len() > MAX_FIELDS {
            return Err(Kind::HeadTooLarge.into());
        }
        // h2 has refused lengths that differ. One of them is enough.
        if let Some(length) = response.headers().get(header::CONTENT_LENGTH).cloned() {
            response
                .headers_mut()
                .insert(header::CONTENT_LENGTH, length);
        }
        let has_no_body = request.method() == Method::HEAD
            || matches!(
                response.status(),
                StatusCode::NO_CONTENT | StatusCode::NOT_MODIFIED
            );
        let length = response.headers().get(header::CONTENT_LENGTH);
        let length = length.and_then(|it| it.to_str().ok()?.parse().ok());
        let window = self.shared.lock().window;
        Ok(response.map(|stream| ResponseBody {
            stream,
            slot: self,
            remaining: if has_no_body { Some(0) } else { length },
            round: Round::new(window),
        }))
    }

    /// Sorts the error for a request that h2 did not take.
    fn unsent(&self, error: &h2::Error) -> Failure {
        match classify(error, &self.shared) {
            kind @ (Kind::Tls(_) | Kind::Request(_)) => Failure::Other(kind),
            _ if error.reason() == Some(Reason::HTTP_1_1_REQUIRED) => Failure::Http1Required,
            kind => Failure::Unprocessed(kind),
        }
    }

    /// Sorts an error that came in place of the response. h2 passes a GOAWAY on only to the streams
    /// beyond its last stream id, which were not processed (RFC 9113 §8.7).
    fn unanswered(&self, error: &h2::Error) -> Failure {
        let kind = classify(error, &self.shared);
        match error.reason().filter(|_| error.is_remote()) {
            Some(Reason::HTTP_1_1_REQUIRED) => Failure::Http1Required,
            Some(_) if error.is_go_away() => Failure::Unprocessed(kind),
            Some(Reason::REFUSED_STREAM) => {
                // Unless the limit on streams explains it, the next request would fare no better.
                let limit = self.sender.current_max_send_streams();
                let mut state = self.shared.lock();
                state.is_retired |= state.streams <= limit;
                Failure::Unprocessed(kind)
            }
            _ => Failure::before_any_answer(kind),
        }
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        // With its last handle gone, h2 resets a stream that is still open.
        self.upload.iter().for_each(JoinHandle::abort);
        self.shared.lock().remove_stream();
    }
}

pub(super) fn classify(error: &h2::Error, shared: &Shared) -> Kind {
    let fault = shared.lock().fault.clone();
    match (fault, error.get_io()) {
        (Some(Fault::PingUnanswered), _) => Kind::Lost("a ping went unanswered".into()),
        (Some(Fault::Tls(failure)), _) => Kind::Tls(failure),
        (None, Some(cause)) => Kind::of_io(cause),
        (None, None) if error.is_remote() => Kind::Closed(error.to_string()),
        (None, None) if error.is_library() => Kind::Protocol(error.to_string()),
        (None, None) => Kind::Request(error.to_string()),
    }
}

/// Sends a request's body as fast as the backend's window allows. It fails only if the body does;
/// the response tells of a failed stream.
async fn upload(mut body: Body, mut stream: SendStream<Bytes>) -> Result<(), Kind> {
    loop {
        let next = poll_fn(|cx| match stream.poll_reset(cx) {
            Poll::Ready(_) => Poll::Ready(None),
            Poll::Pending => Pin::new(&mut body).poll_frame(cx).map(Some),
        });
        let frame = match next.await {
            None => return Ok(()),
            Some(None) => {
                let _ = stream.send_data(Bytes::new(), true);
                return Ok(());
            }
            Some(Some(Err(cause))) => {
                stream.send_reset(Reason::CANCEL);
                return Err(Kind::Request(cause.to_string()));
            }
            Some(Some(Ok(frame))) => frame,
        };
        let mut data = match frame.into_data() {
            Ok(data) => data,
            Err(frame) => {
                let _ = stream.send_trailers(frame.into_trailers().unwrap_or_default());
                return Ok(());
            }
        };
        while !data.is_empty() {
            stream.reserve_capacity(data.len());
            while stream.capacity() == 0 {
                let Some(Ok(_)) = poll_fn(|cx| stream.poll_capacity(cx)).await else {
                    return Ok(());
                };
            }
            let part = data.split_to(stream.capacity().min(data.len()));
            let is_last = data.is_empty() && body.is_end_stream();
            if stream.send_data(part, is_last).is_err() || is_last {
                return Ok(());
            }
        }
    }
}

pub struct ResponseBody {
    stream: RecvStream,
    slot: Slot,
    remaining: Option<u64>,
    round: Round,
}

/// The reading of one window's worth of a body.
struct Round {
    window: usize,
    read: usize,
    started: Instant,
}

impl Round {
    fn new(window: usize) -> Self {
        Self {
            window,
            read: 0,
            started: Instant::now(),
        }
    }
}

impl ResponseBody {
    pub fn local_only(&self) -> bool {
        self.slot.shared.local_only
    }

    pub fn remaining(&self) -> Option<u64> {
        self.remaining
    }

    pub fn is_end_stream(&self) -> bool {
        self.stream.is_end_stream()
    }

    /// Ends a response that came whole. An upload that the backend still takes goes on.
    pub fn finish(mut self) {
        self.slot.upload = None;
    }

    pub fn poll_frame(&mut self, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, Kind>>> {
        let frame = match ready!(self.stream.poll_data(cx)) {
            Some(data) => Some(data.inspect(|it| self.consume(it.len())).map(Frame::data)),
            None => {
                let trailers = ready!(self.stream.poll_trailers(cx)).transpose();
                trailers.map(|it| it.map(Frame::trailers))
            }
        };
        Poll::Ready(frame.map(|it| it.map_err(|error| classify(&error, &self.slot.shared))))
    }

    fn consume(&mut self, count: usize) {
        let _ = self.stream.flow_control().release_capacity(count);
        self.remaining = self.remaining.map(|it| it.saturating_sub(count as u64));
        self.round.read += count;
        let (
            Round {
                window,
                read,
                started,
            },
            shared,
        ) = (&self.round, &self.slot.shared);
        if read >= window {
            let is_outrun = started.elapsed() < shared.round_trip * OUTRUN_WITHIN;
            let has_far_to_go = self.remaining.is_none_or(|rest| rest > *window as u64);
            self.round = Round::new(match is_outrun && has_far_to_go {
                true => shared.widen(*window),
                false => shared.lock().window,
            });
        }
    }
}
