//! Scenarios: ranges.
