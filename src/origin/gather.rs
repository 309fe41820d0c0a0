//! Reads a body into memory so that it can be packed, unless it is too large or comes too slowly.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http_body::{Body as _, Frame};
use http_body_util::{BodyExt, BodyStream, StreamBody};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, timeout_at};

use crate::link::MAX_BODY_BYTES;
use crate::message::{Body, Fields};

/// For all the bodies together, beyond the first [`FREE_BYTES`] of each.
const MAX_GATHERED_BYTES: usize = 256 << 20;
const FREE_BYTES: usize = 1 << 20;
/// Well below the time after which a proxy takes its backend for slow.
const TIME_LIMIT: Duration = Duration::from_secs(2);
/// A body of unknown length and with no validator may be a stream, whose reader must not wait.
const STREAM_TIME_LIMIT: Duration = Duration::from_millis(50);

#[derive(Clone)]
pub struct Gatherer(Arc<Semaphore>);

/// Bytes that give their room back when they are dropped.
#[derive(Default)]
struct Gathered {
    bytes: Vec<u8>,
    permits: Vec<OwnedSemaphorePermit>,
    permitted: usize,
}

impl AsRef<[u8]> for Gathered {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl Default for Gatherer {
    fn default() -> Self {
        Self(Arc::new(Semaphore::new(MAX_GATHERED_BYTES)))
    }
}

impl Gatherer {
    /// `body` as [`Body::Whole`] if it could be gathered, or else as the stream that it was.
    pub async fn gather(&self, mut body: Body, fields: &Fields) -> Body {
        let length = body
            .size_hint()
            .exact()
            .or_else(|| fields.text("content-length")?.parse().ok());
        let is_events = (fields.text("content-type")).is_some_and(|it| it.contains("event-stream"));
        let mut gathered = Gathered::default();
        if matches!(body, Body::Whole(_))
            || is_events
            || !self.reserve(&mut gathered, length.unwrap_or(0))
        {
            return body;
        }
        let is_document = length.is_some() || fields.has("etag") || fields.has("last-modified");
        let deadline = Instant::now()
            + if is_document {
                TIME_LIMIT
            } else {
                STREAM_TIME_LIMIT
            };
        let refused = loop {
            let frame = match timeout_at(deadline, body.frame()).await {
                Ok(Some(frame)) => frame,
                Ok(None) => return Body::Whole(Bytes::from_owner(gathered)),
                Err(_) => break None,
            };
            let data = frame.as_ref().ok().and_then(Frame::data_ref);
            let total = (gathered.bytes.len() + data.map_or(0, Bytes::len)) as u64;
            match data.filter(|_| self.reserve(&mut gathered, total)) {
                Some(data) => gathered.bytes.extend_from_slice(data),
                None => break Some(frame),
            }
        };
        let start = Ok(Frame::data(Bytes::from_owner(gathered)));
        let read = stream::iter([start].into_iter().chain(refused));
        Body::stream(StreamBody::new(read.chain(BodyStream::new(body))))
    }

    /// Makes room for `total` bytes in all.
    fn reserve(&self, gathered: &mut Gathered, total: u64) -> bool {
        if total > MAX_BODY_BYTES {
            return false;
        }
        let missing = (total as usize).saturating_sub(FREE_BYTES + gathered.permitted);
        if missing > 0 {
            let Ok(permit) = self.0.clone().try_acquire_many_owned(missing as u32) else {
                return false;
            };
            gathered.permits.push(permit);
            gathered.permitted += missing;
        }
        gathered
            .bytes
            .reserve((total as usize).saturating_sub(gathered.bytes.len()));
        true
    }
}
