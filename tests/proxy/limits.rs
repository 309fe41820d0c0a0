//! Scenarios: limits.
