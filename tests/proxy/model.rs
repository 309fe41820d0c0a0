//! Scenarios: model.
