//! Nothing waits in the proxy for the rest of its message: streams, uploads, 1xx and trailers.

use std::io::{BufRead, BufReader, Read};
use std::net::TcpListener;
use std::time::Duration;

use super::{FRESH, in_turn, raw};
use crate::harness::{Answer, Backend, Client, Gate, Proxy, eventually};

const EARLY_HINTS: &str = "HTTP/1.1 103 Early Hints\r\nLink: </style.css>; rel=preload\r\n\r\n";

/// A backend's port, for tests that play the backend line by line.
fn listen() -> (TcpListener, String) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}/", listener.local_addr().unwrap());
    listener.set_nonblocking(true).unwrap();
    (listener, url)
}

fn accept(listener: &TcpListener) -> Client {
    let mut accepted = None;
    eventually("the proxy connects", || {
        accepted = listener.accept().ok();
        accepted.is_some()
    });
    let (socket, _) = accepted.unwrap();
    socket.set_nonblocking(false).unwrap();
    socket
        .set_read_timeout(Some(Duration::from_secs(30)))
        .unwrap();
    Client(BufReader::new(socket))
}

fn read_chunk(from: &mut Client) -> Vec<u8> {
    let mut size = String::new();
    from.0.read_line(&mut size).unwrap();
    let chunk = from.read(usize::from_str_radix(size.trim(), 16).unwrap());
    from.read(2);
    chunk
}

#[test]
fn each_event_of_a_stream_passes_as_it_comes() {
    let proxy = Proxy::start(&[]);
    for fields in [
        &format!("Content-Type: text/event-stream\r\n{FRESH}"),
        "X-Long: poll",
        FRESH,
    ] {
        let ((listener, url), mut client) = (listen(), proxy.connect());
        client.send("GET", &url, &[], b"");
        let mut backend = accept(&listener);
        backend.head();
        backend.write(format!(
            "HTTP/1.1 200 OK\r\n{fields}\r\nTransfer-Encoding: chunked\r\n\r\n"
        ));
        let head = client.head();
        assert_eq!(head.cache_status().contains("; stored"), fields == FRESH);
        for event in ["one", "two"] {
            backend.write(format!("3\r\n{event}\r\n"));
            assert_eq!(read_chunk(&mut client), event.as_bytes());
        }
    }
}

#[test]
fn a_quiet_stream_is_closed_once_its_client_has_left() {
    let proxy = Proxy::start(&["proxy.header_timeout=1s"]);
    let ((listener, url), mut client) = (listen(), proxy.connect());
    client.send("GET", &url, &[], b"");
    let mut backend = accept(&listener);
    backend.head();
    backend.write("HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\n\r\n");
    client.head();
    drop(client);
    assert_eq!(backend.0.read(&mut [0]).unwrap(), 0);
}

#[test]
fn an_upload_streams_after_100_continue() {
    let (proxy, (listener, url)) = (Proxy::start(&[]), listen());
    let mut client = proxy.connect();
    client.send(
        "PUT",
        &url,
        &["Expect: 100-continue", "Content-Length: 6"],
        b"",
    );
    let mut backend = accept(&listener);
    if backend.head().header("expect").is_some() {
        backend.write("HTTP/1.1 100 Continue\r\n\r\n");
    }
    assert_eq!(client.head().status(), 100);
    for part in ["one", "two"] {
        client.write(part);
        assert_eq!(backend.read(3), part.as_bytes());
    }
    backend.write("HTTP/1.1 201 Created\r\nX-Id: 7\r\nContent-Length: 0\r\n\r\n");
    let response = client.response();
    assert_eq!(
        (response.status(), response.header("x-id")),
        (201, Some("7".into()))
    );
}

#[test]
fn a_refusal_reaches_a_client_that_has_not_sent_its_upload() {
    let (proxy, (listener, url)) = (Proxy::start(&[]), listen());
    let mut client = proxy.connect();
    client.send(
        "PUT",
        &url,
        &["Expect: 100-continue", "Content-Length: 9000000"],
        b"",
    );
    let mut backend = accept(&listener);
    backend.head();
    backend.write("HTTP/1.1 413 Too Large\r\nContent-Length: 2\r\n\r\nno");
    let response = std::iter::repeat_with(|| client.response())
        .find(|it| it.status() != 100)
        .unwrap();
    assert_eq!((response.status(), response.text()), (413, "no".into()));
}

#[test]
fn a_refusal_reaches_a_client_that_reads_only_after_sending_all() {
    let (proxy, (listener, url)) = (Proxy::start(&[]), listen());
    // More than the sockets' buffers hold.
    let upload = vec![0; 48 << 20];
    let too_long = format!("X: {}", "x".repeat(100_000));
    let status_of = |fields: &[&str]| {
        let response = proxy
            .connect()
            .send("PUT", &url, fields, &upload)
            .response();
        response.status()
    };
    std::thread::scope(|threads| {
        let uploading = threads.spawn(|| status_of(&[]));
        let mut backend = accept(&listener);
        backend.head();
        backend.write("HTTP/1.1 401 Unauthorized\r\nContent-Length: 0\r\n\r\n");
        assert_eq!(uploading.join().unwrap(), 401);
    });
    assert_eq!(status_of(&["Cache-Control: only-if-cached"]), 504);
    assert_eq!(status_of(&[&too_long]), 431);
    eventually("the connections have closed", || {
        proxy.metric("pannier_client_connections ") == 0.0
    });
}

#[test]
fn trailers_pass_both_ways() {
    let rest = "Transfer-Encoding: chunked\r\nTrailer: grpc-status\r\n\r\n1\r\n.\r\n0\r\ngrpc-status: 7\r\n\r\n";
    let backend = Backend::start(move |_| raw(format!("HTTP/1.1 200 OK\r\n{rest}")));
    let request = format!(
        "POST {} HTTP/1.1\r\nHost: x\r\nTE: trailers\r\n{rest}",
        backend.url("/")
    );
    let response = Proxy::start(&[]).connect().write(request).response();
    for message in [&response, &backend.requests()[0]] {
        assert_eq!(
            message.header("grpc-status"),
            Some("7".into()),
            "{}",
            message.head
        );
    }
}

#[test]
fn a_websocket_opens_from_an_absolute_form_get_even_for_a_stored_url() {
    let backend = Backend::start(|request| match request.header("upgrade") {
        None => Answer::ok(&[FRESH], "page"),
        Some(_) => {
            Answer::script(|socket| {
                let mut peer = Client(BufReader::new(socket.try_clone().unwrap()));
                peer.write("HTTP/1.1 101 Switching\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\nhello");
                let echo = peer.read(4);
                peer.write(echo);
            })
        }
    });
    let (proxy, url) = (Proxy::start(&[]), backend.url("/"));
    proxy.get(&url, &[]);
    let mut client = proxy.connect();
    let head = client
        .send(
            "GET",
            &url,
            &["Connection: Upgrade", "Upgrade: websocket"],
            b"",
        )
        .head();
    assert_eq!(
        (head.status(), head.header("upgrade")),
        (101, Some("websocket".into()))
    );
    assert_eq!(client.read(5), b"hello");
    assert_eq!(client.write("ping").read(4), b"ping");
}

#[test]
fn early_hints_are_forwarded_at_once_and_never_replayed() {
    let (gate, held) = Gate::pair();
    let last = format!("HTTP/1.1 200 OK\r\n{FRESH}\r\nContent-Length: 4\r\n\r\nbody");
    let backend = Backend::start(move |_| held.between(EARLY_HINTS, last.clone()));
    let (proxy, url) = (Proxy::start(&[]), backend.url("/"));
    let mut client = proxy.connect();
    let hints = client.send("GET", &url, &[], b"").head();
    assert_eq!(
        (hints.status(), hints.header("link")),
        (103, Some("</style.css>; rel=preload".into()))
    );
    gate.open();
    assert_eq!(client.response().text(), "body");
    let hit = client.send("GET", &url, &[], b"").response();
    assert_eq!(
        (hit.status(), hit.result(), hit.header("link")),
        (200, "hit", None)
    );
}

#[test]
fn late_early_hints_do_not_go_to_the_next_request_on_the_connection() {
    let ((late, held), (next, next_held)) = (Gate::pair(), Gate::pair());
    let last = format!("{EARLY_HINTS}HTTP/1.1 200 OK\r\n{FRESH}\r\nContent-Length: 3\r\n\r\nnew");
    let slow = in_turn(move |turn, _| match turn {
        0 => Answer::ok(&[FRESH, "ETag: \"v\""], "old"),
        _ => held.between("", last.clone()),
    });
    let other = Backend::start(move |_| next_held.between("", "HTTP/1.1 204 No Content\r\n\r\n"));
    let (proxy, url) = (Proxy::start(&["link.deadline=100ms"]), slow.url("/"));
    proxy.get(&url, &[]);
    proxy.advance(60);
    let mut client = proxy.connect();
    assert_eq!(
        client.send("GET", &url, &[], b"").response().result(),
        "stale"
    );
    client.send("GET", &other.url("/"), &[], b"");
    eventually("the next request is under way", || other.count() == 1);
    late.open();
    eventually("the late answer is stored", || {
        proxy.get(&url, &["Cache-Control: only-if-cached"]).text() == "new"
    });
    next.open();
    assert_eq!(client.head().status(), 204);
}

#[test]
fn an_upload_that_trickles_streams_however_small_it_is() {
    let proxy = Proxy::start(&[]);
    for method in ["POST", "PUT"] {
        let ((listener, url), mut client) = (listen(), proxy.connect());
        client
            .send(method, &url, &["Content-Length: 6"], b"")
            .write("one");
        let mut backend = accept(&listener);
        assert_eq!(backend.head().header("content-length"), Some("6".into()));
        assert_eq!(backend.read(3), b"one");
        client.write("two");
        assert_eq!(backend.read(3), b"two");
    }
}
