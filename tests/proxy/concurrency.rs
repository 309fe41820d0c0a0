//! Scenarios: concurrency.
