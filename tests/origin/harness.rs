//! Processes to test, a backend to put behind them, and a client that sends exactly what it is told.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use pannier::hints::{self, Hint, Validated};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};
use tempfile::TempDir;

/// A child that does not outlive its test.
pub struct Process(pub Child);

impl Process {
    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.0), signal).unwrap();
    }

    pub fn stop(&mut self) {
        self.signal(Signal::TERM);
        assert!(self.0.wait().unwrap().success());
    }

    pub fn kill(&mut self) {
        self.0.kill().ok();
        self.0.wait().ok();
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
    }
}

/// The binary, with `home` for its default directories and none of the caller's settings.
pub fn pannier(home: &Path) -> Command {
    let built = env!("CARGO_BIN_EXE_pannier").into();
    let mut command = Command::new(std::env::var_os("PANNIER").unwrap_or(built));
    command.env_clear().env("HOME", home);
    command
}

#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let started = Instant::now();
    while !holds() {
        assert!(
            started.elapsed() < Duration::from_secs(60),
            "never happened: {what}"
        );
        std::thread::sleep(Duration::from_millis(20));
    }
}

/// A directory to serve, and a home for the counters of the origins that serve it.
pub struct Site(TempDir);

impl Site {
    pub fn new(files: &[(&str, &str)]) -> Self {
        let site = Self(TempDir::new().unwrap());
        std::fs::create_dir(site.path("")).unwrap();
        files.iter().for_each(|(name, text)| site.write(name, text));
        site
    }

    pub fn home(&self) -> &Path {
        self.0.path()
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.home().join("root").join(name)
    }

    pub fn write(&self, name: &str, text: &str) {
        std::fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        std::fs::write(self.path(name), text).unwrap();
    }

    pub fn serve(&self, args: &[&str]) -> Origin {
        self.origin(&[&["--root", self.path("").to_str().unwrap()], args].concat())
    }

    pub fn origin(&self, args: &[&str]) -> Origin {
        let mut command = pannier(self.home());
        command
            .args(["origin", "--listen", "127.0.0.1:0"])
            .args(args);
        let mut process = Process(command.stdout(Stdio::piped()).spawn().unwrap());
        let mut line = String::new();
        BufReader::new(process.0.stdout.take().unwrap())
            .read_line(&mut line)
            .unwrap();
        let (_, address) = line
            .rsplit_once("http://")
            .expect("the origin did not start");
        Origin {
            process,
            address: address.trim_end().trim_end_matches('/').to_owned(),
        }
    }
}

pub struct Origin {
    pub process: Process,
    pub address: String,
}

impl Origin {
    pub fn ask(&self, line: &str, fields: &[&str], body: &str) -> Message {
        ask(&self.address, line, fields, body)
    }

    pub fn get(&self, path: &str) -> Message {
        self.ask(&format!("GET {path}"), &[], "")
    }

    /// The hint, without counting as a read.
    pub fn hint(&self, path: &str) -> Hint {
        self.ask(&format!("GET {path}"), &["Cache-Hint: check"], "")
            .hint()
    }

    pub fn report(&self, id: &str, hits: Value) -> Message {
        let report = json!({"id": id, "hits": hits}).to_string();
        self.ask(&format!("POST {}", hints::REPORT_PATH), &[], &report)
    }

    pub fn validate(&self, items: Value) -> Validated {
        let batch = json!({"items": items}).to_string();
        let answer = self.ask(&format!("POST {}", hints::VALIDATE_PATH), &[], &batch);
        serde_json::from_str(&answer.body).unwrap()
    }

    pub fn metric(&self, name: &str) -> f64 {
        self.get("/.well-known/cache-hints/metrics").metric(name)
    }
}

/// A request or a response.
#[derive(Clone, Debug, Default)]
pub struct Message {
    pub line: String,
    fields: Vec<(String, String)>,
    pub body: String,
}

impl Message {
    pub fn read_head(from: &mut impl BufRead) -> Self {
        let mut lines = from
            .lines()
            .map_while(Result::ok)
            .take_while(|line| !line.is_empty());
        let line = lines.next().unwrap_or_default();
        let split = |line: String| {
            line.split_once(": ")
                .map(|(n, v)| (n.to_lowercase(), v.to_owned()))
        };
        Self {
            line,
            fields: lines.filter_map(split).collect(),
            body: String::new(),
        }
    }

    /// A response's status, or a request's target.
    pub fn word(&self) -> &str {
        self.line.split(' ').nth(1).unwrap_or_default()
    }

    pub fn status(&self) -> u16 {
        self.word().parse().unwrap()
    }

    /// Empty if it is absent.
    pub fn field(&self, name: &str) -> &str {
        self.fields
            .iter()
            .find(|(n, _)| n == name)
            .map_or("", |(_, value)| value)
    }

    pub fn hint(&self) -> Hint {
        hints::parse([self.field("cache-hint").as_bytes()].into_iter())
            .unwrap()
            .unwrap()
    }

    /// This response as an item of a batch.
    pub fn held(&self, path: &str) -> Value {
        let etag = Some(self.field("etag")).filter(|etag| !etag.is_empty());
        json!({"path": path, "etag": etag, "version": self.hint().version})
    }

    pub fn metric(&self, name: &str) -> f64 {
        let value = self
            .body
            .lines()
            .find_map(|line| line.strip_prefix(name)?.strip_prefix(' '));
        value
            .unwrap_or_else(|| panic!("no metric {name}"))
            .parse()
            .unwrap()
    }
}

/// Sends a request's head.
pub fn begin(address: &str, line: &str, fields: &[&str], length: usize) -> TcpStream {
    let mut stream = TcpStream::connect(address).unwrap();
    stream
        .set_read_timeout(Some(Duration::from_secs(60)))
        .unwrap();
    let fields: String = fields.iter().map(|field| format!("{field}\r\n")).collect();
    let head = format!(
        "{line} HTTP/1.1\r\nHost: {address}\r\n{fields}Content-Length: {length}\r\nConnection: close\r\n\r\n"
    );
    stream.write_all(head.as_bytes()).unwrap();
    stream
}

pub fn finish(stream: TcpStream) -> Message {
    let mut reader = BufReader::new(stream);
    let mut response = Message::read_head(&mut reader);
    reader.read_to_string(&mut response.body).unwrap();
    response
}

pub fn ask(address: &str, line: &str, fields: &[&str], body: &str) -> Message {
    let mut stream = begin(address, line, fields, body.len());
    stream.write_all(body.as_bytes()).unwrap();
    finish(stream)
}

/// A backend that answers each request with a status line's end and fields, and a body.
pub struct Backend {
    pub url: String,
    requests: Arc<Mutex<Vec<Message>>>,
}

impl Backend {
    pub fn new(answer: impl Fn(&Message) -> (String, String) + Send + Sync + 'static) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let requests = Arc::new(Mutex::new(Vec::new()));
        let shared = Arc::new((answer, requests.clone()));
        let converse = move |stream: TcpStream| {
            let mut reader = BufReader::new(&stream);
            let mut request = Message::read_head(&mut reader);
            let length = request.field("content-length").parse().unwrap_or(0);
            reader
                .take(length)
                .read_to_string(&mut request.body)
                .unwrap();
            shared.1.lock().unwrap().push(request.clone());
            let (head, body) = shared.0(&request);
            let response = format!(
                "HTTP/1.1 {head}\r\nContent-Length: {}\r\nConnection: close\r\n\r\n{body}",
                body.len()
            );
            (&stream).write_all(response.as_bytes()).ok();
        };
        std::thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                let converse = converse.clone();
                std::thread::spawn(move || converse(stream));
            }
        });
        Self { url, requests }
    }

    pub fn requests(&self) -> Vec<Message> {
        self.requests.lock().unwrap().clone()
    }
}
