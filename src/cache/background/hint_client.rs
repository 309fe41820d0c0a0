//! Sends the messages of the hint protocol, and reads bodies that no client wants.

use bytes::Bytes;
use http::{HeaderValue, Method, Request, StatusCode, header};
use http_body_util::{BodyExt, Limited};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::task::spawn_blocking;
use tokio::time::timeout;

use crate::access::Reach;
use crate::hints::{self, Held, Validate};
use crate::link::{self, HEARTBEAT, MAX_WAIT, Watched};
use crate::message::{Body, Url};
use crate::semantics::NotStored;
use crate::store::Entry;
use crate::upstream::{self, Outgoing, Upstream};

/// Why a request that the proxy made by itself failed.
#[derive(Debug, thiserror::Error)]
pub enum WarmError {
    #[error(transparent)]
    Upstream(#[from] upstream::Error),
    #[error("the backend answered {0}")]
    Status(StatusCode),
    #[error("it was not stored: {}", .0.sentence())]
    NotStored(NotStored),
    #[error("it is larger than what is left of the budget")]
    OverBudget,
    #[error("the answer could not be read: {0}")]
    Unreadable(String),
}

pub(super) fn unreadable(error: impl ToString) -> WarmError {
    WarmError::Unreadable(error.to_string())
}

/// What the proxy's own requests may dial, for a backend that was or was not at a local address.
pub(super) fn reach(local_only: bool) -> Reach {
    if local_only {
        Reach::Local
    } else {
        Reach::Remote
    }
}

pub(super) async fn get(upstream: &Upstream, url: Url, reach: Reach) -> Result<Body, WarmError> {
    send(
        upstream,
        Outgoing::new(url, reach, Request::new(Body::empty())),
    )
    .await
}

pub(super) async fn post(
    upstream: &Upstream,
    url: Url,
    reach: Reach,
    message: &impl Serialize,
) -> Result<Body, WarmError> {
    let request = json_request(serde_json::to_vec(message).map_err(unreadable)?);
    send(upstream, Outgoing::new(url, reach, request)).await
}

fn json_request(body: Vec<u8>) -> Request<Body> {
    let mut request = Request::new(Body::whole(body));
    *request.method_mut() = Method::POST;
    let json = HeaderValue::from_static("application/json");
    request.headers_mut().insert(header::CONTENT_TYPE, json);
    request
}

/// What a `validate` message asks for beside which copies have changed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Wanted {
    /// Fresh hints. Any backend that says `sync` takes this; the others need the link protocol.
    Hints,
    /// Fresh hints, and that the change feed covers the copies.
    Watch,
    /// Nothing.
    Brief,
}

/// An entry with no body and no field but its validators, so that a batch takes little memory.
pub(super) fn for_batch(entry: &Entry) -> Entry {
    let is_validator = |name: &[u8]| {
        name.eq_ignore_ascii_case(b"etag") || name.eq_ignore_ascii_case(b"last-modified")
    };
    Entry {
        bytes: None,
        fields: entry.fields.filter(is_validator).freeze(),
        ..entry.clone()
    }
}

/// Asks about entries of one backend in one message.
pub(super) async fn validate(
    upstream: &Upstream,
    entries: &[Entry],
    wanted: Wanted,
) -> Result<Watched, WarmError> {
    let Some(first) = entries.first().map(|entry| &entry.record) else {
        return Ok(Watched::default());
    };
    let held = |entry: &Entry| Held {
        path: entry.record.url.path_and_query().to_owned(),
        version: entry.record.hint.and_then(|hint| hint.version),
        etag: entry.fields.text("etag").map(str::to_owned),
    };
    let message = Validate {
        items: entries.iter().map(held).collect(),
    };
    let (url, reach) = (
        first.url.with_path(hints::VALIDATE_PATH),
        reach(first.local_only),
    );
    let query = match wanted {
        Wanted::Hints => return read_json(post(upstream, url, reach, &message).await?).await,
        Wanted::Watch => "watch",
        Wanted::Brief => "brief",
    };
    let url = url.with_path(&format!("{}?{query}", hints::VALIDATE_PATH));
    post_compressed(
        upstream,
        url,
        reach,
        serde_json::to_vec(&message).map_err(unreadable)?,
    )
    .await
}

/// Sends a message in the content coding `zstd`, and takes its answer in it too.
async fn post_compressed(
    upstream: &Upstream,
    url: Url,
    reach: Reach,
    json: Vec<u8>,
) -> Result<Watched, WarmError> {
    const ZSTD: HeaderValue = HeaderValue::from_static("zstd");
    let packing = spawn_blocking(move || (link::pack_message(&json), json));
    let (packed, json) = packing.await.map_err(unreadable)?;
    let coding = packed.is_some().then_some((header::CONTENT_ENCODING, ZSTD));
    let mut request = json_request(packed.unwrap_or(json));
    request
        .headers_mut()
        .extend(coding.into_iter().chain([(header::ACCEPT_ENCODING, ZSTD)]));
    let answer = upstream.send(Outgoing::new(url, reach, request)).await?;
    if !answer.status.is_success() {
        return Err(WarmError::Status(answer.status));
    }
    if !answer.fields.has("content-encoding") {
        return read_json(answer.body).await;
    }
    let packed = read_message(answer.body).await?;
    let reading = spawn_blocking(move || {
        let json = link::unpack_message(&packed, hints::MAX_MESSAGE_BYTES).map_err(unreadable)?;
        serde_json::from_slice(&json).map_err(unreadable)
    });
    reading.await.map_err(unreadable)?
}

async fn send(upstream: &Upstream, outgoing: Outgoing) -> Result<Body, WarmError> {
    let answer = upstream.send(outgoing).await?;
    match answer.status.is_success() {
        true => Ok(answer.body),
        false => Err(WarmError::Status(answer.status)),
    }
}

pub(super) async fn read_json<T: DeserializeOwned>(body: Body) -> Result<T, WarmError> {
    serde_json::from_slice(&read_message(body).await?).map_err(unreadable)
}

async fn read_message(body: Body) -> Result<Bytes, WarmError> {
    match Limited::new(body, hints::MAX_MESSAGE_BYTES).collect().await {
        Ok(collected) => Ok(collected.to_bytes()),
        Err(error) => Err(match error.downcast::<upstream::Error>() {
            Ok(cut) => WarmError::Upstream(*cut),
            Err(other) => unreadable(other),
        }),
    }
}

/// Reads the answer to a poll, which the origin holds back while it sends heartbeats.
pub(super) async fn read_held_json<T: DeserializeOwned>(body: Body) -> Result<T, WarmError> {
    let (mut body, mut json) = (Limited::new(body, hints::MAX_MESSAGE_BYTES), Vec::new());
    let reading = async {
        while let Some(frame) = timeout(2 * HEARTBEAT, body.frame())
            .await
            .map_err(unreadable)?
        {
            json.extend(frame.map_err(unreadable)?.into_data().unwrap_or_default());
        }
        serde_json::from_slice(&json).map_err(unreadable)
    };
    timeout(MAX_WAIT + HEARTBEAT, reading)
        .await
        .map_err(unreadable)?
}

/// Reads a body to its end, since a download goes on only while someone reads it.
pub(super) async fn drain(mut body: Body, most: u64) -> Result<(), WarmError> {
    let mut read = 0;
    while let Some(frame) = body.frame().await {
        read += (frame.map_err(unreadable)?.data_ref()).map_or(0, |data| data.len() as u64);
        if read > most {
            return Err(WarmError::OverBudget);
        }
    }
    Ok(())
}
