//! The client side's metrics. Link state is read from the backends when it is scraped.

use std::sync::Arc;
use std::time::Duration;

use http::StatusCode;
use parking_lot::Mutex;
use prometheus::core::{Collector, Desc};
use prometheus::proto::MetricFamily;
use prometheus::{
    Histogram, HistogramOpts, IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Opts, Registry,
};

use super::backends::Backends;
use super::error::Error;
use super::health::Link;
use super::link_bytes::LinkBytes;

const STATUS_CLASSES: [&str; 5] = ["1xx", "2xx", "3xx", "4xx", "5xx"];
const LATENCY_BUCKETS: [f64; 12] = [
    0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 30.0,
];

pub(super) struct Metrics {
    pub link_bytes: LinkBytes,
    pub requests: IntCounter,
    pub connections: IntCounter,
    pub retries: IntCounter,
    errors: IntCounterVec,
    /// In the order of [`STATUS_CLASSES`].
    responses: [IntCounter; 5],
    latency: Histogram,
}

impl Metrics {
    pub fn register(registry: &Registry, backends: &Arc<Backends>) -> prometheus::Result<Self> {
        let counter = |name: &str, help: &str| {
            let counter = IntCounter::new(format!("pannier_upstream_{name}_total"), help)?;
            registry.register(Box::new(counter.clone()))?;
            prometheus::Result::Ok(counter)
        };
        let errors = IntCounterVec::new(
            Opts::new(
                "pannier_upstream_errors_total",
                "Requests and tunnels that got no answer, by RFC 9209 error type",
            ),
            &["error"],
        )?;
        let responses = IntCounterVec::new(
            Opts::new(
                "pannier_upstream_responses_total",
                "Backends' final answers, by the class of their status",
            ),
            &["class"],
        )?;
        let latency = HistogramOpts::new(
            "pannier_upstream_response_seconds",
            "Time from a request for a backend to the head of its answer",
        );
        let latency = Histogram::with_opts(latency.buckets(LATENCY_BUCKETS.into()))?;
        registry.register(Box::new(errors.clone()))?;
        registry.register(Box::new(responses.clone()))?;
        registry.register(Box::new(latency.clone()))?;
        registry.register(Box::new(Links::new(backends.clone())?))?;
        Ok(Self {
            link_bytes: LinkBytes::register(registry)?,
            requests: counter("requests", "Requests for backends")?,
            connections: counter("connections", "Connections opened to backends")?,
            retries: counter(
                "retries",
                "Requests sent again after a dead connection or a refused stream",
            )?,
            errors,
            responses: STATUS_CLASSES.map(|class| responses.with_label_values(&[class])),
            latency,
        })
    }

    /// Counts an answer. A status above 599 is taken as a server's error (RFC 9110 §15).
    pub fn answered(&self, status: StatusCode, took: Duration) {
        let class = usize::from(status.as_u16() / 100).clamp(1, 5);
        self.responses[class - 1].inc();
        self.latency.observe(took.as_secs_f64());
    }

    pub fn failed(&self, error: &Error) {
        self.errors.with_label_values(&[error.proxy_status()]).inc();
    }
}

struct Links {
    backends: Arc<Backends>,
    counts: IntGaugeVec,
    named: IntGaugeVec,
    idle: IntGauge,
    offline: IntGauge,
    scraping: Mutex<()>,
}

impl Links {
    fn new(backends: Arc<Backends>) -> prometheus::Result<Self> {
        let counts = Opts::new("pannier_backends", "Backends by the state of their link");
        let named = Opts::new(
            "pannier_backend_link",
            "1 for the state of a backend's link; only the first few to have trouble are named",
        );
        Ok(Self {
            backends,
            counts: IntGaugeVec::new(counts, &["link"])?,
            named: IntGaugeVec::new(named, &["backend", "link"])?,
            idle: IntGauge::new(
                "pannier_upstream_idle_connections",
                "Pooled HTTP/1.1 connections waiting for a request",
            )?,
            offline: IntGauge::new("pannier_offline", "1 while the offline switch is on")?,
            scraping: Mutex::default(),
        })
    }

    fn parts(&self) -> [&dyn Collector; 4] {
        [&self.counts, &self.named, &self.idle, &self.offline]
    }
}

impl Collector for Links {
    fn desc(&self) -> Vec<&Desc> {
        self.parts().into_iter().flat_map(Collector::desc).collect()
    }

    fn collect(&self) -> Vec<MetricFamily> {
        let _alone = self.scraping.lock();
        let links = self.backends.links();
        self.named.reset();
        for state in Link::ALL {
            let count = links.iter().filter(|known| known.link == state).count();
            self.counts
                .with_label_values(&[state.name()])
                .set(count as i64);
            for known in &links {
                if self.backends.is_labelled(&known.origin) {
                    self.named
                        .with_label_values(&[known.origin.as_str(), state.name()])
                        .set((known.link == state).into());
                }
            }
        }
        self.idle.set(self.backends.idle_connections() as i64);
        self.offline.set(self.backends.is_offline().into());
        let parts = self.parts();
        parts.into_iter().flat_map(Collector::collect).collect()
    }
}
