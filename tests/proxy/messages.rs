//! What a message is like after it has passed the proxy or been kept by it.

mod fields;
mod framing;
mod reuse;
mod sloppy;
mod streaming;

use std::cell::Cell;
use std::io::Write;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;

use crate::harness::{Answer, Backend, Message, Proxy, bytes};

pub const FRESH: &str = "Cache-Control: max-age=60";

/// Sends these bytes as they are, and closes.
pub fn raw(response: impl Into<Vec<u8>>) -> Answer {
    let response = response.into();
    Answer::script(move |socket| drop(socket.write_all(&response)))
}

/// Like [`bytes`], but quick for megabytes in a debug build. The period is a prime, so that no
/// block or range lines up with it.
pub fn long(seed: u64, length: usize) -> Vec<u8> {
    const PERIOD: usize = 65_521;
    let mut body = bytes(seed, PERIOD.min(length)).repeat(length.div_ceil(PERIOD));
    body.truncate(length);
    body
}

/// A backend that is also told how many requests came before.
pub fn in_turn(answer: impl Fn(usize, &Message) -> Answer + Send + Sync + 'static) -> Backend {
    let turn = AtomicUsize::new(0);
    Backend::start(move |request| answer(turn.fetch_add(1, SeqCst), request))
}

#[test]
fn a_truncated_body_is_a_broken_transfer_and_is_never_stored() {
    let proxy = Proxy::start(&["link.resume_within=0s"]);
    for sent in [0, 10, 400_000] {
        let length = format!("Content-Length: {}\r\n\r\n", sent + 1);
        let chunked = format!("Transfer-Encoding: chunked\r\n\r\n{:x}\r\n", sent + 1);
        for framing in [length, chunked] {
            let head = format!("HTTP/1.1 200 OK\r\n{FRESH}\r\nETag: \"v\"\r\n{framing}");
            let backend = in_turn(move |turn, _| match turn {
                0 => raw([head.as_bytes(), &bytes(1, sent)].concat()),
                _ => Answer::ok(&["Cache-Control: no-store"], "whole"),
            });
            let url = backend.url(&format!("/{sent}"));
            let broken = proxy.get(&url, &[]);
            assert!(!broken.complete, "{}", broken.head);
            assert_eq!(proxy.get(&url, &[]).text(), "whole");
            assert_eq!(backend.requests()[1].header("range"), None);
        }
    }
    assert_eq!(proxy.metric("pannier_cache_bytes"), 0.0);
}

#[test]
fn a_chunked_body_without_its_last_chunk_is_truncated() {
    let proxy = Proxy::start(&[]);
    for control in [FRESH, "Cache-Control: no-store"] {
        let response = format!(
            "HTTP/1.1 200 OK\r\n{control}\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nab\r\n"
        );
        let backend = Backend::start(move |_| raw(response.clone()));
        let url = backend.url("/");
        assert!(!proxy.get(&url, &[]).complete && !proxy.get(&url, &[]).complete);
        assert_eq!(backend.count(), 2);

        // HTTP/1.0 has no last chunk to leave out.
        let request = format!("GET {url} HTTP/1.0\r\n\r\n");
        assert!(!proxy.connect().write(request).response().complete);
    }
}

#[test]
fn a_body_of_unknown_length_is_stored_and_served_with_its_length() {
    let proxy = Proxy::start(&[]);
    for length in [1, 700_000] {
        let chunked = format!("Transfer-Encoding: chunked\r\n\r\n{length:x}\r\n");
        for (start, end) in [(&*chunked, "\r\n0\r\n\r\n"), ("\r\n", "")] {
            let head = format!("HTTP/1.1 200 OK\r\n{FRESH}\r\n{start}");
            let response = [head.as_bytes(), &bytes(1, length), end.as_bytes()].concat();
            let backend = Backend::start(move |_| raw(response.clone()));
            let url = backend.url(&format!("/{length}/{}", end.len()));
            let [miss, hit] = [(); 2].map(|()| proxy.get(&url, &[]));
            assert!(miss.complete && miss.body == bytes(1, length) && hit.body == miss.body);
            assert_eq!(hit.result(), "hit");
            assert_eq!(hit.header("content-length"), Some(length.to_string()));
        }
    }
}

#[test]
fn a_get_with_a_body_that_is_answered_from_the_cache_leaves_the_connection_usable() {
    let backend = Backend::start(|request| Answer::ok(&[FRESH], request.path()));
    let (proxy, url) = (Proxy::start(&[]), backend.url("/a"));
    proxy.get(&url, &[]);
    let mut client = proxy.connect();
    let like_a_request = format!("GET {} HTTP/1.1\r\nHost: x\r\n\r\n", backend.url("/b"));
    for body in [like_a_request.into_bytes(), bytes(1, 500_000)] {
        let hit = client.send("GET", &url, &[], &body).response();
        assert_eq!((hit.result(), hit.text()), ("hit", "/a".into()));
    }
    assert_eq!(client.send("GET", &url, &[], b"").response().text(), "/a");
    assert_eq!(backend.count(), 1);
}

#[test]
fn the_answer_to_a_get_with_a_body_is_not_stored() {
    let backend = Backend::start(|request| Answer::ok(&[FRESH], &request.body));
    let (proxy, url) = (Proxy::start(&[]), backend.url("/search"));
    assert_eq!(proxy.request("GET", &url, &[], b"query").text(), "query");
    assert_eq!(proxy.get(&url, &[]).text(), "");
}

/// Sends requests until one meets a pooled connection that the backend closes without a word.
/// Returns its answer and how many times the backend saw it.
fn on_a_dead_connection(method: &str, body: &[u8]) -> (Message, usize) {
    thread_local!(static USED: Cell<bool> = const { Cell::new(false) });
    let backend = Backend::start(|request| match USED.replace(true) {
        true => raw(""),
        false => Answer::ok(&[], &request.body),
    });
    let proxy = Proxy::start(&[]);
    let attempt = |_| {
        let before = backend.count();
        let response = proxy.request(method, &backend.url("/"), &[], body);
        let seen = backend.count() - before;
        (seen > 1 || response.status() != 200).then_some((response, seen))
    };
    (0..100).find_map(attempt).expect("a connection is reused")
}

#[test]
fn an_idempotent_request_that_meets_a_dead_connection_is_tried_once_more() {
    for method in ["GET", "HEAD", "DELETE"] {
        let (response, seen) = on_a_dead_connection(method, b"");
        assert_eq!((response.status(), seen), (200, 2), "{method}");
    }
}

#[test]
fn a_small_put_that_meets_a_dead_connection_is_tried_once_more_with_its_body() {
    let (response, seen) = on_a_dead_connection("PUT", b"body");
    assert_eq!((response.status(), seen), (200, 2));
    assert_eq!(response.text(), "body");
}

#[test]
fn no_other_request_is_tried_again() {
    for (method, body) in [("POST", &b""[..]), ("POST", b"body"), ("PATCH", b"body")] {
        let (response, seen) = on_a_dead_connection(method, body);
        assert_eq!((response.status(), seen), (502, 1), "{method}");
        assert!(response.header("proxy-status").unwrap().contains("error="));
    }
}

#[test]
fn one_authority_gives_the_key_the_address_and_the_host_sent() {
    let [asked, other] =
        ["asked", "other"].map(|it| Backend::start(move |_| Answer::ok(&[FRESH], it)));
    let proxy = Proxy::start(&[]);
    let request = format!(
        "GET {} HTTP/1.1\r\nHost: {}\r\n\r\n",
        asked.url("/"),
        other.address
    );
    assert_eq!(proxy.connect().write(request).response().text(), "asked");
    assert_eq!(
        asked.requests()[0].header("host"),
        Some(asked.address.to_string())
    );

    let origin_form = format!("GET / HTTP/1.1\r\nHost: {}\r\n\r\n", other.address);
    assert_eq!(
        proxy.connect().write(origin_form).response().text(),
        "other"
    );
    assert_eq!(proxy.get(&other.url("/"), &[]).result(), "hit");
}

#[test]
fn a_write_invalidates_only_if_it_may_have_taken_effect() {
    let backend = Backend::start(|request| match (request.method(), &*request.text()) {
        ("GET", _) => Answer::ok(&[FRESH], "body"),
        (_, "no answer") => raw(""),
        (_, status) => Answer::new(status.parse().unwrap(), &[], ""),
    });
    let (proxy, url) = (Proxy::start(&[]), backend.url("/a"));
    proxy.get(&url, &[]);
    for (method, answer, then) in [
        ("OPTIONS", "200", "hit"),
        ("PUT", "403", "hit"),
        ("DELETE", "204", "miss"),
        ("POST", "303", "miss"),
        ("MKCOL", "201", "miss"),
        ("POST", "no answer", "miss"),
    ] {
        proxy.request(method, &url, &[], answer.as_bytes());
        assert_eq!(proxy.get(&url, &[]).result(), then, "{method} {answer}");
    }
}

#[test]
fn a_post_reaches_the_backend_every_time_and_gets_the_backends_own_status() {
    let backend = Backend::start(|request| {
        Answer::ok(
            &[FRESH, "Content-Location: /a", "ETag: \"1\""],
            &request.body,
        )
    });
    let (proxy, url) = (Proxy::start(&[]), backend.url("/a"));
    for (body, fields) in [("one", &[][..]), ("two", &["If-None-Match: *"])] {
        let response = proxy.request("POST", &url, fields, body.as_bytes());
        assert_eq!((response.status(), response.text()), (200, body.into()));
    }
}
