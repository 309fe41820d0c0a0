//! The summary of the running daemon, for `pannier status` and the dashboard.

use prometheus::proto::Metric;
use serde_json::{Value, json};

use super::Admin;
use super::wire::{LinkUse, Sample, Traffic};
use crate::cache::Outcome;

/// For each list in the status, which the dashboard polls.
const MAX_ROWS: usize = 100;

impl Admin {
    pub(super) fn traffic(&self) -> Traffic {
        let all = self.proxy.request_log().totals();
        let mut totals = Sample {
            at: self.clock.now().steady().since(self.started).as_millis() as u64,
            ..Sample::default()
        };
        for one in all {
            totals.bytes_served += one.bytes;
            if one.result.saves_bytes() {
                totals.hits += one.requests;
                totals.bytes_saved += one.bytes;
            }
            if one.result.saves_bytes() || one.result == Outcome::Miss {
                totals.lookups += one.requests;
            }
        }
        let by_result = all
            .map(|one| (one.result.name().to_owned(), one.requests))
            .into();
        Traffic { by_result, totals }
    }

    /// From the metrics, so that it agrees with what Prometheus is told.
    fn link_use(&self, saved_by_cache: u64) -> LinkUse {
        let families = self.registry.gather();
        let series = |name: &str| {
            let family = families.iter().find(|family| family.name() == name);
            family.map_or(&[][..], |family| family.get_metric())
        };
        let counter = |name, label: &str| {
            let is_it = |it: &&Metric| it.get_label().iter().any(|pair| pair.value() == label);
            let found = series(name).iter().find(is_it);
            found.map_or(0, |it| it.get_counter().get_value() as u64)
        };
        let speed = series("pannier_link_speed_bytes_per_second").first();
        let speed = speed.map(|it| it.get_gauge().get_value() as u64);
        let mut link = LinkUse {
            sent: counter("pannier_link_bytes_total", "sent"),
            received: counter("pannier_link_bytes_total", "received"),
            saved_by_cache,
            saved_by_compression: counter("pannier_link_saved_bytes_total", "compression"),
            saved_by_deltas: counter("pannier_link_saved_bytes_total", "delta"),
            bytes_per_second: speed.filter(|&speed| speed > 0),
            seconds_saved: None,
        };
        link.seconds_saved =
            (link.bytes_per_second).map(|speed| link.saved() as f64 / speed as f64);
        link
    }

    pub(super) fn status(&self) -> Value {
        fn first<T>(rows: &[T]) -> &[T] {
            &rows[..rows.len().min(MAX_ROWS)]
        }
        let cache = self.proxy.cache();
        let misses = cache.offline_misses();
        let mut links = cache.upstream().links();
        links.sort_by_cached_key(|it| {
            (
                it.link == crate::upstream::Link::Reachable,
                it.origin.clone(),
            )
        });
        let setup = (!self.is_sidecar).then(|| super::reachable(self.addresses.proxy));
        let traffic = self.traffic();
        json!({
            "version": env!("CARGO_PKG_VERSION"),
            "proxy": self.addresses.proxy,
            "setup_url": setup.map(|address| format!("http://{address}/")),
            "needs_password": self.needs_password,
            "intercept": self.proxy.intercepted().patterns().all(),
            "ready": cache.is_ready(),
            "writable": cache.is_writable(),
            "offline": cache.is_offline(),
            "metered": cache.is_metered(),
            "recording": cache.is_recording(),
            "recording_rules": cache.recording_rules(),
            "captive_portal": cache.is_behind_captive_portal(),
            "link": self.link_use(traffic.totals.bytes_saved),
            "traffic": traffic,
            "partitions": cache.partitions(),
            "links": first(&links),
            "link_count": links.len(),
            "tunnelled": first(&self.proxy.tunnelled()),
            "offline_misses": first(&misses),
            "offline_miss_count": misses.len(),
        })
    }
}
