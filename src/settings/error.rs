//! The one error that loading the settings gives.

use std::fmt::Display;

use crate::text;

/// What is wrong with the settings: the source, the key, and how to mend it.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Error(String);

impl Error {
    pub(super) fn new(origin: &str, key: &str, problem: impl Display) -> Self {
        let problem = problem.to_string();
        let (key, problem) = (text::printable(key), text::printable(&problem));
        Self(format!("{origin}: {key}: {problem}"))
    }

    pub(super) fn whole(origin: &str, problem: impl Display) -> Self {
        Self(format!("{origin}: {problem}"))
    }
}
