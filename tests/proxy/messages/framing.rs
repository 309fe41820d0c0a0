//! Where one message ends and the next begins: pipelining, HTTP/1.0 and ambiguous lengths.

use std::net::Shutdown;

use super::{FRESH, long, raw};
use crate::harness::{Answer, Backend, Proxy, eventually};

/// Answers `/N` with N bytes, and names the path in a field.
fn sized() -> Backend {
    Backend::start(|request| {
        let (path, length) = (request.path(), request.path()[1..].parse().unwrap());
        Answer::file(
            request,
            "v",
            &[FRESH, &format!("X-Path: {path}")],
            &long(1, length),
        )
    })
}

#[test]
fn pipelined_requests_are_answered_in_order_whatever_their_kind() {
    let (backend, proxy) = (sized(), Proxy::start(&[]));
    let requests = [
        ("GET", 5, &[][..], 200),
        ("GET", 5, &[], 200),
        ("HEAD", 5, &[], 200),
        ("GET", 5, &["If-None-Match: \"v\""], 304),
        ("GET", 300_000, &[], 200),
        ("POST", 7, &[], 200),
        ("GET", 0, &[], 200),
        ("GET", 300_000, &[], 200),
    ];
    let mut client = proxy.connect();
    for (method, length, fields, _) in requests {
        let body: &[u8] = if method == "POST" { b"upload" } else { b"" };
        client.send(method, &backend.url(&format!("/{length}")), fields, body);
    }
    client.0.get_ref().shutdown(Shutdown::Write).unwrap();
    for (method, length, _, status) in requests {
        let response = if method == "HEAD" {
            client.head()
        } else {
            client.response()
        };
        assert_eq!(
            (response.status(), response.header("x-path")),
            (status, Some(format!("/{length}")))
        );
        assert!(method == "HEAD" || status == 304 || response.body == long(1, length));
    }
}

#[test]
fn pipelined_answers_wait_intact_behind_large_ones_to_a_slow_reader() {
    let (backend, proxy) = (sized(), Proxy::start(&[]));
    let lengths = [[9_000_000, 3].as_slice(), &[100_000, 3].repeat(80)].concat();
    let mut client = proxy.connect();
    for length in &lengths {
        client.send("GET", &backend.url(&format!("/{length}")), &[], b"");
    }
    eventually("the large body is stored with none of it read", || {
        proxy.metric("pannier_cache_entries") >= 1.0
    });
    for length in lengths {
        let head = client.head();
        assert_eq!(head.header("x-path"), Some(format!("/{length}")));
        assert!(
            long(1, length)
                .chunks(4000)
                .all(|piece| client.read(piece.len()) == piece)
        );
    }
}

#[test]
fn a_malformed_request_is_refused_only_after_those_before_it_are_answered() {
    let (backend, proxy) = (sized(), Proxy::start(&[]));
    let good = format!("GET {} HTTP/1.1\r\nHost: x\r\n\r\n", backend.url("/100000"));
    let mut client = proxy.connect();
    client.write(good.repeat(3) + "not http\r\n\r\n");
    for _ in 0..3 {
        assert!(client.response().body == long(1, 100_000));
    }
    let refusal = client.response();
    assert_eq!(refusal.status(), 400);
    assert!(refusal.header("proxy-status").is_some(), "{}", refusal.head);
}

#[test]
fn an_http_10_client_gets_no_chunks_and_no_interim_response() {
    let response = format!(
        "HTTP/1.1 103 Early Hints\r\nLink: </a>\r\n\r\n\
         HTTP/1.1 200 OK\r\n{FRESH}\r\nTransfer-Encoding: chunked\r\n\r\n4\r\nbody\r\n0\r\n\r\n"
    );
    let backend = Backend::start(move |_| raw(response.clone()));
    let proxy = Proxy::start(&["upstream.via=true"]);
    for result in ["miss", "hit"] {
        let mut client = proxy.connect();
        let response = client
            .write(format!("GET {} HTTP/1.0\r\n\r\n", backend.url("/")))
            .response();
        assert_eq!(
            (response.result(), response.text(), response.complete),
            (result, "body".into(), true)
        );
        assert_eq!(response.header("transfer-encoding"), None);
        assert_eq!(client.head().head, "", "the connection closes");
    }
    let request = &backend.requests()[0];
    assert_eq!(request.header("host"), Some(backend.address.to_string()));
    assert!(request.header("via").unwrap().starts_with("1.0 "));
}

#[test]
fn an_http_10_client_may_ask_to_keep_its_connection() {
    let (backend, proxy) = (sized(), Proxy::start(&[]));
    let request = format!(
        "GET {} HTTP/1.0\r\nConnection: keep-alive\r\n\r\n",
        backend.url("/9")
    );
    let mut client = proxy.connect();
    for result in ["miss", "hit", "hit"] {
        let response = client.write(&request).response();
        assert_eq!(
            (response.result(), response.header("connection")),
            (result, Some("keep-alive".into()))
        );
    }
}

#[test]
fn a_request_whose_length_is_ambiguous_is_refused() {
    let backend = Backend::start(|_| Answer::ok(&[], ""));
    let proxy = Proxy::start(&[]);
    for (version, fields) in [
        ("1.1", "Content-Length: 5\r\nContent-Length: 6"),
        ("1.1", "Content-Length: 5, 6"),
        ("1.1", "Content-Length: +5"),
        ("1.1", "Content-Length: 0x5"),
        ("1.1", "Content-Length: 99999999999999999999"),
        ("1.1", "Content-Length : 5"),
        ("1.1", "Transfer-Encoding: xchunked"),
        ("1.1", "Transfer-Encoding: chunked, identity"),
        ("1.1", "Transfer-Encoding: gzip, chunked"),
        (
            "1.1",
            "Transfer-Encoding: chunked\r\nTransfer-Encoding: chunked",
        ),
        ("1.1", "Transfer-Encoding:\r\n chunked"),
        ("1.1", "X: a\rTransfer-Encoding: chunked"),
        ("1.1", "Host: second"),
        ("1.0", "Transfer-Encoding: chunked"),
    ] {
        let url = backend.url("/");
        let request = format!("POST {url} HTTP/{version}\r\nHost: x\r\n{fields}\r\n\r\n0\r\n\r\n");
        let response = proxy.connect().write(request).response();
        assert!(
            matches!(response.status(), 400 | 501),
            "{fields}: {}",
            response.head
        );
        assert!(response.header("proxy-status").is_some(), "{fields}");
    }
    assert_eq!(backend.count(), 0);
}

#[test]
fn a_request_framed_twice_is_sent_on_framed_once() {
    let backend = Backend::start(|_| Answer::ok(&[], ""));
    let proxy = Proxy::start(&[]);
    let chunks = "4\r\nbody\r\n0\r\n\r\n";
    for (fields, body) in [
        ("Content-Length: 2\r\nTransfer-Encoding: chunked", chunks),
        ("Transfer-Encoding: chunked\r\nContent-Length: 2", chunks),
        ("Content-Length: 4\r\nContent-Length: 4", "body"),
        ("Content-Length: 4\r\nConnection: Content-Length", "body"),
        ("Transfer-Encoding: chunked", chunks),
    ] {
        for method in ["POST", "GET", "DELETE"] {
            let request = format!(
                "{method} {} HTTP/1.1\r\nHost: x\r\n{fields}\r\n\r\n{body}",
                backend.url("/")
            );
            assert_eq!(proxy.connect().write(request).response().status(), 200);
            let seen = backend.requests().pop().unwrap();
            let framing = ["content-length", "transfer-encoding"].map(|name| seen.header(name));
            let framing = framing.each_ref().map(Option::as_deref);
            assert!(
                matches!(framing, [Some("4"), None] | [None, Some("chunked")]),
                "{}",
                seen.head
            );
            assert_eq!(seen.text(), "body");
        }
    }
}

/// RFC 9112 §6.1: a hop before this one may have taken the other length.
#[test]
fn nothing_more_is_read_after_a_request_with_both_a_length_and_chunks() {
    let backend = Backend::start(|_| Answer::ok(&[], ""));
    let (proxy, url) = (Proxy::start(&[]), backend.url("/"));
    let (length, chunked) = ("Content-Length: 60", "Transfer-Encoding: chunked");
    for [first, second] in [[length, chunked], [chunked, length]] {
        let mut client = proxy.connect();
        client.write(format!(
            "POST {url} HTTP/1.1\r\nHost: x\r\n{first}\r\n{second}\r\n\r\n0\r\n\r\n\
             GET {url} HTTP/1.1\r\nHost: x\r\n\r\n"
        ));
        client.response();
        assert_eq!(client.response().head, "");
    }
}

#[test]
fn an_upload_that_breaks_off_never_looks_whole_to_the_backend() {
    let backend = Backend::start(|_| Answer::ok(&[], ""));
    let (proxy, url) = (Proxy::start(&[]), backend.url("/"));
    for rest in [
        "Content-Length: 9\r\n\r\nbody",
        "Transfer-Encoding: chunked\r\n\r\n4\r\nbody\r\n",
        "Transfer-Encoding: chunked\r\n\r\n4\r\nbody\r\nzz\r\n0\r\n\r\n",
    ] {
        let mut client = proxy.connect();
        client.write(format!("PUT {url} HTTP/1.1\r\nHost: x\r\n{rest}"));
        client.0.get_ref().shutdown(Shutdown::Write).unwrap();
        assert!(matches!(client.response().status(), 0 | 400), "{rest}");
    }
    assert!(backend.requests().iter().all(|request| !request.complete));
}

#[test]
fn a_response_whose_body_cannot_be_told_is_an_error() {
    let proxy = Proxy::start(&[]);
    for rest in [
        "Content-Length: 4\r\nContent-Length: 3\r\n\r\nbody",
        "Content-Length: -4\r\n\r\nbody",
        // Passed on without its coding's name, it would be taken for the content.
        "Transfer-Encoding: gzip, chunked\r\n\r\n4\r\nbody\r\n0\r\n\r\n",
    ] {
        let backend = Backend::start(move |_| raw(format!("HTTP/1.1 200 OK\r\n{FRESH}\r\n{rest}")));
        assert_eq!(proxy.get(&backend.url("/"), &[]).status(), 502, "{rest}");
    }
}

#[test]
fn chunks_outrank_a_length_in_a_response() {
    let rest = "Content-Length: 2\r\nTransfer-Encoding: chunked\r\n\r\n4\r\nbody\r\n0\r\n\r\n";
    let proxy = Proxy::start(&[]);
    for control in [FRESH, "Cache-Control: no-store"] {
        let backend =
            Backend::start(move |_| raw(format!("HTTP/1.1 200 OK\r\n{control}\r\n{rest}")));
        for response in [(); 2].map(|()| proxy.get(&backend.url("/"), &[])) {
            assert_eq!(response.text(), "body");
            assert_ne!(response.header("content-length"), Some("2".into()));
        }
    }
}

#[test]
fn bytes_after_a_response_are_not_taken_for_the_next_one() {
    let backend = Backend::start(|request| match request.path() {
        "/first" => raw(["1", "2"]
            .map(|it| format!("HTTP/1.1 200 OK\r\nContent-Length: 1\r\n\r\n{it}"))
            .concat()),
        _ => Answer::ok(&[], "second"),
    });
    let proxy = Proxy::start(&[]);
    assert_eq!(proxy.get(&backend.url("/first"), &[]).text(), "1");
    assert_eq!(proxy.get(&backend.url("/second"), &[]).text(), "second");
}

#[test]
fn a_request_without_a_body_is_sent_on_without_chunks() {
    let (backend, proxy) = (sized(), Proxy::start(&[]));
    proxy.request("POST", &backend.url("/0"), &["Content-Length: 0"], b"");
    proxy.get(&backend.url("/0"), &[]);
    let framing = backend
        .requests()
        .into_iter()
        .map(|it| [it.header("content-length"), it.header("transfer-encoding")]);
    assert_eq!(
        framing.collect::<Vec<_>>(),
        [[Some("0".into()), None], [None, None]]
    );
}
