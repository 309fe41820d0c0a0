//! Registers the counters that the parts of the cache keep for themselves.

use prometheus::{IntCounterVec, Opts, Registry};

/// A counter with one label. Each of `values` shows as zero from the start.
pub(super) fn labelled(
    registry: &Registry,
    (name, help): (&str, &str),
    label: &str,
    values: &[&str],
) -> prometheus::Result<IntCounterVec> {
    let counters = IntCounterVec::new(Opts::new(name, help), &[label])?;
    for value in values {
        counters.with_label_values(&[value]);
    }
    registry.register(Box::new(counters.clone()))?;
    Ok(counters)
}
