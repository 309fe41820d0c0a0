//! A Redis on loopback, and a relay to it that can be cut.

use std::io;
use std::net::{Shutdown, TcpListener, TcpStream};
use std::process::{Command, Stdio};
use std::sync::atomic::AtomicU16;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex};

use rustix::process::Signal;
use tempfile::TempDir;

use crate::harness::{Process, eventually};
use crate::port::Port;

pub const PASSWORD: &str = "hunter2";

#[derive(Clone, Copy, PartialEq)]
pub enum Layout {
    Single,
    /// One server, with TLS and a password.
    Tls,
    /// Three primaries, with TLS and a password.
    Cluster,
    /// A primary and its replica.
    Pair,
}

/// Makes an ignored test of each scenario on each layout.
macro_rules! on_every_layout {
    ($($scenario:ident),+ $(,)?) => {$(
        mod $scenario {
            use crate::redis_server::{Layout, Redis};

            #[test]
            #[ignore = "needs redis-server"]
            fn single() {
                super::$scenario(Redis::start(Layout::Single));
            }

            #[test]
            #[ignore = "needs redis-server"]
            fn tls() {
                super::$scenario(Redis::start(Layout::Tls));
            }

            #[test]
            #[ignore = "needs redis-server"]
            fn cluster() {
                super::$scenario(Redis::start(Layout::Cluster));
            }
        }
    )+};
}
pub(crate) use on_every_layout;

pub struct Redis {
    layout: Layout,
    /// Each node's port for clients, and for other nodes.
    ports: Vec<(u16, u16)>,
    nodes: Vec<Process>,
    dir: TempDir,
}

impl Redis {
    pub fn start(layout: Layout) -> Self {
        let count = match layout {
            Layout::Single | Layout::Tls => 1,
            Layout::Pair => 2,
            Layout::Cluster => 3,
        };
        let ports = (0..count)
            .map(|_| (Port::reserve().keep(), Port::reserve().keep()))
            .collect();
        let mut redis = Self {
            layout,
            ports,
            nodes: Vec::new(),
            dir: TempDir::new().unwrap(),
        };
        let identity = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
        std::fs::write(redis.certificate(), identity.cert.pem()).unwrap();
        std::fs::write(
            redis.dir.path().join("key.pem"),
            identity.signing_key.serialize_pem(),
        )
        .unwrap();
        redis.launch();
        if layout == Layout::Cluster {
            let [first, bus] = <[u16; 2]>::from(redis.ports[0]).map(|port| port.to_string());
            for (&(port, _), slots) in
                redis
                    .ports
                    .iter()
                    .zip([["0", "5460"], ["5461", "10922"], ["10923", "16383"]])
            {
                redis.on(port, &["cluster", "addslotsrange", slots[0], slots[1]]);
                redis.on(port, &["cluster", "meet", "127.0.0.1", &first, &bus]);
            }
        }
        if layout == Layout::Pair {
            redis.on(
                redis.port(1),
                &["replicaof", "127.0.0.1", &redis.port(0).to_string()],
            );
            eventually("the replica follows", || {
                redis.all("role")[1].contains("connected")
            });
        }
        redis.settle();
        redis
    }

    fn launch(&mut self) {
        for &(port, bus) in &self.ports {
            let mut options = format!("--bind 127.0.0.1 --dbfilename {port}.rdb ");
            options += &match self.layout {
                Layout::Single | Layout::Pair => {
                    format!("--port {port} --repl-diskless-sync-delay 0 ")
                }
                Layout::Tls | Layout::Cluster => format!(
                    "--port 0 --tls-port {port} --tls-cert-file cert.pem --tls-key-file key.pem \
                     --tls-ca-cert-file cert.pem --tls-auth-clients no --requirepass {PASSWORD} "
                ),
            };
            if self.layout == Layout::Cluster {
                options += &format!(
                    "--cluster-enabled yes --tls-cluster yes --cluster-port {bus} --cluster-config-file {port}.conf"
                );
            }
            let mut command = Command::new("redis-server");
            command
                .current_dir(&self.dir)
                .args(["--save", ""])
                .args(options.split_whitespace());
            self.nodes.push(Process(
                command.stdout(Stdio::null()).spawn().expect("redis-server"),
            ));
        }
        eventually("Redis starts", || {
            self.all("ping").iter().all(|answer| answer == "PONG")
        });
    }

    fn settle(&self) {
        let formed = |info: &String| info.contains("cluster_state:ok");
        eventually("the Cluster forms", || {
            self.layout != Layout::Cluster || self.all("cluster info").iter().all(formed)
        });
    }

    /// Names one node only: the others are to be found.
    pub fn url(&self) -> String {
        match self.layout {
            Layout::Single | Layout::Pair => format!("redis://127.0.0.1:{}", self.ports[0].0),
            Layout::Tls | Layout::Cluster => {
                format!("rediss://:{PASSWORD}@127.0.0.1:{}", self.ports[0].0)
            }
        }
    }

    pub fn certificate(&self) -> String {
        self.dir
            .path()
            .join("cert.pem")
            .to_str()
            .unwrap()
            .to_owned()
    }

    pub fn port(&self, node: usize) -> u16 {
        self.ports[node].0
    }

    /// Makes a pair's replica the primary, and the primary its replica. Connections stay open.
    pub fn fail_over(&self) {
        assert_eq!(self.on(self.port(0), &["failover"]), "OK");
        eventually("the roles are swapped", || {
            let roles = self.all("role");
            roles[0].starts_with("slave") && roles[1].starts_with("master")
        });
    }

    /// Kills a Cluster's first node, and gives its slots to the second.
    pub fn lose_seed(&mut self) {
        let id = self.on(self.port(0), &["cluster", "myid"]);
        self.nodes.remove(0);
        self.ports.remove(0);
        self.all(&format!("cluster forget {id}"));
        assert_eq!(
            self.on(self.port(0), &["cluster", "addslotsrange", "0", "5460"]),
            "OK"
        );
        self.settle();
    }

    /// Makes the server show a certificate as `openssl req -x509` makes it, marked as a CA.
    pub fn show_ca_certificate(&self) -> rcgen::Certificate {
        let mut params = rcgen::CertificateParams::new(["127.0.0.1".to_owned()]).unwrap();
        params.is_ca = rcgen::IsCa::Ca(rcgen::BasicConstraints::Unconstrained);
        let key = rcgen::KeyPair::generate().unwrap();
        let certificate = params.self_signed(&key).unwrap();
        std::fs::write(self.dir.path().join("ca.pem"), certificate.pem()).unwrap();
        std::fs::write(self.dir.path().join("ca.key"), key.serialize_pem()).unwrap();
        assert_eq!(
            self.all("config set tls-cert-file ca.pem tls-key-file ca.key"),
            ["OK"]
        );
        certificate
    }

    pub fn kill(&mut self) {
        self.nodes.clear();
    }

    /// Starts again, with the data of the last `save` or with none.
    pub fn restart(&mut self) {
        self.kill();
        self.launch();
        self.settle();
    }

    pub fn signal(&self, signal: Signal) {
        self.nodes.iter().for_each(|node| node.signal(signal));
    }

    fn on(&self, port: u16, words: &[&str]) -> String {
        let mut command = Command::new("redis-cli");
        command.args(["-h", "127.0.0.1", "-p", &port.to_string()]);
        if matches!(self.layout, Layout::Tls | Layout::Cluster) {
            command
                .env("REDISCLI_AUTH", PASSWORD)
                .args(["--tls", "--cacert", &self.certificate()]);
        }
        let output = command.args(words).output().expect("redis-cli");
        String::from_utf8_lossy(&output.stdout).trim().to_owned()
    }

    /// Each node's answer to a command.
    pub fn all(&self, words: &str) -> Vec<String> {
        let words: Vec<_> = words.split(' ').collect();
        self.ports
            .iter()
            .map(|&(port, _)| self.on(port, &words))
            .collect()
    }

    /// Runs Lua on each node, and joins the answers.
    pub fn script(&self, lua: &str) -> String {
        let answers = self
            .ports
            .iter()
            .map(|&(port, _)| self.on(port, &["eval", lua, "0"]));
        answers
            .inspect(|answer| assert!(!answer.starts_with("ERR"), "{answer}"))
            .collect()
    }
}

/// One client's way to a single Redis.
pub struct Relay {
    pub url: String,
    /// Where new connections go.
    port: Arc<AtomicU16>,
    /// `None` while it is cut.
    open: Arc<Mutex<Option<Vec<TcpStream>>>>,
}

impl Relay {
    pub fn to(redis: &Redis) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("redis://{}", listener.local_addr().unwrap());
        let open = Arc::new(Mutex::new(Some(Vec::new())));
        let port = Arc::new(AtomicU16::new(redis.port(0)));
        let (streams, target) = (open.clone(), port.clone());
        std::thread::spawn(move || {
            for near in listener.incoming().flatten() {
                let far = TcpStream::connect(("127.0.0.1", target.load(SeqCst)));
                if let (Some(streams), Ok(far)) = (&mut *streams.lock().unwrap(), far) {
                    for (from, to) in [(&near, &far), (&far, &near)] {
                        let (mut from, mut to) =
                            (from.try_clone().unwrap(), to.try_clone().unwrap());
                        std::thread::spawn(move || {
                            (io::copy(&mut from, &mut to), to.shutdown(Shutdown::Both))
                        });
                    }
                    streams.push(near);
                }
            }
        });
        Self { url, port, open }
    }

    /// As when a name is given a new address: open connections stay where they are.
    pub fn repoint(&self, port: u16) {
        self.port.store(port, SeqCst);
    }

    pub fn cut(&self) {
        for stream in self.open.lock().unwrap().take().unwrap() {
            stream.shutdown(Shutdown::Both).ok();
        }
    }

    pub fn mend(&self) {
        *self.open.lock().unwrap() = Some(Vec::new());
    }
}
