//! `--backend`: hints for a backend that knows nothing of them.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::SeqCst;

use pannier::hints;
use serde_json::json;

use crate::harness::{Backend, Message, Site, begin, eventually};
use crate::port::{Port, stop_listening};

/// Every path is at one revision, which a PUT or the test raises. `/dated` has only Last-Modified.
fn backend() -> (Backend, Arc<AtomicU32>) {
    let revision = Arc::new(AtomicU32::new(1));
    let current = revision.clone();
    let backend = Backend::new(move |request| {
        let now = current.load(SeqCst);
        let (name, validator, condition) = match request.word() {
            _ if request.line.starts_with("PUT") => {
                current.fetch_add(1, SeqCst);
                return ("200 OK".into(), request.body.clone());
            }
            "/plain" => return ("200 OK".into(), now.to_string()),
            "/brief" if now > 1 => return ("404 Not Found".into(), String::new()),
            "/dated" => (
                "Last-Modified",
                format!("Sun, 06 Nov 1994 08:49:0{now} GMT"),
                "if-modified-since",
            ),
            _ => ("ETag", format!("\"{now}\""), "if-none-match"),
        };
        if request.field(condition) == validator {
            return ("304 Not Modified".into(), String::new());
        }
        (
            format!("200 OK\r\n{name}: {validator}\r\nCache-Hint: reads=999"),
            now.to_string(),
        )
    });
    (backend, revision)
}

#[test]
fn a_write_that_passes_through_counts_once_and_so_does_one_that_does_not() {
    let ((backend, revision), site) = (backend(), Site::new(&[]));
    let origin = site.origin(&["--backend", &backend.url]);
    assert_eq!(
        origin.get("/a").field("cache-hint"),
        "reads=1, writes=0, total=1, version=1, sync"
    );
    assert_eq!(origin.ask("PUT /a", &[], "sent").body, "sent");
    assert_eq!(
        origin.get("/a").field("cache-hint"),
        "reads=2, writes=1, total=2, version=2, sync"
    );
    revision.fetch_add(1, SeqCst);
    assert_eq!(
        origin.get("/a").field("cache-hint"),
        "reads=3, writes=2, total=3, version=3, sync"
    );
    let unchanged = origin.ask("GET /a", &["If-None-Match: \"3\""], "");
    assert_eq!(
        (
            unchanged.status(),
            unchanged.hint().reads,
            unchanged.hint().version
        ),
        (304, 4, Some(3))
    );
    let first = &backend.requests()[0];
    assert_eq!(
        (
            first.field("x-forwarded-host"),
            first.field("x-forwarded-for")
        ),
        (&*origin.address, "127.0.0.1")
    );
}

#[test]
fn a_batch_is_checked_with_the_backend_by_either_validator() {
    let ((backend, revision), site) = (backend(), Site::new(&[]));
    let origin = site.origin(&["--backend", &backend.url]);
    let mut held = ["/tagged", "/dated", "/brief", "/plain"]
        .map(|path| origin.get(path).held(path))
        .to_vec();
    held.push(json!({"path": "/never-asked-for", "version": 1}));
    eventually("the backend is asked again", || {
        let answer = origin.validate(json!(held));
        assert_eq!(answer.changed, []);
        assert_eq!(answer.unknown, ["/plain", "/never-asked-for"]);
        backend.requests().len() >= 7
    });
    revision.fetch_add(1, SeqCst);
    eventually("the changes are noticed", || {
        origin.validate(json!(held)).changed.len() == 3
    });
    let answer = origin.validate(json!(held));
    let changes: Vec<_> = answer
        .changed
        .iter()
        .map(|changed| (changed.behind, changed.gone))
        .collect();
    assert_eq!(changes, [(Some(1), false), (Some(1), false), (None, true)]);
    assert_eq!(answer.hints["/tagged"].reads, 1);
    assert!(
        backend
            .requests()
            .iter()
            .all(|request| request.word() != "/never-asked-for")
    );
}

#[test]
fn what_needs_credentials_is_not_listed() {
    let ((backend, _), site) = (backend(), Site::new(&[]));
    let origin = site.origin(&["--backend", &backend.url, "--list-popular"]);
    origin.get("/open");
    origin.ask("GET /account", &["Authorization: Bearer x"], "");
    origin.ask("GET /basket", &["Cookie: a=b"], "");
    origin.report("1", json!({"/account": 9, "/invented": 9}));
    assert_eq!(
        origin.get(hints::POPULAR_PATH).body,
        r#"{"files":[{"path":"/open","reads":1,"size":1}]}"#
    );
}

#[test]
fn an_upgrade_passes_through_and_a_dead_backend_is_a_502() {
    let (port, site) = (Port::reserve(), Site::new(&[]));
    let listener = port.listen();
    let origin = site.origin(&["--backend", &format!("http://{}", port.address)]);
    let client = begin(
        &origin.address,
        "GET /chat",
        &["Connection: upgrade", "Upgrade: websocket"],
        0,
    );
    let (mut backend, _) = listener.accept().unwrap();
    assert_eq!(
        Message::read_head(&mut BufReader::new(&backend)).field("upgrade"),
        "websocket"
    );
    backend.write_all(b"HTTP/1.1 101 Switching Protocols\r\nConnection: upgrade\r\nUpgrade: websocket\r\n\r\nhello\n").unwrap();
    let mut client = BufReader::new(client);
    assert_eq!(Message::read_head(&mut client).status(), 101);
    assert_eq!(client.lines().next().unwrap().unwrap(), "hello");
    stop_listening(listener);
    assert_eq!(origin.get("/a").status(), 502);
}

#[test]
fn field_names_reach_the_backend_as_the_client_spelt_them() {
    let (listener, site) = (TcpListener::bind("127.0.0.1:0").unwrap(), Site::new(&[]));
    let origin = site.origin(&["--backend", &listener.local_addr().unwrap().to_string()]);
    let fields = ["x-API-key: 1", "SOAPAction: 2", "X-Plain: 3"];
    let _client = begin(&origin.address, "GET /a", &fields, 0);
    let lines = BufReader::new(listener.accept().unwrap().0).lines();
    let lines: Vec<_> = (lines.map(Result::unwrap).take_while(|it| !it.is_empty())).collect();
    assert!(
        fields.iter().all(|&it| lines.contains(&it.into())),
        "{lines:?}"
    );
}

#[test]
fn an_ntlm_login_stays_with_its_client() {
    let (listener, site) = (TcpListener::bind("127.0.0.1:0").unwrap(), Site::new(&[]));
    let origin = site.origin(&["--backend", &listener.local_addr().unwrap().to_string()]);
    // Each answer is 200 once its connection has carried a login, and 401 until then.
    std::thread::spawn(move || {
        for stream in listener.incoming().flatten() {
            std::thread::spawn(move || {
                let (mut reader, mut status) = (BufReader::new(&stream), 401);
                let requests = std::iter::repeat_with(|| Message::read_head(&mut reader));
                for request in requests.take_while(|request| !request.line.is_empty()) {
                    if request.field("authorization").starts_with("NTLM") {
                        status = 200;
                    }
                    write!(&stream, "HTTP/1.1 {status} So\r\nContent-Length: 0\r\n\r\n").ok();
                }
            });
        }
    });
    let client = std::net::TcpStream::connect(&origin.address).unwrap();
    let mut answers = BufReader::new(&client);
    let mut ask = |fields: &str| {
        write!(&client, "GET /a HTTP/1.1\r\nHost: a\r\n{fields}\r\n").unwrap();
        Message::read_head(&mut answers).status()
    };
    assert_eq!(ask("Authorization: NTLM x\r\n"), 200);
    assert_eq!(origin.get("/a").status(), 401);
    assert_eq!(ask(""), 200);
}
