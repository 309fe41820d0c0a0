//! A proxy and a real `pannier origin`, with a link between them that tests count, cut and damage.

mod bodies;
mod changes;
mod random;
mod relay;

use std::collections::HashMap;
use std::io::{BufRead, BufReader, Write};
use std::net::SocketAddr;
use std::process::{Child, Command, Stdio};
use std::sync::{Arc, Mutex};

use flate2::Compression;
use flate2::write::GzEncoder;
use tempfile::TempDir;
use xxhash_rust::xxh3::xxh3_64;

use self::relay::Relay;
use crate::harness::{Answer, Backend, Message, Proxy};

const GZIP: &str = "Accept-Encoding: gzip";

type Files = Arc<Mutex<HashMap<String, Vec<u8>>>>;

struct Rig {
    proxy: Proxy,
    link: Relay,
    origin: Origin,
    /// `None` if the origin serves the directory `root` in its home.
    backend: Option<(Backend, Files)>,
}

struct Origin {
    process: Child,
    home: TempDir,
    args: Vec<String>,
}

impl Drop for Origin {
    fn drop(&mut self) {
        let _ = (self.process.kill(), self.process.wait());
    }
}

fn launch(home: &TempDir, args: &[String]) -> (Child, SocketAddr) {
    let mut command = Command::new(env!("CARGO_BIN_EXE_pannier"));
    command.current_dir(home).stdout(Stdio::piped());
    command.args(["origin", "--listen=127.0.0.1:0", "--data-dir=data"]);
    let (mut process, mut line) = (command.args(args).spawn().unwrap(), String::new());
    BufReader::new(process.stdout.as_mut().unwrap())
        .read_line(&mut line)
        .unwrap();
    let address = line
        .rsplit_once("http://")
        .unwrap()
        .1
        .trim_end()
        .trim_end_matches('/');
    (process, address.parse().unwrap())
}

/// Answers as nginx does: text is compressed under a weak tag for those who accept it.
fn answer(request: &Message, fields: &[&str], body: &[u8]) -> Answer {
    let tag = format!("{:x}", xxh3_64(body));
    let media_type = if request.path().ends_with(".html") {
        "Content-Type: text/html"
    } else {
        "Content-Type: text/plain"
    };
    let fields = [fields, &["Vary: Accept-Encoding", media_type]].concat();
    let is_held = request.header("if-none-match") == Some(format!("\"{tag}\""));
    if is_held
        || !request
            .header("accept-encoding")
            .is_some_and(|it| it.contains("gzip"))
    {
        return Answer::file(request, &tag, &fields, body);
    }
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(body).unwrap();
    let coded = [&format!("ETag: W/\"{tag}\""), "Content-Encoding: gzip"];
    Answer::ok(&[&fields[..], &coded].concat(), encoder.finish().unwrap())
}

impl Rig {
    /// The backend adds `fields` to each answer.
    fn gateway(fields: &'static [&'static str], args: &[&str]) -> Self {
        let files = Files::default();
        let served = files.clone();
        let backend = Backend::start(move |request| {
            let body = served.lock().unwrap().get(request.path()).cloned();
            body.map_or(Answer::new(404, &[], ""), |body| {
                answer(request, fields, &body)
            })
        });
        Self::new(
            &[&["--backend", &backend.url("")], args].concat(),
            Some((backend, files)),
        )
    }

    fn root(args: &[&str]) -> Self {
        Self::new(&[&["--root=root"], args].concat(), None)
    }

    fn new(args: &[&str], backend: Option<(Backend, Files)>) -> Self {
        let (home, args): (_, Vec<_>) = (
            TempDir::new().unwrap(),
            args.iter().map(|it| it.to_string()).collect(),
        );
        std::fs::create_dir(home.path().join("root")).unwrap();
        let (process, address) = launch(&home, &args);
        Self {
            // With a long deadline, a busy machine does not bring out stale copies.
            proxy: Proxy::start(&["link.deadline=60s", "hints.report_interval=1h"]),
            link: Relay::to(address),
            origin: Origin {
                process,
                home,
                args,
            },
            backend,
        }
    }

    /// Kills the origin and starts it again.
    fn restart_origin(&mut self) {
        let origin = &mut self.origin;
        let _ = (origin.process.kill(), origin.process.wait());
        let (process, address) = launch(&origin.home, &origin.args);
        origin.process = process;
        self.link.redirect(address);
    }

    fn write(&self, path: &str, body: &[u8]) {
        let home = self.origin.home.path();
        match &self.backend {
            Some((_, files)) => drop(files.lock().unwrap().insert(path.into(), body.into())),
            None => {
                std::fs::write(home.join("draft"), body).unwrap();
                std::fs::rename(home.join("draft"), home.join(format!("root{path}"))).unwrap();
            }
        }
    }

    fn get(&self, path: &str, fields: &[&str]) -> Message {
        self.proxy
            .get(&format!("http://{}{path}", self.link.address), fields)
    }

    /// Writes a file and has a client fetch it past any stored copy. Returns the bytes that came down.
    #[track_caller]
    fn cost_of(&self, path: &str, body: &[u8]) -> usize {
        self.write(path, body);
        let before = self.link.bytes_down();
        let response = self.get(path, &[GZIP, "Cache-Control: no-cache"]);
        assert!(
            response.complete && response.body == body,
            "{}",
            response.head
        );
        self.link.bytes_down() - before
    }
}

/// Compresses to about a half, and shares nothing with the text of another seed.
fn text(seed: u64, length: usize) -> Vec<u8> {
    let mut random = fastrand::Rng::with_seed(seed);
    (0..length).map(|_| random.u8(b'a'..=b'p')).collect()
}
