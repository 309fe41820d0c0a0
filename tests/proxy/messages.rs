//! Scenarios: messages.
