//! What people ask of a cache: rules, partitions, reasons, purges and warming.

use pannier::cache::{Explanation, WarmError, WarmRequest, Warmed};
use pannier::message::Selector;
use pannier::settings::{Settings, Sources};

use crate::harness::{Answer, Backend, Proxy, bytes};
use crate::messages::{FRESH, raw};

/// Puts the rules and partitions of this settings file in force.
pub fn reload(proxy: &Proxy, toml: &str) {
    let file = tempfile::Builder::new().suffix(".toml").tempfile().unwrap();
    std::fs::write(&file, toml).unwrap();
    let cache = proxy.settings().cache;
    let sources = Sources {
        file: Some(file.path().into()),
        flags: vec![
            ("cache.capacity".into(), cache.capacity.to_string()),
            ("cache.policy".into(), cache.policy.to_string()),
            (
                "cache.data_dir".into(),
                cache.data_dir.display().to_string(),
            ),
        ],
        ..Sources::default()
    };
    proxy.daemon().reload(&Settings::load(&sources).unwrap());
}

pub fn explain(proxy: &Proxy, url: &str) -> Explanation {
    proxy.run(proxy.cache().explain(&url.parse().unwrap()))
}

/// Unlike a request, this is no read for the policy.
pub fn is_stored(proxy: &Proxy, url: &str) -> bool {
    !explain(proxy, url).variants.is_empty()
}

/// Answers with the status and the field that the request names, and the path as the body.
fn obliging() -> Backend {
    Backend::start(|request| {
        let status = request
            .header("x-status")
            .map_or(200, |it| it.parse().unwrap());
        Answer::new(
            status,
            &[&request.header("x-field").unwrap_or(FRESH.into())],
            request.path(),
        )
    })
}

const FORCE: &str = "[[rules]]\npath = '/*'\nlifetime = '1h'";

#[test]
fn the_reason_for_not_storing_is_in_the_response_and_can_be_asked_for() {
    let (backend, proxy) = (obliging(), Proxy::start(&[]));
    for (field, reason) in [
        ("X-Field: Cache-Control: no-store", "no-store"),
        ("X-Field: Cache-Control: private", "private"),
        ("X-Field: Vary: *", "vary-star"),
        ("X-Field: X-Nothing: 1", "no-freshness"),
        ("X-Status: 429", "status"),
        ("Authorization: ann", "authorization"),
        ("Cache-Control: no-store", "request-no-store"),
    ] {
        let url = backend.url(&format!("/{reason}"));
        let status = proxy.get(&url, &[field]).cache_status();
        assert!(status.ends_with(&format!("; detail={reason}")), "{status}");
        assert_eq!(explain(&proxy, &url).reason, Some(reason));
    }
}

#[test]
fn the_first_rule_that_matches_host_and_path_applies() {
    let (backend, proxy) = (obliging(), Proxy::start(&[]));
    let urls = ["/auth/logo", "/auth/token", "/page"].map(|path| backend.url(path));
    urls.iter().for_each(|url| drop(proxy.get(url, &[])));
    reload(
        &proxy,
        "[[rules]]\nhost = '*.example.com'\nbypass = true\n\
         [[rules]]\nname = 'logo'\npath = '*/logo'\nlifetime = '1h'\n\
         [[rules]]\nname = 'sign-in'\nhost = '127.0.0.1'\npath = '/auth/*'\nbypass = true",
    );
    assert_eq!(
        urls.each_ref().map(|url| proxy.get(url, &[]).result()),
        ["hit", "bypass", "hit"]
    );
    assert_eq!(
        urls.map(|url| explain(&proxy, &url).rule.unwrap_or_default()),
        ["logo", "sign-in", ""]
    );
}

#[test]
fn a_rule_forces_a_lifetime_whatever_the_backend_says() {
    let (backend, proxy) = (obliging(), Proxy::start(&[]));
    reload(&proxy, FORCE);
    for control in [
        "no-store",
        "no-cache",
        "max-age=1",
        "max-age=99999",
        "nothing",
    ] {
        let (url, field) = (
            backend.url(&format!("/{control}")),
            format!("X-Field: Cache-Control: {control}"),
        );
        let results = [0, 3599, 1].map(|wait| {
            proxy.advance(wait);
            proxy.get(&url, &[&field]).result()
        });
        assert_eq!(results, ["miss", "hit", "miss"], "{control}");
    }
}

#[test]
fn a_forced_lifetime_shares_nothing_private() {
    let (backend, proxy) = (obliging(), Proxy::start(&[]));
    reload(&proxy, FORCE);
    for field in ["Authorization: ann", "X-Field: Cache-Control: private"] {
        proxy.get(&backend.url("/"), &[field]);
        assert!(!is_stored(&proxy, &backend.url("/")), "{field}");
    }
}

/// Many frameworks put these directives on every answer, an expired signature's 403 included.
#[test]
fn a_forced_lifetime_does_not_keep_an_error() {
    let (backend, proxy) = (obliging(), Proxy::start(&[]));
    reload(&proxy, FORCE);
    for status in [401, 403, 500, 503] {
        let url = backend.url(&format!("/{status}"));
        proxy.get(
            &url,
            &[
                &format!("X-Status: {status}"),
                "X-Field: Cache-Control: no-store, max-age=0",
            ],
        );
        assert_eq!(proxy.get(&url, &[]).status(), 200);
    }
}

#[test]
fn what_only_a_rule_kept_is_not_served_once_the_rule_is_gone() {
    let (backend, proxy) = (obliging(), Proxy::start(&[]));
    reload(&proxy, FORCE);
    proxy.get(
        &backend.url("/"),
        &["X-Field: Cache-Control: no-store, max-age=60"],
    );
    reload(&proxy, "");
    assert_eq!(proxy.get(&backend.url("/"), &[]).result(), "miss");
}

#[test]
fn a_rule_leaves_a_signature_out_of_the_key_but_not_out_of_the_request() {
    let (backend, proxy) = (obliging(), Proxy::start(&[]));
    reload(
        &proxy,
        "[[rules]]\npath = '/v'\nignore_query = ['X-Amz-*', 'token']",
    );
    let get = |query: &str| proxy.get(&backend.url(&format!("/v?{query}")), &[]);
    assert_eq!(get("id=1&token=a").text(), "/v?id=1&token=a");
    let results = [
        "X-Amz-Date=2&id=1&token=b",
        "id=1",
        "id=2&token=a",
        "id=1&tokens=a",
    ]
    .map(|it| get(it).result());
    assert_eq!(results, ["hit", "hit", "miss", "miss"]);
    proxy.request("PUT", &backend.url("/v?id=1&token=c"), &[], b".");
    assert_eq!(get("id=1&token=a").result(), "miss");
}

fn of_partition(proxy: &Proxy, figure: &str, name: &str) -> f64 {
    proxy.metric(&format!("pannier_cache_{figure}{{partition=\"{name}\"}}"))
}

fn video(capacity: u64) -> String {
    format!(
        "[partitions.video]\ncapacity = '{capacity}'\npolicy = 'fifo'\n[[rules]]\npath = '*.mp4'\npartition = 'video'"
    )
}

#[test]
fn a_partition_has_its_own_capacity_policy_and_metrics() {
    let backend = Backend::start(|_| Answer::ok(&[FRESH], bytes(1, 50_000)));
    let proxy = Proxy::start(&["cache.capacity=1000000", "cache.policy=lru"]);
    reload(&proxy, &video(300_000));
    proxy.get(&backend.url("/page"), &[]);
    (0..30).for_each(|n| drop(proxy.get(&backend.url(&format!("/{n}.mp4")), &[])));
    assert_eq!(
        ["default", "video"].map(|it| of_partition(&proxy, "capacity_bytes", it)),
        [700_000.0, 300_000.0]
    );
    assert_eq!(
        ["default", "video"].map(|it| of_partition(&proxy, "entries", it)),
        [1.0, 5.0]
    );
    assert_eq!(
        proxy.metric(
            r#"pannier_policy_requests_total{partition="video",policy="fifo",role="active"}"#
        ),
        30.0
    );

    reload(&proxy, &video(130_000));
    assert_eq!(of_partition(&proxy, "entries", "video"), 2.0);
    reload(&proxy, "");
    assert_eq!(
        (
            of_partition(&proxy, "entries", "default"),
            proxy.metric("pannier_cache_capacity_bytes")
        ),
        (3.0, 1e6)
    );
    assert_eq!(proxy.get(&backend.url("/29.mp4"), &[]).result(), "hit");
}

#[test]
fn a_purge_takes_a_url_a_prefix_a_host_or_a_group_with_every_variant_and_for_good() {
    let [one, two] = [(); 2].map(|()| {
        Backend::start(|request| {
            let groups = format!("Cache-Groups: \"all\", \"{}\"", request.path());
            Answer::ok(&[FRESH, "Vary: Accept", &groups], ".")
        })
    });
    let urls = [
        one.url("/a/1"),
        one.url("/a/2"),
        one.url("/b"),
        two.url("/b"),
    ];
    let mut proxy = Proxy::start(&[]);
    for (selector, left) in [
        (
            Selector::Url(urls[0].parse().unwrap()),
            [false, true, true, true],
        ),
        (
            Selector::Prefix(one.url("/a/").parse().unwrap()),
            [false, false, true, true],
        ),
        (
            Selector::Host(one.address.to_string()),
            [false, false, false, true],
        ),
        (
            Selector::Group {
                origin: None,
                name: "/b".into(),
            },
            [true, true, false, false],
        ),
    ] {
        for url in &urls {
            proxy.get(url, &["Accept: a/a"]);
            proxy.get(url, &["Accept: b/b"]);
        }
        let purged = proxy.run(proxy.cache().purge(selector)).unwrap();
        assert_eq!(
            purged as usize,
            2 * left.iter().filter(|&&left| !left).count()
        );
        proxy.restart();
        assert_eq!(urls.each_ref().map(|url| is_stored(&proxy, url)), left);
    }
}

#[test]
fn a_write_invalidates_the_group_or_location_that_it_names_on_its_own_origin_only() {
    let [one, two] = [(); 2].map(|()| {
        Backend::start(|request| match request.header("x-field") {
            Some(field) => Answer::ok(&[&field], ""),
            None => Answer::ok(&[FRESH, "Cache-Groups: \"cart\""], "."),
        })
    });
    let (proxy, urls) = (Proxy::start(&[]), [one.url("/a"), two.url("/a")]);
    for (method, field, left) in [
        ("POST", "Cache-Group-Invalidation: \"cart\"", [false, true]),
        ("POST", "Cache-Group-Invalidation: \"Cart\"", [true, true]),
        ("GET", "Cache-Group-Invalidation: \"cart\"", [true, true]),
        ("POST", "Location: a", [false, true]),
        (
            "POST",
            &format!("Content-Location: {}", urls[1]),
            [true, true],
        ),
    ] {
        urls.iter().for_each(|url| drop(proxy.get(url, &[])));
        proxy.request(
            method,
            &one.url("/write"),
            &[&format!("X-Field: {field}")],
            b"",
        );
        assert_eq!(
            urls.each_ref().map(|url| is_stored(&proxy, url)),
            left,
            "{method} {field}"
        );
    }
}

pub fn warm(proxy: &Proxy, url: &str, budget: u64) -> Result<Warmed, WarmError> {
    let request = WarmRequest::get(url.parse().unwrap(), budget);
    proxy.run(proxy.cache().warm(request)).outcome
}

#[test]
fn warming_stores_a_whole_body_once_and_completes_a_partial_one() {
    let backend =
        Backend::start(|request| Answer::file(request, "v", &[FRESH], &bytes(1, 500_000)));
    let (proxy, [cold, partial]) = (
        Proxy::start(&[]),
        ["/cold", "/partial"].map(|path| backend.url(path)),
    );
    proxy.get(&partial, &["Range: bytes=1000-1999"]);
    for url in [cold, partial] {
        let warmed = [(); 2].map(|()| warm(&proxy, &url, 500_000).unwrap());
        assert_eq!(
            warmed.map(|it| (it.bytes, it.downloaded)),
            [(500_000, true), (500_000, false)]
        );
        let hit = proxy.get(&url, &[]);
        assert!(hit.result() == "hit" && hit.body == bytes(1, 500_000));
    }
}

#[test]
fn warming_keeps_to_its_budget_and_says_what_it_could_not_store() {
    let backend = Backend::start(|request| match request.path() {
        "/large" => Answer::ok(&[FRESH], bytes(1, 2000)),
        "/endless" => raw(format!(
            "HTTP/1.1 200 OK\r\n{FRESH}\r\n\r\n{}",
            ".".repeat(2000)
        )),
        "/secret" => Answer::ok(&["Cache-Control: no-store"], "."),
        _ => Answer::new(404, &[], ""),
    });
    let proxy = Proxy::start(&[]);
    for (path, why) in [
        ("/large", "budget"),
        ("/endless", "budget"),
        ("/secret", "no-store"),
        ("/none", "404"),
    ] {
        let error = warm(&proxy, &backend.url(path), 1000)
            .unwrap_err()
            .to_string();
        assert!(error.contains(why), "{path}: {error}");
    }
    assert!(
        ["/large", "/endless", "/secret"]
            .iter()
            .all(|path| !is_stored(&proxy, &backend.url(path)))
    );
}

#[test]
fn a_warmed_page_with_no_lifetime_is_there_offline() {
    let (backend, proxy) = (
        Backend::start(|_| Answer::ok(&[], "page")),
        Proxy::start(&[]),
    );
    warm(&proxy, &backend.url("/"), 100).unwrap();
    proxy.advance(86_400);
    proxy.run(proxy.cache().set_offline(true)).unwrap();
    assert_eq!(proxy.get(&backend.url("/"), &[]).text(), "page");
}

#[test]
fn a_pinned_page_with_no_lifetime_is_there_offline_after_a_visit_online() {
    let backend = crate::messages::in_turn(|turn, _| Answer::ok(&[], turn.to_string()));
    let (proxy, url) = (Proxy::start(&[]), backend.url("/"));
    warm(&proxy, &url, 100).unwrap();
    proxy.run(proxy.cache().pin(Selector::All, true)).unwrap();
    assert_eq!(proxy.get(&url, &[]).text(), "1");
    proxy.run(proxy.cache().set_offline(true)).unwrap();
    assert_eq!(proxy.get(&url, &[]).text(), "1");
}

#[test]
fn an_entry_stays_in_its_partition_across_a_restart() {
    let backend = obliging();
    let mut proxy = Proxy::start(&["partitions.video.capacity=300000"]);
    reload(&proxy, &video(300_000));
    proxy.get(&backend.url("/a.mp4"), &[]);
    proxy.restart();
    assert_eq!(
        ["default", "video"].map(|it| of_partition(&proxy, "entries", it)),
        [0.0, 1.0]
    );
}
