//! A pin belongs to its URL, and a whole copy is replaced only by a whole one.

use std::io::Write;

use pannier::message::Selector;

use crate::harness::{Answer, Backend, Proxy, bytes};

const STALE: [&str; 2] = ["Cache-Control: max-age=0", "ETag: \"1\""];

fn pins(proxy: &Proxy, url: &str) -> Vec<bool> {
    let explained = proxy.run(proxy.cache().explain(&url.parse().unwrap()));
    explained.variants.iter().map(|it| it.pinned).collect()
}

#[test]
fn a_pinned_copy_outlasts_every_answer_but_a_whole_new_one() {
    let old = bytes(1, 300_000);
    let cut = Answer::script(|socket| {
        let head = "HTTP/1.1 200 OK\r\nETag: \"2\"\r\nContent-Length: 300000\r\n\r\nstart";
        socket.write_all(head.as_bytes()).unwrap();
    });
    let probe = ["ETag: \"2\"", "Content-Range: bytes 0-1/300000"];
    for (asked, answer) in [
        ("X: 1", cut),
        ("Range: bytes=0-1", Answer::new(206, &probe, "xx")),
        ("X: 1", Answer::ok(&["Cache-Control: no-store"], "new")),
        ("X: 1", Answer::new(302, &["Cache-Control: max-age=9"], "")),
        ("X: 1", Answer::new(403, &["Cache-Control: max-age=9"], "")),
    ] {
        let first = std::sync::Mutex::new(vec![answer, Answer::ok(&STALE, &old)]);
        let backend = Backend::start(move |_| {
            (first.lock().unwrap().pop()).unwrap_or(Answer::new(500, &[], ""))
        });
        let (proxy, url) = (Proxy::start(&[]), backend.url("/map"));
        proxy.get(&url, &[]);
        assert_eq!(proxy.pin(&url), 1);
        let online = proxy.get(&url, &[asked]);
        proxy.set_offline(true);
        assert!(proxy.get(&url, &[]).body == old, "{}", online.head);
    }
}

#[test]
fn a_pin_outlasts_a_change_of_vary_or_partition_a_write_and_a_restart() {
    let backend = Backend::start(|request| match request.header("x-vary") {
        Some(_) => Answer::ok(&["ETag: \"2\"", "Vary: X-Vary"], "varied"),
        None => Answer::ok(&STALE, "plain"),
    });
    let (mut proxy, url) = (Proxy::start(&[]), backend.url("/a"));
    proxy.get(&url, &[]);
    proxy.pin(&url);
    proxy.get(&url, &["X-Vary: 1"]);
    assert_eq!(pins(&proxy, &url), [true, true]);

    let rule = r#"rules=[{path="/a", partition="maps"}]"#;
    proxy
        .set(&["partitions.maps.capacity=1MiB", rule])
        .restart();
    proxy.get(&url, &[]);
    assert_eq!(pins(&proxy, &url), [true]);

    proxy.request("PUT", &url, &[], b"");
    proxy.restart();
    assert!(pins(&proxy, &url).is_empty());
    proxy.get(&url, &[]);
    assert_eq!(pins(&proxy, &url), [true]);
}

#[test]
fn every_kind_of_unpin_finds_a_pin_that_waits() {
    let backend = Backend::start(|_| Answer::ok(&["ETag: \"1\"", "Cache-Groups: \"g\""], "x"));
    let (mut proxy, url) = (Proxy::start(&[]), backend.url("/d/a"));
    for selector in [
        Selector::Url(url.parse().unwrap()),
        Selector::Prefix(backend.url("/d").parse().unwrap()),
        Selector::Host("127.0.0.1".into()),
        Selector::Group {
            origin: None,
            name: "g".into(),
        },
    ] {
        proxy.get(&url, &[]);
        proxy.pin(&url);
        proxy.restart();
        proxy.request("PUT", &url, &[], b"");
        proxy.restart();
        proxy
            .run(proxy.cache().pin(selector.clone(), false))
            .unwrap();
        proxy.restart();
        proxy.get(&url, &[]);
        assert_eq!(pins(&proxy, &url), [false], "{selector:?}");
    }
}

#[test]
fn behind_a_captive_portal_nothing_is_stored_or_removed() {
    let portal = || Answer::ok(&["Cache-Control: max-age=600"], "sign in");
    let backend = Backend::in_turn([
        Answer::ok(&STALE, "map"),
        portal(),
        portal(),
        portal(),
        Answer::new(204, &[], ""),
    ]);
    let (proxy, url) = (Proxy::start(&[]), backend.url("/map"));
    proxy.get(&url, &[]);
    proxy.get(&backend.url("/generate_204"), &[]);
    assert!(proxy.cache().is_behind_captive_portal());
    let passed = proxy.get(&url, &[]);
    assert_eq!(passed.text(), "sign in");
    assert!(passed.cache_status().ends_with("detail=captive-portal"));
    proxy.request("PUT", &url, &[], b"");
    proxy.get(&backend.url("/generate_204"), &[]);
    assert!(!proxy.cache().is_behind_captive_portal());
    proxy.set_offline(true);
    assert_eq!(proxy.get(&url, &[]).text(), "map");
}
