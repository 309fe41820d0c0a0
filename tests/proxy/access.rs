//! Scenarios: access.
