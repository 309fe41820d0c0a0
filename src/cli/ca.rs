//! `pannier ca`. It reads the data directory itself, so it needs no running daemon.

use std::time::SystemTime;

use super::client::Target;
use crate::tls::Ca;

pub fn run(target: Target) -> anyhow::Result<()> {
    let ca = Ca::open(&target.locate()?.data_dir, SystemTime::now())?;
    super::print(ca.pem())
}
