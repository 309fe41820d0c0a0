//! A backend that is gone or slow, and the offline and metered switches.

use pannier::upstream::Link;

use crate::harness::{Answer, Backend, Gate, Message, Proxy, bytes, eventually};
use crate::messages::{FRESH, in_turn, raw};
use crate::rules::explain;

const IMPATIENT: [&str; 1] = ["link.deadline=200ms"];

/// Each file has the Cache-Control that its path spells.
fn file(request: &Message) -> Answer {
    let control = format!("Cache-Control: max-age=60, {}", &request.path()[1..]);
    Answer::file(request, "v", &[&control], b"body")
}

/// Answers the first `count` requests, and the rest only once the gate opens.
fn hanging_after(count: usize, answer: fn(&Message) -> Answer) -> (Backend, Gate) {
    let (gate, held) = Gate::pair();
    let backend = in_turn(move |turn, request| {
        if turn >= count {
            held.wait();
        }
        answer(request)
    });
    (backend, gate)
}

fn link(proxy: &Proxy, backend: &Backend) -> Link {
    let links = proxy.cache().upstream().links();
    links
        .iter()
        .find(|it| it.origin == backend.url(""))
        .unwrap()
        .link
}

fn missed(proxy: &Proxy) -> Vec<(String, u64)> {
    let misses = proxy.cache().offline_misses();
    misses
        .iter()
        .map(|miss| (miss.url.path().to_owned(), miss.count))
        .collect()
}

#[test]
fn with_the_backend_gone_stale_answers_are_served_unless_forbidden() {
    let (backend, proxy) = (Backend::start(file), Proxy::start(&[]));
    let forbidding = [
        "/must-revalidate",
        "/proxy-revalidate",
        "/no-cache",
        "/s-maxage=60",
    ];
    for path in forbidding.iter().chain(&["/plain"]) {
        proxy.get(&backend.url(path), &[]);
    }
    backend.stop();
    proxy.advance(1000);
    for path in forbidding {
        let error = proxy.get(&backend.url(path), &[]);
        assert!(
            matches!(error.status(), 502 | 504) && error.header("proxy-status").is_some(),
            "{path}"
        );
    }
    let stale = proxy.get(&backend.url("/plain"), &[]);
    assert_eq!(
        stale.cache_status(),
        "pannier; hit; ttl=-940; detail=stale-backend-gone"
    );
    assert_eq!(
        (stale.text(), link(&proxy, &backend)),
        ("body".into(), Link::Gone)
    );
    assert_eq!(missed(&proxy).len(), forbidding.len());
}

#[test]
fn a_backend_that_hangs_up_is_covered_by_a_stale_answer() {
    let backend = in_turn(|turn, request| if turn == 0 { file(request) } else { raw("") });
    let proxy = Proxy::start(&[]);
    proxy.get(&backend.url("/a"), &[]);
    proxy.advance(60);
    assert_eq!(proxy.get(&backend.url("/a"), &[]).result(), "stale");
}

#[test]
fn a_backend_that_never_answers_costs_the_deadline_once() {
    let ((backend, gate), proxy) = (hanging_after(20, file), Proxy::start(&IMPATIENT));
    let urls: Vec<_> = (0..20).map(|n| backend.url(&format!("/x{n}"))).collect();
    urls.iter().for_each(|url| drop(proxy.get(url, &[])));
    proxy.advance(60);
    for url in &urls {
        let stale = proxy.get(url, &[]);
        assert!(
            stale.text() == "body" && stale.cache_status().ends_with("detail=stale-backend-slow")
        );
    }
    // Had each waited for its own request, there would be twenty more. These few are probes.
    assert!(backend.count() < 35, "{}", backend.count());
    assert_eq!(link(&proxy, &backend), Link::Slow);

    gate.open();
    eventually(
        "the link is back and what was served stale is checked",
        || {
            proxy.get(&urls[0], &["Cache-Control: no-cache"]);
            urls.iter()
                .all(|url| explain(&proxy, url).variants[0].ttl > 0)
        },
    );
}

#[test]
fn a_backend_that_returns_is_noticed_by_itself_and_what_was_served_stale_is_checked() {
    let (backend, proxy) = (Backend::start(file), Proxy::start(&[]));
    let [read, left] = ["/read", "/left"].map(|path| backend.url(path));
    proxy.get(&read, &[]);
    proxy.get(&left, &[]);
    backend.stop();
    proxy.advance(60);
    eventually("it is known to be gone", || {
        assert_eq!(
            [&read, &left].map(|url| proxy.get(url, &[]).result()),
            ["stale"; 2]
        );
        link(&proxy, &backend) == Link::Gone
    });
    let _back = backend.replace(|_| Answer::ok(&[FRESH], "new"));
    eventually("a read finds it back", || {
        proxy.get(&read, &[]).text() == "new"
    });
    eventually("the other is checked unasked", || {
        explain(&proxy, &left).variants[0].ttl > 0
    });
}

fn film(request: &Message) -> Answer {
    Answer::file(request, "v", &[FRESH], &bytes(1, 1000))
}

#[test]
fn the_watched_part_of_a_film_plays_with_the_link_down() {
    let (backend, proxy) = (Backend::start(film), Proxy::start(&[]));
    let url = backend.url("/");
    proxy.get(&url, &["Range: bytes=0-499"]);
    let plays = |link: &str| {
        let held = proxy.get(&url, &["Range: bytes=100-"]);
        assert!(held.body == bytes(1, 1000)[100..500], "{link}");
        assert!(
            !held.complete,
            "a resumed download must not end as a success"
        );
    };
    proxy.set_offline(true);
    plays("offline");
    assert_eq!(proxy.get(&url, &[]).status(), 504);
    proxy.set_offline(false);
    backend.stop();
    plays("gone");
}

#[test]
fn the_watched_part_of_a_film_does_not_stand_in_for_a_slow_backend() {
    let backend = Backend::start(|request| {
        std::thread::sleep(std::time::Duration::from_millis(60));
        film(request)
    });
    let (proxy, url) = (Proxy::start(&["link.deadline=10ms"]), backend.url("/"));
    proxy.get(&url, &["Range: bytes=0-499"]);
    assert!(proxy.get(&url, &["Range: bytes=100-"]).body == bytes(1, 1000)[100..]);
}

#[test]
fn offline_serves_whatever_is_stored_and_makes_no_connection() {
    let (backend, mut proxy) = (Backend::start(file), Proxy::start(&[]));
    let stored = [
        "/plain",
        "/must-revalidate",
        "/no-cache",
        "/stale-while-revalidate=9999",
    ]
    .map(|path| backend.url(path));
    stored.iter().for_each(|url| drop(proxy.get(url, &[])));
    proxy.set_offline(true);
    proxy.restart();
    proxy.advance(1000);
    for url in &stored {
        for fields in [&[][..], &["Cache-Control: no-cache"]] {
            let response = proxy.get(url, fields);
            assert!(
                response.text() == "body" && response.cache_status().ends_with("stale-offline")
            );
        }
    }
    for (method, url) in [
        ("GET", &backend.url("/other")),
        ("PUT", &stored[0]),
        ("GET", &backend.url("/generate_204")),
    ] {
        let refusal = proxy.request(method, url, &[], b"");
        assert!(
            refusal.status() == 504 && refusal.text().contains("offline"),
            "{}",
            refusal.text()
        );
    }
    assert_eq!(backend.count(), stored.len());
    assert_eq!(
        proxy.get(&stored[0], &[]).text(),
        "body",
        "a write that never left changes nothing"
    );

    proxy.set_offline(false);
    assert_eq!(proxy.get(&backend.url("/other"), &[]).status(), 200);
    eventually("what was served stale is checked", || {
        explain(&proxy, &stored[0]).variants[0].ttl > 0
    });
}

#[test]
fn what_missed_offline_is_listed_across_a_restart_and_warmed_as_it_was_asked() {
    let backend = Backend::start(|_| Answer::ok(&[FRESH, "Vary: Accept"], "body"));
    let mut proxy = Proxy::start(&[]);
    proxy.set_offline(true);
    for path in ["/a", "/b", "/a"] {
        proxy.get(&backend.url(path), &["Accept: a/b"]);
    }
    proxy.restart();
    assert_eq!(missed(&proxy), [("/a".into(), 2), ("/b".into(), 1)]);

    proxy.set_offline(false);
    crate::rules::warm(&proxy, &backend.url("/a"), 100).unwrap();
    assert_eq!(missed(&proxy), [("/b".into(), 1)]);
    assert_eq!(
        proxy.get(&backend.url("/a"), &["Accept: a/b"]).result(),
        "hit"
    );
}

#[test]
fn a_connectivity_probe_is_never_answered_from_the_cache() {
    let (backend, proxy) = (
        Backend::start(|_| Answer::new(204, &[FRESH], "")),
        Proxy::start(&[]),
    );
    let url = backend.url("/generate_204");
    assert_eq!(
        [(); 2].map(|()| proxy.get(&url, &[]).result()),
        ["bypass"; 2]
    );
    backend.stop();
    assert_eq!(
        (proxy.get(&url, &[]).status(), missed(&proxy)),
        (502, Vec::new())
    );
}

#[test]
fn the_metered_switch_survives_a_restart_and_stops_refreshes_in_the_background() {
    let (backend, mut proxy) = (Backend::start(file), Proxy::start(&[]));
    let url = backend.url("/stale-while-revalidate=99");
    proxy.get(&url, &[]);
    proxy.run(proxy.cache().set_metered(true)).unwrap();
    proxy.restart();
    proxy.advance(61);
    assert_eq!(proxy.get(&url, &[]).result(), "revalidated");
}

#[test]
fn offline_an_older_variant_will_do_if_the_newest_cannot_be_decoded() {
    let backend = Backend::start(|request| match request.header("accept-encoding") {
        Some(_) => Answer::ok(
            &[FRESH, "Vary: Accept-Encoding", "Content-Encoding: br"],
            "coded",
        ),
        None => Answer::ok(&[FRESH, "Vary: Accept-Encoding"], "plain"),
    });
    let (proxy, url) = (Proxy::start(&[]), backend.url("/"));
    crate::rules::warm(&proxy, &url, 100).unwrap();
    let coded = proxy.get(&url, &["Accept-Encoding: br, identity;q=0"]);
    assert_eq!(coded.text(), "coded");
    proxy.set_offline(true);
    assert_eq!(proxy.get(&url, &["Accept-Encoding: gzip"]).text(), "plain");
}

#[test]
fn finding_out_that_the_link_is_back_does_not_download_the_rest_of_a_film() {
    const LENGTH: usize = 30_000_000;
    let body = crate::messages::long(1, LENGTH);
    let answer = move |request: &Message| Answer::file(request, "v", &[FRESH], &body);
    let (backend, proxy) = (Backend::start(answer.clone()), Proxy::start(&[]));
    let url = backend.url("/");
    proxy.get(&url, &["Range: bytes=0-499"]);
    backend.stop();
    let play = || {
        let mut player = proxy.connect();
        player.send("GET", &url, &["Range: bytes=0-"], b"").head()
    };
    eventually("it is known to be gone", || {
        play();
        link(&proxy, &backend) == Link::Gone
    });
    let back = backend.replace(answer);
    eventually("it is asked", || play().status() == 206 && back.count() > 0);
    eventually("no fetch is under way", || {
        let stored = explain(&proxy, &url).variants[0].charge;
        link(&proxy, &backend) == Link::Reachable && proxy.cache().partitions()[0].bytes == stored
    });
    assert!(explain(&proxy, &url).variants[0].held < LENGTH as u64);
}

#[test]
fn a_long_poll_is_waited_for_once_it_has_shown_itself() {
    let proxy = Proxy::start(&["link.deadline=20ms"]);
    let (clock, polls) = (proxy.clock.clone(), std::sync::atomic::AtomicU32::new(0));
    let backend = Backend::start(move |_| {
        let poll = polls.fetch_add(1, std::sync::atomic::Ordering::SeqCst);
        let held = std::time::Duration::from_millis(200);
        clock.advance(held);
        std::thread::sleep(held);
        Answer::ok(&[&format!("ETag: \"{poll}\"")], poll.to_string())
    });
    let answers = [(); 3].map(|()| proxy.get(&backend.url("/poll"), &[]).text());
    assert_eq!(answers, ["0", "1", "2"]);
}
