//! What the proxy makes of Cache-Hint, and the hits that it reports back.

use std::collections::BTreeMap;

use pannier::hints::REPORT_PATH;

use crate::consistency::site::Site;
use crate::harness::{Answer, Backend, Proxy, bytes, eventually};
use crate::messages::{FRESH, in_turn};
use crate::rules::{explain, is_stored};

const LFU_SS: [&str; 2] = ["cache.policy=lfu-ss", "cache.capacity=250000"];
const OFTEN: &str = "hints.report_interval=100ms";

/// Files of 10 kB, each with the hint that its request names.
fn hinting() -> Backend {
    Backend::start(|request| {
        let hint = format!(
            "Cache-Hint: {}",
            request.header("x-hint").unwrap_or_default()
        );
        Answer::ok(&[FRESH, &hint], bytes(1, 10_000))
    })
}

fn fetch(proxy: &Proxy, url: &str, hint: &str) {
    assert_eq!(proxy.get(url, &[&format!("X-Hint: {hint}")]).status(), 200);
}

/// Reads `count` files once each, which is more than fit.
fn scan(proxy: &Proxy, backend: &Backend, name: &str, count: usize) {
    for n in 0..count {
        fetch(
            proxy,
            &backend.url(&format!("/{name}/{n}")),
            "reads=1, writes=0, total=10000",
        );
    }
}

#[test]
fn a_widely_read_file_survives_a_scan_after_one_fetch_and_a_much_written_one_does_not() {
    for warm_up in [0, 30] {
        let (backend, proxy) = (hinting(), Proxy::start(&LFU_SS));
        let urls = ["/read", "/written", "/absurd"].map(|path| backend.url(path));
        scan(&proxy, &backend, "before", warm_up);
        fetch(&proxy, &urls[0], "reads=5000, writes=0, total=10000");
        fetch(&proxy, &urls[1], "reads=4000, writes=4000, total=10000");
        fetch(&proxy, &urls[2], "reads=1, writes=4000, total=10000");
        scan(&proxy, &backend, "after", 100);
        assert_eq!(
            urls.map(|url| is_stored(&proxy, &url)),
            [true, false, false],
            "{warm_up}"
        );
    }
}

#[test]
fn counts_survive_a_restart() {
    let (backend, mut proxy) = (hinting(), Proxy::start(&LFU_SS));
    let [often, once] = ["/often", "/once"].map(|path| backend.url(path));
    for url in [[&often; 10].as_slice(), &[&once]].concat() {
        fetch(&proxy, url, "reads=1, writes=0, total=10000");
    }
    proxy.restart();
    scan(&proxy, &backend, "scan", 60);
    assert_eq!(
        [often, once].map(|url| is_stored(&proxy, &url)),
        [true, false]
    );
}

#[test]
fn no_hint_lets_one_backend_push_another_out() {
    let (honest, boastful, proxy) = (hinting(), hinting(), Proxy::start(&LFU_SS));
    let used: Vec<_> = (0..5).map(|n| honest.url(&format!("/{n}"))).collect();
    for round in 0..30 {
        for url in used.iter().chain(&used) {
            fetch(&proxy, url, "reads=10, writes=0, total=1000");
        }
        for n in 0..3 {
            fetch(
                &proxy,
                &boastful.url(&format!("/{round}/{n}")),
                "reads=999999, writes=0, total=999999",
            );
        }
    }
    assert_eq!(honest.count(), used.len());
}

#[test]
fn a_malformed_hint_is_ignored_and_counted() {
    let (backend, proxy) = (hinting(), Proxy::start(&LFU_SS));
    let malformed = [
        "reads=many",
        "reads=-1, writes=0, total=5",
        "=;;",
        "reads=1.5, writes=0, total=5",
    ];
    for (n, hint) in malformed.into_iter().enumerate() {
        let url = backend.url(&format!("/{n}"));
        fetch(&proxy, &url, hint);
        assert!(explain(&proxy, &url).variants[0].hint.is_none(), "{hint}");
    }
    assert_eq!(
        proxy.metric(r#"pannier_hints_total{result="malformed"}"#),
        4.0
    );
}

#[test]
fn a_hint_is_read_on_a_304_too() {
    let backend = in_turn(|turn, request| {
        let hint = format!("Cache-Hint: reads={}, writes=0, total=9", turn + 1);
        Answer::file(request, "v", &[FRESH, &hint], b".")
    });
    let (proxy, url) = (Proxy::start(&[]), backend.url("/"));
    proxy.get(&url, &[]);
    proxy.advance(60);
    assert_eq!(proxy.get(&url, &[]).result(), "revalidated");
    assert_eq!(explain(&proxy, &url).variants[0].hint.unwrap().reads, 2);
}

/// The hits on `path` as a backend counts them: each report once, however often it came.
fn reported(site: &Site, path: &str) -> u64 {
    let mut reports = BTreeMap::new();
    for report in site.posted(REPORT_PATH) {
        let first = reports
            .entry(report["id"].to_string())
            .or_insert(report.clone());
        assert_eq!(*first, report, "one id, one content");
    }
    reports
        .values()
        .filter_map(|report| report["hits"][path].as_u64())
        .sum()
}

fn await_reports(proxy: &Proxy, site: &Site, path: &str, hits: u64) {
    eventually("the hits are reported", || {
        reported(site, path) >= hits && proxy.metric("pannier_hint_unsent_hits") == 0.0
    });
}

#[test]
fn only_reads_that_the_backend_did_not_see_are_reported() {
    let (site, mut proxy) = (Site::start(), Proxy::start(&[OFTEN]));
    let url = site.url("/a?b=c");
    for fields in [&[][..], &[], &[], &["Cache-Control: no-cache"], &[]] {
        proxy.get(&url, fields);
    }
    await_reports(&proxy, &site, "/a?b=c", 3);
    proxy.stop();
    assert_eq!(reported(&site, "/a?b=c"), 3);
}

#[test]
fn nothing_is_sent_to_a_backend_that_did_not_say_sync() {
    let (site, mut proxy) = (Site::start(), Proxy::start(&[OFTEN]));
    let mut state = site.state();
    (state.sync, state.fields) = (false, vec![FRESH]);
    drop(state);
    assert_eq!(
        [(); 2].map(|()| proxy.get(&site.url("/a"), &[]).result()),
        ["miss", "hit"]
    );
    proxy.stop();
    assert_eq!(site.backend.count(), 1);
}

#[test]
fn a_report_that_failed_is_sent_again_under_its_id_even_after_a_restart() {
    let (site, mut proxy) = (Site::start(), Proxy::start(&[OFTEN]));
    site.state().status = 503;
    let read =
        |proxy: &Proxy, times| (0..times).for_each(|_| drop(proxy.get(&site.url("/a"), &[])));
    read(&proxy, 3);
    eventually("it is tried twice", || site.posted(REPORT_PATH).len() >= 2);
    read(&proxy, 4);
    proxy.stop();
    let failed = site.posted(REPORT_PATH);
    assert!(failed.iter().all(|report| *report == failed[0]));

    site.state().status = 200;
    proxy.resume();
    await_reports(&proxy, &site, "/a", 6);
    assert_eq!(site.posted(REPORT_PATH)[failed.len()], failed[0]);
    assert_eq!(reported(&site, "/a"), 6);
}

#[test]
fn hits_made_offline_survive_a_restart_and_are_reported_once_online() {
    let (site, mut proxy) = (Site::start(), Proxy::start(&["hints.report_interval=1h"]));
    proxy.get(&site.url("/a"), &[]);
    proxy.run(proxy.cache().set_offline(true)).unwrap();
    (0..5).for_each(|_| drop(proxy.get(&site.url("/a"), &[])));
    proxy.restart();
    assert_eq!(site.backend.count(), 1);
    proxy.run(proxy.cache().set_offline(false)).unwrap();
    await_reports(&proxy, &site, "/a", 5);
    assert_eq!(reported(&site, "/a"), 5);
}
