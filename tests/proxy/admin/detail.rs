//! One request in detail: its fields, what was decided, its body, and the rules that are suggested.

use pannier::settings::{Settings, Sources};
use serde_json::{Value, json};

use super::{FRESH, api};
use crate::harness::{Answer, Backend, Message, Proxy, eventually};

fn get(proxy: &Proxy, path: &str) -> Value {
    let (status, answer) = api(proxy, &format!("GET /api/{path}"), "");
    assert_eq!(status, 200, "{answer}");
    answer
}

/// Makes a request, and returns its detail.
fn detail_of(proxy: &Proxy, request: impl FnOnce() -> Message) -> Value {
    let latest = || get(proxy, "requests")[0]["id"].clone();
    let before = latest();
    request();
    eventually("the request is listed", || latest() != before);
    get(proxy, &format!("detail?request={}", latest()))
}

/// Puts the suggested rule that has this key in force, as if pasted into the settings file.
fn adopt(proxy: &Proxy, detail: &Value, key: &str) {
    let rules = detail["advice"]["rules"].as_array().unwrap().iter();
    let mut texts = rules.map(|it| it["text"].as_str().unwrap());
    let text = texts.find(|text| text.contains(key));
    let file = proxy.data_dir().join("suggested.toml");
    std::fs::write(&file, text.unwrap_or_else(|| panic!("{detail:#}"))).unwrap();
    let sources = Sources {
        file: Some(file),
        ..Sources::default()
    };
    proxy.daemon().reload(&Settings::load(&sources).unwrap());
}

fn go_offline(proxy: &Proxy, on: bool) {
    proxy.run(proxy.cache().set_offline(on)).unwrap();
}

#[test]
fn a_request_shows_its_fields_and_decision_but_no_credential() {
    let backend = Backend::start(|_| {
        Answer::ok(&["Cache-Control: no-store", "Set-Cookie: sid=SECRET"], "{}")
    });
    let proxy = Proxy::start(&["cache.user=header:X-Tenant"]);
    let fields = [
        "Authorization: Bearer SECRET",
        "Cookie: sid=SECRET",
        "X-Tenant: SECRET",
        "Accept: text/x-mine",
    ];
    let detail = detail_of(&proxy, || proxy.get(&backend.url("/me"), &fields));
    let text = detail.to_string();
    assert!(!text.contains("SECRET"), "{text}");
    for part in [
        r#"["accept","text/x-mine"]"#,
        r#"["Set-Cookie","sid=********"]"#,
        "Cache-Status",
        "Not stored: the backend said no-store",
    ] {
        assert!(text.contains(part), "no {part} in {text}");
    }
    let body = get(
        &proxy,
        &format!("preview?request={}", detail["request"]["id"]),
    );
    assert_eq!(body["content"], "{}");
}

#[test]
fn a_stored_body_of_any_size_is_previewed_from_its_start() {
    let backend = Backend::start(|request| {
        Answer::ok(&[FRESH], "ab".repeat(request.path()[1..].parse().unwrap()))
    });
    let proxy = Proxy::start(&[]);
    for (repeats, shown) in [(0, 0), (3, 6), (200_000, 64 << 10)] {
        let url = backend.url(&format!("/{repeats}"));
        proxy.get(&url, &[]);
        let copy = || get(&proxy, &format!("explain?url={url}"))["variants"][0].clone();
        eventually("it is stored", || copy()["held"] == 2 * repeats);
        let entry = copy()["cursor"].as_str().unwrap().to_owned();
        let preview = get(&proxy, &format!("preview?entry={entry}"));
        assert_eq!(preview["content"], "ab".repeat(shown / 2));
        assert_eq!(preview["is_cut"], shown < 2 * repeats);
    }
}

#[test]
fn the_suggested_rule_stores_what_was_refused() {
    let backend = Backend::start(|_| Answer::ok(&["Cache-Control: no-store"], "body"));
    let proxy = Proxy::start(&[]);
    let url = backend.url("/a%22b\\c?q=1");
    adopt(
        &proxy,
        &detail_of(&proxy, || proxy.get(&url, &[])),
        "lifetime",
    );
    proxy.get(&url, &[]);
    assert_eq!(proxy.get(&url, &[]).result(), "hit");
}

#[test]
fn an_offline_miss_names_the_nearest_url_and_the_rule_that_joins_them() {
    let backend = Backend::start(|_| Answer::ok(&[FRESH], "body"));
    let proxy = Proxy::start(&[]);
    let feed = |n: u32| proxy.get(&backend.url(&format!("/feed?page=1&_={n}")), &[]);
    detail_of(&proxy, || feed(1));
    detail_of(&proxy, || proxy.get(&backend.url("/feed?page=2&_=3"), &[]));
    go_offline(&proxy, true);
    let detail = detail_of(&proxy, || feed(1_699_999));
    let differences = json!([{"part": "parameter", "asked": "_=1699999", "stored": "_=1"}]);
    assert_eq!(detail["cache"]["nearest"]["differences"], differences);

    adopt(&proxy, &detail, "ignore_query");
    go_offline(&proxy, false);
    feed(2);
    go_offline(&proxy, true);
    assert_eq!(feed(3).status(), 200);
}

#[test]
fn an_offline_miss_says_why_a_copy_of_its_url_did_not_answer() {
    let backend = Backend::start(|_| Answer::ok(&["ETag: \"1\"", "Vary: X-Shape"], "body"));
    let proxy = Proxy::start(&[]);
    let (url, mine) = (backend.url("/"), ["Cookie: sid=1", "X-Shape: round"]);
    detail_of(&proxy, || proxy.get(&url, &mine));
    go_offline(&proxy, true);
    for (fields, fit, finding) in [
        (mine, "fits", "can answer"),
        ([mine[0], "X-Shape: flat"], "other_variant", "X-Shape"),
        (["Cookie: sid=2", mine[1]], "other_user", "cookie:sid"),
    ] {
        let detail = detail_of(&proxy, || proxy.get(&url, &fields));
        assert_eq!(detail["cache"]["variants"][0]["fit"], fit);
        let said = detail["advice"]["finding"].as_str().unwrap();
        assert!(said.contains(finding), "{said}");
    }
}

#[test]
fn fetch_now_sends_a_get_again_whole_and_as_its_user_but_never_a_write() {
    let backend = Backend::start(|_| Answer::ok(&["ETag: \"1\""], "mine"));
    let proxy = Proxy::start(&["cache.user=address,cookie:sid"]);
    let (url, user) = (backend.url("/"), "Cookie: sid=1");
    go_offline(&proxy, true);
    let read = detail_of(&proxy, || proxy.get(&url, &[user, "Range: bytes=0-1"]));
    let write = detail_of(&proxy, || proxy.request("DELETE", &url, &[user], b""));
    go_offline(&proxy, false);
    let fetch = |detail: &Value| {
        let body = json!({"request": detail["request"]["id"]});
        api(&proxy, "POST /api/fetch", &body.to_string())
    };
    assert_eq!(fetch(&write).0, 400);
    assert_eq!(fetch(&read).1["result"], "downloaded");
    assert_eq!(backend.count(), 1);
    assert_eq!(backend.requests()[0].header("range"), None);
    go_offline(&proxy, true);
    assert_eq!(proxy.get(&url, &[user]).text(), "mine");
    assert_eq!(proxy.get(&url, &["Cookie: sid=2"]).status(), 504);
}

#[test]
fn the_suggested_rule_makes_a_failed_request_work_offline() {
    let backend = Backend::start(|request| match request.path() {
        "/shaped" => Answer::ok(&[FRESH, "Vary: X-Shape, Accept-Encoding"], "body"),
        "/mine" => Answer::ok(&["ETag: \"1\""], "body"),
        _ => Answer::ok(&["Cache-Control: no-store"], "body"),
    });
    for (method, path, [online, offline], key) in [
        ("GET", "/api", ["A: 1"; 2], "record"),
        ("PROPFIND", "/dav/", ["Depth: 1"; 2], "record"),
        ("POST", "/search", ["A: 1"; 2], "post_is_read"),
        (
            "GET",
            "/shaped",
            ["X-Shape: 1", "X-Shape: 2"],
            "ignore_vary",
        ),
        ("GET", "/mine", ["Cookie: a=1", "Cookie: a=2"], "address"),
    ] {
        let proxy = Proxy::start(&[]);
        let ask = |field| proxy.request(method, &backend.url(path), &[field], b"");
        let trip = || {
            go_offline(&proxy, false);
            detail_of(&proxy, || ask(online));
            go_offline(&proxy, true);
            detail_of(&proxy, || ask(offline))
        };
        let failed = trip();
        assert_eq!(failed["request"]["status"], 504, "{path}");
        adopt(&proxy, &failed, key);
        api(&proxy, "POST /api/purge", r#"{"select":"all"}"#);
        let mended = trip();
        assert_eq!(mended["request"]["status"], 200, "{path}");
        let finding = mended["advice"]["finding"].as_str().unwrap();
        assert!(finding.contains("can answer this offline"), "{mended:#}");
    }
}

#[test]
fn a_hits_request_fields_are_kept_only_while_somebody_watches() {
    let backend = Backend::start(|_| Answer::ok(&[FRESH], "body"));
    let proxy = Proxy::start(&[]);
    let ask = || proxy.get(&backend.url("/"), &["User-Agent: app", "X-Mine: 1"]);
    detail_of(&proxy, ask);
    let watched = detail_of(&proxy, ask);
    assert!(watched["request_fields"].to_string().contains("x-mine"));
    let unwatched = detail_of(&proxy, || {
        proxy.advance(600);
        ask();
        ask()
    });
    assert_eq!(unwatched["request_fields"], json!([["user-agent", "app"]]));
    assert_eq!(unwatched["cache"]["variants"][0]["length"], 4);
}
