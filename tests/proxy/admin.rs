//! The admin port's guards and API, and the set-up page on the proxy port.

mod detail;

use std::net::SocketAddr;

use serde_json::{Value, json};

use crate::harness::{Answer, Backend, Client, Message, Proxy, eventually};

const FRESH: &str = "Cache-Control: max-age=60";

/// Sends a request in origin form, with the server's own address as Host unless `fields` has one.
fn direct(server: SocketAddr, line: &str, fields: &[&str], body: &str) -> Message {
    let mut head = format!("{line} HTTP/1.1\r\nContent-Length: {}\r\n", body.len());
    if !fields.iter().any(|field| field.starts_with("Host:")) {
        head += &format!("Host: {server}\r\n");
    }
    head.extend(fields.iter().map(|field| format!("{field}\r\n")));
    Client::connect(server)
        .write(format!("{head}\r\n{body}"))
        .response()
}

fn token(proxy: &Proxy) -> String {
    let text = std::fs::read_to_string(proxy.data_dir().join("admin.token"));
    text.unwrap().trim().to_owned()
}

fn api(proxy: &Proxy, line: &str, body: &str) -> (u16, Value) {
    let bearer = format!("Authorization: Bearer {}", token(proxy));
    let answer = direct(proxy.daemon().admin_address, line, &[&bearer], body);
    (
        answer.status(),
        serde_json::from_slice(&answer.body).unwrap(),
    )
}

#[test]
fn metrics_and_health_are_open_to_all_and_hold_no_url() {
    let backend = Backend::start(|_| Answer::ok(&[FRESH], "body"));
    let proxy = Proxy::start(&[]);
    proxy.get(&backend.url("/secret-path"), &[]);
    let get = |line| {
        direct(
            proxy.daemon().admin_address,
            line,
            &["Host: pannier.svc"],
            "",
        )
    };
    assert_eq!(
        [get("GET /healthz").status(), get("GET /readyz").status()],
        [200; 2]
    );
    let metrics = get("GET /metrics").text();
    assert!(metrics.contains("pannier_requests_total{result=\"miss\"} 1"));
    assert_eq!(
        metrics.contains("process_resident_memory_bytes"),
        cfg!(target_os = "linux")
    );
    let version = env!("CARGO_PKG_VERSION");
    assert!(metrics.contains(&format!("pannier_build_info{{version=\"{version}\"}} 1")));
    assert!(!metrics.contains("secret-path"));
}

#[test]
fn a_draining_proxy_is_alive_but_not_ready() {
    let proxy = Proxy::start(&[]);
    proxy.run(proxy.daemon().proxy.drain());
    let status = |line| direct(proxy.daemon().admin_address, line, &[], "").status();
    assert_eq!([status("GET /healthz"), status("GET /readyz")], [200, 503]);
}

#[test]
fn the_dashboard_and_api_need_the_token_even_from_loopback() {
    let proxy = Proxy::start(&[]);
    let (admin, token) = (proxy.daemon().admin_address, token(&proxy));
    let (short, long) = (
        format!("Authorization: Bearer {}", &token[1..]),
        format!("Authorization: Bearer {token}0"),
    );
    for line in [
        "GET /",
        "GET /api/status",
        "GET /api/entries?token=",
        "POST /api/offline",
        "POST /api/reload",
        "POST /api/stop",
        "POST /api/ticket",
    ] {
        for field in ["Accept: */*", "Authorization: Bearer ", &short, &long] {
            assert_eq!(
                direct(admin, line, &[field], r#"{"on":true}"#).status(),
                401,
                "{line}, {field}"
            );
        }
    }
    assert!(!proxy.cache().is_offline());

    let page = direct(admin, &format!("GET /?token={token}"), &[], "");
    assert_eq!(page.status(), 200);
    assert!(
        page.header("content-security-policy")
            .unwrap()
            .contains("default-src 'none'")
    );
}

#[test]
fn a_ticket_leads_to_the_token_once_and_only_for_two_minutes() {
    let proxy = Proxy::start(&[]);
    let issue = || api(&proxy, "POST /api/ticket", "").1["ticket"].clone();
    let visit = |path: &str, ticket: &Value, fields: &[&str]| {
        let line = format!("GET {path}?token={}", ticket.as_str().unwrap());
        direct(proxy.daemon().admin_address, &line, fields, "")
    };
    let (ticket, late) = (issue(), issue());
    assert_eq!(visit("/api/status", &ticket, &[]).status(), 401);
    assert_eq!(visit("/", &ticket, &["Host: rebound.test"]).status(), 403);
    let link = format!("/?token={}", token(&proxy));
    assert_eq!(visit("/", &ticket, &[]).header("location"), Some(link));
    assert_eq!(visit("/", &ticket, &[]).status(), 401);
    proxy.advance(121);
    assert_eq!(visit("/", &late, &[]).status(), 401);
}

#[cfg(unix)]
#[test]
fn only_its_owner_can_read_the_token() {
    use std::os::unix::fs::PermissionsExt;
    let proxy = Proxy::start(&[]);
    let file = std::fs::metadata(proxy.data_dir().join("admin.token")).unwrap();
    assert_eq!(file.permissions().mode() & 0o777, 0o600);
}

#[test]
fn a_token_that_could_not_be_saved_at_the_start_is_saved_later() {
    let mut proxy = Proxy::stopped(&[]);
    let file = proxy.data_dir().join("admin.token");
    std::fs::create_dir(&file).unwrap();
    proxy.resume();
    std::fs::remove_dir(&file).unwrap();
    eventually("the token is saved", || file.is_file());
    assert_eq!(api(&proxy, "GET /api/status", "").0, 200);
}

#[test]
fn a_foreign_host_or_origin_is_refused_even_with_the_token() {
    let proxy = Proxy::start(&[]);
    let admin = proxy.daemon().admin_address;
    let line = format!("POST /api/metered?token={}", token(&proxy));
    let status = |field: &str| direct(admin, &line, &[field], r#"{"on":true}"#).status();
    for field in [
        "Host: rebound.test",
        "Origin: http://other.test",
        "Origin: http://127.0.0.1:1",
        "Origin: null",
    ] {
        assert_eq!(status(field), 403, "{field}");
    }
    assert!(!proxy.cache().is_metered());
    assert_eq!(status(&format!("Origin: http://{admin}")), 200);
    assert_eq!(status("Host: localhost:19128"), 200);
}

#[test]
fn the_admin_port_cannot_be_reached_through_the_proxy() {
    let proxy = Proxy::start(&[]);
    let url = format!(
        "http://{}/api/status?token={}",
        proxy.daemon().admin_address,
        token(&proxy)
    );
    let answer = proxy.get(&url, &[]);
    assert!(
        answer.status() >= 400 && answer.header("proxy-status").is_some(),
        "{}",
        answer.head
    );
}

#[test]
fn idle_connections_do_not_lock_out_a_health_check() {
    let proxy = Proxy::start(&[]);
    let admin = proxy.daemon().admin_address;
    let mut idle: Vec<_> = (0..130).map(|_| Client::connect(admin)).collect();
    assert_eq!(direct(admin, "GET /healthz", &[], "").status(), 200);
    assert_eq!(idle[0].head().status(), 0, "the oldest was closed");
}

#[test]
fn a_bad_api_request_is_told_why() {
    let proxy = Proxy::start(&[]);
    let huge = " ".repeat((256 << 10) + 1);
    for (line, body, status, cause) in [
        ("POST /api/purge", "", 400, "JSON"),
        (
            "POST /api/purge",
            r#"{"select":{"url":"a.test"}}"#,
            400,
            "http://",
        ),
        ("POST /api/purge", &huge, 413, "256 KiB"),
        ("GET /api/purge", r#"{"select":"all"}"#, 404, "method"),
        ("GET /api/explain", "", 400, "?url="),
        ("GET /api/entries?limit=-1", "", 400, "?limit="),
        ("GET /api/entries?after=7", "", 400, "`cursor`"),
        ("GET /api/detail?request=7", "", 404, "no longer"),
        ("GET /api/preview", "", 400, "?entry="),
        ("GET /api/preview?entry=1-2-3", "", 404, "no longer"),
        (
            "POST /api/policy",
            r#"{"policy":"opt"}"#,
            400,
            "pannier sim",
        ),
        (
            "POST /api/policy",
            r#"{"policy":"lru","partition":"x"}"#,
            400,
            "only default",
        ),
    ] {
        let answer = api(&proxy, line, body);
        assert_eq!(answer.0, status, "{line}");
        assert!(
            answer.1["error"].as_str().unwrap().contains(cause),
            "{}",
            answer.1
        );
    }
}

#[test]
fn the_api_lists_requests_with_reasons_and_finds_entries() {
    let backend = Backend::start(|request| match request.path() {
        "/secret" => Answer::ok(&["Cache-Control: no-store"], "body"),
        _ => Answer::ok(&[FRESH], "body"),
    });
    let proxy = Proxy::start(&[]);
    for path in ["/Map", "/Map", "/other", "/secret"] {
        proxy.get(&backend.url(path), &[]);
    }
    eventually("the reason is listed", || {
        let requests = api(&proxy, "GET /api/requests", "").1;
        (requests.as_array().unwrap().iter()).any(|it| {
            it["why_not"]
                .as_str()
                .is_some_and(|why| why.contains("no-store"))
        })
    });
    eventually("the hit's bytes are counted", || {
        let traffic = &api(&proxy, "GET /api/status", "").1["traffic"];
        [
            &traffic["lookups"],
            &traffic["hits"],
            &traffic["bytes_saved"],
        ] == [4, 1, 4]
    });
    let found = api(&proxy, "GET /api/entries?search=mAP", "").1;
    assert_eq!(
        (&found[0]["url"], found.get(1)),
        (&json!(backend.url("/Map")), None)
    );
}

#[test]
fn pages_of_entries_hold_each_once_though_their_cursor_is_purged() {
    let backend = Backend::start(|_| Answer::ok(&[FRESH], "body"));
    let proxy = Proxy::start(&[]);
    let url = |n: usize| backend.url(&format!("/{}/{n}", ["rare", "common"][(n % 7).min(1)]));
    for n in 0..40 {
        proxy.get(&url(n), &[]);
        proxy.advance(n as u64 % 2);
    }
    eventually("all are stored", || {
        proxy.metric("pannier_cache_entries") == 40.0
    });
    let pages = |search: &str, purging: bool| {
        let (mut urls, mut after) = (Vec::new(), String::new());
        loop {
            let line = format!("GET /api/entries?limit=3&search={search}{after}");
            let page = api(&proxy, &line, "").1.as_array().unwrap().clone();
            urls.extend(page.iter().map(|it| it["url"].as_str().unwrap().to_owned()));
            let Some(last) = page.get(2) else { return urls };
            after = format!("&after={}", last["cursor"].as_str().unwrap());
            if purging {
                let select = json!({"select": {"url": last["url"]}});
                api(&proxy, "POST /api/purge", &select.to_string());
            }
        }
    };
    assert_eq!(pages("rare", false), [35, 28, 21, 14, 7, 0].map(url));
    assert_eq!(pages("", true), Vec::from_iter((0..40).rev().map(url)));
}

#[test]
fn answers_that_are_not_stored_are_counted_by_reason() {
    let backend = Backend::start(|request| match request.path() {
        "/secret" => Answer::ok(&["Cache-Control: no-store"], "body"),
        _ => Answer::ok(&[FRESH], "body"),
    });
    let proxy = Proxy::start(&[]);
    for path in ["/secret", "/secret", "/public", "/public"] {
        proxy.get(&backend.url(path), &[]);
    }
    proxy.request("POST", &backend.url("/form"), &[], b"x");
    let count = |labels| proxy.metric(&format!("pannier_not_stored_total{labels}"));
    let labels = ["{reason=\"no-store\"}", "{reason=\"method\"}", ""];
    assert_eq!(labels.map(count), [2.0, 1.0, 3.0]);
}

#[test]
fn the_status_says_what_crossed_the_link_and_how_long_the_rest_would_have_taken() {
    let backend = Backend::start(|_| Answer::ok(&[FRESH], [7; 20_000]));
    let proxy = Proxy::start(&[]);
    let link = || api(&proxy, "GET /api/status", "").1["link"].clone();
    assert_eq!(link()["seconds_saved"], Value::Null);
    for n in (0..10).chain([0, 1]) {
        proxy.get(&backend.url(&format!("/{n}")), &[]);
    }
    eventually("the hits are counted", || {
        link()["saved_by_cache"] == 40_000
    });
    let figure = |name: &str| link()[name].as_f64().unwrap();
    assert!((200_000.0..205_000.0).contains(&figure("received")));
    assert_eq!(
        (figure("seconds_saved") * figure("bytes_per_second")).round(),
        40_000.0
    );
}

#[test]
fn the_set_up_page_and_its_files_need_no_password() {
    let proxy = Proxy::start(&["access.password=secret"]);
    for (path, kind) in [
        ("/", "text/html"),
        ("/proxy.pac", "application/x-ns-proxy-autoconfig"),
        ("/ca.crt", "application/x-x509-ca-cert"),
        ("/ca.pem", "application/x-pem-file"),
        ("/pannier.mobileconfig", "application/x-apple-aspen-config"),
    ] {
        for answer in [
            direct(proxy.address(), &format!("GET {path}"), &[], ""),
            proxy.get(&format!("http://{}{path}", proxy.address()), &[]),
            proxy.get(&format!("http://pannier.test{path}"), &[]),
        ] {
            assert!(
                answer.header("content-type").unwrap().starts_with(kind),
                "{}",
                answer.head
            );
            assert_eq!(answer.status(), 200);
            assert!(!answer.text().contains("PRIVATE KEY"));
        }
    }
}

#[test]
fn a_device_is_told_the_address_that_it_used() {
    let proxy = Proxy::start(&[]);
    let pac = |host: &str| {
        direct(
            proxy.address(),
            "GET /proxy.pac",
            &[&format!("Host: {host}")],
            "",
        )
        .text()
    };
    let by_name = format!("localhost:{}", proxy.address().port());
    assert!(pac(&by_name).contains(&format!("PROXY {by_name};")));
    assert!(pac("pannier.test").contains(&format!("PROXY {};", proxy.address())));
}

#[test]
fn the_proxy_port_has_no_api_and_no_data_files() {
    let proxy = Proxy::start(&[]);
    for path in ["/api/status", "/metrics", "/admin.token", "/ca-key.pem"] {
        let line = format!("GET {path}?token={}", token(&proxy));
        assert_eq!(
            direct(proxy.address(), &line, &[], "").status(),
            404,
            "{path}"
        );
    }
}
