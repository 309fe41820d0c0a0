//! Scenarios: https.
