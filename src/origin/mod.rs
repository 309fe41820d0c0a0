//! The backend's side of cache hints: a file server or a gateway that counts reads and writes.

mod counters;
mod files;
mod gateway;
mod protocol;
mod reads;
mod response;
mod server;

use http::{Method, Request, StatusCode};
use hyper::body::Incoming;
use prometheus::{IntCounterVec, IntGauge, Opts, Registry};

pub use self::counters::{Counters, Journal, OpenError};
pub use self::files::{Files, FilesOptions};
pub use self::gateway::Gateway;
use self::gateway::Peer;
use self::reads::is_check;
use self::response::{Refusal, Reply};
pub use self::server::serve;
use crate::semantics::is_safe;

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

    async fn answer(&self, request: Request<Incoming>, peer: &Peer) -> Result<Reply, Refusal> {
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
            method if !is_safe(method) => "write",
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
