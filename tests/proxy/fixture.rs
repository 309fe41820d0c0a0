//! Scenarios: fixture.
