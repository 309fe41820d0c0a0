//! `pannier config check|print`.

use std::path::PathBuf;

use super::{print, serve};
use crate::settings::Effective;

#[derive(clap::Args)]
#[group(skip)]
pub struct Args {
    #[arg(default_value = "print")]
    action: Action,
    /// The same as --config FILE
    #[arg(conflicts_with = "config")]
    file: Option<PathBuf>,
    #[command(flatten)]
    serve: serve::Args,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Action {
    /// Say whether the settings are valid, and list those that are not defaults
    Check,
    /// List every setting as TOML, with secrets masked
    Print,
}

pub fn run(mut args: Args) -> anyhow::Result<()> {
    args.serve.config = args.serve.config.or(args.file);
    let effective = Effective::load(&args.serve.sources())?;
    // Not part of loading the settings, since a command that only talks to the daemon needs no roots.
    crate::tls::read_roots(&effective.settings.tls.extra_roots)?;
    print(match args.action {
        Action::Check => format!("# The settings are OK.\n{}", effective.to_toml(false)),
        Action::Print => effective.to_toml(true),
    })
}
