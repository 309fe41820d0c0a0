//! Sends the messages of the hint protocol, and reads bodies that no client wants.

use http::{Method, Request, StatusCode, header};
use http_body_util::{BodyExt, Limited};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::access::Reach;
use crate::hints;
use crate::message::{Body, Url};
use crate::semantics::NotStored;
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

fn unreadable(error: impl ToString) -> WarmError {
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
    let mut request = Request::new(Body::whole(
        serde_json::to_vec(message).map_err(unreadable)?,
    ));
    *request.method_mut() = Method::POST;
    let json = header::HeaderValue::from_static("application/json");
    request.headers_mut().insert(header::CONTENT_TYPE, json);
    send(upstream, Outgoing::new(url, reach, request)).await
}

async fn send(upstream: &Upstream, outgoing: Outgoing) -> Result<Body, WarmError> {
    let answer = upstream.send(outgoing).await?;
    match answer.status.is_success() {
        true => Ok(answer.body),
        false => Err(WarmError::Status(answer.status)),
    }
}

pub(super) async fn read_json<T: DeserializeOwned>(body: Body) -> Result<T, WarmError> {
    let collected = Limited::new(body, hints::MAX_MESSAGE_BYTES).collect().await;
    serde_json::from_slice(&collected.map_err(unreadable)?.to_bytes()).map_err(unreadable)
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
