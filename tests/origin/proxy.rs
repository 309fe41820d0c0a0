//! A proxy process that shares a Redis.

use std::process::Stdio;
use std::sync::Arc;

use tempfile::TempDir;

use crate::harness::{Backend, Message, Process, ask, eventually, pannier};
use crate::port::Port;
use crate::redis_server::Redis;

pub struct Proxy {
    pub process: Process,
    pub address: String,
    admin: String,
    settings: Vec<String>,
    home: Arc<TempDir>,
}

impl Proxy {
    /// The deadline is long, so that a busy machine does not change what the tests count.
    pub fn start(redis: &Redis, url: &str, more: &[&str]) -> Self {
        let ours = [
            format!("shared.redis={url}"),
            format!("tls.extra_roots={}", redis.certificate()),
            "shared.timeout=2s".into(),
        ];
        let settings = ours
            .into_iter()
            .chain(more.iter().map(|&setting| setting.into()));
        Self::launch(settings.collect(), Arc::new(TempDir::new().unwrap()))
    }

    fn launch(settings: Vec<String>, home: Arc<TempDir>) -> Self {
        let [address, admin] = [(); 2].map(|()| format!("127.0.0.1:{}", Port::reserve().keep()));
        let log = std::fs::File::create(home.path().join("log")).unwrap();
        let mut command = pannier(home.path());
        command.arg("--data-dir").arg(home.path().join("data"));
        command.args(["--listen", &address, "--admin-listen", &admin]);
        command.args(settings.iter().flat_map(|setting| ["--set", setting]));
        let process = Process(
            command
                .stdout(log.try_clone().unwrap())
                .stderr(log)
                .spawn()
                .unwrap(),
        );
        eventually("the proxy is ready", || {
            std::net::TcpStream::connect(&admin).is_ok()
                && ask(&admin, "GET /readyz", &[], "").status() == 200
        });
        Self {
            process,
            address,
            admin,
            settings,
            home,
        }
    }

    /// Restarts with a purge waiting to be sent, as if Redis had been down when it was made.
    pub fn restarted_with_unsent(&mut self, selector: serde_json::Value) -> Self {
        self.process.stop();
        let state = serde_json::json!({"place": null, "unsent": [{"purge": selector}]});
        std::fs::write(self.home.path().join("data/fleet.json"), state.to_string()).unwrap();
        self.restarted()
    }

    pub fn restarted(&self) -> Self {
        Self::launch(self.settings.clone(), self.home.clone())
    }

    pub fn ask(&self, method: &str, backend: &Backend, path: &str, fields: &[&str]) -> Message {
        ask(
            &self.address,
            &format!("{method} {}{path}", backend.url),
            fields,
            "",
        )
    }

    pub fn get(&self, backend: &Backend, path: &str) -> String {
        let answer = self.ask("GET", backend, path, &[]);
        assert_eq!(answer.status(), 200, "{answer:?}");
        answer.body
    }

    pub fn purge(&self, args: &[&str]) {
        self.run(&[&["purge"], args].concat());
    }

    /// Runs a command against this proxy.
    pub fn run(&self, words: &[&str]) {
        let mut command = pannier(self.home.path());
        command.args(words).args(["--admin-listen", &self.admin]);
        command.arg("--data-dir").arg(self.home.path().join("data"));
        assert!(command.stdout(Stdio::null()).status().unwrap().success());
    }

    pub fn metric(&self, name: &str) -> f64 {
        ask(&self.admin, "GET /metrics", &[], "").metric(name)
    }

    pub fn log(&self) -> String {
        std::fs::read_to_string(self.home.path().join("log")).unwrap()
    }

    #[track_caller]
    pub fn reaches(&self, name: &str, value: usize) {
        eventually(name, || self.metric(name) == value as f64);
    }
}
