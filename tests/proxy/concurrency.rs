//! Many clients at once: shared fetches, and what one client or backend may not take from the rest.

pub use std::io::Read;

use pannier::message::Selector;

use crate::harness::{Answer, Backend, Client, Gate, Message, Proxy, eventually};
use crate::messages::{FRESH, in_turn, long, raw};

fn asking(proxy: &Proxy, url: &str, fields: &[&str]) -> Client {
    let mut client = proxy.connect();
    client.send("GET", url, fields, b"");
    client
}

/// The first request is at the backend, which holds its answer until the others are in the proxy.
/// Each answer has `fields`, and its request's head as its body.
fn together<const N: usize>(
    settings: &[&str],
    fields: &'static [&str],
    requests: [&str; N],
) -> ([Message; N], usize) {
    let (gate, held) = Gate::pair();
    let backend = Backend::start(move |request| {
        held.wait();
        Answer::ok(fields, &request.head)
    });
    let proxy = Proxy::start(settings);
    let clients = requests.map(|field| {
        let client = asking(&proxy, &backend.url("/"), &[field]);
        eventually("the first request arrives", || backend.count() > 0);
        client
    });
    let_requests_in(&proxy);
    gate.open();
    (clients.map(|mut client| client.response()), backend.count())
}

/// A round trip behind the requests sent so far. One that is later still finds the stored answer,
/// so what the tests expect holds either way.
fn let_requests_in(proxy: &Proxy) {
    proxy.get(&format!("http://{}/", proxy.address()), &[]);
}

#[test]
fn concurrent_misses_make_one_fetch() {
    let (responses, fetches) = together(&[], &[FRESH], ["X-Any: 1"; 20]);
    assert!(
        responses
            .iter()
            .all(|it| it.complete && it.body == responses[0].body)
    );
    assert_eq!(fetches, 1);
}

#[test]
fn concurrent_reads_of_a_stale_entry_make_one_check() {
    let (gate, held) = Gate::pair();
    let backend = in_turn(move |turn, request| {
        if turn > 0 {
            held.wait();
        }
        Answer::file(request, "v", &[FRESH], b"body")
    });
    let (proxy, url) = (Proxy::start(&["link.deadline=60s"]), backend.url("/"));
    proxy.get(&url, &[]);
    proxy.advance(60);
    let clients = [(); 10].map(|()| asking(&proxy, &url, &[]));
    let_requests_in(&proxy);
    gate.open();
    assert!(
        clients
            .into_iter()
            .all(|mut client| client.response().text() == "body")
    );
    assert_eq!(backend.count(), 2);
}

#[test]
fn waiters_get_bytes_as_they_come_and_outlive_the_first_client() {
    for (length, sent) in [(2000, 1000), (3_000_000, 1_500_000)] {
        let ((gate, held), body) = (Gate::pair(), long(1, length));
        let backend = Backend::start(move |_| held.pausing(&[FRESH], &long(1, length), sent));
        let (proxy, url) = (Proxy::start(&[]), backend.url("/"));
        let [first, mut second, mut third] = [(); 3].map(|()| {
            let mut client = asking(&proxy, &url, &[]);
            client.head();
            assert!(client.read(sent) == body[..sent]);
            client
        });
        drop(first);
        gate.open();
        assert!(
            second.read(length - sent) == body[sent..] && third.read(length - sent) == body[sent..]
        );
        assert_eq!((proxy.get(&url, &[]).result(), backend.count()), ("hit", 1));
    }
}

#[test]
fn a_waiter_outlives_a_first_client_that_left_before_any_answer() {
    let (gate, held) = Gate::pair();
    let backend = Backend::start(move |_| {
        held.wait();
        Answer::ok(&[FRESH], long(1, 500_000))
    });
    let (proxy, url) = (Proxy::start(&["proxy.header_timeout=1s"]), backend.url("/"));
    let first = asking(&proxy, &url, &[]);
    eventually("the fetch begins", || backend.count() == 1);
    let mut second = asking(&proxy, &url, &[]);
    let_requests_in(&proxy);
    drop(first);
    eventually("the first is let go", || {
        proxy.metric("pannier_client_connections ") == 1.0
    });
    gate.open();
    assert!(second.response().body == long(1, 500_000));
    assert_eq!(backend.count(), 1);
}

#[test]
fn a_client_that_does_not_read_holds_up_no_other() {
    let backend = Backend::start(|_| Answer::ok(&[FRESH], long(1, 24_000_000)));
    let (proxy, url) = (Proxy::start(&[]), backend.url("/"));
    let mut slow = asking(&proxy, &url, &[]);
    slow.head();
    let quick = proxy.get(&url, &[]);
    assert!(quick.body == long(1, 24_000_000) && slow.read(24_000_000) == quick.body);
    assert_eq!(backend.count(), 1);
}

#[test]
fn every_waiter_sees_a_shared_fetch_break() {
    let (gate, held) = Gate::pair();
    let start =
        format!("HTTP/1.1 200 OK\r\n{FRESH}\r\nTransfer-Encoding: chunked\r\n\r\n1\r\n.\r\n");
    let backend = Backend::start(move |_| held.between(start.clone(), ""));
    let proxy = Proxy::start(&[]);
    let begun = [(); 3].map(|()| {
        let mut client = asking(&proxy, &backend.url("/"), &[]);
        (client.head(), client)
    });
    gate.open();
    for (mut response, mut client) in begun {
        response.read_body(&mut client.0, true);
        assert!(!response.complete);
    }
    assert_eq!(
        (backend.count(), proxy.metric("pannier_cache_entries")),
        (1, 0.0)
    );
}

#[test]
fn a_waiter_gets_only_its_own_variant() {
    let requests = [
        "Accept: a/a",
        "Accept: b/b",
        "Accept: a/a",
        "Accept: b/b",
        "Accept: c/c",
    ];
    let (responses, fetches) = together(&[], &[FRESH, "Vary: Accept"], requests);
    assert!(
        responses
            .iter()
            .zip(requests)
            .all(|(it, own)| it.text().contains(own))
    );
    assert_eq!(fetches, 3);
}

#[test]
fn a_waiter_never_gets_an_answer_that_was_for_another() {
    let requests = [
        "Authorization: ann",
        "Authorization: bob",
        "X-Anonymous: 1",
        "Cookie: cy",
    ];
    for settings in [&[][..], &["cache.private=true"]] {
        for fields in [
            &["Cache-Control: private, max-age=60"],
            &["Cache-Control: no-store"],
        ] {
            let (responses, _) = together(settings, fields, requests);
            assert!(
                responses
                    .iter()
                    .zip(requests)
                    .all(|(it, own)| it.text().contains(own))
            );
        }
        let (responses, _) = together(settings, &[FRESH], requests);
        let having = |secret| {
            responses
                .iter()
                .filter(|it| it.text().contains(secret))
                .count()
        };
        assert!(having(": ann") == 1 && having(": bob") <= 1);
    }
}

#[test]
fn a_waiter_does_not_take_an_answer_that_must_be_checked_on_each_use() {
    let fields = &["Cache-Control: no-cache", "ETag: \"v\""];
    assert_eq!(together(&[], fields, ["X-Any: 1"; 4]).1, 4);
}

#[test]
fn a_waiter_gets_no_cookie_that_was_set_for_the_first_client() {
    let (responses, _) = together(&[], &[FRESH, "Set-Cookie: id=1"], ["X-Any: 1"; 3]);
    assert_eq!(
        responses.map(|it| it.header("set-cookie").is_some()),
        [true, false, false]
    );
}

#[test]
fn a_waiters_own_condition_is_judged_for_it_alone() {
    let requests = ["X-Any: 1", "If-None-Match: \"v\"", "X-Any: 2"];
    let (responses, _) = together(&[], &[FRESH, "ETag: \"v\""], requests);
    assert_eq!(responses.map(|it| it.status()), [200, 304, 200]);
}

#[test]
fn after_an_uncacheable_answer_all_waiters_go_at_once_and_the_next_do_not_queue() {
    let gates: [Gate; 3] = Default::default();
    let held = gates.clone();
    let backend = in_turn(move |turn, _| {
        held[turn.div_ceil(5)].wait();
        Answer::ok(&["Cache-Control: no-store"], "body")
    });
    let (proxy, url) = (Proxy::start(&[]), backend.url("/"));
    let waiters = [(); 6].map(|()| asking(&proxy, &url, &[]));
    let_requests_in(&proxy);
    gates[0].open();
    eventually("all the waiters are at the backend", || {
        backend.count() == 6
    });
    gates[1].open();
    assert!(
        waiters
            .into_iter()
            .all(|mut client| client.response().text() == "body")
    );

    let next = [(); 5].map(|()| asking(&proxy, &url, &[]));
    eventually("all the next are at the backend", || backend.count() == 11);
    gates[2].open();
    assert!(
        next.into_iter()
            .all(|mut client| client.response().text() == "body")
    );
}

#[test]
fn a_write_or_purge_that_lands_during_a_fetch_wins() {
    let landings: [fn(&Proxy, &str); 3] = [
        |proxy, url| drop(proxy.request("PUT", url, &[], b"new")),
        |proxy, url| drop(proxy.run(proxy.cache().purge(Selector::Url(url.parse().unwrap())))),
        |proxy, _| drop(proxy.run(proxy.cache().purge(Selector::All))),
    ];
    let proxy = Proxy::start(&[]);
    for (index, land) in landings.into_iter().enumerate() {
        let (gate, held) = Gate::pair();
        let backend = in_turn(move |turn, _| match turn {
            0 => held.pausing(&[FRESH], b"old", 1),
            _ => Answer::ok(&[FRESH], "new"),
        });
        let url = backend.url(&format!("/{index}"));
        let mut early = asking(&proxy, &url, &[]);
        early.head();
        land(&proxy, &url);
        assert_eq!(proxy.get(&url, &[]).text(), "new");
        gate.open();
        assert_eq!(early.read(3), b"old");
        assert_eq!(proxy.get(&url, &[]).text(), "new");
    }
}

#[test]
fn a_slow_old_fetch_does_not_replace_a_newer_version() {
    let (gate, held) = Gate::pair();
    let backend = in_turn(move |turn, _| match turn {
        0 => held.pausing(&[FRESH, "ETag: \"1\""], b"old", 1),
        _ => Answer::ok(&[FRESH, "ETag: \"2\""], "new"),
    });
    let (proxy, url) = (Proxy::start(&[]), backend.url("/"));
    let mut early = asking(&proxy, &url, &[]);
    early.head();
    proxy.advance(5);
    assert_eq!(proxy.get(&url, &["Cache-Control: no-cache"]).text(), "new");
    gate.open();
    assert_eq!(early.read(3), b"old");
    assert_eq!(proxy.get(&url, &[]).text(), "new");
}

#[test]
fn a_reader_finishes_its_version_though_it_is_purged_and_replaced() {
    const LENGTH: usize = 12_000_000;
    let backend = in_turn(|turn, _| Answer::ok(&[FRESH], long(turn as u64, LENGTH)));
    let (proxy, url) = (Proxy::start(&[]), backend.url("/"));
    proxy.get(&url, &[]);
    let mut reader = asking(&proxy, &url, &[]);
    assert_eq!(reader.head().result(), "hit");
    let start = reader.read(1);
    proxy.run(proxy.cache().purge(Selector::All)).unwrap();
    assert!(proxy.get(&url, &[]).body == long(1, LENGTH));
    assert!([start, reader.read(LENGTH - 1)].concat() == long(0, LENGTH));
}

#[test]
fn bytes_still_arriving_count_toward_the_capacity() {
    let (gate, held) = Gate::pair();
    let backend = Backend::start(move |_| held.pausing(&[FRESH], &long(1, 400_000), 399_000));
    let proxy = Proxy::start(&["cache.capacity=1000000", "cache.policy=lru"]);
    let begun = ["/a", "/b", "/c"].map(|path| {
        let mut client = asking(&proxy, &backend.url(path), &[]);
        let stored = client.head().cache_status().contains("; stored");
        client.read(399_000);
        (stored, client)
    });
    assert_eq!(
        begun.each_ref().map(|(stored, _)| *stored),
        [true, true, false]
    );
    assert!((800_000.0..=1_000_000.0).contains(&proxy.metric("pannier_cache_bytes")));
    gate.open();
    assert!(
        begun
            .into_iter()
            .all(|(_, mut client)| client.read(1000) == long(1, 400_000)[399_000..])
    );
}

#[test]
fn idle_and_half_open_connections_time_out() {
    let backend = Backend::start(|_| Answer::ok(&[FRESH], "."));
    let proxy = Proxy::start(&["proxy.idle_timeout=1s", "proxy.header_timeout=1s"]);
    let (silent, mut half, mut used) = (
        proxy.connect(),
        proxy.connect(),
        asking(&proxy, &backend.url("/"), &[]),
    );
    half.write("GET / HT");
    used.response();
    for mut client in [silent, half, used] {
        client
            .0
            .read_to_end(&mut Vec::new())
            .expect("the proxy closes it");
    }
}

#[test]
fn an_upload_that_stalls_times_out() {
    let backend = Backend::start(|_| Answer::ok(&[], "."));
    let proxy = Proxy::start(&["proxy.idle_timeout=1s", "upstream.timeout=1s"]);
    let mut client = proxy.connect();
    client
        .send("PUT", &backend.url("/"), &["Content-Length: 9"], b"")
        .write("half");
    client
        .0
        .read_to_end(&mut Vec::new())
        .expect("the proxy closes it");
}

#[test]
fn a_backend_that_falls_silent_times_out() {
    let (_gate, held) = Gate::pair();
    let backend = Backend::start(move |request| match request.path() {
        "/head" => held.between("", ""),
        _ => held.pausing(&[FRESH], b"body", 1),
    });
    let proxy = Proxy::start(&["upstream.timeout=500ms"]);
    let clients = ["/head", "/body"].map(|path| asking(&proxy, &backend.url(path), &[]));
    let [no_head, no_body] = clients.map(|mut client| client.response());
    assert_eq!(no_head.status(), 504);
    assert!(no_body.status() == 504 || !no_body.complete);
    assert_eq!(proxy.metric("pannier_cache_bytes"), 0.0);
}

#[test]
fn one_slow_backend_cannot_take_all_the_connections() {
    let (gate, held) = Gate::pair();
    let slow = Backend::start(move |_| held.pausing(&[], b"body", 1));
    let quick = Backend::start(|_| raw("HTTP/1.1 204 No Content\r\n\r\n"));
    let proxy = Proxy::start(&["upstream.max_connections=3"]);
    let clients: Vec<_> = (0..9)
        .map(|n| asking(&proxy, &slow.url(&format!("/{n}")), &[]))
        .collect();
    eventually("the slow backend has its share", || slow.count() == 3);
    assert_eq!(proxy.get(&quick.url("/"), &[]).status(), 204);
    assert_eq!(slow.count(), 3);
    gate.open();
    assert!(
        clients
            .into_iter()
            .all(|mut client| client.response().text() == "body")
    );
}

#[test]
fn a_paused_waiter_loses_nothing_of_a_body_that_is_not_being_stored() {
    const LENGTH: usize = 24_000_000;
    let (gate, held) = Gate::pair();
    let backend = Backend::start(move |_| held.pausing(&[FRESH], &long(1, LENGTH), 1));
    let proxy = Proxy::start(&["cache.capacity=1000000"]);
    let [mut paused, mut quick] = [(); 2].map(|()| {
        let mut client = asking(&proxy, &backend.url("/"), &[]);
        client.head();
        client
    });
    gate.open();
    assert!(quick.read(LENGTH) == paused.read(LENGTH));
}
