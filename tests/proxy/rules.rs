//! Scenarios: rules.
