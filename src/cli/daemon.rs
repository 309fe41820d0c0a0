//! Wires the daemon together and runs it until it is told to stop.

use std::net::SocketAddr;
use std::sync::Arc;

use anyhow::Context;
use prometheus::Registry;

use crate::cache::Cache;
use crate::clock::Clock;
use crate::proxy::Proxy;
use crate::settings::{Settings, Sources};
use crate::store::Directory;
use crate::upstream::{self, Upstream};

/// A running proxy with its cache.
pub struct Daemon {
    pub address: SocketAddr,
    pub proxy: Arc<Proxy>,
    pub registry: Registry,
}

impl Daemon {
    pub async fn start(settings: &Settings, clock: Clock) -> anyhow::Result<Self> {
        let directory = Directory::open(&settings.cache.data_dir)?;
        let listen = settings.proxy.listen;
        let listener =
            Proxy::bind(listen).with_context(|| format!("cannot listen on {listen} (--listen)"))?;
        let address = listener.local_addr()?;

        let registry = Registry::new();
        let options = upstream::Options {
            connect_timeout: settings.upstream.connect_timeout,
            timeout: settings.upstream.timeout,
            max_connections: settings.upstream.max_connections,
            parent: settings.upstream.parent.clone(),
            no_parent: settings.upstream.no_parent.clone(),
            deadline: settings.link.deadline,
            extra_roots: settings.tls.extra_roots.clone(),
            own_addresses: vec![address],
        };
        let upstream = Upstream::new(options, &registry)?;
        let cache = Cache::open(settings, directory, upstream, clock.clone(), &registry)?;
        cache.catch_up_with_fleet().await;
        let own_pages =
            Box::new(|_: &crate::proxy::Visit<'_>| http::Response::new("pannier\n".into()));
        let proxy = Proxy::new(settings, cache, own_pages, clock, &registry)?;
        proxy.serve(listener);
        Ok(Self {
            address,
            proxy,
            registry,
        })
    }

    /// Puts the rules and partitions of `settings` in force.
    pub fn reload(&self, settings: &Settings) {
        self.proxy.cache().reload(settings);
    }

    /// Finishes the requests under way, and writes everything out.
    pub async fn stop(self) {
        self.proxy.drain().await;
        self.proxy.cache().close().await;
    }
}

pub fn run(settings: Settings, sources: Sources) -> anyhow::Result<()> {
    let _ = rlimit::increase_nofile_limit(1 << 20);
    // On one core a second scheduler thread would only add hand-offs.
    let mut runtime = match std::thread::available_parallelism().map_or(1, usize::from) {
        1 => tokio::runtime::Builder::new_current_thread(),
        _ => tokio::runtime::Builder::new_multi_thread(),
    };
    let runtime = runtime.enable_all().max_blocking_threads(32).build()?;
    let outcome = runtime.block_on(async {
        let mut signals = Signals::new()?;
        let daemon = Daemon::start(&settings, Clock::system()).await?;
        tracing::info!("listening on {}", daemon.address);
        while signals.next().await == Signal::Reload {
            daemon.proxy.journal().reopen_log();
            match Settings::load(&sources) {
                Ok(settings) => {
                    daemon.reload(&settings);
                    tracing::info!("reloaded {} rules", settings.rules.iter().len());
                }
                Err(error) => tracing::error!("the old rules stay in force: {error}"),
            }
        }
        tracing::info!("draining; a second signal stops at once");
        let cache = daemon.proxy.cache().clone();
        tokio::select! {
            () = daemon.stop() => {}
            () = async { while signals.next().await != Signal::Stop {} } => cache.close().await,
        }
        Ok(())
    });
    runtime.shutdown_background();
    outcome
}

#[derive(PartialEq)]
enum Signal {
    Stop,
    Reload,
}

#[cfg(unix)]
struct Signals([tokio::signal::unix::Signal; 4]);

#[cfg(unix)]
impl Signals {
    fn new() -> std::io::Result<Self> {
        use tokio::signal::unix::{SignalKind, signal};
        // Caught, a limit on file size is an error like a full disk; otherwise it kills.
        let too_large = SignalKind::from_raw(rustix::process::Signal::XFSZ.as_raw());
        let kinds = [
            SignalKind::terminate(),
            SignalKind::interrupt(),
            SignalKind::hangup(),
            too_large,
        ];
        let [terminate, interrupt, hangup, too_large] = kinds.map(signal);
        Ok(Self([terminate?, interrupt?, hangup?, too_large?]))
    }

    async fn next(&mut self) -> Signal {
        let [terminate, interrupt, hangup, _] = &mut self.0;
        tokio::select! {
            _ = terminate.recv() => Signal::Stop,
            _ = interrupt.recv() => Signal::Stop,
            _ = hangup.recv() => Signal::Reload,
        }
    }
}

#[cfg(not(unix))]
struct Signals;

#[cfg(not(unix))]
impl Signals {
    fn new() -> std::io::Result<Self> {
        Ok(Self)
    }

    async fn next(&mut self) -> Signal {
        let _ = tokio::signal::ctrl_c().await;
        Signal::Stop
    }
}
