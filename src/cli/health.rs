//! `pannier health`: a health check for images that have no shell and no curl.

use super::client::{Target, block_on};
use crate::text;

#[derive(clap::Args)]
pub struct Args {
    /// Ask whether it takes requests (/readyz), not only whether it is alive (/healthz)
    #[arg(long)]
    ready: bool,
    #[command(flatten)]
    target: Target,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let path = if args.ready { "/readyz" } else { "/healthz" };
    let (status, body) = block_on(args.target.locate()?.probe(path))?;
    let body = String::from_utf8_lossy(&body);
    let verdict = text::printable(body.lines().next().unwrap_or_default());
    anyhow::ensure!(status.is_success(), "{path} says {status}: {verdict}");
    super::print(format!("{verdict}\n"))
}
