//! Scenarios: consistency.
