//! Scenarios: private.
