//! Ranges and large files, as players and download managers ask for them.

use std::io::Write;
use std::ops::Range;
use std::sync::mpsc;
use std::time::Duration;

use crate::harness::{Answer, Backend, Gate, Message, Proxy, eventually};
use crate::messages::{FRESH, in_turn, long, raw};

const FILM: usize = 1_000_000;

fn film(length: usize) -> (Backend, Vec<u8>) {
    let body = long(1, length);
    let served = body.clone();
    (
        Backend::start(move |request| Answer::file(request, "v", &[FRESH], &served)),
        body,
    )
}

fn part(proxy: &Proxy, url: &str, range: &str) -> Message {
    proxy.get(url, &[&format!("Range: bytes={range}")])
}

#[track_caller]
fn assert_part(response: &Message, body: &[u8], span: Range<usize>) {
    let range = format!("bytes {}-{}/{}", span.start, span.end - 1, body.len());
    assert_eq!(
        (response.status(), response.header("content-range")),
        (206, Some(range))
    );
    assert!(response.complete && response.body == body[span]);
}

/// The Range of each request that the backend saw.
fn asked(backend: &Backend) -> Vec<String> {
    backend
        .requests()
        .iter()
        .map(|it| it.header("range").unwrap_or_default())
        .collect()
}

fn held(proxy: &Proxy, url: &str) -> usize {
    let explained = proxy.run(proxy.cache().explain(&url.parse().unwrap()));
    explained.variants.first().map_or(0, |it| it.held as usize)
}

#[test]
fn any_range_is_served_from_a_stored_body() {
    let proxy = Proxy::start(&[]);
    for length in [1000, FILM] {
        let (backend, body) = film(length);
        let url = backend.url("/");
        proxy.get(&url, &[]);
        for (range, span) in [
            ("0-1", 0..2),
            ("0-", 0..length),
            ("999-", 999..length),
            ("-10", length - 10..length),
            ("-9999999", 0..length),
            ("500-9999999", 500..length),
        ] {
            assert_part(&part(&proxy, &url, range), &body, span);
        }
        let beyond = part(&proxy, &url, &format!("{length}-"));
        assert_eq!(
            (beyond.status(), beyond.header("content-range")),
            (416, Some(format!("bytes */{length}")))
        );
        assert!(part(&proxy, &url, "9-1").body == body);
        assert_eq!(backend.count(), 1);
    }
}

#[track_caller]
fn assert_parts(response: &Message, body: &[u8], spans: &[Range<usize>]) {
    let kind = response.header("content-type").unwrap();
    let boundary = kind
        .strip_prefix("multipart/byteranges; boundary=")
        .unwrap();
    let mut expected = Vec::new();
    for span in spans {
        let range = format!("{}-{}/{}", span.start, span.end - 1, body.len());
        expected
            .extend(format!("\r\n--{boundary}\r\nContent-Range: bytes {range}\r\n\r\n").bytes());
        expected.extend(&body[span.clone()]);
    }
    expected.extend(format!("\r\n--{boundary}--\r\n").bytes());
    assert!(response.status() == 206 && response.complete && response.body == expected);
}

#[test]
fn several_ranges_come_as_multipart_from_a_cold_partial_or_whole_body() {
    let ((backend, body), proxy) = (film(FILM), Proxy::start(&[]));
    let (ranges, spans) = (
        "0-9,500000-500009,-5",
        [0..10, 500_000..500_010, FILM - 5..FILM],
    );
    let [cold, partial] = ["/cold", "/partial"].map(|path| backend.url(path));
    part(&proxy, &partial, "5-20");
    for url in [&cold, &partial] {
        assert_parts(&part(&proxy, url, ranges), &body, &spans);
        assert!(proxy.get(url, &[]).body == body);
        assert_parts(
            &part(&proxy, url, "-5,0-9"),
            &body,
            &[FILM - 5..FILM, 0..10],
        );
    }
}

#[test]
fn if_range_gives_the_range_only_for_the_stored_strong_validator() {
    let ((backend, body), proxy) = (film(1000), Proxy::start(&[]));
    let url = backend.url("/");
    proxy.get(&url, &[]);
    let under = |tag: &str| proxy.get(&url, &["Range: bytes=0-1", &format!("If-Range: {tag}")]);
    assert_part(&under("\"v\""), &body, 0..2);
    for whole in ["\"other\"", "W/\"v\""].map(under) {
        assert!(whole.status() == 200 && whole.body == body);
    }
}

#[test]
fn a_cold_range_is_fetched_alone_and_kept_across_a_restart() {
    let ((backend, body), mut proxy) = (film(FILM), Proxy::start(&[]));
    let url = backend.url("/");
    assert_part(
        &part(&proxy, &url, "600000-899999"),
        &body,
        600_000..900_000,
    );
    proxy.restart();
    assert_part(
        &part(&proxy, &url, "700000-700009"),
        &body,
        700_000..700_010,
    );
    let head = proxy.request("HEAD", &url, &[], b"");
    assert_eq!(
        (head.status(), head.header("content-length")),
        (200, Some(FILM.to_string()))
    );
    assert_eq!(asked(&backend), ["bytes=600000-899999"]);
}

#[test]
fn a_416_from_the_backend_is_passed_on_and_not_kept() {
    let ((backend, body), proxy) = (film(1000), Proxy::start(&[]));
    assert_eq!(part(&proxy, &backend.url("/"), "5000-").status(), 416);
    assert!(proxy.get(&backend.url("/"), &[]).body == body);
}

#[test]
fn only_the_gaps_between_pieces_are_fetched() {
    let proxy = Proxy::start(&[]);
    for length in [1000, FILM] {
        let (backend, body) = film(length);
        let url = backend.url("/");
        part(&proxy, &url, "0-1");
        part(&proxy, &url, "500-599");
        let whole = proxy.get(&url, &[]);
        assert!(
            whole.status() == 200 && whole.body == body && whole.header("content-range").is_none()
        );
        assert_eq!(asked(&backend)[2..], ["bytes=2-499", "bytes=600-"]);
        assert!(
            backend.requests()[2..]
                .iter()
                .all(|it| it.header("if-range").unwrap() == "\"v\"")
        );
        let again = proxy.get(&url, &[]);
        assert!(again.result() == "hit" && again.body == body);
    }
}

#[test]
fn a_film_watched_halfway_is_half_cached_and_resumes_from_there() {
    const LENGTH: usize = 36 << 20;
    for fields in [&["Range: bytes=0-"][..], &[]] {
        let ((backend, body), proxy) = (film(LENGTH), Proxy::start(&[]));
        let (url, mut player) = (backend.url("/"), proxy.connect());
        player.send("GET", &url, fields, b"").head();
        player.read(2 << 20);
        drop(player);
        eventually("what was watched is kept", || held(&proxy, &url) >= 2 << 20);
        let kept = held(&proxy, &url);
        assert!(kept < LENGTH);
        assert_part(&part(&proxy, &url, "1000-"), &body, 1000..LENGTH);
        assert_eq!(asked(&backend)[1..], [format!("bytes={kept}-")]);
    }
}

#[test]
fn an_object_too_large_to_keep_whole_keeps_its_prefix() {
    let ((backend, body), proxy) = (film(5 * FILM), Proxy::start(&["cache.capacity=2000000"]));
    let url = backend.url("/");
    assert!(proxy.get(&url, &[]).body == body);
    let start = part(&proxy, &url, "0-99999");
    assert_part(&start, &body, 0..100_000);
    assert_eq!(start.result(), "hit");
    let kept = held(&proxy, &url);
    for _ in 0..2 {
        assert!(proxy.get(&url, &[]).body == body);
    }
    assert_eq!(asked(&backend)[1], format!("bytes={kept}-"));
    assert_eq!(part(&proxy, &url, "0-99999").result(), "hit");
    assert!(proxy.metric("pannier_cache_bytes") <= 2_000_000.0);
}

#[test]
fn probing_a_huge_file_asks_for_the_probe_alone() {
    let fields = [FRESH, "ETag: \"v\"", "Content-Range: bytes 0-1/4294967296"];
    let backend = Backend::start(move |_| Answer::new(206, &fields, "ab"));
    let proxy = Proxy::start(&[]);
    for result in ["miss", "hit"] {
        let probe = part(&proxy, &backend.url("/"), "0-1");
        assert_eq!((probe.result(), probe.text()), (result, "ab".into()));
        assert_eq!(
            probe.header("content-range").unwrap(),
            "bytes 0-1/4294967296"
        );
    }
    assert_eq!(asked(&backend), ["bytes=0-1"]);
    assert!(proxy.metric("pannier_cache_bytes") < 100_000.0);
}

#[test]
fn probing_a_huge_file_does_not_download_it_from_a_backend_that_ignores_ranges() {
    let (report, sent) = mpsc::channel();
    let backend = Backend::start(move |_| {
        let report = report.clone();
        Answer::script(move |socket| {
            let head = format!("HTTP/1.1 200 OK\r\n{FRESH}\r\nContent-Length: 4294967296\r\n\r\n");
            socket.write_all(head.as_bytes()).unwrap();
            let mebibyte = vec![b'.'; 1 << 20];
            let _ = report.send(
                (0..4096)
                    .take_while(|_| socket.write_all(&mebibyte).is_ok())
                    .count(),
            );
        })
    });
    let proxy = Proxy::start(&[]);
    assert_eq!(part(&proxy, &backend.url("/"), "0-1").text(), "..");
    assert!(sent.recv_timeout(Duration::from_secs(30)).unwrap() < 64);
}

#[test]
fn a_seek_does_not_wait_for_the_bytes_before_it() {
    let ((gate, paused), body) = (Gate::pair(), long(1, FILM));
    let backend = Backend::start(move |request| match request.header("range") {
        None => paused.pausing(&[FRESH, "ETag: \"v\""], &long(1, FILM), 1000),
        Some(_) => Answer::file(request, "v", &[FRESH], &long(1, FILM)),
    });
    let (proxy, url) = (Proxy::start(&[]), backend.url("/"));
    let mut from_start = proxy.connect();
    from_start.send("GET", &url, &[], b"").head();
    assert_part(&part(&proxy, &url, "900000-"), &body, 900_000..FILM);
    gate.open();
    assert!(from_start.read(FILM) == body);
    assert_eq!(held(&proxy, &url), FILM);
}

#[test]
fn pieces_of_two_versions_are_never_joined() {
    // Some backends answer a Range whatever If-Range says.
    for heeds_if_range in [true, false] {
        let backend = in_turn(move |turn, request| {
            let (version, mut request) = (turn.min(1), request.clone());
            if !heeds_if_range {
                request.head = request.head.to_lowercase().replace("if-range", "x-ignored");
            }
            Answer::file(
                &request,
                &version.to_string(),
                &[FRESH],
                &long(version as u64, FILM),
            )
        });
        let (proxy, url, new) = (Proxy::start(&[]), backend.url("/"), long(1, FILM));
        part(&proxy, &url, "0-499999");
        assert_part(&part(&proxy, &url, "400000-599999"), &new, 400_000..600_000);
        assert_part(&part(&proxy, &url, "0-9"), &new, 0..10);
        assert!(proxy.get(&url, &[]).body == new);
    }
}

#[test]
fn a_version_that_changes_in_the_middle_of_a_response_breaks_the_transfer() {
    let backend = in_turn(|turn, request| {
        let version = u64::from(turn > 1);
        Answer::file(
            request,
            &version.to_string(),
            &[FRESH],
            &long(version, FILM),
        )
    });
    let (proxy, url) = (Proxy::start(&[]), backend.url("/"));
    part(&proxy, &url, "300000-599999");
    let broken = proxy.get(&url, &[]);
    assert!(!broken.complete && long(0, FILM).starts_with(&broken.body));
    assert!(proxy.get(&url, &[]).body == long(1, FILM));
}

#[test]
fn pieces_without_a_strong_validator_are_never_joined() {
    for validator in ["ETag: W/\"v\"", "X-No: validator"] {
        let backend = in_turn(
            move |turn, request| match request.header("range").as_deref() {
                Some("bytes=0-1") => {
                    Answer::new(206, &[FRESH, validator, "Content-Range: bytes 0-1/4"], "aa")
                }
                Some(_) => {
                    Answer::new(206, &[FRESH, validator, "Content-Range: bytes 2-3/4"], "bb")
                }
                None => Answer::ok(&[FRESH, validator], turn.to_string().repeat(4)),
            },
        );
        let (proxy, url) = (Proxy::start(&[]), backend.url("/"));
        assert_eq!(
            ["0-1", "2-3"].map(|range| part(&proxy, &url, range).text()),
            ["aa", "bb"]
        );
        assert_eq!(proxy.get(&url, &[]).text(), "2222");
    }
}

#[test]
fn a_206_that_contradicts_itself_is_not_kept() {
    let proxy = Proxy::start(&[]);
    for rest in [
        "Content-Range: bytes 0-1/9\r\nContent-Length: 3\r\n\r\nxxx",
        "Content-Range: bytes 0-1/1\r\nContent-Length: 2\r\n\r\nxx",
        "Content-Range: bytes 0-1/9\r\nTransfer-Encoding: chunked\r\n\r\n1\r\nx\r\n0\r\n\r\n",
        "Content-Range: bytes 0-1/9\r\nTransfer-Encoding: chunked\r\n\r\n3\r\nxxx\r\n0\r\n\r\n",
        "Content-Length: 2\r\n\r\nxx",
    ] {
        let backend = Backend::start(move |_| {
            raw(format!(
                "HTTP/1.1 206 X\r\n{FRESH}\r\nETag: \"v\"\r\n{rest}"
            ))
        });
        part(&proxy, &backend.url("/"), "0-1");
        assert_eq!(held(&proxy, &backend.url("/")), 0, "{rest}");
    }
}

#[test]
fn a_backend_that_gives_less_than_was_asked_is_asked_again() {
    let backend = Backend::start(|request| {
        let range = request.header("range").unwrap();
        let start: usize = range["bytes=".len()..]
            .split('-')
            .next()
            .unwrap()
            .parse()
            .unwrap();
        let range = format!("Content-Range: bytes {start}-{}/1000", start + 99);
        Answer::new(
            206,
            &[FRESH, "ETag: \"v\"", &range],
            &long(1, 1000)[start..start + 100],
        )
    });
    let (proxy, url, body) = (Proxy::start(&[]), backend.url("/"), long(1, 1000));
    assert_part(&part(&proxy, &url, "0-"), &body, 0..100);
    assert!(proxy.get(&url, &[]).body == body);
}

#[test]
fn a_stale_piece_is_revalidated_and_kept() {
    let ((backend, body), proxy) = (film(FILM), Proxy::start(&[]));
    let url = backend.url("/");
    part(&proxy, &url, "0-499999");
    proxy.advance(60);
    let again = part(&proxy, &url, "10-19");
    assert_part(&again, &body, 10..20);
    assert_eq!(
        (again.result(), held(&proxy, &url)),
        ("revalidated", 500_000)
    );
}

#[test]
fn a_request_that_may_not_be_stored_costs_no_stored_piece() {
    let ((backend, body), proxy) = (film(FILM), Proxy::start(&[]));
    let url = backend.url("/");
    part(&proxy, &url, "0-499999");
    for field in ["Cache-Control: no-store", "Authorization: ann"] {
        assert!(proxy.get(&url, &[field]).body == body);
        assert_eq!(held(&proxy, &url), 500_000, "{field}");
    }
}

#[test]
fn pieces_of_two_variants_stay_apart() {
    let backend = Backend::start(|request| {
        let seed = request.header("x-seed").unwrap().parse().unwrap();
        Answer::file(request, "same", &[FRESH, "Vary: X-Seed"], &long(seed, 1000))
    });
    let (proxy, url) = (Proxy::start(&[]), backend.url("/"));
    proxy.get(&url, &["X-Seed: 1", "Range: bytes=0-499"]);
    proxy.get(&url, &["X-Seed: 2", "Range: bytes=500-"]);
    for seed in [1, 2] {
        assert!(proxy.get(&url, &[&format!("X-Seed: {seed}")]).body == long(seed, 1000));
    }
}

#[test]
fn random_ranges_from_several_players_are_exact_under_eviction() {
    let ((backend, body), proxy) = (film(FILM), Proxy::start(&["cache.capacity=1500000"]));
    std::thread::scope(|scope| {
        for seed in 0..4 {
            let (backend, body, proxy) = (&backend, &body, &proxy);
            scope.spawn(move || {
                let mut random = fastrand::Rng::with_seed(seed);
                for _ in 0..60 {
                    let url = backend.url(&format!("/{}", random.u8(0..3)));
                    let start = random.usize(0..FILM);
                    let end = FILM.min(start + random.usize(1..300_000));
                    assert_part(
                        &part(proxy, &url, &format!("{start}-{}", end - 1)),
                        body,
                        start..end,
                    );
                }
            });
        }
    });
    assert!(proxy.metric("pannier_cache_bytes") <= 1_500_000.0);
}

#[test]
fn pieces_are_joined_under_an_old_modification_date() {
    let date = "Sun, 06 Nov 1994 08:49:37 GMT";
    let backend = in_turn(move |turn, _| {
        let (range, piece) = [("0-1", "ab"), ("2-3", "cd")][turn];
        let fields = [
            format!("Last-Modified: {date}"),
            format!("Content-Range: bytes {range}/4"),
        ];
        Answer::new(206, &[FRESH, &fields[0], &fields[1]], piece)
    });
    let (proxy, url) = (Proxy::start(&[]), backend.url("/"));
    part(&proxy, &url, "0-1");
    assert_eq!(proxy.get(&url, &[]).text(), "abcd");
    assert_eq!(backend.requests()[1].header("if-range"), Some(date.into()));
}

#[test]
fn if_range_reaches_the_backend_with_its_range_when_cold_and_when_stale() {
    let backend = in_turn(|turn, request| {
        Answer::file(
            request,
            &turn.to_string(),
            &[FRESH],
            &long(turn as u64, 1000),
        )
    });
    let proxy = Proxy::start(&[]);
    for version in [0, 1] {
        let resumed = proxy.get(
            &backend.url("/"),
            &["Range: bytes=500-", "If-Range: \"old\""],
        );
        assert!(resumed.status() == 200 && resumed.body == long(version, 1000));
        proxy.advance(60);
    }
}
