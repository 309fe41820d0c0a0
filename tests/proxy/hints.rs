//! Scenarios: hints.
