//! Which header fields pass, which are stored, and how they are spelt.

use super::{FRESH, in_turn};
use crate::harness::{Answer, Backend, Proxy, bytes};

#[test]
fn field_names_keep_their_case_both_ways() {
    let backend =
        Backend::start(|it| Answer::file(it, "v", &[FRESH, "x-mIxEd: 1", "X-UPPER: 2"], b"."));
    let (mut proxy, url) = (Proxy::start(&[]), backend.url("/a"));
    let mut responses = vec![proxy.get(&url, &["x-CLIENT-id: 3"]), proxy.get(&url, &[])];
    proxy.restart();
    responses.push(proxy.get(&url, &[]));
    proxy.advance(60);
    responses.push(proxy.get(&url, &["x-CLIENT-id: 3"]));
    responses.push(proxy.request("POST", &url, &["x-CLIENT-id: 3"], b"."));
    for head in responses.iter().map(|it| &it.head) {
        let lines = [
            "\nx-mIxEd: 1\r",
            "\nX-UPPER: 2\r",
            "\nETag: ",
            "\nContent-Length: ",
        ];
        assert!(lines.iter().all(|line| head.contains(line)), "{head}");
    }
    assert!(
        backend
            .requests()
            .iter()
            .all(|it| it.head.contains("\nx-CLIENT-id: 3\r"))
    );
}

#[test]
fn repeated_lines_stay_apart_and_in_order_through_a_304() {
    let fields = [FRESH, "Link: <a>", "Link: <b>"];
    let backend = Backend::start(move |it| Answer::file(it, "v", &fields, b"."));
    let (proxy, url) = (Proxy::start(&[]), backend.url("/a"));
    for (wait, result) in [(0, "miss"), (0, "hit"), (60, "revalidated"), (0, "hit")] {
        proxy.advance(wait);
        let response = proxy.get(&url, &[]);
        assert_eq!(
            (response.result(), response.header("link").unwrap()),
            (result, "<a>, <b>".into())
        );
        assert!(response.head.contains("Link: <a>\r\nLink: <b>\r\n"));
    }
}

#[test]
fn a_304_refreshes_fields_but_never_the_length_coding_or_validator() {
    let stored = [
        FRESH,
        "ETag: \"v\"",
        "Content-Encoding: gzip",
        "X-Note: old",
        "X-Kept: 1",
    ];
    let update = [
        "Cache-Control: max-age=500",
        "ETag: W/\"v\"",
        "Content-Encoding: br",
        "Content-Length: 1",
        "X-Note: new",
    ];
    let backend = in_turn(move |turn, _| match turn {
        0 => Answer::ok(&stored, "body"),
        _ => Answer::new(304, &update, ""),
    });
    let (proxy, url) = (Proxy::start(&[]), backend.url("/a"));
    proxy.get(&url, &[]);
    for (wait, result) in [(60, "revalidated"), (499, "hit")] {
        proxy.advance(wait);
        let response = proxy.get(&url, &[]);
        assert_eq!(
            (response.result(), response.text()),
            (result, "body".into())
        );
        let names = [
            "etag",
            "content-encoding",
            "content-length",
            "x-note",
            "x-kept",
        ];
        assert_eq!(
            names.map(|name| response.header(name).unwrap()),
            ["\"v\"", "gzip", "4", "new", "1"]
        );
    }
}

#[test]
fn a_304_that_forbids_storing_ends_the_stored_copy() {
    let proxy = Proxy::start(&[]);
    for length in [10, 3_000_000] {
        for control in ["Cache-Control: no-store", "Cache-Control: private"] {
            let backend = in_turn(move |turn, request| {
                Answer::file(
                    request,
                    "v",
                    &[if turn == 0 { FRESH } else { control }],
                    &bytes(1, length),
                )
            });
            let url = backend.url("/a");
            proxy.get(&url, &[]);
            proxy.advance(60);
            assert!(proxy.get(&url, &[]).body == bytes(1, length));
            backend.stop();
            assert_eq!(proxy.get(&url, &[]).status(), 502, "{length} {control}");
        }
    }
}

#[test]
fn fields_of_one_hop_are_neither_passed_on_nor_stored() {
    const OF_ONE_HOP: [&str; 9] = [
        "Connection: X-Hop, keep-alive",
        "X-Hop: hop",
        "Keep-Alive: hop",
        "Proxy-Connection: hop",
        "TE: hop",
        "Upgrade: hop",
        "Proxy-Authorization: hop",
        "Proxy-Authenticate: hop",
        "Proxy-Authentication-Info: hop",
    ];
    let backend =
        Backend::start(|it| Answer::file(it, "v", &[&OF_ONE_HOP[..], &[FRESH]].concat(), b"."));
    let (proxy, url) = (Proxy::start(&[]), backend.url("/a"));
    for (wait, result) in [(0, "miss"), (0, "hit"), (60, "revalidated"), (0, "hit")] {
        proxy.advance(wait);
        let response = proxy.get(&url, &OF_ONE_HOP[..7]);
        assert_eq!(response.result(), result);
        assert!(
            !response.head.to_lowercase().contains("hop"),
            "{}",
            response.head
        );
        assert!(response.header("via").unwrap().contains("pannier"));
    }
    for request in backend.requests() {
        assert!(
            !request.head.to_lowercase().contains("hop"),
            "{}",
            request.head
        );
        assert!(request.header("via").is_none() && request.header("cdn-loop").is_some());
    }
}

#[test]
fn a_field_that_no_cache_or_private_names_is_never_replayed() {
    let proxy = Proxy::start(&[]);
    for directive in ["no-cache", "private"] {
        let control = format!("{FRESH}, {directive}=\"X-User\"");
        let backend =
            in_turn(move |turn, _| Answer::ok(&[&control, &format!("X-User: {turn}")], "."));
        let users = [(); 2].map(|()| proxy.get(&backend.url("/"), &[]).header("x-user"));
        assert_ne!(users[0], users[1]);
    }
}

fn cookies_over_a_lifetime(settings: &[&str]) -> [String; 4] {
    let backend = in_turn(|turn, request| {
        let cookies = ["a", "b"].map(|name| format!("Set-Cookie: {name}={turn}"));
        Answer::file(request, "v", &[FRESH, &cookies[0], &cookies[1]], b".")
    });
    let proxy = Proxy::start(settings);
    let cookies = [0, 0, 60, 0].map(|wait| {
        proxy.advance(wait);
        proxy
            .get(&backend.url("/"), &[])
            .header("set-cookie")
            .unwrap_or_default()
    });
    assert_eq!(backend.count(), 2);
    cookies
}

#[test]
fn set_cookie_goes_only_to_the_client_that_caused_the_fetch() {
    assert_eq!(
        cookies_over_a_lifetime(&[]),
        ["a=0, b=0", "", "a=1, b=1", ""]
    );
}

#[test]
fn set_cookie_is_replayed_where_the_setting_says_so() {
    let cookies = cookies_over_a_lifetime(&["cache.keep_set_cookie=true"]);
    assert_eq!(cookies, ["a=0, b=0", "a=0, b=0", "a=1, b=1", "a=1, b=1"]);
}

#[test]
fn cookies_that_were_kept_are_not_replayed_once_the_setting_is_off() {
    let backend = Backend::start(|_| Answer::ok(&[FRESH, "Set-Cookie: a=1"], "."));
    let (mut proxy, url) = (
        Proxy::start(&["cache.keep_set_cookie=true"]),
        backend.url("/"),
    );
    proxy.get(&url, &[]);
    proxy.set(&["cache.keep_set_cookie=false"]).restart();
    let again = proxy.get(&url, &[]);
    assert!(again.result() == "miss" || again.header("set-cookie").is_none());
}

#[test]
fn date_is_kept_as_it_came_and_age_counts_on_from_the_backends() {
    // A date in the future adds no apparent age.
    let date = "Fri, 01 Jan 2100 00:00:00 GMT";
    let backend =
        Backend::start(move |_| Answer::ok(&[FRESH, &format!("Date: {date}"), "Age: 20"], "."));
    let (proxy, url) = (Proxy::start(&[]), backend.url("/"));
    proxy.get(&url, &[]);
    proxy.advance(39);
    let hit = proxy.get(&url, &[]);
    assert_eq!(
        ["date", "age"].map(|name| hit.header(name).unwrap()),
        [date, "59"]
    );
    proxy.advance(1);
    assert_eq!(proxy.get(&url, &[]).result(), "miss");
}

#[test]
fn a_304_that_changes_vary_still_freshens_the_response() {
    let backend = in_turn(|turn, request| {
        let vary = if turn == 0 {
            "Vary: Accept, Origin"
        } else {
            "Vary: Origin"
        };
        Answer::file(request, "v", &[FRESH, vary], b".")
    });
    let (proxy, url) = (Proxy::start(&[]), backend.url("/"));
    let results = [0, 60, 0].map(|wait| {
        proxy.advance(wait);
        proxy.get(&url, &["Origin: a"]).result()
    });
    assert_eq!(results, ["miss", "revalidated", "hit"]);
    assert_eq!(proxy.get(&url, &["Origin: b"]).result(), "miss");
}

#[test]
fn unusual_field_values_are_stored_as_they_came() {
    let long = format!("X-Long: {}", "a".repeat(30_000));
    let fields = [FRESH, "X-Empty:", "X-Name: Plzeň \"a, b\"", &long].map(String::from);
    let backend = Backend::start(move |_| Answer::ok(&fields.each_ref().map(String::as_str), "."));
    let (mut proxy, url) = (Proxy::start(&[]), backend.url("/"));
    proxy.get(&url, &[]);
    proxy.restart();
    let hit = proxy.get(&url, &[]);
    assert_eq!(
        (hit.result(), hit.header("x-long").unwrap().len()),
        ("hit", 30_000)
    );
    assert_eq!(
        ["x-empty", "x-name"].map(|name| hit.header(name).unwrap()),
        ["", "Plzeň \"a, b\""]
    );
}

/// RFC 9112 §5.2 leaves a proxy these two choices.
#[test]
fn a_folded_response_field_is_unfolded_or_refused() {
    let response =
        "HTTP/1.1 200 OK\r\nCache-Control: max-age=60,\r\n no-store\r\nContent-Length: 0\r\n\r\n";
    let (backend, proxy) = (
        Backend::start(move |_| super::raw(response)),
        Proxy::start(&[]),
    );
    let response = proxy.get(&backend.url("/"), &[]);
    assert!(!response.head.contains("\n "), "{}", response.head);
    assert!(response.status() == 502 || response.cache_status().ends_with("no-store"));
}
