//! The backend's end of the link: a file server or a gateway that counts reads and writes, packs
//! bodies for proxies and tells them of changes.

mod change_log;
mod counters;
mod feed;
mod files;
mod gateway;
mod gather;
mod link_reply;
mod offered;
mod packer;
mod personal;
mod protocol;
mod reads;
mod response;
mod server;
mod source;
mod spelling;
mod versions;

use std::path::PathBuf;
use std::sync::Arc;

use http::{Method, Request, StatusCode};
use hyper::body::Incoming;
use prometheus::{IntCounterVec, IntGauge, Opts, Registry};

pub use self::counters::{Counters, Journal, OpenError};
use self::feed::Feed;
pub use self::files::{Files, FilesOptions};
pub use self::gateway::Gateway;
use self::gateway::Peer;
use self::gather::Gatherer;
use self::offered::Offered;
use self::packer::Packer;
use self::reads::is_check;
use self::response::{Refusal, Reply};
pub use self::server::serve;
pub use self::source::Source;
use self::versions::Versions;
use crate::semantics::is_safe;

const MAX_URL_BYTES: usize = 16 << 10;

pub struct Options {
    /// Let anyone ask which paths are read most.
    pub list_popular: bool,
    /// Where old versions are kept for deltas, and the most bytes that they may take.
    pub versions: Option<(PathBuf, u64)>,
    /// The most paths that the change feed watches.
    pub max_watched: usize,
}

pub struct Origin {
    source: Source,
    counters: Counters,
    gatherer: Gatherer,
    packer: Packer,
    feed: Arc<Feed>,
    list_popular: bool,
    registry: Registry,
    requests: IntCounterVec,
    objects: IntGauge,
}

impl Origin {
    pub fn new(
        source: Source,
        counters: Counters,
        options: Options,
        registry: Registry,
    ) -> prometheus::Result<Self> {
        let help = "Requests to the origin, by kind.";
        let requests =
            IntCounterVec::new(Opts::new("pannier_origin_requests_total", help), &["kind"])?;
        for kind in ["read", "check", "write", "report", "validate", "changes"] {
            requests.with_label_values(&[kind]);
        }
        let objects = IntGauge::new("pannier_origin_objects", "Objects that have counters.")?;
        registry.register(Box::new(requests.clone()))?;
        registry.register(Box::new(objects.clone()))?;
        let versions = options
            .versions
            .map(|(dir, budget)| Versions::open(dir, budget));
        let gatherer = Gatherer::default();
        Ok(Self {
            source,
            packer: Packer::new(versions, gatherer.clone()),
            gatherer,
            feed: Feed::new(options.max_watched, counters.clone()),
            counters,
            list_popular: options.list_popular,
            registry,
            requests,
            objects,
        })
    }

    async fn answer(&self, mut request: Request<Incoming>, peer: &Peer) -> Result<Reply, Refusal> {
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
        let mut offered = Offered::take_from(&mut request);
        let reply = match &self.source {
            Source::Files(files) => files.answer(request).await?,
            Source::Gateway(gateway) => {
                gateway
                    .answer(request, peer, &mut offered, &self.gatherer)
                    .await?
            }
        };
        Ok(match offered {
            Some(offered) => self.for_proxy(reply, &offered).await,
            None => reply,
        })
    }

    fn count(&self, kind: &str) {
        self.requests.with_label_values(&[kind]).inc();
    }
}
