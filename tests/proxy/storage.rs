//! What stays stored within the capacity, and the directory that it stays in.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use pannier::cli::daemon::Daemon;
use pannier::message::Selector;
use pannier::policy;

use crate::harness::{Answer, Backend, Proxy, bytes};
use crate::messages::FRESH;
use crate::rules::is_stored;

/// Room for three of the files of [`files`], and not four.
const THREE: [&str; 2] = ["cache.capacity=190000", "cache.policy=lru"];

/// Files of 50 kB that live for an hour, or as `/short…` for a minute. `…dead` has no validator.
fn files() -> Backend {
    Backend::start(|request| {
        let (path, body) = (request.path(), bytes(1, 50_000));
        let control = if path.starts_with("/short") {
            FRESH
        } else {
            "Cache-Control: max-age=3600"
        };
        match path.ends_with("dead") {
            true => Answer::ok(&[control], body),
            false => Answer::file(request, "v", &[control], &body),
        }
    })
}

fn read(proxy: &Proxy, backend: &Backend, paths: &[&str]) {
    for path in paths {
        assert!(proxy.get(&backend.url(path), &[]).body == bytes(1, 50_000));
    }
}

fn stored<const N: usize>(proxy: &Proxy, backend: &Backend, paths: [&str; N]) -> [bool; N] {
    paths.map(|path| is_stored(proxy, &backend.url(path)))
}

fn pin(proxy: &Proxy, url: &str, pinned: bool) {
    let pinning = proxy
        .cache()
        .pin(Selector::Url(url.parse().unwrap()), pinned);
    assert_eq!(proxy.run(pinning).unwrap(), 1);
}

/// Every file under `directory`, with its content.
pub fn files_in(directory: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let paths = fs::read_dir(directory)
        .unwrap()
        .map(|entry| entry.unwrap().path());
    paths
        .flat_map(|path| match path.is_dir() {
            true => files_in(&path),
            false => [(path.clone(), fs::read(path).unwrap())].into(),
        })
        .collect()
}

#[test]
fn every_policy_serves_exact_bodies_within_the_capacity() {
    let body = |n: u64| bytes(n, [10, 3000, 40_000, 200_000][n as usize % 4]);
    let backend = Backend::start(move |request| {
        Answer::ok(&[FRESH], body(request.path()[1..].parse().unwrap()))
    });
    let proxy = Proxy::start(&["cache.capacity=700000"]);
    let (mut client, mut random) = (proxy.connect(), fastrand::Rng::with_seed(1));
    let specs = policy::table()
        .iter()
        .map(|row| row.name.parse::<policy::Spec>().unwrap());
    for spec in specs.filter(|spec| !spec.is_offline()) {
        let entries = proxy.metric("pannier_cache_entries");
        assert!(proxy.cache().switch_policy("default", &spec));
        assert_eq!(
            proxy.metric("pannier_cache_entries"),
            entries,
            "switching to {spec} loses no entry"
        );
        for _ in 0..25 {
            let n = random.u64(0..40);
            assert!(
                client
                    .send("GET", &backend.url(&format!("/{n}")), &[], b"")
                    .response()
                    .body
                    == body(n)
            );
            assert!(proxy.cache().partitions()[0].bytes <= 700_000, "{spec}");
        }
    }
    let counted = ["hit", "miss"]
        .map(|it| proxy.metric(&format!("pannier_requests_total{{result=\"{it}\"}}")));
    assert!(counted[0] > 0.0 && counted[1] == backend.count() as f64);
    proxy.run(proxy.cache().purge(Selector::All)).unwrap();
    assert_eq!(proxy.metric("pannier_cache_bytes"), 0.0);
}

#[test]
fn lru_evicts_the_least_recently_read_even_across_a_restart() {
    let (backend, mut proxy) = (files(), Proxy::start(&THREE));
    for path in ["/a", "/b", "/c", "/a"] {
        proxy.advance(1);
        read(&proxy, &backend, &[path]);
    }
    proxy.restart();
    read(&proxy, &backend, &["/d"]);
    assert_eq!(
        stored(&proxy, &backend, ["/a", "/b", "/c", "/d"]),
        [true, false, true, true]
    );
}

#[test]
fn a_restart_with_another_policy_loses_nothing_and_with_less_room_only_the_excess() {
    let (backend, mut proxy) = (files(), Proxy::start(&THREE));
    read(&proxy, &backend, &["/a", "/b", "/c"]);
    proxy.set(&["cache.policy=lfu-ss"]).restart();
    assert_eq!(stored(&proxy, &backend, ["/a", "/b", "/c"]), [true; 3]);
    proxy.set(&["cache.capacity=130000"]).restart();
    assert_eq!(proxy.metric("pannier_cache_entries"), 2.0);
}

#[test]
fn a_body_larger_than_the_capacity_is_served_and_evicts_nothing() {
    let (backend, proxy) = (files(), Proxy::start(&THREE));
    let large = Backend::start(|_| Answer::ok(&[FRESH], bytes(2, 2_000_000)));
    read(&proxy, &backend, &["/a", "/b", "/c"]);
    let response = proxy.get(&large.url("/"), &[]);
    assert!(response.body == bytes(2, 2_000_000) && response.cache_status().ends_with("too-large"));
    assert_eq!(stored(&proxy, &backend, ["/a", "/b", "/c"]), [true; 3]);
}

#[test]
fn a_shadow_scores_what_its_policy_would_have_saved() {
    let (backend, proxy) = (
        files(),
        Proxy::start(&[THREE[0], THREE[1], "cache.compare=fifo,lfu"]),
    );
    read(
        &proxy,
        &backend,
        &[
            "/a", "/a", "/b", "/c", "/a", "/d", "/a", "/e", "/f", "/g", "/a",
        ],
    );
    let score = |figure, policy, role| {
        proxy.metric(&format!("pannier_policy_{figure}_total{{partition=\"default\",policy=\"{policy}\",role=\"{role}\"}}"))
    };
    for (policy, role, hits) in [
        ("lru", "active", 3.0),
        ("fifo", "shadow", 2.0),
        ("lfu", "shadow", 4.0),
    ] {
        let [requests, counted, evictions] =
            ["requests", "hits", "evictions"].map(|it| score(it, policy, role));
        assert_eq!(
            (requests, counted, evictions),
            (11.0, hits, 11.0 - hits - 3.0),
            "{policy}"
        );
        assert!(score("hit_bytes", policy, role) >= hits * 50_000.0);
    }
}

#[test]
fn a_dead_entry_goes_before_the_policys_victim() {
    let (backend, proxy) = (files(), Proxy::start(&THREE));
    let paths = ["/short-validated", "/a", "/short-dead"];
    read(&proxy, &backend, &paths);
    proxy.advance(100);
    read(&proxy, &backend, &["/new"]);
    assert_eq!(stored(&proxy, &backend, paths), [true, true, false]);
}

#[test]
fn a_fresh_victim_is_passed_over_only_where_the_veto_is_on() {
    for veto in [false, true] {
        let (backend, proxy) = (
            files(),
            Proxy::start(&[THREE[0], THREE[1], &format!("cache.veto_fresh={veto}")]),
        );
        read(&proxy, &backend, &["/a", "/b", "/short"]);
        proxy.advance(100);
        read(&proxy, &backend, &["/new"]);
        assert_eq!(
            stored(&proxy, &backend, ["/a", "/short", "/new"]),
            [veto, !veto, true]
        );
    }
}

#[test]
fn a_pin_outlasts_scans_restarts_and_new_versions_until_it_is_lifted() {
    let (backend, mut proxy) = (files(), Proxy::start(&THREE));
    let url = backend.url("/kept");
    let survives_a_scan = |proxy: &Proxy| {
        read(proxy, &backend, &["/1", "/2", "/3", "/4"]);
        is_stored(proxy, &url)
    };
    read(&proxy, &backend, &["/kept"]);
    pin(&proxy, &url, true);
    assert!(survives_a_scan(&proxy));
    proxy.restart();
    assert!(survives_a_scan(&proxy));
    proxy.request("PUT", &url, &[], b".");
    read(&proxy, &backend, &["/kept"]);
    assert!(survives_a_scan(&proxy));
    pin(&proxy, &url, false);
    assert!(!survives_a_scan(&proxy));
}

#[test]
fn pins_stay_within_the_capacity_and_yield_to_a_purge() {
    let (backend, proxy) = (files(), Proxy::start(&THREE));
    for path in ["/a", "/b", "/short-dead"] {
        read(&proxy, &backend, &[path]);
        pin(&proxy, &backend.url(path), true);
    }
    proxy.advance(100);
    let refused = proxy.get(&backend.url("/d"), &[]);
    assert!(refused.complete && refused.cache_status().ends_with("policy-refused"));
    assert_eq!(proxy.run(proxy.cache().purge(Selector::All)).unwrap(), 3);
    read(&proxy, &backend, &["/a"]);
    assert_eq!(proxy.metric("pannier_cache_pinned_entries"), 0.0);
}

/// Why a second daemon does not start on the directory of `proxy`.
fn refusal(proxy: &Proxy) -> String {
    let (runtime, settings) = (tokio::runtime::Runtime::new().unwrap(), proxy.settings());
    let started = runtime.block_on(Daemon::start(&settings, proxy.clock.clone()));
    let error = format!("{:#}", started.err().expect("it is refused"));
    assert!(
        error.contains(&proxy.data_dir().display().to_string()),
        "{error}"
    );
    error
}

#[test]
fn a_directory_from_a_newer_version_is_refused_and_left_untouched() {
    let (backend, mut proxy) = (files(), Proxy::start(&[]));
    read(&proxy, &backend, &["/a"]);
    proxy.stop();
    fs::write(proxy.data_dir().join("format-version"), "999\n").unwrap();
    let before = files_in(proxy.data_dir());
    assert!(refusal(&proxy).contains("newer"));
    assert!(files_in(proxy.data_dir()) == before);
}

#[test]
fn a_directory_that_another_holds_is_refused_and_left_untouched() {
    let (backend, mut proxy) = (files(), Proxy::start(&[]));
    read(&proxy, &backend, &["/a"]);
    assert!(refusal(&proxy).contains("in use"));
    proxy.stop();

    let lock = fs::File::open(proxy.data_dir().join("lock")).unwrap();
    lock.lock().unwrap();
    let before = files_in(proxy.data_dir());
    assert!(refusal(&proxy).contains("in use"));
    assert!(files_in(proxy.data_dir()) == before);
    lock.unlock().unwrap();
    proxy.resume();
    assert!(is_stored(&proxy, &backend.url("/a")));
}

#[test]
fn a_disk_that_refuses_a_body_stops_storing_and_not_serving() {
    let (backend, proxy) = (files(), Proxy::start(&[]));
    let large = Backend::start(|_| Answer::ok(&[FRESH], bytes(2, 3_000_000)));
    read(&proxy, &backend, &["/a"]);
    let bodies = proxy.data_dir().join("bodies");
    fs::remove_dir_all(&bodies).ok();
    fs::write(&bodies, "not a directory").unwrap();
    for _ in 0..2 {
        assert!(proxy.get(&large.url("/"), &[]).body == bytes(2, 3_000_000));
    }
    assert_eq!(proxy.get(&backend.url("/a"), &[]).result(), "hit");
    assert!(proxy.metric("pannier_cache_bytes") < 100_000.0);
}

/// The loader reads the file of use counts. A named pipe in its place holds it there.
#[cfg(unix)]
#[test]
fn the_proxy_answers_while_its_index_loads_and_a_write_made_then_counts() {
    let (backend, mut proxy) = (files(), Proxy::start(&[]));
    read(&proxy, &backend, &["/kept", "/written"]);
    proxy.stop();
    let pipe = proxy.data_dir().join("usage");
    fs::remove_file(&pipe).unwrap();
    assert!(
        std::process::Command::new("mkfifo")
            .arg(&pipe)
            .status()
            .unwrap()
            .success()
    );

    // Declared after the runtime, so that a failure lets the loader go before the runtime waits.
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let holder = fs::File::options()
        .read(true)
        .write(true)
        .open(&pipe)
        .unwrap();
    let daemon = runtime
        .block_on(Daemon::start(&proxy.settings(), proxy.clock.clone()))
        .unwrap();
    let mut client = crate::harness::Client::connect(daemon.address);
    let mut ask = |method, path| client.send(method, &backend.url(path), &[], b"").response();
    assert!(
        ask("GET", "/kept").body == bytes(1, 50_000) && ask("DELETE", "/written").status() == 200
    );
    assert!(!daemon.proxy.cache().is_ready());

    fs::remove_file(&pipe).unwrap();
    drop(holder);
    runtime.block_on(daemon.proxy.cache().ready());
    assert_eq!(
        ["/kept", "/written"].map(|path| ask("GET", path).result()),
        ["hit", "miss"]
    );
    drop(client);
    runtime.block_on(daemon.stop());
}

#[test]
fn a_pin_outlasts_a_restart_between_a_write_and_the_next_read() {
    let (backend, mut proxy) = (files(), Proxy::start(&THREE));
    read(&proxy, &backend, &["/kept"]);
    pin(&proxy, &backend.url("/kept"), true);
    proxy.request("PUT", &backend.url("/kept"), &[], b".");
    proxy.restart();
    read(&proxy, &backend, &["/kept", "/1", "/2", "/3"]);
    assert!(is_stored(&proxy, &backend.url("/kept")));
}
