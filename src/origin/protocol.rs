//! The messages under /.well-known/cache-hints/.

use std::time::Duration;

use http::{HeaderValue, Method, Request, StatusCode, header};
use hyper::body::Incoming;
use prometheus::TextEncoder;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::counters::{Key, Observation, Record, State};
use super::feed::Poll;
use super::response::{LimitedBody, Refusal, Reply, blocking, reply};
use super::{Origin, Source};
use crate::hints::{self, Changed, Held, Hint, Popular, Report, Validate, Validated};
use crate::link::{self, Watched};
use crate::message::{Body, Fields};
use crate::semantics::coding;

pub const PREFIX: &str = "/.well-known/cache-hints/";
const METRICS_PATH: &str = "/.well-known/cache-hints/metrics";
const DEFAULT_POPULAR_ITEMS: usize = 1_000;

/// How a cache's copy compares with the object.
#[derive(Debug, PartialEq)]
enum Validation {
    Current,
    Changed { behind: Option<u64> },
    Gone,
    Unknown,
}

impl Origin {
    pub(super) async fn answer_protocol(
        &self,
        request: Request<Incoming>,
    ) -> Result<Reply, Refusal> {
        match (request.uri().path(), request.method()) {
            (hints::REPORT_PATH, &Method::POST) => self.report(read(request).await?).await,
            (hints::VALIDATE_PATH, &Method::POST) => {
                let has = |name| parameter(request.uri().query(), name).is_some();
                let (watch, brief) = (has("watch"), has("brief"));
                let may_compress = coding::is_accepted("zstd", request.headers());
                let mut answer = self.validate(read(request).await?, watch).await?;
                if brief {
                    answer.validated.hints.clear();
                }
                match may_compress {
                    true => blocking(move || compressed_json(&answer)).await,
                    false => json(&answer),
                }
            }
            (link::CHANGES_PATH, &Method::GET) => self.changes(request.uri().query()),
            (link::CHANGES_PATH, _) => Err(Refusal::method("GET", "Ask for this with a GET.")),
            (hints::REPORT_PATH | hints::VALIDATE_PATH, _) => {
                Err(Refusal::method("POST", "Send this message as a POST."))
            }
            (hints::POPULAR_PATH, &Method::GET | &Method::HEAD) => {
                self.popular(request.uri().query())
            }
            (METRICS_PATH, &Method::GET | &Method::HEAD) => self.metrics(),
            (hints::POPULAR_PATH | METRICS_PATH, _) => {
                Err(Refusal::method("GET, HEAD", "This can only be read."))
            }
            _ => Err(Refusal::new(
                StatusCode::NOT_FOUND,
                "The hint protocol has no such message.",
            )),
        }
    }

    async fn report(&self, report: Report) -> Result<Reply, Refusal> {
        self.count("report");
        at_most(report.hits.len(), hints::MAX_REPORT_ITEMS)?;
        if !(1..=hints::MAX_ID_BYTES).contains(&report.id.len()) {
            let why = format!(
                "A report needs an id of 1 to {} bytes.",
                hints::MAX_ID_BYTES
            );
            return Err(Refusal::bad_request(why));
        }
        let hits = match &self.source {
            Source::Files(files) => files.keys(report.hits).await?,
            Source::Gateway(_) => (report.hits.into_iter())
                .filter(|(path, _)| path.starts_with('/'))
                .map(|(path, times)| (Key::new(&path), times))
                .collect(),
        };
        self.counters
            .counts()
            .report(&report.id, hits)
            .map_err(|backlog| {
                Refusal::new(
                    StatusCode::SERVICE_UNAVAILABLE,
                    format!("Send this again later: {backlog}."),
                )
                .with("Retry-After", "30")
            })?;
        self.counters.commit().await;
        Ok(uncached(StatusCode::NO_CONTENT, None))
    }

    /// With `watch`, the change feed takes on the copies that are current.
    async fn validate(
        &self,
        Validate { items }: Validate,
        watch: bool,
    ) -> Result<Watched, Refusal> {
        self.count("validate");
        at_most(items.len(), hints::MAX_VALIDATE_ITEMS)?;
        let paths = items.iter().map(|held| held.path.clone()).collect();
        let observations = self.source.observe_all(paths).await?;
        self.counters
            .refresh(observations.iter().map(|observation| &observation.key))
            .await;

        let one_tag = matches!(self.source, Source::Files(_));
        let (mut answer, mut current) = (Validated::default(), Vec::new());
        let counts = self.counters.counts();
        for (held, Observation { key, state }) in items.into_iter().zip(observations) {
            let record = counts.get(&key);
            let validation = compare(&held, &state, record, one_tag);
            let path = held.path;
            if let Some(record) = record.filter(|_| validation != Validation::Gone) {
                // The holder of a copy that is not known to be current must keep its own version.
                let current = validation == Validation::Current && record.state == state;
                let hint = Hint {
                    version: current.then_some(record.version),
                    ..counts.hint(&key)
                };
                answer.hints.insert(path.clone(), hint);
            }
            match validation {
                Validation::Current => current.push((path, key, state)),
                Validation::Unknown => answer.unknown.push(path),
                Validation::Gone => answer.changed.push(Changed {
                    path,
                    behind: None,
                    gone: true,
                }),
                Validation::Changed { behind } => answer.changed.push(Changed {
                    path,
                    behind,
                    gone: false,
                }),
            }
        }
        drop(counts);
        let copies = (current.iter()).map(|(path, key, state)| (path.as_str(), key, state.mark()));
        let (cursor, unwatched) = watch.then(|| self.feed.watch(copies)).unzip();
        Ok(Watched {
            validated: answer,
            cursor,
            unwatched: unwatched.unwrap_or_default(),
        })
    }

    fn changes(&self, query: Option<&str>) -> Result<Reply, Refusal> {
        self.count("changes");
        let since = parameter(query, "since").unwrap_or_default().parse();
        let wait = whole_number(query, "wait")?.map(|seconds| Duration::from_secs(seconds as u64));
        let poll = Poll {
            since: since.map_err(|error| {
                Refusal::bad_request(format!("`since` needs a cursor, and {error}."))
            })?,
            wait: wait.map_or(link::MAX_WAIT, |wait| wait.min(link::MAX_WAIT)),
            limit: whole_number(query, "limit")?.unwrap_or(hints::MAX_VALIDATE_ITEMS),
        };
        let fields = Fields::from_iter([
            ("Cache-Control", "no-store"),
            ("Content-Type", "application/json"),
            // Or an nginx in front would hold back the head and the heartbeats.
            ("X-Accel-Buffering", "no"),
        ]);
        Ok(reply(StatusCode::OK, &fields, self.feed.answer(poll)))
    }

    fn popular(&self, query: Option<&str>) -> Result<Reply, Refusal> {
        if !self.list_popular {
            let why = "This backend does not list its files; --list-popular makes it.";
            return Err(Refusal::new(StatusCode::NOT_FOUND, why));
        }
        let limit = whole_number(query, "limit")?.unwrap_or(DEFAULT_POPULAR_ITEMS);
        let files = self
            .counters
            .counts()
            .most_read(hints::MAX_POPULAR_ITEMS.min(limit));
        json(&Popular { files })
    }

    fn metrics(&self) -> Result<Reply, Refusal> {
        self.objects.set(self.counters.counts().len() as i64);
        let text = TextEncoder::new().encode_to_string(&self.registry.gather());
        let text = text.map_err(std::io::Error::other)?;
        Ok(uncached(
            StatusCode::OK,
            Some((prometheus::TEXT_FORMAT, text)),
        ))
    }
}

/// Compares a cache's copy with the object, which was just observed in `state`. `one_tag` is true
/// for files, where another entity tag means a change; behind a gateway it may mean a variant.
fn compare(held: &Held, state: &State, record: Option<&Record>, one_tag: bool) -> Validation {
    let record = record.filter(|record| record.state == *state || *state == State::Unknown);
    let gap =
        (record.zip(held.version)).and_then(|(record, held)| record.version.checked_sub(held));
    let behind = gap.filter(|&gap| gap > 0);
    let tag = held
        .etag
        .as_deref()
        .map(|tag| tag.strip_prefix("W/").unwrap_or(tag));
    match (state, tag) {
        (State::Gone, _) => Validation::Gone,
        (_, Some(_)) if tag == state.validator() => Validation::Current,
        _ if behind.is_some() => Validation::Changed { behind },
        (State::Seen { .. }, Some(_)) if one_tag => Validation::Changed { behind },
        (State::Seen { .. }, None) if gap == Some(0) => Validation::Current,
        _ => Validation::Unknown,
    }
}

fn parameter(query: Option<&str>, name: &str) -> Option<String> {
    let mut pairs = form_urlencoded::parse(query?.as_bytes());
    Some(pairs.find(|(key, _)| key == name)?.1.into_owned())
}

fn whole_number(query: Option<&str>, name: &str) -> Result<Option<usize>, Refusal> {
    let number = parameter(query, name).map(|text| text.parse()).transpose();
    number.map_err(|_| Refusal::bad_request(format!("The {name} is not a whole number.")))
}

async fn read<T: DeserializeOwned>(request: Request<Incoming>) -> Result<T, Refusal> {
    let coding = request.headers().get(header::CONTENT_ENCODING);
    let is_compressed = coding.is_some_and(|it| it.as_bytes().eq_ignore_ascii_case(b"zstd"));
    let mut body = LimitedBody::new(request.into_body(), hints::MAX_MESSAGE_BYTES as u64);
    let mut text = Vec::new();
    while let Some(chunk) = body.chunk().await? {
        text.extend_from_slice(&chunk);
    }
    if is_compressed {
        let refuse = |error| Refusal::bad_request(format!("The message cannot be read: {error}."));
        text =
            blocking(move || link::unpack_message(&text, hints::MAX_MESSAGE_BYTES).map_err(refuse))
                .await?;
    }
    let text = text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&text);
    serde_json::from_slice(text)
        .map_err(|error| Refusal::bad_request(format!("The message is malformed: {error}.")))
}

fn at_most(items: usize, limit: usize) -> Result<(), Refusal> {
    if items <= limit {
        return Ok(());
    }
    let why = format!("The message has {items} paths, and the limit is {limit}.");
    Err(Refusal::new(StatusCode::PAYLOAD_TOO_LARGE, why))
}

fn json(message: &impl Serialize) -> Result<Reply, Refusal> {
    let text = serde_json::to_string(message).map_err(std::io::Error::from)?;
    Ok(uncached(StatusCode::OK, Some(("application/json", text))))
}

fn compressed_json(message: &impl Serialize) -> Result<Reply, Refusal> {
    let mut reply = json(message)?;
    if let Body::Whole(text) = reply.body()
        && let Some(packed) = link::pack_message(text)
    {
        *reply.body_mut() = Body::whole(packed);
        reply
            .headers_mut()
            .insert(header::CONTENT_ENCODING, HeaderValue::from_static("zstd"));
    }
    Ok(reply)
}

fn uncached(status: StatusCode, content: Option<(&str, String)>) -> Reply {
    let media_type = content
        .as_ref()
        .map(|(media_type, _)| ("Content-Type", *media_type));
    let fields = [("Cache-Control", "no-store")]
        .into_iter()
        .chain(media_type)
        .collect();
    reply(
        status,
        &fields,
        content.map_or(Body::empty(), |(_, text)| Body::whole(text)),
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_tag_decides_and_the_version_tells_by_how_much() {
        let state = State::Seen {
            validator: "\"new\"".into(),
            coding: String::new(),
        };
        let mut record = Record::default();
        (record.version, record.state) = (5, state.clone());
        let changed = |behind| Validation::Changed { behind };
        for (etag, version, one_tag, validation) in [
            (Some("W/\"new\""), Some(2), true, Validation::Current),
            (None, Some(5), true, Validation::Current),
            (Some("\"old\""), Some(2), true, changed(Some(3))),
            (None, Some(4), false, changed(Some(1))),
            // The counters were lost, and have come round to the same version.
            (Some("\"old\""), Some(5), true, changed(None)),
            (Some("\"new-gzip\""), Some(5), false, Validation::Unknown),
            (None, Some(9), true, Validation::Unknown),
            (None, None, true, Validation::Unknown),
        ] {
            let held = Held {
                path: "/a".into(),
                version,
                etag: etag.map(Into::into),
            };
            assert_eq!(
                compare(&held, &state, Some(&record), one_tag),
                validation,
                "{held:?}"
            );
        }
    }
}
