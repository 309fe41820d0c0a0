//! The summary of the running daemon, for `pannier status` and the dashboard.

use serde_json::{Value, json};

use super::Admin;
use super::wire::{Sample, Traffic};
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
            "traffic": self.traffic(),
            "partitions": cache.partitions(),
            "links": first(&links),
            "link_count": links.len(),
            "tunnelled": first(&self.proxy.tunnelled()),
            "offline_misses": first(&misses),
            "offline_miss_count": misses.len(),
        })
    }
}
