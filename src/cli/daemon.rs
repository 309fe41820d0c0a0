//! Wires the daemon together and runs it until it is told to stop.

use std::net::SocketAddr;
use std::sync::Arc;

use anyhow::Context;
use prometheus::Registry;
use tokio::sync::mpsc;

use super::banner;
use super::signals::{Signal, Signals};
use crate::admin::wire::Reloaded;
use crate::admin::{Addresses, Admin, Control, Serving, SetupPage};
use crate::cache::Cache;
use crate::clock::Clock;
use crate::proxy::{OwnPages, Proxy};
use crate::settings::{Settings, Sources};
use crate::store::Directory;
use crate::upstream::{self, Upstream};

/// A running proxy with its cache and its admin port.
pub struct Daemon {
    pub address: SocketAddr,
    pub admin_address: SocketAddr,
    pub proxy: Arc<Proxy>,
    pub registry: Registry,
    admin: Serving,
    controls: mpsc::Receiver<Control>,
}

impl Daemon {
    pub async fn start(settings: &Settings, clock: Clock) -> anyhow::Result<Self> {
        let directory = Directory::open(&settings.cache.data_dir)?;
        let bind = |address, flag| {
            Proxy::bind(address).with_context(|| format!("cannot listen on {address} ({flag})"))
        };
        let listener = bind(settings.proxy.listen, "--listen")?;
        let admin_listener = bind(settings.admin.listen, "--admin-listen")?;
        let addresses = Addresses {
            proxy: listener.local_addr()?,
            admin: admin_listener.local_addr()?,
        };

        let registry = Registry::new();
        let options = upstream::Options {
            connect_timeout: settings.upstream.connect_timeout,
            timeout: settings.upstream.timeout,
            max_connections: settings.upstream.max_connections,
            parent: settings.upstream.parent.clone(),
            no_parent: settings.upstream.no_parent.clone(),
            deadline: settings.link.deadline,
            extra_roots: settings.tls.extra_roots.clone(),
            own_addresses: vec![addresses.proxy, addresses.admin],
        };
        let upstream = Upstream::new(options, &registry)?;
        let cache = Cache::open(settings, directory, upstream, clock.clone(), &registry)?;
        cache.catch_up_with_fleet().await;
        let setup = SetupPage::new(settings);
        let own_pages: OwnPages = Box::new(move |visit| setup.answer(visit));
        let proxy = Proxy::new(settings, cache, own_pages, clock.clone(), &registry)?;
        let (control, controls) = mpsc::channel(1);
        let admin = Admin::new(
            settings,
            addresses,
            proxy.clone(),
            registry.clone(),
            control,
            clock,
        )?;
        proxy.serve(listener);
        Ok(Self {
            address: addresses.proxy,
            admin_address: addresses.admin,
            admin: admin.serve(admin_listener),
            controls,
            proxy,
            registry,
        })
    }

    /// Puts the rules and partitions of `settings` in force.
    pub fn reload(&self, settings: &Settings) {
        self.proxy.cache().reload(settings);
    }

    /// Reloads when a signal or the admin API asks, and returns when either asks to stop.
    async fn wait_for_stop(&mut self, signals: &mut Signals, sources: &Sources) {
        loop {
            tokio::select! {
                signal = signals.next() => match signal {
                    Signal::Reload => drop(self.reload_from(sources)),
                    Signal::Stop => return,
                },
                Some(control) = self.controls.recv() => match control {
                    Control::Reload(outcome) => drop(outcome.send(self.reload_from(sources))),
                    Control::Stop => return,
                },
            }
        }
    }

    fn reload_from(&self, sources: &Sources) -> anyhow::Result<Reloaded> {
        self.proxy.request_log().reopen_log();
        let settings = Settings::load(sources)
            .context("the old rules stay in force")
            .inspect_err(|error| tracing::error!("{error:#}"))?;
        self.reload(&settings);
        let rules = settings.rules.iter().len() as u64;
        tracing::info!("reloaded {rules} rules");
        Ok(Reloaded { rules })
    }

    /// Finishes the requests under way, and writes everything out.
    pub async fn stop(self) {
        drop(self.controls);
        self.proxy.drain().await;
        self.proxy.cache().close().await;
        // Last, so that /readyz reports the drain, and `pannier stop` sees when it is over.
        drop(self.admin);
    }
}

pub fn run(settings: Settings, sources: Sources) -> anyhow::Result<()> {
    crate::platform::configure_heap();
    let _ = rlimit::increase_nofile_limit(1 << 20);
    // On one core a second scheduler thread would only add hand-offs.
    let mut runtime = match std::thread::available_parallelism().map_or(1, usize::from) {
        1 => tokio::runtime::Builder::new_current_thread(),
        _ => tokio::runtime::Builder::new_multi_thread(),
    };
    runtime.on_thread_unpark(|| {
        // Only the threads that run tasks come here, not those for blocking work.
        crate::platform::mark_thread_busy();
        crate::batching::thread_woke();
    });
    let runtime = runtime.enable_all().max_blocking_threads(32).build()?;
    let outcome = runtime.block_on(async {
        let mut signals = Signals::new()?;
        let mut daemon = Daemon::start(&settings, Clock::system()).await?;
        let mut in_force = settings.clone();
        in_force.tls.intercept = daemon.proxy.intercepted().patterns().all();
        banner::show(&in_force, daemon.address, daemon.admin_address);
        if daemon.proxy.cache().is_recording() {
            tracing::warn!("recording is still on; `pannier record off` ends it");
        }
        daemon.wait_for_stop(&mut signals, &sources).await;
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
