//! The account of each request: its metrics, the list of recent ones, and the access log.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::time::Duration;

use http::{Method, StatusCode};
use parking_lot::Mutex;
use prometheus::{
    Histogram, HistogramOpts, HistogramVec, IntCounter, IntCounterVec, Opts, Registry,
};
use serde::Serialize;

use super::access_log::AccessLog;
use crate::cache::Outcome;
use crate::clock::Clock;
use crate::settings;

const MAX_RECENT: usize = 200;
/// A recent request's URL is cut to this.
const MAX_RECENT_URL: usize = 2048;

/// One finished request.
pub(super) struct Note<'a> {
    pub client: IpAddr,
    pub method: &'a Method,
    /// The URL, or a tunnel's host and port.
    pub target: &'a str,
    pub status: StatusCode,
    pub outcome: Outcome,
    pub reason: Option<&'static str>,
    /// Of the body, to the client.
    pub bytes: u64,
    pub elapsed: Duration,
}

#[derive(Clone, Debug, Serialize)]
pub struct Recent {
    /// Milliseconds since the Unix epoch.
    pub time: u64,
    pub client: IpAddr,
    pub method: String,
    pub url: String,
    pub status: u16,
    pub result: Outcome,
    pub reason: Option<&'static str>,
    pub bytes: u64,
    pub ms: f64,
}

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
    recent: Mutex<VecDeque<Recent>>,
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
        Ok(Self {
            series,
            recent: Mutex::default(),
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

    pub(super) fn record(&self, note: &Note<'_>) {
        self.series[note.outcome as usize].bytes.inc_by(note.bytes);
        let time = self.clock.now().wall;
        if let Some(log) = &self.log {
            log.write(time, note);
        }
        // Under a load that makes this lock busy, the list turns over too fast for a gap to show.
        let Some(mut recent) = self.recent.try_lock() else {
            return;
        };
        let oldest = if recent.len() == MAX_RECENT {
            recent.pop_back()
        } else {
            None
        };
        let (mut method, mut url) = oldest.map(|it| (it.method, it.url)).unwrap_or_default();
        for (text, new) in [(&mut method, note.method.as_str()), (&mut url, note.target)] {
            text.clear();
            text.push_str(&new[..new.floor_char_boundary(MAX_RECENT_URL)]);
        }
        recent.push_front(Recent {
            time,
            client: note.client,
            method,
            url,
            status: note.status.as_u16(),
            result: note.outcome,
            reason: note.reason,
            bytes: note.bytes,
            ms: note.elapsed.as_secs_f64() * 1000.0,
        });
    }

    /// The Date of a response that the proxy makes itself.
    pub(super) fn date(&self) -> String {
        crate::semantics::format_date(self.clock.now().wall)
    }

    pub(super) fn flush(&self) {
        self.log.iter().for_each(AccessLog::flush);
    }

    /// Opens the access log's file anew, after it has been rotated.
    pub fn reopen_log(&self) {
        self.log.iter().for_each(AccessLog::reopen);
    }

    /// The latest first.
    pub fn recent(&self) -> Vec<Recent> {
        self.recent.lock().iter().cloned().collect()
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
