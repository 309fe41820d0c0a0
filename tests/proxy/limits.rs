//! What is just inside a limit is served. Past it, the refusal names the limit and does not wait for
//! the rest.

use crate::harness::{Answer, Backend, Message, Proxy};

const FRESH: &str = "Cache-Control: max-age=60";

fn start() -> (Backend, Proxy) {
    let backend = Backend::start(|_| Answer::ok(&[FRESH, "ETag: \"a\""], [b'x'; 1000]));
    (backend, Proxy::start(&[]))
}

fn numbered(count: usize) -> Vec<String> {
    (0..count).map(|n| format!("X-{n}: y")).collect()
}

fn borrowed(lines: &[String]) -> Vec<&str> {
    lines.iter().map(String::as_str).collect()
}

#[track_caller]
fn assert_refused(response: &Message, status: u16, limit: &str) {
    assert_eq!(response.status(), status, "{}", response.head);
    assert!(response.text().contains(limit), "{}", response.text());
    assert!(response.header("proxy-status").is_some());
}

#[test]
fn a_request_head_may_have_64_kib() {
    let (backend, proxy) = start();
    let (url, cookie) = (backend.url("/"), |size| {
        format!("Cookie: {}", "c".repeat(size))
    });
    assert_eq!(proxy.get(&url, &[&cookie(63 << 10)]).status(), 200);
    assert_refused(&proxy.get(&url, &[&cookie(64 << 10)]), 431, "64 KiB");

    let endless = format!("GET {url} HTTP/1.1\r\n{}", cookie(65 << 10));
    assert_refused(&proxy.connect().write(endless).response(), 431, "64 KiB");
}

#[test]
fn a_request_may_have_256_fields() {
    let (backend, proxy) = start();
    let beside_host = |count| proxy.get(&backend.url("/"), &borrowed(&numbered(count)));
    assert_eq!(beside_host(255).status(), 200);
    assert_refused(&beside_host(256), 431, "256 fields");
}

#[test]
fn a_url_may_have_32_kib_and_is_then_stored() {
    let (backend, mut proxy) = start();
    let mut url = backend.url("/");
    url += &"u".repeat((32 << 10) - url.len());
    assert_eq!(proxy.get(&url, &[]).result(), "miss");
    proxy.restart();
    assert_eq!(proxy.get(&url, &[]).result(), "hit");
    assert_refused(&proxy.get(&(url + "u"), &[]), 414, "32 KiB");
    assert_eq!(backend.count(), 1);
}

#[test]
fn a_request_may_have_200_ranges() {
    let (backend, proxy) = start();
    let url = backend.url("/");
    let with_ranges = |count| {
        let ranges: Vec<_> = (0..count).map(|n| format!("{0}-{0}", 2 * n)).collect();
        proxy.get(&url, &[&format!("Range: bytes={}", ranges.join(","))])
    };
    proxy.get(&url, &[]);
    assert_eq!(
        with_ranges(200).text().matches("Content-Range").count(),
        200
    );
    assert_refused(&with_ranges(201), 416, "200 ranges");
}

#[test]
fn overlapping_ranges_do_not_multiply_a_body() {
    let (backend, proxy) = start();
    proxy.get(&backend.url("/"), &[]);
    let range = format!("Range: bytes={}", ["0-"; 200].join(","));
    assert_eq!(proxy.get(&backend.url("/"), &[&range]).body.len(), 1000);
}

#[test]
fn a_url_keeps_its_newest_256_variants() {
    let backend = Backend::start(|request| {
        Answer::ok(&[FRESH, "Vary: Accept"], request.header("accept").unwrap())
    });
    let proxy = Proxy::start(&[]);
    let variant = |n| proxy.get(&backend.url("/"), &[&format!("Accept: type/{n}")]);
    for n in 0..300 {
        assert_eq!(variant(n).text(), format!("type/{n}"));
    }
    assert_eq!(proxy.metric("pannier_cache_entries"), 256.0);
    assert_eq!(
        [299, 50, 0].map(|n| variant(n).result()),
        ["hit", "hit", "miss"]
    );
}

#[test]
fn a_response_head_may_have_64_kib_and_256_fields() {
    let backend = Backend::start(|request| {
        let (kind, count) = request.path()[1..].split_once('/').unwrap();
        let lines = match (kind, count.parse().unwrap()) {
            ("fields", count) => numbered(count),
            (_, kib) => vec![format!("X: {}", "y".repeat(kib << 10))],
        };
        // With Content-Length, these are two fields more.
        let fields = [&[FRESH], &borrowed(&lines)[..]].concat();
        Answer::ok(&fields, vec![0; 128 << 10])
    });
    let mut proxy = Proxy::start(&[]);
    for (inside, past) in [("/fields/254", "/fields/255"), ("/kib/63", "/kib/64")] {
        assert!(proxy.get(&backend.url(inside), &[]).complete);
        proxy.restart();
        assert_eq!(proxy.get(&backend.url(inside), &[]).result(), "hit");
        assert_refused(
            &proxy.get(&backend.url(past), &[]),
            502,
            "64 KiB or 256 fields",
        );
    }
}
