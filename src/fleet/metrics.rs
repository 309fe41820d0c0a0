//! The metrics of the shared tier and of the purge log.

use prometheus::{IntCounterVec, IntGauge, Opts, Registry};

#[derive(Clone)]
pub struct Metrics {
    pub lookups: IntCounterVec,
    pub stores: IntCounterVec,
    pub purges: IntCounterVec,
    pub unsent: IntGauge,
}

impl Metrics {
    pub fn new(registry: &Registry) -> prometheus::Result<Self> {
        let counters = |name: &str, help: &str, label: &str, values: &[&str]| {
            let counters = IntCounterVec::new(Opts::new(name, help), &[label])?;
            for value in values {
                counters.with_label_values(&[value]);
            }
            registry.register(Box::new(counters.clone()))?;
            prometheus::Result::Ok(counters)
        };
        let unsent = IntGauge::new(
            "pannier_shared_unsent_purges",
            "Purges made here that have not reached Redis yet.",
        )?;
        registry.register(Box::new(unsent.clone()))?;
        Ok(Self {
            lookups: counters(
                "pannier_shared_lookups_total",
                "Lookups in the shared tier, by result.",
                "result",
                &["hit", "miss", "damaged", "unavailable"],
            )?,
            stores: counters(
                "pannier_shared_stores_total",
                "Responses offered to the shared tier, by result.",
                "result",
                &["stored", "purged", "failed"],
            )?,
            purges: counters(
                "pannier_shared_purges_total",
                "Purges sent to and received from the fleet, and times that some were lost.",
                "event",
                &["sent", "received", "lost"],
            )?,
            unsent,
        })
    }
}
