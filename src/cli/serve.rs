//! `pannier [serve]`: reads the settings, starts the log and hands over to the daemon.

use std::io;
use std::path::PathBuf;

use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use super::client::flags;
use crate::settings::{Log, LogFormat, Settings, Sources};

#[derive(clap::Args)]
pub struct Args {
    /// A TOML file of settings [env: PANNIER_CONFIG]
    #[arg(long, short, value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// Where the proxy listens; 0.0.0.0:3128 serves phones on the LAN [default: 127.0.0.1:3128]
    #[arg(long, value_name = "ADDR")]
    listen: Option<String>,
    /// Where the dashboard and metrics are served [default: 127.0.0.1:9128]
    #[arg(long, value_name = "ADDR")]
    admin_listen: Option<String>,
    /// Where responses are stored [default: the platform's cache directory]
    #[arg(long, value_name = "DIR", value_hint = clap::ValueHint::DirPath)]
    data_dir: Option<String>,
    /// How much disk the cache may use, such as 512MB [default: 1GiB]
    #[arg(long, value_name = "SIZE")]
    capacity: Option<String>,
    /// The eviction policy; `pannier policies` lists them
    #[arg(long, value_name = "NAME")]
    policy: Option<String>,
    /// Send requests that name no backend to this one, as a sidecar does
    #[arg(long, value_name = "URL")]
    backend: Option<String>,
    /// Any other setting, such as tls.intercept=*.example.com; may be repeated
    #[arg(long, value_name = "KEY=VALUE", value_parser = assignment)]
    set: Vec<(String, String)>,
}

impl Args {
    pub fn sources(self) -> Sources {
        let named = flags([
            ("proxy.listen", self.listen),
            ("admin.listen", self.admin_listen),
            ("cache.data_dir", self.data_dir),
            ("cache.capacity", self.capacity),
            ("cache.policy", self.policy),
            ("proxy.backend", self.backend),
        ]);
        Sources::from_process(self.config, [named, self.set].concat())
    }
}

fn assignment(text: &str) -> Result<(String, String), &'static str> {
    let (key, value) =
        (text.split_once('=')).ok_or("write KEY=VALUE, such as cache.memory=32MB")?;
    Ok((key.trim().to_owned(), value.to_owned()))
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let sources = args.sources();
    let settings = Settings::load(&sources)?;
    start_log(&settings.log);
    super::daemon::run(settings, sources)
}

/// Sends the log to standard error, which leaves standard output to the access log.
pub fn start_log(log: &Log) {
    // At the debug level h2 logs every frame, which would bury pannier's own lines.
    let dependencies = match log.level {
        LevelFilter::TRACE => LevelFilter::TRACE,
        level => level.min(LevelFilter::WARN),
    };
    let targets = Targets::new()
        .with_target("pannier", log.level)
        .with_default(dependencies);
    let builder = tracing_subscriber::fmt()
        .with_writer(io::stderr)
        .with_max_level(log.level)
        .with_target(false)
        // The fallback for a failed write is `eprintln!`, which panics on a closed pipe.
        .log_internal_errors(false);
    match log.format {
        LogFormat::Text => builder.finish().with(targets).init(),
        LogFormat::Json => builder
            .json()
            .flatten_event(true)
            .finish()
            .with(targets)
            .init(),
    }
}
