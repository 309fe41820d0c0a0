//! The proxy in front of one backend.
