//! When a stored response answers a request, and in what form.

use super::{FRESH, in_turn};
use crate::harness::{Answer, Backend, Gate, Proxy, eventually};

const MODIFIED: &str = "Sun, 06 Nov 1994 08:49:37 GMT";

fn file(fields: &'static [&'static str]) -> Backend {
    Backend::start(move |request| Answer::file(request, "v", fields, b"body"))
}

#[test]
fn head_is_answered_from_a_stored_get_and_never_stands_in_for_one() {
    let (backend, proxy) = (file(&[FRESH]), Proxy::start(&[]));
    let (url, mut client) = (backend.url("/"), proxy.connect());
    for (wait, head_result, get_result) in [
        (0, "miss", "miss"),
        (0, "hit", "hit"),
        (60, "revalidated", "hit"),
    ] {
        proxy.advance(wait);
        let head = client
            .send(
                "HEAD",
                &url,
                &["Range: bytes=0-0"][..usize::from(head_result == "hit")],
                b"",
            )
            .head();
        assert_eq!(
            (head.status(), head.result(), head.header("content-length")),
            (200, head_result, Some("4".into()))
        );
        let get = client.send("GET", &url, &[], b"").response();
        assert_eq!((get.result(), get.text()), (get_result, "body".into()));
    }
}

#[test]
fn a_head_that_shows_a_change_ends_the_stored_copys_freshness_for_good() {
    let backend = in_turn(|turn, request| match turn {
        0 => Answer::file(request, "1", &[FRESH], b"old"),
        _ => Answer::file(request, "2", &[FRESH], b"new"),
    });
    let (mut proxy, url) = (Proxy::start(&[]), backend.url("/"));
    proxy.get(&url, &[]);
    proxy.request("HEAD", &url, &["Cache-Control: no-cache"], b"");
    assert_eq!(
        proxy.get(&url, &["Cache-Control: only-if-cached"]).status(),
        504
    );
    proxy.restart();
    assert_eq!(proxy.get(&url, &[]).text(), "new");
}

#[test]
fn a_clients_conditions_are_judged_by_the_cache() {
    let backend = file(&[FRESH, "Last-Modified: Sun, 06 Nov 1994 08:49:37 GMT"]);
    let (proxy, url) = (Proxy::start(&[]), backend.url("/"));
    proxy.get(&url, &[]);
    for (condition, status) in [
        ("If-None-Match: \"u\", W/\"v\"", 304),
        ("If-None-Match: \"u\"", 200),
        (&format!("If-Modified-Since: {MODIFIED}"), 304),
        ("If-Modified-Since: Sat, 05 Nov 1994 08:49:37 GMT", 200),
        ("If-Match: \"v\"", 200),
    ] {
        let response = proxy.get(&url, &[condition]);
        assert_eq!(
            (response.status(), response.result()),
            (status, "hit"),
            "{condition}"
        );
        assert_eq!(response.header("etag"), Some("\"v\"".into()));
    }
    assert_eq!(proxy.get(&url, &["If-Match: \"u\""]).result(), "miss");
}

#[test]
fn a_304_to_the_clients_own_validator_does_not_freshen_another_version() {
    let backend = in_turn(|turn, request| match turn {
        0 => Answer::file(request, "1", &[FRESH], b"old"),
        _ => Answer::file(request, "2", &[FRESH], b"new"),
    });
    let (proxy, url) = (Proxy::start(&[]), backend.url("/"));
    proxy.get(&url, &[]);
    proxy.advance(60);
    assert_eq!(proxy.get(&url, &["If-None-Match: \"2\""]).status(), 304);
    assert_eq!(proxy.get(&url, &[]).text(), "new");
}

#[test]
fn a_stale_entry_is_revalidated_by_its_date() {
    let backend = Backend::start(
        |request| match request.header("if-modified-since").as_deref() {
            Some(MODIFIED) => Answer::new(304, &[], ""),
            _ => Answer::ok(&[&format!("Last-Modified: {MODIFIED}")], "body"),
        },
    );
    let (proxy, url) = (
        Proxy::start(&["cache.heuristic_max=100s"]),
        backend.url("/"),
    );
    for (wait, result) in [(0, "miss"), (98, "hit"), (2, "revalidated"), (98, "hit")] {
        proxy.advance(wait);
        let response = proxy.get(&url, &[]);
        assert_eq!(
            (response.result(), response.text()),
            (result, "body".into())
        );
    }
}

#[test]
fn a_requests_directives_narrow_or_widen_what_it_accepts() {
    let (backend, proxy) = (file(&[FRESH]), Proxy::start(&[]));
    for (index, (age, field, result)) in [
        (0, "Cache-Control: no-cache", "revalidated"),
        (0, "Pragma: no-cache", "revalidated"),
        (0, "Cache-Control: max-age=0", "revalidated"),
        (30, "Cache-Control: max-age=40", "hit"),
        (30, "Cache-Control: min-fresh=40", "revalidated"),
        (70, "Cache-Control: max-stale=20", "stale"),
        (90, "Cache-Control: max-stale=20", "revalidated"),
    ]
    .into_iter()
    .enumerate()
    {
        let url = backend.url(&format!("/{index}"));
        proxy.get(&url, &[]);
        proxy.advance(age);
        assert_eq!(proxy.get(&url, &[field]).result(), result, "{field}");
    }
}

#[test]
fn only_if_cached_never_reaches_the_backend() {
    let (backend, proxy) = (file(&[FRESH]), Proxy::start(&[]));
    let url = backend.url("/");
    let status = |more: &str| {
        proxy
            .get(&url, &[&format!("Cache-Control: only-if-cached{more}")])
            .status()
    };
    assert_eq!(status(""), 504);
    proxy.get(&url, &[]);
    assert_eq!(status(""), 200);
    proxy.advance(61);
    assert_eq!((status(""), status(", max-stale")), (504, 200));
    assert_eq!(backend.count(), 1);
}

#[test]
fn stale_if_error_covers_an_outage_inside_its_window_only() {
    let backend = Backend::start(|request| match request.header("x-status") {
        Some(status) => Answer::new(status.parse().unwrap(), &[], "error"),
        None => Answer::ok(&["Cache-Control: max-age=60, stale-if-error=30"], "body"),
    });
    let (proxy, url) = (Proxy::start(&[]), backend.url("/"));
    let during = |status: u16| proxy.get(&url, &[&format!("X-Status: {status}")]);
    proxy.get(&url, &[]);
    proxy.advance(80);
    for response in [500, 502, 503, 504].map(during) {
        assert_eq!((response.status(), response.text()), (200, "body".into()));
        assert!(response.cache_status().contains("detail=stale-if-error"));
    }
    assert_eq!(during(403).status(), 403);
    proxy.advance(11);
    assert_eq!(during(503).status(), 503);
}

#[test]
fn an_error_is_passed_on_unless_one_side_allows_stale_and_leaves_the_copy_in_place() {
    let backend = in_turn(|turn, request| match turn {
        1 | 2 => Answer::new(503, &[FRESH], "error"),
        _ => Answer::file(request, "v", &[FRESH], b"body"),
    });
    let (proxy, url) = (Proxy::start(&[]), backend.url("/"));
    proxy.get(&url, &[]);
    proxy.advance(61);
    assert_eq!(proxy.get(&url, &[]).status(), 503);
    assert_eq!(
        proxy.get(&url, &["Cache-Control: stale-if-error=9"]).text(),
        "body"
    );
    assert_eq!(proxy.get(&url, &[]).result(), "revalidated");
}

#[test]
fn stale_while_revalidate_answers_at_once_and_refreshes_once() {
    let (gate, held) = Gate::pair();
    let control = "Cache-Control: max-age=60, stale-while-revalidate=30";
    let backend = in_turn(move |turn, _| {
        if turn > 0 {
            held.wait();
        }
        Answer::ok(&[control], turn.to_string())
    });
    let (proxy, url) = (Proxy::start(&[]), backend.url("/"));
    proxy.get(&url, &[]);
    proxy.advance(70);
    for response in [(); 3].map(|()| proxy.get(&url, &[])) {
        assert_eq!((response.result(), response.text()), ("stale", "0".into()));
    }
    gate.open();
    eventually("it is refreshed", || proxy.get(&url, &[]).text() == "1");
    assert_eq!(backend.count(), 2);
    proxy.advance(91);
    assert_eq!(proxy.get(&url, &[]).text(), "2");
}

#[test]
fn a_response_that_is_gone_or_now_unstorable_is_not_served_stale_later() {
    let proxy = Proxy::start(&[]);
    for (status, fields) in [
        (404, &[][..]),
        (410, &[]),
        (200, &["Cache-Control: no-store"]),
    ] {
        let backend = in_turn(move |turn, _| match turn {
            0 => Answer::ok(&[FRESH, "ETag: \"v\""], "old"),
            _ => Answer::new(status, fields, "new"),
        });
        let url = backend.url("/");
        proxy.get(&url, &[]);
        proxy.advance(60);
        assert_eq!(proxy.get(&url, &[]).text(), "new");
        backend.stop();
        assert_eq!(proxy.get(&url, &[]).status(), 502, "{status}");
    }
}

#[test]
fn any_status_with_a_lifetime_is_replayed_as_it_was() {
    let backend = Backend::start(|request| match request.path()[1..].parse().unwrap() {
        204 => Answer::new(204, &[FRESH], ""),
        status => Answer::new(status, &[FRESH], "body"),
    });
    let proxy = Proxy::start(&[]);
    let mut client = proxy.connect();
    for status in [204, 299, 302, 404, 451, 503, 599] {
        let url = backend.url(&format!("/{status}"));
        let miss = client.send("GET", &url, &[], b"").response();
        let hit = client
            .send("GET", &url, &["Range: bytes=0-1"], b"")
            .response();
        assert_eq!(
            (hit.result(), hit.status(), hit.body),
            ("hit", status, miss.body)
        );
    }
}

#[test]
fn a_reload_that_finds_it_gone_ends_a_fresh_copy_that_has_no_validator() {
    let backend = in_turn(|turn, _| match turn {
        0 => Answer::ok(&[FRESH], "old"),
        _ => Answer::new(404, &[], ""),
    });
    let (proxy, url) = (Proxy::start(&[]), backend.url("/"));
    proxy.get(&url, &[]);
    assert_eq!(proxy.get(&url, &["Cache-Control: no-cache"]).status(), 404);
    assert_eq!(proxy.get(&url, &[]).status(), 404);
}
