//! The messages under /.well-known/cache-hints/.

use http::{Method, Request, StatusCode};
use hyper::body::Incoming;
use prometheus::TextEncoder;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::counters::{Key, Observation, Record, State};
use super::response::{LimitedBody, Refusal, Reply, reply};
use super::{Origin, Source};
use crate::hints::{self, Changed, Held, Hint, Popular, Report, Validate, Validated};
use crate::message::Body;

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
            (hints::VALIDATE_PATH, &Method::POST) => self.validate(read(request).await?).await,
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

    async fn validate(&self, Validate { items }: Validate) -> Result<Reply, Refusal> {
        self.count("validate");
        at_most(items.len(), hints::MAX_VALIDATE_ITEMS)?;
        let paths = items.iter().map(|held| held.path.clone()).collect();
        let observations = match &self.source {
            Source::Files(files) => files.observe_all(paths).await?,
            Source::Gateway(gateway) => gateway.observe_all(paths).await,
        };
        self.counters
            .refresh(observations.iter().map(|observation| &observation.key))
            .await;

        let one_tag = matches!(self.source, Source::Files(_));
        let mut answer = Validated::default();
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
                Validation::Current => {}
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
        json(&answer)
    }

    fn popular(&self, query: Option<&str>) -> Result<Reply, Refusal> {
        if !self.list_popular {
            let why = "This backend does not list its files; --list-popular makes it.";
            return Err(Refusal::new(StatusCode::NOT_FOUND, why));
        }
        let mut pairs = form_urlencoded::parse(query.unwrap_or_default().as_bytes());
        let limit = match pairs.find(|(name, _)| name == "limit") {
            Some((_, text)) => text
                .parse()
                .map_err(|_| Refusal::bad_request("The limit is not a whole number."))?,
            None => DEFAULT_POPULAR_ITEMS,
        };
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

async fn read<T: DeserializeOwned>(request: Request<Incoming>) -> Result<T, Refusal> {
    let mut body = LimitedBody::new(request.into_body(), hints::MAX_MESSAGE_BYTES as u64);
    let mut text = Vec::new();
    while let Some(chunk) = body.chunk().await? {
        text.extend_from_slice(&chunk);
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
