//! The redis module.
