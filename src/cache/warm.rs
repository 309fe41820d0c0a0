//! Fetching ahead of need, at the user's word.

use std::sync::Arc;

use http::{Method, Request, StatusCode, header};
use http_body_util::{BodyExt, Limited};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::query::Purpose;
use super::{Cache, Lookup, Outcome, Reply};
use crate::access::Reach;
use crate::hints::{self, Popular};
use crate::message::{Body, Url};
use crate::semantics::NotStored;
use crate::upstream::{self, Outgoing};

#[derive(Debug, Serialize)]
pub struct Warmed {
    /// The length of the body, which is now stored.
    pub bytes: u64,
    /// False if it was stored already.
    pub downloaded: bool,
}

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

impl Cache {
    /// Makes sure that `url` is stored whole and fresh, if it has at most `most_bytes`. The policy
    /// cannot refuse it. A URL that missed offline is asked for as it was then.
    pub async fn warm(self: &Arc<Self>, url: Url, most_bytes: u64) -> Result<Warmed, WarmError> {
        if self.store.is_writable() {
            self.ready().await;
        }
        let (fields, reach) = self
            .misses
            .lock()
            .request_for(&url)
            .unwrap_or((Default::default(), Reach::Local));
        let query = self.own_query(url, &fields, reach, Purpose::Warm(most_bytes));
        if let Some(reason) = query.bypass() {
            return Err(WarmError::NotStored(reason));
        }
        let mut lookup = self.lookup(&query).await;
        let mut downloaded = false;
        if !matches!(lookup, Lookup::Usable(_)) {
            let reply = self.fetch_alone(&query, lookup, None).await?;
            if reply.status.as_u16() >= 400 {
                return Err(WarmError::Status(reply.status));
            }
            downloaded = reply.cache.outcome == Outcome::Miss;
            let length = http_body::Body::size_hint(&reply.body).exact();
            if downloaded && !reply.cache.stored && length.is_some_and(|length| length > most_bytes)
            {
                return Err(WarmError::OverBudget);
            }
            let most = most_bytes.min(self.partitions.get(query.treatment.partition).capacity());
            if reply.cache.stored && length.is_none_or(|length| length <= most) {
                drain(reply.body, most).await?;
            }
            lookup = self.lookup(&query).await;
        }
        let stored = match &lookup {
            Lookup::Usable(stored) => Some(stored),
            other => other
                .stale()
                .filter(|_| self.verdicts.last(query.id).is_none()),
        };
        let reason = || self.verdicts.last(query.id).unwrap_or(NotStored::TooLarge);
        let bytes = stored
            .ok_or_else(|| WarmError::NotStored(reason()))?
            .entry
            .record
            .length;
        self.misses.lock().forget(&query.url);
        self.saving.changed();
        Ok(Warmed { bytes, downloaded })
    }

    /// The most-read files of a backend that lists them.
    pub async fn popular(&self, backend: &Url, limit: usize) -> Result<Popular, WarmError> {
        let url = backend.with_path(&format!("{}?limit={limit}", hints::POPULAR_PATH));
        let answer = self.call(url, Reach::Local, None).await?;
        read_json(answer).await
    }

    /// Sends one message of the hint protocol: a POST if it has a body.
    pub(super) async fn call(
        &self,
        url: Url,
        reach: Reach,
        json: Option<Vec<u8>>,
    ) -> Result<Body, WarmError> {
        let mut request = Request::new(Body::empty());
        if let Some(json) = json {
            *request.method_mut() = Method::POST;
            *request.body_mut() = Body::whole(json);
            let kind = header::HeaderValue::from_static("application/json");
            request.headers_mut().insert(header::CONTENT_TYPE, kind);
        }
        let answer = self
            .upstream
            .send(Outgoing::new(url, reach, request))
            .await?;
        answer
            .status
            .is_success()
            .then_some(answer.body)
            .ok_or(WarmError::Status(answer.status))
    }
}

pub(super) async fn read_json<T: DeserializeOwned>(body: Body) -> Result<T, WarmError> {
    let unreadable = |error: &dyn std::fmt::Display| WarmError::Unreadable(error.to_string());
    let collected = Limited::new(body, hints::MAX_MESSAGE_BYTES).collect().await;
    serde_json::from_slice(&collected.map_err(|e| unreadable(&e))?.to_bytes())
        .map_err(|e| unreadable(&e))
}

/// Reads a body to its end, since a fetch goes on only while someone does.
pub(super) async fn drain(mut body: Body, most: u64) -> Result<(), WarmError> {
    let mut read = 0;
    while let Some(frame) = body.frame().await {
        let frame = frame.map_err(|error| WarmError::Unreadable(error.to_string()))?;
        read += frame.data_ref().map_or(0, |data| data.len() as u64);
        if read > most {
            return Err(WarmError::OverBudget);
        }
    }
    Ok(())
}

impl Cache {
    /// Lets a background fetch of a new version finish, as far as it can be kept.
    pub(super) async fn drain_if_new(&self, reply: Reply) {
        let is_whole = reply.status != StatusCode::PARTIAL_CONTENT;
        if reply.cache.outcome == Outcome::Miss
            && reply.cache.stored
            && is_whole
            && !self.is_metered()
        {
            let _ = drain(reply.body, self.options.capacity / 4).await;
        }
    }
}
