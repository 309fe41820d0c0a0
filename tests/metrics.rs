//! The tables in docs/monitoring.md list exactly the metrics that the binary serves.

#[path = "support/port.rs"]
mod port;

use std::collections::{BTreeMap, BTreeSet};
use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::Arc;
use std::time::Duration;

use rustls::{ClientConfig, ClientConnection, RootCertStore};
use tempfile::TempDir;

use self::port::Port;

const DOCS: &str = include_str!("../docs/monitoring.md");
/// Labels whose values are names that the docs cannot list.
const FREE_LABELS: [&str; 4] = ["partition", "policy", "backend", "version"];

#[derive(Debug, Default, PartialEq)]
struct Shape {
    kind: String,
    labels: BTreeSet<String>,
}

/// Each metric's shape and meaning, from rows such as ``| `name{a,b}` | counter | meaning |``.
fn documented() -> BTreeMap<String, (Shape, &'static str)> {
    let rows = (DOCS.lines())
        .filter(|line| line.starts_with("| `pannier_") || line.starts_with("| `process_"));
    rows.map(|row| {
        let cells: Vec<_> = row.split('|').map(str::trim).collect();
        let mut words = cells[1].trim_matches(['`', '}']).split(['{', ',']);
        let name = words.next().unwrap().to_owned();
        let shape = Shape {
            kind: cells[2].to_owned(),
            labels: words.map(str::to_owned).collect(),
        };
        (name, (shape, cells[3]))
    })
    .collect()
}

/// Each metric's shape, and the values of its fixed labels, from Prometheus's text format.
fn served(text: &str) -> BTreeMap<String, (Shape, BTreeSet<&str>)> {
    let mut metrics = BTreeMap::<String, (Shape, BTreeSet<&str>)>::new();
    for family in text.split("# TYPE ").skip(1) {
        let (name, kind) = family.lines().next().unwrap().split_once(' ').unwrap();
        let (shape, values) = metrics.entry(name.to_owned()).or_default();
        shape.kind = kind.to_owned();
        let labels = (family.lines().filter(|line| line.starts_with(name)))
            .filter_map(|sample| Some(sample.split_once('{')?.1.rsplit_once("\"}")?.0))
            .flat_map(|labels| labels.split("\","))
            .map(|pair| pair.split_once("=\"").unwrap());
        for (label, value) in labels.filter(|(label, _)| *label != "le") {
            shape.labels.insert(label.to_owned());
            if !FREE_LABELS.contains(&label) {
                values.insert(value);
            }
        }
    }
    metrics
}

struct Running(Child);

impl Running {
    fn start(home: &Path, args: &[&str]) -> Self {
        let mut command = Command::new(env!("CARGO_BIN_EXE_pannier"));
        for (name, _) in std::env::vars_os() {
            if name.to_string_lossy().starts_with("PANNIER_") {
                command.env_remove(name);
            }
        }
        command.args(args).arg("--data-dir").arg(home.join(args[0]));
        command.args(["--listen", "127.0.0.1:0"]);
        Self(
            command
                .stdout(Stdio::piped())
                .stderr(Stdio::piped())
                .spawn()
                .unwrap(),
        )
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

fn line_with(word: &str, output: Option<impl Read>) -> String {
    let mut lines = BufReader::new(output.unwrap()).lines().map(Result::unwrap);
    (lines.find(|line| line.contains(word))).expect("pannier did not start")
}

fn send(address: &str, line: &str, host: &str) -> TcpStream {
    let mut stream = TcpStream::connect(address).unwrap();
    stream
        .set_read_timeout(Some(Duration::from_secs(60)))
        .unwrap();
    write!(stream, "{line}\r\nHost: {host}\r\n\r\n").unwrap();
    stream
}

fn get(address: &str, target: &str) -> String {
    std::io::read_to_string(send(address, &format!("GET {target} HTTP/1.0"), address)).unwrap()
}

/// Meets the proxy's certificate as a client that trusts no CA.
fn refuse_a_certificate(proxy: &str) {
    let mut stream = send(
        proxy,
        "CONNECT pannier.test:443 HTTP/1.1",
        "pannier.test:443",
    );
    assert!(
        BufReader::new(&stream)
            .lines()
            .any(|line| line.unwrap().is_empty())
    );
    let config = ClientConfig::builder_with_provider(pannier::tls::provider())
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_root_certificates(RootCertStore::empty())
        .with_no_client_auth();
    let name = "pannier.test".try_into().unwrap();
    let mut client = ClientConnection::new(Arc::new(config), name).unwrap();
    client.complete_io(&mut stream).unwrap_err();
}

/// What a proxy and an origin serve once every optional metric has had cause to appear.
fn scrape() -> String {
    let closed = Port::reserve();
    let nobody = closed.address;
    let home = TempDir::new().unwrap();

    let backend = format!("http://{nobody}");
    let mut origin = Running::start(home.path(), &["origin", "--backend", &backend]);
    let line = line_with("Serving", origin.0.stdout.as_mut());
    let address = line.rsplit_once("http://").unwrap().1.trim_end_matches('/');
    let of_origin = get(address, "/.well-known/cache-hints/metrics");

    let redis = format!("--set=shared.redis=redis://{nobody}");
    let args = [
        "serve",
        "--admin-listen=127.0.0.1:0",
        "--set=log.format=json",
        &redis,
    ];
    let mut proxy = Running::start(home.path(), &args);
    let line = line_with("\"listening\"", proxy.0.stderr.as_mut());
    let addresses: serde_json::Value = serde_json::from_str(&line).unwrap();
    let address = |name: &str| addresses[name].as_str().unwrap();
    assert!(get(address("proxy"), &format!("{backend}/")).contains("connection_refused"));
    refuse_a_certificate(address("proxy"));
    // The proxy learns of the refusal after the client does.
    for _ in 0..1000 {
        let of_proxy = get(address("admin"), "/metrics");
        if of_proxy.contains("pannier_tls_handshakes_total") {
            return of_proxy + &of_origin;
        }
        std::thread::sleep(Duration::from_millis(20));
    }
    panic!("the handshake was never counted");
}

#[test]
fn the_docs_list_what_is_served_and_nothing_else() {
    let text = scrape();
    let mut served = served(&text);
    let mut faults = Vec::new();
    for (name, (shape, meaning)) in documented() {
        match served.remove(&name) {
            None if name.starts_with("process_") && !cfg!(target_os = "linux") => {}
            None => faults.push(format!("{name} is not served")),
            Some((real, _)) if real != shape => faults.push(format!("{name} is a {real:?}")),
            Some((_, values)) => faults.extend(
                (values.iter())
                    .filter(|value| {
                        !meaning.contains(&format!("`{value}`")) && !meaning.contains("as above")
                    })
                    .map(|value| format!("{name} also has `{value}`")),
            ),
        }
    }
    faults.extend(served.keys().map(|name| format!("{name} is not listed")));
    assert!(faults.is_empty(), "docs/monitoring.md: {faults:#?}");
}

/// A metric with no series yet is not served, so a scrape alone could miss a new one.
#[test]
fn the_docs_list_every_metric_that_the_source_names() {
    let documented = documented();
    let mut named = 0;
    let mut paths = vec![Path::new(env!("CARGO_MANIFEST_DIR")).join("src")];
    while let Some(path) = paths.pop() {
        if path.is_dir() {
            paths.extend(path.read_dir().unwrap().map(|entry| entry.unwrap().path()));
        } else if path.extension().is_some_and(|extension| extension == "rs") {
            let source = std::fs::read_to_string(&path).unwrap();
            let is_metric = |text: &&str| {
                text.starts_with("pannier_")
                    && text.bytes().all(|b| b.is_ascii_lowercase() || b == b'_')
            };
            for name in source.split('"').filter(is_metric) {
                assert!(
                    documented.contains_key(name),
                    "docs/monitoring.md lacks {name}"
                );
                named += 1;
            }
        }
    }
    assert!(named > 0);
}
