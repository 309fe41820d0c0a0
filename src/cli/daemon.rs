//! Wires the daemon together and runs it until it is told to stop.

use crate::settings::{Settings, Sources};

pub fn run(_settings: Settings, _sources: Sources) -> anyhow::Result<()> {
    anyhow::bail!("this command is not built yet")
}
