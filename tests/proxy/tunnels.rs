//! Scenarios: tunnels.
