//! `/api/warm`: stores one response, and says what it names.

use anyhow::{Context, anyhow};
use bytes::Bytes;
use http_body_util::{BodyExt, Limited};

use super::wire::{Answer, Warm, WarmReport, Warmed};
use crate::cache::{Cache, WarmAnswer, WarmError, WarmRequest};
use crate::crawl::{self, Found, MAX_DOCUMENT_BYTES};
use crate::message::{Body, FieldsMut, Url, decoded};

pub(super) async fn warm(cache: &Cache, asked: Warm) -> WarmReport {
    let mut fields = FieldsMut::default();
    for header in &asked.headers {
        fields.add(&header.name, &header.value);
    }
    if asked.listing {
        fields.add("Depth", "1");
    }
    let request = WarmRequest {
        url: asked.url.clone(),
        most_bytes: asked.max_bytes.unwrap_or(u64::MAX),
        fields: fields.freeze(),
        listing: asked.listing,
        remote: asked.remote,
        client: asked.client,
        read: asked.links,
    };
    let warming = cache.warm(request).await;
    let is_stored = warming.outcome.is_ok();
    let result = match warming.outcome {
        Ok(it) if it.downloaded => Warmed::Downloaded { bytes: it.bytes },
        Ok(it) => Warmed::AlreadyStored { bytes: it.bytes },
        Err(WarmError::OverBudget) if asked.max_bytes.is_some() => Warmed::OverBudget,
        Err(WarmError::OverBudget) => Warmed::Failed {
            reason: "it is larger than the cache".into(),
        },
        Err(error) => Warmed::Failed {
            reason: error.to_string(),
        },
    };
    let answer = match warming.answer.filter(|_| asked.links) {
        Some(answer) => Some(Answer {
            status: answer.status.as_u16(),
            remote: answer.remote,
            found: read(asked.url, answer).await.unwrap_or_else(|error| Found {
                links: Vec::new(),
                left_out: is_stored.then(|| format!("what it names, since {error}")),
            }),
        }),
        None => None,
    };
    WarmReport { result, answer }
}

async fn read(url: Url, answer: WarmAnswer) -> anyhow::Result<Found> {
    let WarmAnswer { status, fields, .. } = answer;
    let mut body = Bytes::new();
    if crawl::needs_body(&url, status, &fields) {
        let most = MAX_DOCUMENT_BYTES >> 20;
        let coded = (answer.body).with_context(|| format!("it is longer than {most} MiB"))?;
        let codings = fields.all("content-encoding").collect::<Vec<_>>();
        let plain = decoded(Body::Whole(coded), &codings.join(&b','));
        let plain = plain.context("its Content-Encoding is unknown")?;
        let plain = Limited::new(plain, MAX_DOCUMENT_BYTES).collect().await;
        let unreadable = |_| anyhow!("it is damaged or decodes to more than {most} MiB");
        body = plain.map_err(unreadable)?.to_bytes();
    }
    let reading = tokio::task::spawn_blocking(move || crawl::read(&url, status, &fields, &body));
    reading.await.context("it could not be parsed")
}
