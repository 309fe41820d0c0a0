//! Miss, hit, expiry, revalidation and invalidation.

use crate::harness::{Answer, Backend, Proxy, bytes};

const FRESH: &str = "Cache-Control: max-age=60";

#[test]
fn a_miss_is_followed_by_a_hit_that_survives_a_restart() {
    for length in [0, 1000, 200_000, 9_000_000] {
        let backend = Backend::start(move |_| Answer::ok(&[FRESH], bytes(1, length)));
        let (mut proxy, url) = (Proxy::start(&[]), backend.url("/a"));
        let first = proxy.get(&url, &[]);
        assert_eq!(
            first.cache_status(),
            "pannier; fwd=uri-miss; fwd-status=200; stored"
        );
        let second = proxy.get(&url, &[]);
        assert_eq!(second.cache_status(), "pannier; hit; ttl=60");
        assert_eq!(proxy.metric(r#"pannier_requests_total{result="hit"}"#), 1.0);

        proxy.restart();
        proxy.advance(10);
        let third = proxy.get(&url, &[]);
        assert_eq!(
            (third.result(), third.header("age").unwrap()),
            ("hit", "10".into())
        );
        assert!(
            [first, second, third]
                .iter()
                .all(|it| it.complete && it.body == bytes(1, length))
        );
        assert_eq!(backend.count(), 1);
    }
}

#[test]
fn a_stale_entry_is_revalidated_by_its_entity_tag() {
    let backend = Backend::start(|request| Answer::file(request, "v1", &[FRESH], b"body"));
    let (proxy, url) = (Proxy::start(&[]), backend.url("/a"));
    proxy.get(&url, &[]);
    proxy.advance(60);
    let again = proxy.get(&url, &[]);
    assert_eq!(
        (again.result(), again.status(), again.text()),
        ("revalidated", 200, "body".into())
    );
    assert_eq!(proxy.get(&url, &[]).result(), "hit");
}

#[test]
fn a_write_removes_every_variant() {
    let backend = Backend::start(|_| Answer::ok(&[FRESH, "Vary: Accept"], "body"));
    let (proxy, url) = (Proxy::start(&[]), backend.url("/a"));
    let both = || ["Accept: a/b", "Accept: c/d"].map(|accept| proxy.get(&url, &[accept]).result());
    assert_eq!([both(), both()], [["miss"; 2], ["hit"; 2]]);
    assert_eq!(proxy.request("PUT", &url, &[], b"new").result(), "bypass");
    assert_eq!(both(), ["miss"; 2]);
}
