//! The origin module.
