//! The hints module.
