//! The daemon, in this process, on free ports and a directory of its own.

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use pannier::cache::Cache;
use pannier::cli::daemon::Daemon;
use pannier::clock::Clock;
use pannier::message::Selector;
use pannier::settings::{Settings, Sources};
use prometheus::TextEncoder;
use tempfile::TempDir;
use tokio::runtime::Runtime;

use super::{Client, Message};

pub struct Proxy {
    pub clock: Clock,
    running: Option<(Daemon, Runtime)>,
    settings: Vec<String>,
    directory: TempDir,
}

impl Proxy {
    /// `settings` are as `--set` takes them.
    pub fn start(settings: &[&str]) -> Self {
        let mut proxy = Self::stopped(settings);
        proxy.resume();
        proxy
    }

    /// Not yet started, so that a test can prepare its directory.
    pub fn stopped(settings: &[&str]) -> Self {
        Self {
            clock: Clock::manual(SystemTime::now()),
            running: None,
            settings: settings.iter().map(|line| line.to_string()).collect(),
            directory: TempDir::new().unwrap(),
        }
    }

    /// Overrides settings from the next start or reload on.
    pub fn set(&mut self, settings: &[&str]) -> &mut Self {
        self.settings
            .extend(settings.iter().map(|line| line.to_string()));
        self
    }

    pub fn settings(&self) -> Settings {
        let data_dir = format!("cache.data_dir={}", self.data_dir().display());
        let fixed = [
            "proxy.listen=127.0.0.1:0",
            "admin.listen=127.0.0.1:0",
            &data_dir,
        ];
        let all = fixed
            .into_iter()
            .chain(self.settings.iter().map(String::as_str));
        let flags = all
            .map(|line| line.split_once('=').unwrap())
            .map(|(k, v)| (k.into(), v.into()));
        Settings::load(&Sources {
            flags: flags.collect(),
            ..Sources::default()
        })
        .unwrap()
    }

    /// Starts it on what its directory holds, and waits until that is loaded.
    pub fn resume(&mut self) {
        let runtime = tokio::runtime::Builder::new_multi_thread()
            .worker_threads(2)
            .enable_all()
            .build()
            .unwrap();
        let daemon = runtime
            .block_on(Daemon::start(&self.settings(), self.clock.clone()))
            .unwrap();
        runtime.block_on(daemon.proxy.cache().ready());
        self.running = Some((daemon, runtime));
    }

    pub fn stop(&mut self) {
        if let Some((daemon, runtime)) = self.running.take() {
            runtime.block_on(daemon.stop());
        }
    }

    pub fn restart(&mut self) {
        self.stop();
        self.resume();
    }

    pub fn daemon(&self) -> &Daemon {
        &self.running.as_ref().unwrap().0
    }

    pub fn cache(&self) -> &Arc<Cache> {
        self.daemon().proxy.cache()
    }

    /// Runs one of the cache's async calls.
    pub fn run<T>(&self, work: impl Future<Output = T>) -> T {
        self.running.as_ref().unwrap().1.block_on(work)
    }

    pub fn set_offline(&self, offline: bool) {
        self.run(self.cache().set_offline(offline)).unwrap();
    }

    /// Returns how many responses the URL has.
    pub fn pin(&self, url: &str) -> u64 {
        let selector = Selector::Url(url.parse().unwrap());
        self.run(self.cache().pin(selector, true)).unwrap()
    }

    pub fn address(&self) -> SocketAddr {
        self.daemon().address
    }

    pub fn data_dir(&self) -> &Path {
        self.directory.path()
    }

    /// Lets time pass.
    pub fn advance(&self, seconds: u64) {
        self.clock.advance(Duration::from_secs(seconds));
    }

    pub fn connect(&self) -> Client {
        Client::connect(self.address())
    }

    pub fn get(&self, url: &str, fields: &[&str]) -> Message {
        self.request("GET", url, fields, b"")
    }

    pub fn request(&self, method: &str, url: &str, fields: &[&str], body: &[u8]) -> Message {
        let mut client = self.connect();
        client.send(method, url, fields, body);
        if method == "HEAD" {
            client.head()
        } else {
            client.response()
        }
    }

    /// The sum of the series whose lines start with `name`, labels and all.
    pub fn metric(&self, name: &str) -> f64 {
        let text = TextEncoder::new()
            .encode_to_string(&self.daemon().registry.gather())
            .unwrap();
        let lines = text.lines().filter(|line| line.starts_with(name));
        lines
            .map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap())
            .sum()
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        if let Some((daemon, runtime)) = self.running.take() {
            runtime.block_on(daemon.proxy.cache().close());
            runtime.shutdown_background();
        }
    }
}
