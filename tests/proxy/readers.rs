//! No reader of a body waits on another's trouble.

use std::io::{Read, Write};
use std::sync::mpsc;
use std::time::Duration;

use crate::harness::{Answer, Backend, Gate, Proxy, bytes};

const FRESH: &str = "Cache-Control: max-age=600";
const CHUNKED: &str =
    "HTTP/1.1 200 OK\r\nCache-Control: max-age=600\r\nTransfer-Encoding: chunked\r\n";

#[test]
fn a_retry_does_not_join_the_download_that_it_gave_up_on() {
    let gate = Gate::default();
    let backend = Backend::in_turn([gate.pausing(&[FRESH], b"body", 2), Answer::ok(&[], "body")]);
    let (proxy, url) = (Proxy::start(&[]), backend.url("/"));
    proxy.connect().send("GET", &url, &[], b"").head();
    std::thread::sleep(Duration::from_secs(1));
    assert_eq!(proxy.get(&url, &[]).text(), "body");
    gate.open();
}

#[test]
fn an_endless_response_stops_when_its_last_reader_has_left() {
    let (closed, is_closed) = mpsc::channel();
    let backend = Backend::in_turn([Answer::script(move |socket| {
        write!(socket, "{CHUNKED}\r\n1\r\nx\r\n").unwrap();
        closed.send(socket.read(&mut [0]).unwrap_or(0)).unwrap();
    })]);
    let proxy = Proxy::start(&["link.metered=true"]);
    proxy
        .connect()
        .send("GET", &backend.url("/"), &[], b"")
        .head();
    assert_eq!(is_closed.recv_timeout(Duration::from_secs(30)), Ok(0));
}

#[test]
fn a_paused_reader_of_a_body_too_long_to_store_holds_up_nobody_and_loses_nothing() {
    let (body, gate) = (bytes(1, 24 << 20), Gate::default());
    let rest = [
        format!("{:x}\r\n", body.len()).as_bytes(),
        &body,
        b"\r\n0\r\n\r\n",
    ]
    .concat();
    let backend = Backend::in_turn([gate.between(format!("{CHUNKED}\r\n"), rest)]);
    let proxy = Proxy::start(&["cache.capacity=2MiB"]);
    let mut readers = [proxy.connect(), proxy.connect()];
    let heads = (readers.each_mut()).map(|it| it.send("GET", &backend.url("/"), &[], b"").head());
    gate.open();
    for (mut response, mut reader) in heads.into_iter().zip(readers) {
        response.read_body(&mut reader.0, false);
        assert!(response.complete && response.body == body);
    }
}

#[test]
fn trailers_reach_the_client_that_caused_the_fetch_and_are_not_stored() {
    let backend = Backend::in_turn([Answer::script(|socket| {
        write!(
            socket,
            "{CHUNKED}Trailer: X-Sum\r\n\r\n1\r\nx\r\n0\r\nX-Sum: 1234\r\n\r\n"
        )
        .unwrap();
    })]);
    let (proxy, url) = (Proxy::start(&[]), backend.url("/"));
    let answers = [(); 2].map(|()| {
        let (mut client, mut text) = (proxy.connect(), String::new());
        client.send("GET", &url, &["TE: trailers", "Connection: close, TE"], b"");
        client.0.read_to_string(&mut text).unwrap();
        text.to_ascii_lowercase()
    });
    assert!(
        answers[0].ends_with("x-sum: 1234\r\n\r\n"),
        "{}",
        answers[0]
    );
    assert!(answers[1].contains("; hit") && !answers[1].contains("x-sum"));
}
