//! Scenarios: link.
