//! Carries on a download that was cut, while its readers wait. It joins two answers only if the
//! second is plainly the rest of the first; otherwise the readers get the error of the cut.

use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::Bytes;
use futures_util::{Stream, stream};
use http::{HeaderMap, StatusCode};
use http_body::{Body as _, Frame, SizeHint};
use http_body_util::BodyExt;

use super::repeat::Repeat;
use crate::link::{Announcement, Offer, Packing};
use crate::message::{Body, BoxError, Fields};
use crate::semantics::conditional::{ask_for_piece, is_piece_of, strong_validator};
use crate::semantics::range::parse_content_range;
use crate::upstream::Answer;

/// Attempts in a row that may be answered and then cut with no byte gained.
const MAX_FRUITLESS: u32 = 3;

/// What is being downloaded, and so how to ask for the rest.
enum Subject {
    /// A body or a range of one, with these fields and a strong validator.
    Plain {
        fields: Fields,
        total: Option<u64>,
    },
    Packed(Packing, Offer),
}

struct Resuming {
    body: Body,
    subject: Subject,
    repeat: Repeat,
    /// The offset of the next byte, and the one to stop at.
    next: u64,
    end: Option<u64>,
    fruitless: u32,
}

/// `answer`, with a body that is resumed with If-Range if it is cut and has a strong validator.
pub(super) fn if_cut(mut answer: Answer, repeat: impl FnOnce() -> Repeat) -> Answer {
    let (fields, length) = (&answer.fields, answer.body.size_hint().exact());
    if matches!(answer.body, Body::Whole(_)) || strong_validator(fields).is_none() {
        return answer;
    }
    let range = fields.first("content-range").and_then(parse_content_range);
    let (next, end, total) = match (answer.status, range) {
        (StatusCode::OK, _) => (0, length, length),
        (StatusCode::PARTIAL_CONTENT, Some((range, total)))
            if length.is_none_or(|it| it == range.end - range.start) =>
        {
            (range.start, Some(range.end), Some(total))
        }
        _ => return answer,
    };
    let resuming = Resuming {
        repeat: repeat().in_coding_of(fields),
        subject: Subject::Plain {
            fields: fields.clone(),
            total,
        },
        body: answer.body,
        next,
        end,
        fruitless: 0,
    };
    answer.body = resuming.into_body(length);
    answer
}

/// A packed body that is resumed by its offset if it is cut.
pub(super) fn packed(body: Body, packing: Packing, offer: Offer, repeat: Repeat) -> Body {
    let resuming = Resuming {
        body,
        subject: Subject::Packed(packing, offer),
        repeat: repeat.uncounted(),
        next: 0,
        end: Some(packing.size),
        fruitless: 0,
    };
    resuming.into_body(None)
}

impl Resuming {
    fn into_body(self, length: Option<u64>) -> Body {
        let frames = stream::try_unfold(self, |mut this| async {
            Ok(this.frame().await?.map(|frame| (frame, this)))
        });
        body_of(frames, length)
    }

    async fn frame(&mut self) -> Result<Option<Frame<Bytes>>, BoxError> {
        loop {
            let is_short = self.end.map(|end| self.next < end);
            let cut = match self.body.frame().await {
                Some(Ok(frame)) => {
                    if let Some(data) = frame.data_ref().filter(|data| !data.is_empty()) {
                        (self.next, self.fruitless) = (self.next + data.len() as u64, 0);
                    }
                    return Ok(Some(frame));
                }
                Some(Err(error)) => error,
                None if is_short == Some(true) => "the backend sent less than its range".into(),
                None => return Ok(None),
            };
            // The connection is given up now, not after the wait.
            self.body = Body::empty();
            self.fruitless += 1;
            if is_short == Some(false) || self.fruitless > MAX_FRUITLESS {
                return Err(cut);
            }
            tracing::debug!(offset = self.next, "resuming: {cut}");
            let (subject, next, end) = (&self.subject, self.next, self.end);
            let asking = self
                .repeat
                .persist(move |request| subject.ask_for_rest(request, next, end));
            match Box::pin(asking).await {
                Some(answer) if self.accept(&answer) => self.body = answer.body,
                _ => return Err(cut),
            }
        }
    }

    /// Whether `answer` carries on the very same body. If so, its total length is now known.
    fn accept(&mut self, answer: &Answer) -> bool {
        let (first, total) = match &mut self.subject {
            Subject::Packed(packing, _) => {
                let carries_on =
                    |it: Announcement| it.packing == Some(*packing) && it.offset == self.next;
                return answer.status == StatusCode::IM_USED
                    && Announcement::of(&answer.fields).is_some_and(carries_on);
            }
            Subject::Plain { fields, total } => (&*fields, total),
        };
        let fields = &answer.fields;
        let Some((range, length)) = fields.first("content-range").and_then(parse_content_range)
        else {
            return false;
        };
        answer.status == StatusCode::PARTIAL_CONTENT
            && is_piece_of(fields, first)
            && length == *total.get_or_insert(length)
            && range.start == self.next
            && range.end <= *self.end.get_or_insert(length)
            && (answer.body.size_hint().exact()).is_none_or(|it| it == range.end - range.start)
    }
}

impl Subject {
    fn ask_for_rest(&self, request: &mut HeaderMap, next: u64, end: Option<u64>) {
        let (fields, total) = match self {
            Self::Packed(_, offer) => {
                return Offer {
                    offset: next,
                    ..*offer
                }
                .add_to(request);
            }
            Self::Plain { fields, total } => (fields, *total),
        };
        ask_for_piece(request, fields, next, end.filter(|_| end != total));
    }
}

/// A body of `frames`, which announces `length` if that is known.
pub(super) fn body_of<S>(frames: S, length: Option<u64>) -> Body
where
    S: Stream<Item = Result<Frame<Bytes>, BoxError>> + Send + 'static,
{
    let frames = Box::pin(futures_util::StreamExt::fuse(frames));
    Body::stream(Measured {
        frames,
        left: length,
    })
}

struct Measured<S> {
    frames: Pin<Box<S>>,
    left: Option<u64>,
}

impl<S: Stream<Item = Result<Frame<Bytes>, BoxError>>> http_body::Body for Measured<S> {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<S::Item>> {
        let polled = self.frames.as_mut().poll_next(cx);
        if let (Poll::Ready(Some(Ok(frame))), Some(left)) = (&polled, &mut self.left) {
            *left = left.saturating_sub(frame.data_ref().map_or(0, Bytes::len) as u64);
        }
        polled
    }

    fn size_hint(&self) -> SizeHint {
        self.left.map(SizeHint::with_exact).unwrap_or_default()
    }
}
