//! `pannier origin`: the backend's end of the link.

use std::net::SocketAddr;
use std::path::{Component, Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, anyhow, ensure};
use prometheus::Registry;
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;
use xxhash_rust::xxh3::xxh3_64;

use super::signals::{Signal, Signals};
use crate::clock::Clock;
use crate::message::Url;
use crate::origin::{
    self, Counters, Files, FilesOptions, Gateway, Journal, OpenError, Origin, Source,
};
use crate::redis::{self, Redis};
use crate::settings::{self, Settings};
use crate::text;
use crate::upstream::{self, Upstream};

/// Stands in for `--redis`, to keep a password out of the process list.
const REDIS_VARIABLE: &str = "PANNIER_SHARED__REDIS";

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("source").required(true))]
pub struct Args {
    /// Serve the files in this directory
    #[arg(long, value_name = "DIR", group = "source")]
    root: Option<PathBuf>,
    /// Pass requests on to this backend, and add hints to its answers
    #[arg(long, value_name = "URL", group = "source", value_parser = super::typed_url::url)]
    backend: Option<Url>,
    /// Take PUT and DELETE from anyone who can connect
    #[arg(long, conflicts_with = "backend")]
    writable: bool,
    /// The largest PUT
    #[arg(long, value_name = "SIZE", default_value = "4GiB", value_parser = text::size, requires = "writable")]
    max_upload: u64,
    /// Give files this lifetime, such as 10m [default: none, so caches choose by the hints]
    #[arg(long, value_name = "TIME", value_parser = text::duration, conflicts_with = "backend")]
    max_age: Option<Duration>,
    /// List a directory that has no index.html
    #[arg(long, conflicts_with = "backend")]
    list_directories: bool,
    /// Let anyone list the most-read paths, which `pannier warm --popular` needs
    #[arg(long)]
    list_popular: bool,
    /// The disk space for old versions, against which changed files are sent as deltas; 0 for none
    #[arg(long, value_name = "SIZE", default_value = "256MiB", value_parser = text::size)]
    keep_versions: u64,
    /// The most paths to watch for changes; 0 for none [default: 10000 files, or 1000 of a backend's]
    #[arg(long, value_name = "N")]
    max_watched: Option<usize>,
    /// Where to listen
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:8080", value_parser = settings::address)]
    listen: SocketAddr,
    /// Where the counters and old versions are kept [default: a directory for this root or backend, in the platform's data directory]
    #[arg(long, value_name = "DIR")]
    data_dir: Option<PathBuf>,
    /// Share counters and versions with other replicas through this Redis or Valkey [env: PANNIER_SHARED__REDIS]
    // Parsed later, because clap would repeat a bad value, password and all.
    #[arg(long, value_name = "URL")]
    redis: Option<String>,
    /// The longest that a request waits for Redis
    #[arg(long, value_name = "TIME", default_value = "100ms", value_parser = text::duration)]
    redis_timeout: Duration,
    /// A PEM or DER file of authorities to trust for the backend and Redis, beside the system's; may be repeated
    #[arg(long, value_name = "FILE")]
    extra_roots: Vec<PathBuf>,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    super::serve::start_log(&Settings::default().log);
    // Without more descriptors it still serves, only fewer clients at once.
    let _ = rlimit::increase_nofile_limit(u64::MAX);
    tokio::runtime::Runtime::new()?.block_on(serve(args))
}

async fn serve(args: Args) -> anyhow::Result<()> {
    let (clock, registry) = (Clock::system(), Registry::new());
    let served = args.served()?;
    let redis = args.redis(&registry)?;
    let stop = stop_signal()?;
    let listener = (TcpListener::bind(args.listen).await).with_context(|| {
        format!(
            "cannot listen on {}; --listen gives another address",
            args.listen
        )
    })?;
    let address = listener.local_addr()?;

    let journal = match &args.data_dir {
        Some(dir) => Some(Journal::open(dir)?),
        None => default_journal(&served, args.root.as_deref())
            .inspect_err(|error| tracing::warn!("the counters will not survive a restart: {error}"))
            .ok(),
    };
    let data_dir = journal.as_ref().map(|journal| journal.dir().to_owned());
    let counters = Counters::new(journal, redis, clock.clone())?;
    let source = match args.backend {
        Some(backend) => {
            let options = upstream::Options {
                extra_roots: args.extra_roots,
                own_addresses: vec![address],
                ..Default::default()
            };
            let upstream = Upstream::new(options, &registry)?;
            Source::Gateway(Gateway::new(backend, upstream, counters.clone()))
        }
        None => {
            let options = FilesOptions {
                root: args.root.unwrap_or_default(),
                max_upload: args.writable.then_some(args.max_upload),
                max_age: args.max_age,
                list_directories: args.list_directories,
                data_dir: data_dir.clone(),
            };
            let files = Files::new(options, counters.clone(), clock);
            Source::Files(files.with_context(|| format!("cannot serve {served}"))?)
        }
    };
    let options = origin::Options {
        list_popular: args.list_popular,
        versions: (data_dir.as_ref()).map(|dir| (dir.join("versions"), args.keep_versions)),
        max_watched: args.max_watched.unwrap_or(match source {
            Source::Files(_) => 10_000,
            Source::Gateway(_) => 1_000,
        }),
    };
    let origin = Origin::new(source, counters, options, registry)?;

    if args.writable && !address.ip().is_loopback() {
        tracing::warn!("anyone who can reach {address} can change and delete files in {served}");
    }
    let kept = data_dir.as_deref().unwrap_or(Path::new("memory")).display();
    super::print(format!(
        "Serving {served} at http://{address}/\nCounters are kept in {kept}\n"
    ))?;
    origin::serve(origin, listener, stop).await;
    Ok(())
}

impl Args {
    /// The root or the backend, in a form that is the same on every start.
    fn served(&self) -> anyhow::Result<String> {
        if let Some(backend) = &self.backend {
            let origin = backend.origin();
            ensure!(
                backend.path_and_query() == "/",
                "--backend takes no path: write {origin}"
            );
            return Ok(origin.to_owned());
        }
        let root = self.root.clone().unwrap_or_default();
        let real = root
            .canonicalize()
            .with_context(|| format!("cannot serve {}", root.display()))?;
        ensure!(
            real.is_dir(),
            "cannot serve {}: --root takes a directory",
            root.display()
        );
        // Links stay in, so that the counters are found again after one was repointed.
        let mut named = PathBuf::new();
        for part in std::path::absolute(root)?.components() {
            match part {
                Component::ParentDir => drop(named.pop()),
                part => named.push(part),
            }
        }
        Ok(named.display().to_string())
    }

    fn redis(&self, registry: &Registry) -> anyhow::Result<Option<Redis>> {
        let from_environment = || {
            std::env::var(REDIS_VARIABLE)
                .ok()
                .filter(|url| !url.is_empty())
        };
        let Some(url) = self.redis.clone().or_else(from_environment) else {
            return Ok(None);
        };
        ensure!(
            !self.redis_timeout.is_zero(),
            "--redis-timeout must be more than 0"
        );
        let options = redis::Options {
            address: url.parse().context("--redis")?,
            deadline: self.redis_timeout,
            extra_roots: self.extra_roots.clone(),
            offline: false,
        };
        Ok(Some(Redis::new(options, registry)?))
    }
}

/// Counters are not cache, so they live where no cleaner removes them. Replicas of one source on
/// one machine each take the first directory that is free.
fn default_journal(served: &str, root: Option<&Path>) -> anyhow::Result<Journal> {
    let base = dirs::data_local_dir()
        .ok_or_else(|| anyhow!("there is no home directory; give --data-dir"))?;
    let dir = |served: &str, replica| {
        let name = format!("{:016x}-{replica}", xxh3_64(served.as_bytes()));
        base.join("pannier-origin").join(name)
    };
    let mut replica = 1;
    let journal = loop {
        match Journal::open(&dir(served, replica)) {
            Err(OpenError::Held(_)) => replica += 1,
            journal => break journal?,
        }
    };
    // Release 0.1 named the directory after the root with its links resolved.
    if let Some(real) = root.and_then(|root| root.canonicalize().ok()) {
        journal.seed_from(&dir(&real.display().to_string(), replica))?;
    }
    Ok(journal)
}

fn stop_signal() -> std::io::Result<CancellationToken> {
    let (mut signals, stop) = (Signals::new()?, CancellationToken::new());
    let guard = stop.clone().drop_guard();
    tokio::spawn(async move {
        // There is nothing to reload.
        while signals.next().await != Signal::Stop {}
        drop(guard);
    });
    Ok(stop)
}
