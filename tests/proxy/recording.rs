//! Offline copies: what recording keeps, for whom, and how a copy is found with no backend.

use std::io::Write;

use flate2::write::GzEncoder;
use pannier::message::Selector;

use crate::harness::{Answer, Backend, Proxy};

const NO_STORE: &str = "Cache-Control: no-store";
const JSON: &str = "Content-Type: application/json";
const ANN: &str = "Authorization: Bearer ann";

fn recording(settings: &[&str]) -> Proxy {
    let proxy = Proxy::start(settings);
    proxy.run(proxy.cache().set_recording(true)).unwrap();
    proxy
}

/// Answers with the request's method and body, and forbids storing that.
fn echo() -> Backend {
    Backend::start(|request| {
        let asked = format!("{} {}", request.method(), request.text());
        Answer::ok(
            &[NO_STORE],
            serde_json::json!({ "data": { "asked": asked } }).to_string(),
        )
    })
}

#[test]
fn an_offline_copy_is_its_users_and_answers_only_with_no_backend() {
    for directives in ["no-store", "private, max-age=60", "no-cache", "x"] {
        let fields = [&format!("Cache-Control: {directives}"), "Set-Cookie: s=1"];
        let backend = Backend::in_turn(["first", "second"].map(|it| Answer::ok(&fields, it)));
        let (mut proxy, url) = (
            recording(&["cache.keep_set_cookie=true"]),
            backend.url("/me"),
        );
        let online = [(); 2].map(|()| proxy.get(&url, &[ANN]));
        assert_eq!(online.each_ref().map(|it| it.text()), ["first", "second"]);
        assert_eq!(online[1].header("set-cookie").unwrap(), "s=1");

        backend.stop();
        proxy.restart();
        assert!(proxy.cache().is_recording());
        proxy.run(proxy.cache().set_recording(false)).unwrap();
        let copy = proxy.get(&url, &[ANN, "Cache-Control: no-cache"]);
        assert_eq!(
            (copy.text(), copy.header("set-cookie")),
            ("second".into(), None)
        );
        for other in ["Authorization: Bearer bob", "X: 1"] {
            assert_eq!(proxy.get(&url, &[other]).status(), 502, "{directives}");
        }
        assert_eq!(
            proxy
                .run(proxy.cache().purge(Selector::OfflineCopies))
                .unwrap(),
            1
        );
        assert_eq!(proxy.get(&url, &[ANN]).status(), 502);
    }
}

#[test]
fn each_read_gets_its_own_answer_and_no_write_gets_any() {
    let preflight = ["Origin: http://app", "Access-Control-Request-Method: PUT"];
    let requests: [(&str, &str, &[&str], &str, bool); 11] = [
        ("HEAD", "/a", &[], "", true),
        ("OPTIONS", "/a", &preflight, "", true),
        ("PROPFIND", "/a", &["Depth: 1"], "", true),
        ("REPORT", "/a", &[], "<x/>", true),
        ("QUERY", "/a", &[], "q", true),
        ("POST", "/a", &[JSON], r#"{"query": "{ a }"}"#, true),
        ("POST", "/a", &[JSON], r#"{"query": "{ b }"}"#, true),
        ("POST", "/search", &[], "q=1", true),
        (
            "POST",
            "/a",
            &[JSON],
            r#"{"query": "mutation { pay }"}"#,
            false,
        ),
        ("POST", "/a", &[], "q=1", false),
        ("PUT", "/b", &[], "x", false),
    ];
    let (backend, proxy) = (
        echo(),
        recording(&[r#"rules=[{path="/search", post_is_read=true}]"#]),
    );
    let send_all = || {
        requests.map(|(method, path, fields, body, _)| {
            proxy.request(method, &backend.url(path), fields, body.as_bytes())
        })
    };
    let online = send_all();
    proxy.set_offline(true);
    for ((request, online), offline) in requests.iter().zip(online).zip(send_all()) {
        if request.4 {
            assert_eq!(
                (offline.status(), offline.text()),
                (200, online.text()),
                "{request:?}"
            );
            assert_eq!(
                offline.header("content-length"),
                online.header("content-length")
            );
        } else {
            assert_eq!(offline.status(), 504, "{request:?}");
            assert!(
                offline.text().contains("was not sent"),
                "{}",
                offline.text()
            );
        }
    }
    assert_eq!(proxy.get(&backend.url("/a"), &[]).status(), 504);
}

#[test]
fn a_post_leaves_the_recorded_list_and_a_put_removes_it() {
    for directives in [NO_STORE, "Cache-Control: max-age=600"] {
        let backend = Backend::start(move |_| Answer::ok(&[directives], "list"));
        let (proxy, url) = (recording(&[]), backend.url("/items"));
        for (method, offline_status) in [("POST", 200), ("PUT", 504)] {
            assert_eq!(proxy.get(&url, &[]).result(), "miss");
            proxy.request(method, &url, &[], b"x");
            proxy.set_offline(true);
            assert_eq!(proxy.get(&url, &[]).status(), offline_status, "{method}");
            proxy.set_offline(false);
        }
    }
}

#[test]
fn an_error_leaves_the_copy_and_a_404_removes_it() {
    let query = br#"{"query": "{ a }"}"#;
    for (status, body, stays) in [
        (500, "", true),
        (401, "", true),
        (200, r#"{"errors": [{"message": "signed out"}]}"#, true),
        (404, "", false),
    ] {
        let good = r#"{"data": {"a": 1}}"#;
        let backend = Backend::in_turn([Answer::ok(&[], good), Answer::new(status, &[], body)]);
        let proxy = recording(&[]);
        let ask = || {
            proxy
                .request("POST", &backend.url("/"), &[JSON], query)
                .text()
        };
        assert_eq!([ask(), ask()], [good, body]);
        proxy.set_offline(true);
        assert_eq!(ask() == good, stays, "{status}");
    }
}

#[test]
fn a_long_request_passes_whole_and_unrecorded() {
    let (backend, proxy) = (echo(), recording(&[]));
    let answer = proxy.request("QUERY", &backend.url("/"), &[], &[b'x'; 70_000]);
    assert!(answer.cache_status().ends_with("detail=long-request"));
    assert_eq!(backend.requests()[0].body.len(), 70_000);
}

#[test]
fn what_the_client_has_cached_itself_is_recorded_too() {
    let backend =
        Backend::start(|request| Answer::file(request, "1", &["Cache-Control: private"], b"me"));
    let (proxy, url) = (recording(&[]), backend.url("/"));
    for _ in 0..2 {
        assert_eq!(
            proxy.get(&url, &[ANN, "If-None-Match: \"1\""]).status(),
            304
        );
    }
    let conditions = backend
        .requests()
        .into_iter()
        .map(|it| it.header("if-none-match"));
    assert_eq!(Vec::from_iter(conditions), [None, Some("\"1\"".into())]);
    proxy.set_offline(true);
    assert_eq!(proxy.get(&url, &[ANN]).text(), "me");
}

#[test]
fn a_rule_wins_over_the_switch_and_an_address_outlasts_a_token() {
    let rules =
        r#"rules=[{path="/on", record=true, user=["address"]}, {path="/off", record=false}]"#;
    let (backend, proxy) = (echo(), Proxy::start(&[rules]));
    proxy.get(&backend.url("/on"), &[ANN]);
    proxy.run(proxy.cache().set_recording(true)).unwrap();
    proxy.get(&backend.url("/off"), &[ANN]);
    backend.stop();
    assert_eq!(
        proxy
            .get(&backend.url("/on"), &["Authorization: Bearer new"])
            .status(),
        200
    );
    assert_eq!(proxy.get(&backend.url("/off"), &[ANN]).status(), 502);
}

fn packed_backend() -> Backend {
    let mut packed = GzEncoder::new(Vec::new(), Default::default());
    packed.write_all(b"tile").unwrap();
    let packed = packed.finish().unwrap();
    let fields = [
        "Cache-Control: max-age=600",
        "Content-Type: image/webp",
        "Content-Encoding: gzip",
        "Vary: Accept, Accept-Encoding, User-Agent, X-Tenant",
    ];
    Backend::start(move |_| Answer::ok(&fields, &packed))
}

const FIRST: [&str; 3] = ["Accept-Encoding: gzip", "User-Agent: a", "X-Tenant: 1"];

#[test]
fn with_no_backend_a_copy_that_differs_harmlessly_is_decoded_and_served() {
    let (backend, proxy) = (packed_backend(), Proxy::start(&[]));
    let url = backend.url("/");
    proxy.get(&url, &FIRST);
    backend.stop();
    let other = proxy.get(&url, &["User-Agent: b", "Accept: image/*", "X-Tenant: 1"]);
    assert_eq!(
        (other.text(), other.header("content-encoding")),
        ("tile".into(), None)
    );
    for refused in [
        ["X-Tenant: 2", "X: 1"],
        ["X-Tenant: 1", "Accept: image/png"],
    ] {
        assert_eq!(proxy.get(&url, &refused).status(), 502, "{refused:?}");
    }
}

#[test]
fn ignore_vary_does_the_same_online_until_its_rule_is_gone() {
    let rules = r#"rules=[{ignore_vary=["User-Agent", "accept-encoding", "Accept"]}]"#;
    let (backend, mut proxy) = (packed_backend(), Proxy::start(&[rules]));
    let (url, other) = (backend.url("/"), ["User-Agent: b", "X-Tenant: 1"]);
    proxy.get(&url, &FIRST);
    let hit = proxy.get(&url, &other);
    assert_eq!((hit.result(), hit.text()), ("hit", "tile".into()));
    assert_eq!(
        proxy.get(&url, &[FIRST[2], "Accept: image/png"]).result(),
        "miss"
    );
    proxy.set(&["rules=[]"]).restart();
    assert_eq!(proxy.get(&url, &other).result(), "miss");
}
