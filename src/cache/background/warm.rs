//! Fetches ahead of need, when the user asks for it.

use std::net::IpAddr;
use std::sync::Arc;

use bytes::Bytes;
use http::{Method, Request, StatusCode};
use http_body::Body as _;
use http_body_util::BodyExt;

use super::Background;
use super::hint_client::{self, WarmError};
use crate::access::Reach;
use crate::cache::lookup::Finder;
use crate::cache::query::{Purpose, Query};
use crate::cache::reply::{CacheStatus, Outcome, Reply};
use crate::cache::stored::Lookup;
use crate::crawl;
use crate::hints::{self, Popular};
use crate::message::{Body, Fields, Url};
use crate::semantics::NotStored;

/// Sent unless the user, or the request that missed, has a field of the same name.
const DEFAULT_FIELDS: [(&str, &str); 2] = [
    ("User-Agent", concat!("pannier/", env!("CARGO_PKG_VERSION"))),
    ("Accept", "*/*"),
];

pub struct WarmRequest {
    pub url: Url,
    /// A longer body is not fetched.
    pub most_bytes: u64,
    pub fields: Fields,
    /// A PROPFIND of all properties in place of a GET. `fields` gives its Depth.
    pub listing: bool,
    /// A backend elsewhere named the URL, so it may reach no more than a remote client may.
    pub remote: bool,
    /// The client on whose behalf it is fetched, for `user = ["address"]`.
    pub client: Option<IpAddr>,
    /// Hand back the body of a page, stylesheet, playlist or listing.
    pub read: bool,
}

impl WarmRequest {
    pub fn get(url: Url, most_bytes: u64) -> Self {
        Self {
            url,
            most_bytes,
            fields: Fields::default(),
            listing: false,
            remote: false,
            client: None,
            read: false,
        }
    }
}

pub struct Warming {
    pub outcome: Result<Warmed, WarmError>,
    /// What the backend answered, even if that could not be stored.
    pub answer: Option<WarmAnswer>,
}

#[derive(Debug)]
pub struct Warmed {
    /// The length of the body, which is now stored.
    pub bytes: u64,
    /// False if it was stored already.
    pub downloaded: bool,
}

pub struct WarmAnswer {
    pub status: StatusCode,
    pub fields: Fields,
    /// Still in its coding. Only if it was to be read, is stored, and is not too long to read.
    pub body: Option<Bytes>,
    /// It came from an address that remote clients may reach.
    pub remote: bool,
}

impl WarmAnswer {
    fn head_of(reply: &Reply) -> Self {
        Self {
            status: reply.status,
            fields: reply.fields.clone(),
            body: None,
            remote: false,
        }
    }

    fn is_to_be_read(&self, request: &WarmRequest) -> bool {
        request.read && crawl::needs_body(&request.url, self.status, &self.fields)
    }

    /// Reads `body` to its end, since a download goes on only while someone reads it. Returns its
    /// length.
    async fn receive(&mut self, mut body: Body, keep: bool, most: u64) -> Result<u64, WarmError> {
        let (mut length, mut kept) = (0, keep.then(Vec::new));
        while let Some(frame) = body.frame().await {
            let frame = frame.map_err(|error| WarmError::Unreadable(error.to_string()))?;
            let data = frame.into_data().unwrap_or_default();
            length += data.len() as u64;
            if length > most {
                return Err(WarmError::OverBudget);
            }
            kept.take_if(|_| length > crawl::MAX_DOCUMENT_BYTES as u64);
            if let Some(kept) = &mut kept {
                kept.extend_from_slice(&data);
            }
        }
        self.body = kept.map(Bytes::from);
        Ok(length)
    }
}

impl Background {
    /// Makes sure that a response is stored whole, and fresh or else as an offline copy. The policy
    /// cannot refuse it. A URL that missed offline is asked for as it was then.
    pub async fn warm(&self, request: WarmRequest) -> Warming {
        if self.inventory.is_writable() {
            self.inventory.ready().await;
        }
        let (query, mut answer) = (self.query_for(&request), None);
        let outcome = match query.bypass() {
            None => self.warm_get(&request, &query, &mut answer).await,
            Some(NotStored::Method) => match (query.exclusion(), self.rules.as_read(&query, b"")) {
                (None, Some(read)) => self.warm_listing(&request, &read, &mut answer).await,
                (reason, _) => Err(WarmError::NotStored(reason.unwrap_or(NotStored::Method))),
            },
            Some(reason) => Err(WarmError::NotStored(reason)),
        };
        if outcome.is_ok() {
            self.state.offline_misses.forget(&query.url);
        }
        Warming { outcome, answer }
    }

    fn query_for(&self, request: &WarmRequest) -> Arc<Query> {
        let missed = self.state.offline_misses.request_for(&request.url);
        let (missed, reach) = missed.unwrap_or((Fields::default(), Reach::Local));
        let reach = if request.remote { Reach::Remote } else { reach };
        let (mut head, ()) = Request::new(()).into_parts();
        for fields in [&Fields::from_iter(DEFAULT_FIELDS), &missed, &request.fields] {
            let mut overriding = http::HeaderMap::new();
            fields.append_to(&mut overriding);
            head.headers.extend(overriding);
        }
        if request.listing {
            head.method = Method::from_bytes(b"PROPFIND").expect("PROPFIND is a token");
        }
        let query = self
            .rules
            .query(request.url.clone(), head, reach, request.client);
        let by_rule = query.rule.as_ref().and_then(|rule| rule.record);
        Arc::new(Query {
            purpose: Purpose::Warm(request.most_bytes),
            records: by_rule.unwrap_or_else(|| self.state.switches.is_recording()),
            ..query
        })
    }

    async fn warm_get(
        &self,
        request: &WarmRequest,
        query: &Arc<Query>,
        answer: &mut Option<WarmAnswer>,
    ) -> Result<Warmed, WarmError> {
        let finder = Finder::new(&self.rules, &self.state, &self.inventory);
        let (mut lookup, mut downloaded) = (finder.lookup(query).await, false);
        let mut received = None;
        if !matches!(lookup, Lookup::Usable(_)) {
            let reply = self.fetcher.fetch_alone(query, lookup, None).await?;
            downloaded = reply.cache.outcome == Outcome::Miss;
            received = self.download(request, query, reply, answer).await?;
            lookup = finder.lookup(query).await;
        }
        let refusal = self.fetcher.why_not_stored(query.id);
        let stored = match (lookup, refusal) {
            (Lookup::Usable(stored), _) => Some(stored),
            (_, Some(NotStored::OfflineCopy)) => finder.last_resort(query).await,
            (other, None) => other.stale().cloned(),
            _ => None,
        };
        let stored = stored.ok_or(WarmError::NotStored(refusal.unwrap_or(NotStored::TooLarge)))?;
        // A copy that a visit has stored becomes a warmed one.
        self.inventory.keep_warm(&stored.entry);
        let record = &stored.entry.record;
        let hit = CacheStatus::new(Outcome::Hit);
        let reply = self.fetcher.serve(query, stored.clone(), hit);
        let answer = answer.get_or_insert_with(|| WarmAnswer::head_of(&reply));
        answer.remote = !record.local_only;
        let is_short = record.length <= crawl::MAX_DOCUMENT_BYTES as u64;
        if received.is_none() && is_short && answer.is_to_be_read(request) {
            answer.receive(reply.body, true, u64::MAX).await?;
        }
        let bytes = record.length;
        Ok(Warmed { bytes, downloaded })
    }

    async fn warm_listing(
        &self,
        request: &WarmRequest,
        query: &Arc<Query>,
        answer: &mut Option<WarmAnswer>,
    ) -> Result<Warmed, WarmError> {
        let reply = (self.fetcher.pass(query, Body::empty(), NotStored::Method)).await?;
        let refusal =
            (NotStored::ALL.into_iter()).find(|it| Some(it.token()) == reply.cache.detail);
        let bytes = self.download(request, query, reply, answer).await?;
        Ok(Warmed {
            bytes: bytes.ok_or(WarmError::NotStored(refusal.unwrap_or(NotStored::Status)))?,
            downloaded: true,
        })
    }

    /// Reads the body of `reply` if it is being stored, and returns its length.
    async fn download(
        &self,
        request: &WarmRequest,
        query: &Query,
        reply: Reply,
        answer: &mut Option<WarmAnswer>,
    ) -> Result<Option<u64>, WarmError> {
        let answer = answer.insert(WarmAnswer::head_of(&reply));
        // Only a stored entry says where it came from. Until there is one, the URL has to show it.
        let host = query.url.host();
        answer.remote = host != "localhost" && host.parse().map(Reach::of) != Ok(Reach::Local);
        if reply.status.as_u16() >= 400 {
            return Err(WarmError::Status(reply.status));
        }
        let length = reply.body.size_hint().exact();
        let is_new = !reply.cache.outcome.saves_bytes();
        if is_new && !reply.cache.stored && length.is_some_and(|it| it > request.most_bytes) {
            return Err(WarmError::OverBudget);
        }
        if length.is_none() && is_endless(&reply.fields) {
            return Err(WarmError::Unreadable("it is a live stream".into()));
        }
        let capacity = self.inventory.capacity_of(query.options.partition);
        let most = request.most_bytes.min(capacity);
        if !reply.cache.stored || length.is_some_and(|length| length > most) {
            return Ok(None);
        }
        let keep = answer.is_to_be_read(request);
        answer.receive(reply.body, keep, most).await.map(Some)
    }

    /// The most-read files of a backend that lists them.
    pub async fn popular(&self, backend: &Url, limit: usize) -> Result<Popular, WarmError> {
        let url = backend.with_path(&format!("{}?limit={limit}", hints::POPULAR_PATH));
        let body = hint_client::get(self.fetcher.upstream(), url, Reach::Local).await?;
        hint_client::read_json(body).await
    }
}

/// A web camera or a radio station, which a page may embed.
fn is_endless(fields: &Fields) -> bool {
    let content_type = fields.text("content-type").unwrap_or_default();
    content_type.starts_with("multipart/x-mixed-replace") || fields.has("icy-name")
}
