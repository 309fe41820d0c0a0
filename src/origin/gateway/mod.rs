//! An unchanged backend behind a reverse proxy that adds the hints. A change is noticed when a
//! write passes through, or when a response's validator differs from the last one seen.

mod identity;
mod write;

use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use futures_util::{StreamExt, stream};
use http::{HeaderMap, HeaderValue, Method, Request, StatusCode, header};
use http_body::Body as _;
use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;
use tokio::sync::Semaphore;
use tokio::time::timeout;

use self::write::{PendingWrite, may_have_written};
use super::counters::{Counters, Epoch, Key, Observation, Record, State};
use super::gather::Gatherer;
use super::offered::Offered;
use super::personal::SignedIn;
use super::reads::{hint_for, is_read};
use super::response::{Refusal, Reply, reply};
use crate::access::Reach;
use crate::message::{AddressMap, Body, Fields, Url, list, remove_hop_by_hop};
use crate::semantics::range::parse_content_range;
use crate::semantics::{Directives, parse_date, written};
use crate::upstream::{Answer, Logins, Outgoing, Stream, Upstream};
use crate::{hints, link};

/// How long the result of a check with the backend is reused, so that the backend gets no more
/// checks from ten thousand caches than from one.
const CHECK_REUSE: Duration = Duration::from_secs(1);
/// Checks under way to the backend, for all callers together.
const MAX_CHECKS: usize = 16;
/// Paths of a batch that are not checked in this time are reported as unknown.
const CHECK_DEADLINE: Duration = Duration::from_secs(3);
const MAX_VALIDATOR_BYTES: usize = 256;
/// The body of an answer to a check is read up to this size, so that the connection can be reused.
const MAX_DRAINED_BYTES: usize = 64 << 10;

/// One client connection.
pub struct Peer {
    pub ip: IpAddr,
    /// The address of this server that the client connected to.
    pub local: SocketAddr,
    pub logins: Logins,
}

pub struct Gateway {
    backend: Url,
    upstream: Upstream,
    counters: Counters,
    checks: Semaphore,
}

impl Gateway {
    pub fn new(backend: Url, upstream: Upstream, counters: Counters) -> Self {
        counters.counts().index_paths();
        Self {
            backend,
            upstream,
            counters,
            checks: Semaphore::new(MAX_CHECKS),
        }
    }

    pub(super) async fn answer(
        &self,
        mut request: Request<Incoming>,
        peer: &Peer,
        offered: &mut Option<Offered>,
        gatherer: &Gatherer,
    ) -> Result<Reply, Refusal> {
        let url =
            (self.backend).with_path(request.uri().path_and_query().map_or("/", |p| p.as_str()));
        let key = Key::new(url.path_and_query());
        let (method, mut request_fields) = (request.method().clone(), request.headers().clone());
        let upgrade = request_fields
            .contains_key(header::UPGRADE)
            .then(|| hyper::upgrade::on(&mut request));
        if AddressMap::applies_to_request(&request_fields)
            && let Some(map) = AddressMap::new(&request_fields, peer.local, &self.backend)
        {
            map.translate_request(request.headers_mut());
        }
        forward_fields(request.headers_mut(), &request_fields, peer.ip);

        let epoch = self.counters.counts().epoch();
        let write = PendingWrite::new(&self.counters, written(&method, &url, request.headers()));
        let (mut head, body) = request.into_parts();
        if peer.logins.claim(url.origin(), &mut head) {
            // The connection is signed in, so its answers are as personal as authorised ones.
            request_fields.insert(header::AUTHORIZATION, HeaderValue::from_static("Negotiate"));
            offered
                .iter_mut()
                .for_each(|it| it.signed_in = SignedIn::ByToken);
        }
        let sent = match offered.as_ref().filter(|_| body.is_end_stream()) {
            Some(offered) => {
                let get = identity::Get {
                    upstream: &self.upstream,
                    url: &url,
                    head,
                };
                Box::pin(get.plain_if_packable(offered, gatherer)).await
            }
            None => {
                let request = Request::from_parts(head, Body::stream(body));
                self.upstream
                    .send(Outgoing::new(url.clone(), Reach::Local, request))
                    .await
            }
        };
        let may_have_happened = match &sent {
            Ok(answer) => may_have_written(answer.status),
            Err(error) => error.may_have_arrived(),
        };
        write.settle(may_have_happened).await;
        let mut answer = sent.map_err(|error| {
            let proxy_status = format!("pannier-origin; error={}", error.proxy_status());
            Refusal::new(error.status(), error.to_string()).with("Proxy-Status", proxy_status)
        })?;

        let mut fields = answer
            .fields
            .without(&[hints::NAME, link::NAME, "location"]);
        if let Some(location) = answer.fields.first("location") {
            fields.add("Location", relative_location(location, &self.backend));
        }
        if let (Some(client), Some((backend, protocol))) = (upgrade, answer.upgrade.take()) {
            fields.add("Connection", "upgrade").add("Upgrade", protocol);
            tokio::spawn(tunnel(client, backend));
        } else if matches!(method, Method::GET | Method::HEAD) {
            let state = self.observe(&key, epoch, &request_fields, &answer);
            if matches!(answer.status.as_u16(), 200 | 206 | 304) {
                if is_read(&method, &request_fields, answer.status, &answer.fields) {
                    self.count_read(&key, &request_fields, &answer);
                }
                self.counters.counts().set_path(&key, &url);
                fields.add(
                    hints::NAME,
                    hint_for(&self.counters, &key, state.as_ref())
                        .await
                        .to_string(),
                );
            }
        }
        Ok(reply(answer.status, &fields.freeze(), answer.body))
    }

    fn count_read(&self, key: &Key, request_fields: &HeaderMap, answer: &Answer) {
        let fields = &answer.fields;
        let size = match answer.status {
            StatusCode::OK => fields
                .text("content-length")
                .and_then(|length| length.parse().ok()),
            _ => fields
                .first("content-range")
                .and_then(parse_content_range)
                .map(|(_, size)| size),
        };
        let mut counts = self.counters.counts();
        counts.read(key, 1);
        // Only an answer to a request without a cookie shows that the object is public.
        let personal = is_personal(request_fields, fields);
        if personal || !request_fields.contains_key(header::COOKIE) {
            counts.describe(key, !personal, size);
        }
    }

    /// Records the state that a response shows its object to be in. Returns that state, unless the
    /// response may be another variant.
    fn observe(
        &self,
        key: &Key,
        epoch: Epoch,
        request_fields: &HeaderMap,
        answer: &Answer,
    ) -> Option<State> {
        let mut counts = self.counters.counts();
        let known = counts
            .get(key)
            .map(|record| record.state.clone())
            .unwrap_or_default();
        let state = state_of(request_fields, answer.status, &answer.fields, &known);
        match &state {
            Some(state) => counts.observe(key, epoch, state.clone(), Instant::now()),
            // With no validator to go by, the version still follows the writes that pass through.
            None if known == State::Unknown && counts.is_unchanged_since(key, epoch) => {
                return Some(known);
            }
            None => {}
        }
        state
    }

    /// Checks each path with the backend, unless that has just been done.
    pub(super) async fn observe_all(&self, paths: Vec<String>) -> Vec<Observation> {
        let mut observations: Vec<_> = (paths.iter())
            .map(|path| Observation {
                key: Key::new(path),
                state: State::Unknown,
            })
            .collect();
        // Callers with the same list start at different places, and so share the work.
        let mut order: Vec<_> = paths.into_iter().zip(&mut observations).collect();
        fastrand::shuffle(&mut order);
        let checks =
            stream::iter(order).for_each_concurrent(MAX_CHECKS, |(path, observation)| async move {
                observation.state = self
                    .check(&path, &observation.key)
                    .await
                    .unwrap_or_default();
            });
        // Those that the deadline cuts off stay unknown.
        let _ = timeout(CHECK_DEADLINE, checks).await;
        observations
    }

    /// Asks the backend for the state of `path`. Only paths that clients have requested are checked,
    /// so that a batch cannot make the gateway request any other.
    async fn check(&self, path: &str, key: &Key) -> Option<State> {
        let recent = |record: &Record| {
            record
                .confirmed
                .is_some_and(|at| at.elapsed() < CHECK_REUSE)
        };
        let mut record = self.counters.counts().get(key)?.clone();
        if recent(&record) {
            return Some(record.state);
        }
        let _permit = self.checks.acquire().await.ok()?;
        record = self.counters.counts().get(key)?.clone();
        if recent(&record) {
            return Some(record.state);
        }
        let State::Seen { validator, coding } = &record.state else {
            return None;
        };
        let condition = if is_tag(validator) {
            header::IF_NONE_MATCH
        } else {
            header::IF_MODIFIED_SINCE
        };
        let request = Request::builder()
            .header(condition, validator)
            .header(
                header::ACCEPT_ENCODING,
                if coding.is_empty() {
                    "identity"
                } else {
                    coding
                },
            )
            .header(hints::NAME, hints::CHECK)
            .body(Body::empty())
            .ok()?;
        let (request_fields, epoch) = (request.headers().clone(), self.counters.counts().epoch());
        let outgoing = Outgoing::new(self.backend.with_path(path), Reach::Local, request);
        let answer = self.upstream.send(outgoing).await.ok()?;
        let state = self.observe(key, epoch, &request_fields, &answer);
        let _ = http_body_util::Limited::new(answer.body, MAX_DRAINED_BYTES)
            .collect()
            .await;
        state
    }
}

/// Turns a client's fields into those for the backend.
fn forward_fields(headers: &mut HeaderMap, request_fields: &HeaderMap, peer: IpAddr) {
    remove_hop_by_hop(headers);
    if let Some(protocol) = request_fields.get(header::UPGRADE) {
        headers.insert(header::UPGRADE, protocol.clone());
    }
    if request_fields
        .get_all(header::TE)
        .iter()
        .flat_map(|te| list(te.as_bytes()))
        .any(|te| te == b"trailers")
    {
        headers.insert(header::TE, HeaderValue::from_static("trailers"));
    }
    if let (Some(host), false) = (
        request_fields.get(header::HOST),
        request_fields.contains_key("x-forwarded-host"),
    ) {
        headers.insert("x-forwarded-host", host.clone());
    }
    let peer = peer.to_canonical().to_string();
    let chain = request_fields
        .get_all("x-forwarded-for")
        .iter()
        .map(HeaderValue::as_bytes);
    let chain: Vec<_> = chain.chain([peer.as_bytes()]).collect();
    if let Ok(chain) = HeaderValue::from_bytes(&chain.join(&b", "[..])) {
        headers.insert("x-forwarded-for", chain);
    }
    // A default nginx compresses no answer to a request with Via, so the gateway never starts one.
    if headers.contains_key(header::VIA) {
        headers.append(header::VIA, HeaderValue::from_static("1.1 pannier-origin"));
    }
}

/// A redirect to the backend's own address would take the client past the gateway.
fn relative_location<'a>(location: &'a [u8], backend: &Url) -> &'a [u8] {
    let path = location.strip_prefix(backend.origin().as_bytes());
    path.filter(|path| path.starts_with(b"/") && !matches!(path.get(1), Some(b'/' | b'\\')))
        .unwrap_or(location)
}

async fn tunnel(client: OnUpgrade, mut backend: Stream) {
    if let Ok(client) = client.await {
        // An error only means that one side has closed the tunnel.
        let _ = tokio::io::copy_bidirectional(&mut TokioIo::new(client), &mut backend).await;
    }
}

fn is_tag(validator: &str) -> bool {
    parse_date(validator.as_bytes()).is_none()
}

/// Whether a response may be for this client alone.
fn is_personal(request_fields: &HeaderMap, response: &Fields) -> bool {
    let directives = Directives::of_response(response);
    directives.private
        || directives.no_store
        || (request_fields.contains_key(header::AUTHORIZATION) && !directives.public)
}

/// The state that a response shows its object to be in; `None` if a validator that differs from
/// the `known` one might only mean another variant.
fn state_of(
    request_fields: &HeaderMap,
    status: StatusCode,
    response: &Fields,
    known: &State,
) -> Option<State> {
    if matches!(status, StatusCode::NOT_FOUND | StatusCode::GONE) {
        return (!request_fields.contains_key(header::AUTHORIZATION)).then_some(State::Gone);
    }
    let harmless = |name: &[u8]| {
        name.eq_ignore_ascii_case(b"accept-encoding") || name.eq_ignore_ascii_case(b"origin")
    };
    if !matches!(status.as_u16(), 200 | 206 | 304)
        || is_personal(request_fields, response)
        || !response.all("vary").flat_map(list).all(harmless)
    {
        return None;
    }
    let not_modified = status == StatusCode::NOT_MODIFIED;
    // A 304 need not repeat the validator that it agrees with.
    let agreed = || {
        let condition = request_fields
            .get(header::IF_NONE_MATCH)
            .or(request_fields.get(header::IF_MODIFIED_SINCE));
        condition.filter(|_| not_modified)?.to_str().ok()
    };
    let validator = response
        .text("etag")
        .or_else(agreed)
        .or(response.text("last-modified"))?;
    let validator = validator.strip_prefix("W/").unwrap_or(validator);
    let coding = response.text("content-encoding").unwrap_or_default();
    match known {
        State::Seen { validator: old, .. } if old == validator => Some(known.clone()),
        State::Seen { coding: old, .. } if old != coding => None,
        // A 304 does not say which coding it is about.
        State::Seen { .. } if not_modified && response.has("vary") => None,
        // A client's own condition may be any date or any list of tags.
        _ if not_modified && !response.has("etag") => None,
        _ => (validator.len() + coding.len() <= MAX_VALIDATOR_BYTES).then(|| State::Seen {
            validator: validator.to_owned(),
            coding: coding.to_owned(),
        }),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn seen(validator: &str) -> State {
        State::Seen {
            validator: validator.into(),
            coding: String::new(),
        }
    }

    fn state(
        status: u16,
        request_fields: &[(&str, &str)],
        response: &[(&str, &str)],
    ) -> Option<State> {
        let mut headers = HeaderMap::new();
        Fields::from_iter(request_fields.iter().copied()).append_to(&mut headers);
        let response = response.iter().copied().collect();
        state_of(
            &headers,
            StatusCode::from_u16(status).unwrap(),
            &response,
            &seen("\"1\""),
        )
    }

    #[test]
    fn another_variant_is_not_a_change() {
        let tag = ("ETag", "\"2\"");
        assert_eq!(state(200, &[], &[tag]), Some(seen("\"2\"")));
        assert_eq!(state(200, &[], &[tag, ("Content-Encoding", "gzip")]), None);
        assert_eq!(state(304, &[], &[tag, ("Vary", "Accept-Encoding")]), None);
        assert_eq!(state(200, &[], &[tag, ("Vary", "Accept-Language")]), None);
        assert_eq!(state(200, &[], &[tag, ("Cache-Control", "private")]), None);
        assert_eq!(state(200, &[("Authorization", "x")], &[tag]), None);
        assert_eq!(state(500, &[], &[tag]), None);
        let weakened = [("ETag", "W/\"1\""), ("Content-Encoding", "gzip")];
        assert_eq!(state(200, &[], &weakened), Some(seen("\"1\"")));
    }

    #[test]
    fn a_bare_304_confirms_only_what_it_was_asked() {
        assert_eq!(
            state(304, &[("If-None-Match", "\"1\"")], &[]),
            Some(seen("\"1\""))
        );
        assert_eq!(
            state(
                304,
                &[("If-Modified-Since", "Sun, 06 Nov 2094 08:49:37 GMT")],
                &[]
            ),
            None
        );
    }

    #[test]
    fn only_redirects_to_the_backend_itself_are_made_relative() {
        let backend = "http://app:3000".parse().unwrap();
        assert_eq!(relative_location(b"http://app:3000/a?b", &backend), b"/a?b");
        for other in ["http://app:30001/a", "http://app:3000//other/", "/a"] {
            assert_eq!(
                relative_location(other.as_bytes(), &backend),
                other.as_bytes()
            );
        }
    }
}
