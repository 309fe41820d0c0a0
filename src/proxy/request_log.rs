//! Where each finished request is recorded: the metrics, the list of recent requests, the access log.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::time::Duration;

use parking_lot::Mutex;
use prometheus::{
    Histogram, HistogramOpts, HistogramVec, IntCounter, IntCounterVec, Opts, Registry,
};
use serde::{Serialize, Serializer};

use super::access_log::{AccessLog, Record};
use crate::cache::Outcome;
use crate::clock::{Clock, Timestamp};
use crate::settings;

const MAX_RECENT: usize = 200;
/// A recent request's URL is cut to this.
const MAX_RECENT_URL: usize = 2048;

#[derive(Clone, Debug, Serialize)]
pub struct Recent {
    pub time: Timestamp,
    pub client: IpAddr,
    pub method: String,
    pub url: String,
    pub status: u16,
    pub result: Outcome,
    pub reason: Option<&'static str>,
    pub bytes: u64,
    #[serde(rename = "ms", serialize_with = "as_milliseconds")]
    pub elapsed: Duration,
}

fn as_milliseconds<S: Serializer>(time: &Duration, out: S) -> Result<S::Ok, S::Error> {
    out.serialize_f64(time.as_secs_f64() * 1000.0)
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

    pub(super) fn record(&self, record: &Record<'_>) {
        self.series[record.outcome as usize]
            .bytes
            .inc_by(record.bytes);
        let time = self.clock.now().system_time();
        if let Some(log) = &self.log {
            log.write(time, record);
        }
        // Skip the list if its lock is busy. At such a load it turns over too fast for a gap to show.
        let Some(mut recent) = self.recent.try_lock() else {
            return;
        };
        let oldest = if recent.len() == MAX_RECENT {
            recent.pop_back()
        } else {
            None
        };
        let (mut method, mut url) = oldest.map(|it| (it.method, it.url)).unwrap_or_default();
        for (text, new) in [
            (&mut method, record.method.as_str()),
            (&mut url, record.target),
        ] {
            text.clear();
            text.push_str(&new[..new.floor_char_boundary(MAX_RECENT_URL)]);
        }
        recent.push_front(Recent {
            time: time.into(),
            client: record.client,
            method,
            url,
            status: record.status.as_u16(),
            result: record.outcome,
            reason: record.reason,
            bytes: record.bytes,
            elapsed: record.elapsed,
        });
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
