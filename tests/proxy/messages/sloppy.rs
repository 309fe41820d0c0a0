//! Requests that break the rules in ways that backends accept, and status lines of backends' own.

use super::{FRESH, raw};
use crate::harness::{Answer, Backend, Client, Proxy};
use crate::tunnels::tunnel;

/// Paths as apps send them, and as the backend then gets them.
const PATHS: [(&[u8], &str); 6] = [
    (b"/a?b={c|d}[^]`", "/a?b={c|d}[^]`"),
    (b"/\"\xc3\xa9\"", "/\"é\""),
    (b"/a?filter={\"id\":1}", "/a?filter={%22id%22:1}"),
    (b"/<a>?b=<c>", "/%3Ca%3E?b=%3Cc%3E"),
    (b"/a`b", "/a%60b"),
    (b"/\xe9?b=\xe9\xc3\xa9", "/%E9?b=%E9é"),
];

fn naming_the_path() -> Backend {
    Backend::start(|request| Answer::ok(&[FRESH], request.path()))
}

/// Sends all of [`PATHS`] twice in one write, each after `base`.
#[track_caller]
fn assert_raw_paths_pass(mut client: Client, base: &str, backend: &Backend) {
    let rest = format!(" HTTP/1.1\r\nHost: {}\r\n\r\n", backend.address);
    let request = |(path, _)| [b"GET ", base.as_bytes(), path, rest.as_bytes()].concat();
    client.write(PATHS.map(request).concat().repeat(2));
    for result in ["miss", "hit"] {
        for (_, received) in PATHS {
            let response = client.response();
            assert_eq!((response.result(), &*response.text()), (result, received));
        }
    }
}

#[test]
fn raw_characters_in_a_url_pass_a_forward_proxy_a_tunnel_and_a_sidecar() {
    let [forward, tunnelled, own] = [(); 3].map(|()| naming_the_path());
    let proxy = Proxy::start(&[&format!("proxy.backend={}", own.url(""))]);
    assert_raw_paths_pass(proxy.connect(), &forward.url(""), &forward);
    let inside = tunnel(&proxy, &tunnelled.address.to_string());
    assert_raw_paths_pass(inside, "", &tunnelled);
    assert_raw_paths_pass(proxy.connect(), "", &own);
}

#[test]
fn an_upload_that_looks_like_a_sloppy_request_is_not_changed() {
    let (backend, proxy) = (naming_the_path(), Proxy::start(&[]));
    let (url, body) = (
        backend.url("/<a>"),
        "\r\nGET /<b> HTTP/1.1\r\n\r\n".repeat(9000),
    );
    let length = body.len();
    let mut client = proxy.connect();
    for framed in [
        format!("Content-Length: {length}\r\n\r\n{body}"),
        format!("Transfer-Encoding: chunked\r\n\r\n{length:x};x=y\r\n{body}\r\n0\r\nA: b\r\n\r\n"),
        format!("Content-Length: {length}\r\n\r\n{body}"),
    ] {
        client.write(format!("PUT {url} HTTP/1.1\r\nHost: x\r\n{framed}"));
        assert_eq!(client.response().text(), "/%3Ca%3E");
        assert!(backend.requests().pop().unwrap().text() == body);
    }
}

#[test]
fn a_target_that_is_ambiguous_is_still_refused() {
    let (backend, proxy) = (naming_the_path(), Proxy::start(&[]));
    let address = backend.address;
    for target in [
        format!("http://{address}/<a> b"),
        format!("http://{address}/<a>\tb"),
        format!("http://{address}/<a>\rb"),
        format!("http://{address}/<a>\0"),
        format!("http://{address}<a>/"),
        format!("http://localhost\\@{address}/"),
    ] {
        let request = format!("GET {target} HTTP/1.1\r\nHost: x\r\n\r\n");
        let response = proxy.connect().write(request).response();
        assert_eq!(response.status(), 400, "{target:?}");
    }
    assert_eq!(backend.count(), 0);
}

#[test]
fn a_fragment_is_dropped_from_a_read_and_never_shortens_the_url_of_a_delete() {
    let (backend, proxy) = (naming_the_path(), Proxy::start(&[]));
    for (method, received) in [("GET", "/folder/"), ("DELETE", "/folder/%231")] {
        let response = proxy.request(method, &backend.url("/folder/#1"), &[], b"");
        assert_eq!(response.text(), received);
    }
}

#[test]
fn a_user_name_in_a_url_is_dropped() {
    let (backend, proxy) = (naming_the_path(), Proxy::start(&[]));
    let address = backend.address.to_string();
    for (mut client, path) in [(proxy.connect(), "/a"), (tunnel(&proxy, &address), "/b")] {
        client.write(format!("GET / HTTP/1.1\r\nHost: {address}\r\n\r\n"));
        client.response();
        let url = format!("http://bob:p%40ss@{address}{path}");
        assert_eq!(client.send("GET", &url, &[], b"").response().text(), path);
        let seen = backend.requests().pop().unwrap();
        assert!(!seen.head.contains("bob") && seen.header("authorization").is_none());
        assert_eq!(proxy.get(&backend.url(path), &[]).result(), "hit");
    }
}

#[test]
fn a_tunnel_that_starts_with_a_webdav_write_invalidates() {
    let (backend, proxy) = (naming_the_path(), Proxy::start(&[]));
    proxy.get(&backend.url("/a"), &[]);
    let address = backend.address.to_string();
    let request = format!("MOVE /a HTTP/1.1\r\nHost: {address}\r\nDestination: /b\r\n\r\n");
    tunnel(&proxy, &address).write(request).response();
    assert_eq!(proxy.get(&backend.url("/a"), &[]).result(), "miss");
}

#[test]
fn the_backends_reason_phrase_passes() {
    let proxy = Proxy::start(&[]);
    for status in ["498 Token expired", "200 Fine", "404 Not Found", "499 "] {
        for (method, control) in [
            ("GET", FRESH),
            ("GET", "Cache-Control: no-store"),
            ("POST", FRESH),
        ] {
            let status_line = format!("HTTP/1.1 {status}\r\n");
            let response = format!("{status_line}{control}\r\nContent-Length: 0\r\n\r\n");
            let backend = Backend::start(move |_| raw(response.clone()));
            let head = proxy.request(method, &backend.url("/"), &[], b"").head;
            assert!(head.starts_with(&status_line), "{method} {control}: {head}");
        }
    }
}
