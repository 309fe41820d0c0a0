//! The consistency module.
