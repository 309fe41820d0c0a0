//! Where each finished request is recorded: the metrics, the list of recent requests, the access log.

use std::time::Duration;

use prometheus::{
    Histogram, HistogramOpts, HistogramVec, IntCounter, IntCounterVec, Opts, Registry,
};
use serde::Serialize;

use super::access_log::{AccessLog, Record};
use super::recent::{RecentRequests, Seen};
use crate::cache::Outcome;
use crate::clock::Clock;
use crate::semantics::NotStored;
use crate::settings;

/// The requests with one result since the start.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Totals {
    pub result: Outcome,
    pub requests: u64,
    pub bytes: u64,
}

/// One result's series, looked up once.
struct Series {
    requests: IntCounter,
    bytes: IntCounter,
    latency: Histogram,
}

pub struct RequestLog {
    series: [Series; Outcome::ALL.len()],
    /// Each reason's token, with its counter.
    not_stored: Vec<(&'static str, IntCounter)>,
    recent: RecentRequests,
    log: Option<AccessLog>,
    clock: Clock,
}

impl RequestLog {
    pub(super) fn new(
        settings: &settings::Log,
        clock: Clock,
        registry: &Registry,
    ) -> anyhow::Result<Self> {
        let counter = |name, help| IntCounterVec::new(Opts::new(name, help), &["result"]);
        let requests = counter(
            "pannier_requests_total",
            "Requests, by how they were answered.",
        )?;
        let bytes = counter(
            "pannier_response_bytes_total",
            "Body bytes sent to clients.",
        )?;
        let about = HistogramOpts::new(
            "pannier_request_duration_seconds",
            "Time until a response's head was ready.",
        );
        let buckets = vec![
            0.0001, 0.0005, 0.001, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0,
        ];
        let latency = HistogramVec::new(about.buckets(buckets), &["result"])?;
        registry.register(Box::new(requests.clone()))?;
        registry.register(Box::new(bytes.clone()))?;
        registry.register(Box::new(latency.clone()))?;
        let series = Outcome::ALL.map(|outcome| Series {
            requests: requests.with_label_values(&[outcome.name()]),
            bytes: bytes.with_label_values(&[outcome.name()]),
            latency: latency.with_label_values(&[outcome.name()]),
        });
        let about = Opts::new(
            "pannier_not_stored_total",
            "Backends' answers to clients that were not stored.",
        );
        let by_reason = IntCounterVec::new(about, &["reason"])?;
        registry.register(Box::new(by_reason.clone()))?;
        let not_stored = (NotStored::ALL.iter())
            .map(|it| (it.token(), by_reason.with_label_values(&[it.token()])))
            .collect();
        Ok(Self {
            series,
            not_stored,
            recent: RecentRequests::new(clock.clone()),
            log: AccessLog::open(settings)?,
            clock,
        })
    }

    /// Counts a request before its client sees the answer.
    pub(super) fn count(&self, outcome: Outcome, latency: Duration) {
        let series = &self.series[outcome as usize];
        series.requests.inc();
        series.latency.observe(latency.as_secs_f64());
    }

    /// Counts an answer from a backend, if `reason` is one for not storing it.
    pub(super) fn count_not_stored(&self, reason: &str) {
        if let Some((_, counter)) = self.not_stored.iter().find(|it| it.0 == reason) {
            counter.inc();
        }
    }

    pub(super) fn record(&self, record: &Record<'_>, seen: Seen<'_>) {
        self.series[record.outcome as usize]
            .bytes
            .inc_by(record.bytes);
        let now = self.clock.now();
        if let Some(log) = &self.log {
            log.write(now.system_time(), record);
        }
        self.recent.add(now, record, seen);
    }

    pub(super) fn flush(&self) {
        self.log.iter().for_each(AccessLog::flush);
    }

    /// Opens the access log's file anew, after it has been rotated.
    pub fn reopen_log(&self) {
        self.log.iter().for_each(AccessLog::reopen);
    }

    pub fn recent(&self) -> &RecentRequests {
        &self.recent
    }

    pub fn totals(&self) -> [Totals; Outcome::ALL.len()] {
        Outcome::ALL.map(|result| {
            let series = &self.series[result as usize];
            Totals {
                result,
                requests: series.requests.get(),
                bytes: series.bytes.get(),
            }
        })
    }
}
