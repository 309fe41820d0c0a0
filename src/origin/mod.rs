//! The backend's side of cache hints: a file server or a gateway that counts reads and writes.

mod counters;
mod files;
mod gateway;
mod protocol;
mod reply;
mod server;

use std::net::IpAddr;

use http::{HeaderMap, Method, Request, StatusCode};
use hyper::body::Incoming;
use prometheus::{IntCounterVec, IntGauge, Opts, Registry};

pub use self::counters::{Counters, Journal, OpenError};
use self::counters::{Key, State};
pub use self::files::{Files, FilesOptions};
pub use self::gateway::Gateway;
use self::reply::{Refusal, Reply};
pub use self::server::serve;
use crate::hints::{self, Hint};
use crate::message::Fields;
use crate::semantics::range::parse_content_range;

const MAX_URL_BYTES: usize = 16 << 10;

/// Where the objects are.
pub enum Source {
    Files(Files),
    Gateway(Gateway),
}

pub struct Origin {
    source: Source,
    counters: Counters,
    list_popular: bool,
    registry: Registry,
    requests: IntCounterVec,
    objects: IntGauge,
}

impl Origin {
    /// `list_popular` lets anyone ask which paths are read most.
    pub fn new(
        source: Source,
        counters: Counters,
        list_popular: bool,
        registry: Registry,
    ) -> prometheus::Result<Self> {
        let help = "Requests to the origin, by kind.";
        let requests =
            IntCounterVec::new(Opts::new("pannier_origin_requests_total", help), &["kind"])?;
        for kind in ["read", "check", "write", "report", "validate"] {
            requests.with_label_values(&[kind]);
        }
        let objects = IntGauge::new("pannier_origin_objects", "Objects that have counters.")?;
        registry.register(Box::new(requests.clone()))?;
        registry.register(Box::new(objects.clone()))?;
        Ok(Self {
            source,
            counters,
            list_popular,
            registry,
            requests,
            objects,
        })
    }

    async fn answer(&self, request: Request<Incoming>, peer: IpAddr) -> Result<Reply, Refusal> {
        let target = request
            .uri()
            .path_and_query()
            .map_or("", |target| target.as_str());
        if target.len() > MAX_URL_BYTES {
            let why = format!("The URL is longer than the limit of {MAX_URL_BYTES} bytes.");
            return Err(Refusal::new(StatusCode::URI_TOO_LONG, why));
        }
        if !target.starts_with('/') || request.method() == Method::CONNECT {
            return Err(Refusal::bad_request(
                "This is a web server: ask it for a path.",
            ));
        }
        if target.starts_with(protocol::PREFIX) {
            return self.answer_protocol(request).await;
        }
        self.count(match request.method() {
            method if !method.is_safe() => "write",
            _ if is_check(request.headers()) => "check",
            _ => "read",
        });
        match &self.source {
            Source::Files(files) => files.answer(request).await,
            Source::Gateway(gateway) => gateway.answer(request, peer).await,
        }
    }

    fn count(&self, kind: &str) {
        self.requests.with_label_values(&[kind]).inc();
    }
}

fn is_check(request: &HeaderMap) -> bool {
    hints::is_check(
        request
            .get_all(hints::NAME)
            .iter()
            .map(|line| line.as_bytes()),
    )
}

/// Whether an answer means that someone began to read the object. A player that fetches a film in
/// a hundred ranges has read it once.
fn is_read(method: &Method, request: &HeaderMap, status: StatusCode, response: &Fields) -> bool {
    let asks_for_start = || {
        request
            .get("range")
            .is_none_or(|range| range.as_bytes().starts_with(b"bytes=0-"))
    };
    let from_start = match status {
        StatusCode::OK => true,
        StatusCode::NOT_MODIFIED => asks_for_start(),
        StatusCode::PARTIAL_CONTENT => (response
            .first("content-range")
            .and_then(parse_content_range))
        .map_or_else(asks_for_start, |(range, _)| range.start == 0),
        _ => false,
    };
    from_start && method == Method::GET && !is_check(request)
}

/// The hint for a response that carries `state`. It has a version only if that is the state which
/// the version stands for, so that no cache files a body under another body's version.
async fn hint_for(counters: &Counters, key: &Key, state: Option<&State>) -> Hint {
    counters.refresh([key]).await;
    let ledger = counters.ledger();
    let hint = ledger.hint(key);
    let current = ledger
        .get(key)
        .is_some_and(|record| Some(&record.state) == state);
    Hint {
        version: hint.version.filter(|_| current),
        ..hint
    }
}
