//! From a packed answer to the one that the backend gave. No byte is passed on before it is checked.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::stream;
use http::StatusCode;
use http_body::Frame;
use http_body_util::{BodyExt, Limited};
use prometheus::{IntCounter, IntCounterVec};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::task::spawn_blocking;

use super::base::{Base, Bases};
use super::repeat::Repeat;
use super::resume;
use crate::link::{self, Coding, Corrupt, Digest, MAX_BODY_BYTES, Offer, Packing, Unpacker};
use crate::message::{Body, BoxError, Fields, FieldsMut, list};
use crate::upstream::Answer;

/// For the deltas that are being read, their bases and their results together.
const MAX_DELTA_MEMORY: usize = 4 * MAX_BODY_BYTES as usize;
/// A packed body up to this size is checked whole before its head is passed on.
const SMALL_PACKED_BYTES: u64 = 64 << 10;
/// The most that is handed on at once, so that slow readers pace a download as usual.
const CHUNK_BYTES: usize = 128 << 10;

pub(super) struct Unpacking {
    delta_memory: Arc<Semaphore>,
    saved_by_compression: IntCounter,
    saved_by_delta: IntCounter,
}

/// One body that is being unpacked.
struct Reading {
    packed: Body,
    packing: Packing,
    /// `None` once it is done, or has failed.
    unpacker: Option<Unpacker>,
    /// Checked, and not yet handed on.
    ready: Bytes,
    /// The bytes that have been checked, `ready` included.
    checked: usize,
    saved: IntCounter,
    _memory: Option<OwnedSemaphorePermit>,
}

impl Unpacking {
    pub fn new(saved: &IntCounterVec) -> Self {
        Self {
            delta_memory: Arc::new(Semaphore::new(MAX_DELTA_MEMORY)),
            saved_by_compression: saved.with_label_values(&["compression"]),
            saved_by_delta: saved.with_label_values(&["delta"]),
        }
    }

    /// An error means that nothing has been passed on, and the caller can ask again. A large body
    /// that turns out to be damaged later is fetched again by `repeat`.
    pub async fn unpack(
        &self,
        mut answer: Answer,
        packing: Packing,
        offer: Offer,
        base: Option<(&Bases, &Base)>,
        repeat: Repeat,
    ) -> Result<Answer, BoxError> {
        let (mut memory, mut held) = (None, None);
        if let Some((bases, Base { entry, .. })) = base {
            let bytes = [entry.record.length, packing.length, packing.size]
                .map(|it| it.min(MAX_BODY_BYTES) as u32);
            memory = Some(
                self.delta_memory
                    .clone()
                    .acquire_many_owned(bytes.iter().sum())
                    .await?,
            );
            held = bases.read(entry).await;
        }
        let mut reading = Reading {
            unpacker: Some(Unpacker::new(packing, held)?),
            packed: resume::packed(answer.body, packing, offer, repeat.clone()),
            packing,
            ready: Bytes::new(),
            checked: 0,
            saved: match packing.coding {
                Coding::Zstd => self.saved_by_compression.clone(),
                Coding::Dcz => self.saved_by_delta.clone(),
            },
            _memory: memory,
        };
        // Of a body in several frames only the first, so that its memory stays small.
        if packing.size <= SMALL_PACKED_BYTES {
            reading.read_frame().await?;
        }
        answer.status = StatusCode::OK;
        answer.fields = as_sent_by_backend(&answer.fields, packing.length);
        answer.body = match reading.unpacker.is_none() && reading.ready.len() <= CHUNK_BYTES {
            true => Body::Whole(reading.ready),
            false => reading.into_body(repeat.in_coding_of(&answer.fields).uncounted()),
        };
        Ok(answer)
    }
}

impl Reading {
    fn into_body(self, repeat: Repeat) -> Body {
        let length = self.packing.length;
        let frames = stream::try_unfold((self, repeat), |(mut this, repeat)| async {
            if this.ready.is_empty() && this.unpacker.is_some() {
                match this.read_frame().await {
                    Err(error) if error.is::<Corrupt>() => {
                        tracing::warn!("fetching a body whole: {error}");
                        this.packed = Body::empty();
                        this.ready = fetch_whole(&repeat, this.packing)
                            .await?
                            .slice(this.checked..);
                    }
                    other => other?,
                }
            }
            let chunk = this.ready.split_to(this.ready.len().min(CHUNK_BYTES));
            Ok((!chunk.is_empty()).then(|| (Frame::data(chunk), (this, repeat))))
        });
        resume::body_of(frames, Some(length))
    }

    /// Puts the next stretch of the body in `ready`.
    async fn read_frame(&mut self) -> Result<(), BoxError> {
        let mut unpacker = self.unpacker.take().ok_or(Corrupt::Damaged)?;
        while unpacker.wants_more() {
            let frame = self.packed.frame().await.ok_or(Corrupt::Damaged)??;
            unpacker.push(&frame.into_data().unwrap_or_default())?;
        }
        let (read, unpacker) = spawn_blocking(move || (unpacker.read_frame(), unpacker)).await?;
        self.ready = read?;
        self.checked += self.ready.len();
        match unpacker.is_done() {
            true => self.saved.inc_by(self.packing.length - self.packing.size),
            false => self.unpacker = Some(unpacker),
        }
        Ok(())
    }
}

/// The body that `packing` describes, sent as it is.
async fn fetch_whole(repeat: &Repeat, packing: Packing) -> Result<Bytes, BoxError> {
    let answer = resume::if_cut(repeat.send(|_| ()).await?, || repeat.clone());
    let body = Limited::new(answer.body, packing.length as usize)
        .collect()
        .await?;
    let checking = spawn_blocking(move || {
        let body = body.to_bytes();
        (body.len() as u64 == packing.length && Digest::of(&body) == packing.digest).then_some(body)
    });
    Ok(checking
        .await?
        .ok_or("the response changed while it was being sent")?)
}

/// `fields` without what packing has added. A cache on the way may have joined the lines of Vary.
fn as_sent_by_backend(fields: &Fields, length: u64) -> Fields {
    let is_added = |name: &[u8]| name.eq_ignore_ascii_case(link::NAME.as_bytes());
    let mut restored = FieldsMut::default();
    for (name, value) in fields.iter() {
        if name.eq_ignore_ascii_case(b"vary") && list(value).any(is_added) {
            let others: Vec<_> = list(value).filter(|it| !is_added(it)).collect();
            if !others.is_empty() {
                restored.add(name, others.join(&b", "[..]));
            }
        } else if !name.eq_ignore_ascii_case(b"content-length") {
            restored.add(name, value);
        }
    }
    restored.add("Content-Length", length.to_string()).freeze()
}
