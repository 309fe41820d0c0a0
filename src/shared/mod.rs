//! The shared module.
