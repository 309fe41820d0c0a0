//! Where the objects are: in a directory, or behind a gateway.

use super::counters::{Key, Observation};
use super::files::Files;
use super::gateway::Gateway;
use super::response::Refusal;

pub enum Source {
    Files(Files),
    Gateway(Gateway),
}

impl Source {
    /// The name under which the object at this path and query is counted.
    pub(super) fn key(&self, target: &str) -> Option<Key> {
        match self {
            Self::Files(_) => Files::key(target),
            Self::Gateway(_) => Some(Key::new(target)),
        }
    }

    /// The state that each path is in now.
    pub(super) async fn observe_all(
        &self,
        paths: Vec<String>,
    ) -> Result<Vec<Observation>, Refusal> {
        match self {
            Self::Files(files) => files.observe_all(paths).await,
            Self::Gateway(gateway) => Ok(gateway.observe_all(paths).await),
        }
    }
}
