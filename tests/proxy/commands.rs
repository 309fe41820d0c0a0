//! The commands, run as a user runs them, against a live daemon.

mod control;
#[cfg(unix)]
mod programs;
mod warm;

use std::fs;
use std::process::{Command, Stdio};

use crate::harness::{Answer, Backend, Proxy, bytes};

const FRESH: &str = "Cache-Control: max-age=600";

fn pannier() -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_pannier"));
    for (name, _) in
        std::env::vars_os().filter(|(name, _)| name.to_string_lossy().starts_with("PANNIER_"))
    {
        command.env_remove(name);
    }
    // Port 0 defers to the data directory, and can never be somebody's real daemon.
    command.env("PANNIER_ADMIN__LISTEN", "0");
    command
}

/// What it printed; on failure, with its complaint.
fn outcome(command: &mut Command) -> Result<String, String> {
    let output = command.output().unwrap();
    let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
    match output.status.success() {
        true => Ok(text(&output.stdout)),
        false => Err(text(&output.stdout) + &text(&output.stderr)),
    }
}

fn attempt(proxy: &Proxy, words: &[&str]) -> Result<String, String> {
    outcome(
        pannier()
            .args(words)
            .arg("--data-dir")
            .arg(proxy.data_dir()),
    )
}

#[track_caller]
fn assert_has(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "no {part:?} in:\n{text}");
    }
}

#[track_caller]
fn says(proxy: &Proxy, words: &[&str], parts: &[&str]) {
    assert_has(&attempt(proxy, words).unwrap(), parts);
}

#[track_caller]
fn refuses(proxy: &Proxy, words: &[&str], parts: &[&str]) {
    assert_has(&attempt(proxy, words).unwrap_err(), parts);
}

/// Serves `/NAME/N` as N bytes in the cache group NAME; `/secret/N` may not be stored.
fn files() -> Backend {
    Backend::start(|request| {
        let mut steps = request.path().split(['/', '?']).skip(1);
        let (name, length) = (
            steps.next().unwrap(),
            steps.next().and_then(|n| n.parse().ok()),
        );
        let group = format!("Cache-Groups: \"{name}\"");
        match (name, length) {
            (_, None) => Answer::new(404, &[], ""),
            ("secret", Some(length)) => Answer::ok(&["Cache-Control: no-store"], bytes(1, length)),
            (_, Some(length)) => Answer::ok(&[FRESH, &group], bytes(1, length)),
        }
    })
}

fn is_stored(proxy: &Proxy, url: &str) -> bool {
    proxy.get(url, &["Cache-Control: only-if-cached"]).status() == 200
}

#[test]
fn status_shows_traffic_the_league_the_links_and_a_dashboard_link() {
    let (backend, proxy) = (
        files(),
        Proxy::start(&["cache.policy=lru", "cache.compare=fifo"]),
    );
    for _ in 0..4 {
        proxy.get(&backend.url("/a/10"), &[]);
    }
    let token = fs::read_to_string(proxy.data_dir().join("admin.token")).unwrap();
    let link = format!("http://{}/?token={token}", proxy.daemon().admin_address);
    let status = attempt(&proxy, &["status"]).unwrap();
    assert_has(
        &status,
        &[
            &link,
            "3 hit, 1 miss",
            "1 entry",
            "reachable",
            &backend.url(""),
        ],
    );
    let row = |name| {
        status
            .lines()
            .find(|line| line.trim().starts_with(name))
            .unwrap()
    };
    assert_has(row("lru"), &["75.0%", "active"]);
    assert_has(row("fifo"), &["75.0%"]);
}

#[test]
fn status_of_a_url_names_the_rule_and_says_why_it_is_not_stored() {
    let rules =
        "rules=[{name='signed', path='/a/*', ignore_query=['sig']}, {path='/b/*', bypass=true}]";
    let (backend, proxy) = (files(), Proxy::start(&[rules]));
    proxy.get(&backend.url("/a/10?sig=1"), &[]);
    proxy.get(&backend.url("/secret/10"), &[]);
    for (path, parts) in [
        (
            "/a/10?sig=2#top",
            ["signed", "yes: status 200, 10 B, fresh for 10m"],
        ),
        ("/b/10", ["rule 2", "no: "]),
        ("/secret/10", ["none matches", "no-store"]),
        ("/c/10", ["none matches", "not been asked for"]),
    ] {
        says(&proxy, &["status", &backend.url(path)], &parts);
    }
}

#[test]
fn purge_takes_a_url_a_prefix_a_host_a_group_or_everything() {
    let (backend, other, proxy) = (files(), files(), Proxy::start(&[]));
    let urls = [
        backend.url("/a/1"),
        backend.url("/a/12"),
        backend.url("/b/1"),
        other.url("/a/1"),
    ];
    let (host, origin, wild) = (
        backend.address.to_string(),
        backend.url(""),
        backend.url("/b*"),
    );
    let cases: [(&[&str], [bool; 4]); 8] = [
        (&[&urls[0]], [false, true, true, true]),
        (&["--prefix", &urls[0]], [false, false, true, true]),
        (&[&wild], [true, true, false, true]),
        (&["--host", &host], [false, false, false, true]),
        (&["127.0.0.1"], [false; 4]),
        (&["--group", "a"], [false, false, true, false]),
        (
            &["--group", "a", "--origin", &origin],
            [false, false, true, true],
        ),
        (&["--all"], [false; 4]),
    ];
    for (words, left) in cases {
        urls.iter().for_each(|url| drop(proxy.get(url, &[])));
        let purged = format!("Purged {}", left.iter().filter(|left| !**left).count());
        says(&proxy, &[&["purge"], words].concat(), &[&purged]);
        assert_eq!(
            urls.each_ref().map(|url| is_stored(&proxy, url)),
            left,
            "{words:?}"
        );
    }
}

#[test]
fn a_purge_that_names_nothing_or_has_a_mistake_removes_nothing() {
    let (backend, proxy) = (files(), Proxy::start(&[]));
    let url = backend.url("/a/1");
    proxy.get(&url, &[]);
    refuses(&proxy, &["purge"], &["required"]);
    refuses(
        &proxy,
        &["purge", &url, "images/x"],
        &["images/x", "http://"],
    );
    assert!(is_stored(&proxy, &url));
}

#[test]
fn pin_fetches_a_url_and_keeps_it_until_it_is_unpinned() {
    let (backend, proxy) = (
        files(),
        Proxy::start(&["cache.capacity=1MB", "cache.policy=lru"]),
    );
    let url = backend.url("/keep/100000");
    let scan = |name: &str| {
        (0..30).for_each(|n| drop(proxy.get(&backend.url(&format!("/{name}{n}/100000")), &[])))
    };
    says(&proxy, &["pin", &url], &["Pinned 1 entry"]);
    scan("a");
    says(&proxy, &["status", &url], &["yes", "pinned"]);
    says(&proxy, &["unpin", &url], &["Unpinned 1 entry"]);
    scan("b");
    assert!(!is_stored(&proxy, &url));

    refuses(
        &proxy,
        &["pin", &backend.url("/big/2000000")],
        &["cannot pin", "capacity"],
    );
    refuses(&proxy, &["pin", "--group", "none"], &["nothing stored"]);
}

#[test]
fn warm_takes_urls_lists_and_har_files_and_fetches_each_once() {
    let (backend, proxy, dir) = (files(), Proxy::start(&[]), tempfile::tempdir().unwrap());
    let [a, b, c] = ["/a/1", "/b/2", "/c/3"].map(|path| backend.url(path));
    let [list, har] =
        ["trip.txt", "trip.har"].map(|name| dir.path().join(name).display().to_string());
    fs::write(&list, format!("\u{feff}# maps\r\n{a}\r\n\r\n{b}\r\n")).unwrap();
    let entries = serde_json::json!([{"request": {"method": "GET", "url": c}}, {"request": {"method": "POST", "url": a}}]);
    fs::write(
        &har,
        serde_json::json!({"log": {"entries": entries}}).to_string(),
    )
    .unwrap();

    says(
        &proxy,
        &["warm", &a, &list, &har],
        &["Fetched 3 URLs (6 B)"],
    );
    says(
        &proxy,
        &["warm", &list, "--pin"],
        &["Fetched 0 URLs", "2 already stored"],
    );
    says(&proxy, &["status"], &["3 entries, 2 pinned"]);
    assert!(
        [a, b, c]
            .iter()
            .all(|url| proxy.get(url, &[]).result() == "hit")
    );
    assert_eq!(backend.count(), 3);
}

#[test]
fn warm_skips_what_does_not_fit_the_budget() {
    let (backend, proxy) = (files(), Proxy::start(&[]));
    let urls = ["/a/600", "/b/600", "/c/400", "/d/1"].map(|path| backend.url(path));
    let words = [
        &["warm", "--budget", "1kB"],
        &urls.each_ref().map(String::as_str)[..],
    ]
    .concat();
    says(&proxy, &words, &["Fetched 2 URLs", "2 over the budget"]);
    assert_eq!(
        urls.map(|url| is_stored(&proxy, &url)),
        [true, false, true, false]
    );
}

#[test]
fn warm_reports_each_failure_and_fetches_the_rest() {
    let (backend, proxy) = (files(), Proxy::start(&[]));
    let [missing, secret, good] = ["/missing", "/secret/1", "/a/1"].map(|path| backend.url(path));
    let parts = [
        "/missing: the backend answered 404",
        "no-store",
        "Fetched 1 URL",
        "2 URLs could not",
    ];
    refuses(&proxy, &["warm", &missing, &secret, &good], &parts);
    refuses(&proxy, &["warm", "no-such-list.txt"], &["no-such-list.txt"]);
}

#[test]
fn warm_fetches_a_backends_most_read_files_if_it_lists_them() {
    let backend = Backend::start(
        |request| match request.path().contains("/cache-hints/popular") {
            true => Answer::ok(
                &[],
                r#"{"files":[{"path":"/top","reads":9},{"path":"/next","reads":2}]}"#,
            ),
            false => Answer::ok(&[FRESH], bytes(1, 100)),
        },
    );
    let proxy = Proxy::start(&[]);
    says(
        &proxy,
        &["warm", "--popular", &backend.url(""), "--budget", "150"],
        &["Fetched 1 URL"],
    );
    assert_eq!(
        ["/top", "/next"].map(|path| is_stored(&proxy, &backend.url(path))),
        [true, false]
    );
    refuses(
        &proxy,
        &["warm", "--popular", &files().url("")],
        &["--list-popular"],
    );
}

#[test]
fn what_missed_offline_is_listed_after_a_restart_and_can_be_warmed() {
    let (backend, mut proxy) = (files(), Proxy::start(&[]));
    let url = backend.url("/timetable/5");
    says(&proxy, &["offline", "on"], &["Offline is on"]);
    proxy.get(&backend.url("/unwanted/5"), &[]);
    says(&proxy, &["offline", "--clear-misses"], &["Cleared 1 miss"]);
    assert_eq!((proxy.get(&url, &[]).status(), backend.count()), (504, 0));
    proxy.restart();
    says(&proxy, &["offline"], &["Offline is on"]);
    says(&proxy, &["status"], &["Missed while offline", &url]);

    says(&proxy, &["offline", "off"], &["Offline is off"]);
    says(&proxy, &["warm", "--misses"], &["Fetched 1 URL"]);
    assert!(is_stored(&proxy, &url) && !attempt(&proxy, &["status"]).unwrap().contains(&url));
}

#[test]
fn the_metered_switch_and_the_policy_change_while_it_runs() {
    let (backend, proxy) = (
        files(),
        Proxy::start(&["partitions.video.capacity=1MB", "cache.policy=lru"]),
    );
    proxy.get(&backend.url("/a/1"), &[]);
    says(&proxy, &["metered", "on"], &["Metered is on"]);
    assert!(proxy.cache().is_metered());

    says(&proxy, &["policy", "sieve"], &["sieve"]);
    says(
        &proxy,
        &["policy", "fifo", "--partition", "video"],
        &["fifo"],
    );
    refuses(&proxy, &["policy", "seive"], &["`sieve`"]);
    for (partition, policy) in [("default", "sieve"), ("video", "fifo")] {
        let series = format!(
            r#"pannier_policy_hits_total{{partition="{partition}",policy="{policy}",role="active"}}"#
        );
        let metrics =
            prometheus::TextEncoder::new().encode_to_string(&proxy.daemon().registry.gather());
        assert_has(&metrics.unwrap(), &[&series]);
    }
    assert!(is_stored(&proxy, &backend.url("/a/1")));
}

#[test]
fn ca_prints_the_same_certificate_with_and_without_a_daemon() {
    let mut proxy = Proxy::stopped(&[]);
    let pem = attempt(&proxy, &["ca"]).unwrap();
    assert!(pem.starts_with("-----BEGIN CERTIFICATE-----") && !pem.contains("PRIVATE"));
    proxy.resume();
    assert_eq!(attempt(&proxy, &["ca"]).unwrap(), pem);
    assert_eq!(proxy.get("http://pannier.test/ca.pem", &[]).text(), pem);
}

#[test]
fn health_follows_the_daemon() {
    let proxy = Proxy::start(&[]);
    says(&proxy, &["health", "--ready"], &["ready"]);
    proxy.run(proxy.daemon().proxy.drain());
    says(&proxy, &["health"], &["ok"]);
    refuses(&proxy, &["health", "--ready"], &["draining"]);
    for command in ["health", "status"] {
        refuses(&Proxy::stopped(&[]), &[command], &["not running"]);
    }
}

#[test]
fn commands_find_the_daemon_by_environment_or_file_and_need_its_token() {
    let (proxy, stranger, dir) = (
        Proxy::start(&[]),
        Proxy::start(&[]),
        tempfile::tempdir().unwrap(),
    );
    let file = dir.path().join("pannier.toml");
    fs::write(
        &file,
        format!("cache.data_dir = '{}'", proxy.data_dir().display()),
    )
    .unwrap();
    for (name, value) in [
        ("PANNIER_CACHE__DATA_DIR", proxy.data_dir()),
        ("PANNIER_CONFIG", &file),
    ] {
        let status = outcome(pannier().arg("status").env(name, value)).unwrap();
        assert_has(&status, &[&proxy.address().to_string()]);
    }
    let admin = proxy.daemon().admin_address.to_string();
    refuses(
        &stranger,
        &["offline", "on", "--admin-listen", &admin],
        &["token", "--data-dir"],
    );
    assert!(!proxy.cache().is_offline());
}

#[test]
fn config_check_refuses_roots_that_the_daemon_could_not_read() {
    let proxy = Proxy::stopped(&[]);
    let file = proxy.data_dir().join("roots.pem");
    fs::write(&file, "no certificate").unwrap();
    let roots = format!("tls.extra_roots={}", file.display());
    refuses(
        &proxy,
        &["config", "check", "--set", &roots],
        &["roots.pem", "not a certificate"],
    );
}

#[test]
fn a_wrong_setting_stops_the_start_before_anything_is_written() {
    let proxy = Proxy::stopped(&[]);
    for command in [&["serve"][..], &[], &["config", "check"]] {
        let words = [command, &["--listen", "0", "--set", "cache.capcity=1GB"]].concat();
        refuses(&proxy, &words, &["cache.capcity", "`cache.capacity`"]);
    }
    assert_eq!(fs::read_dir(proxy.data_dir()).unwrap().count(), 0);
}

#[test]
fn completions_and_the_manual_cover_the_commands_and_survive_a_closed_pipe() {
    for words in [
        &["man"][..],
        &["completions", "bash"],
        &["completions", "fish"],
    ] {
        assert_has(
            &outcome(pannier().args(words)).unwrap(),
            &["warm", "budget", "origin"],
        );
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let status = pannier().args(words).stdout(Stdio::from(writer)).status();
        assert!(status.unwrap().success());
    }
}

#[test]
fn commands_take_a_url_without_its_scheme() {
    let (backend, proxy) = (files(), Proxy::start(&[]));
    let typed = format!("{}/a/1", backend.address);
    says(&proxy, &["pin", &typed], &["Pinned 1 entry"]);
    says(&proxy, &["status", &typed], &[&backend.url("/a/1"), "yes"]);
    says(&proxy, &["purge", &typed], &["Purged 1 entry"]);
}

#[test]
fn ls_lists_what_is_stored_as_a_table_or_as_json() {
    let (backend, proxy) = (files(), Proxy::start(&[]));
    let count = |words: &[&str]| {
        let listed = attempt(&proxy, &[&["ls", "--json"], words].concat()).unwrap();
        serde_json::from_str::<Vec<serde_json::Value>>(&listed)
            .unwrap()
            .len()
    };
    assert_eq!(
        (attempt(&proxy, &["ls"]).unwrap().as_str(), count(&[])),
        ("", 0)
    );
    for path in ["/Map/10", "/b/20", "/c/30", "/secret/1"] {
        proxy.get(&backend.url(path), &[]);
    }
    says(&proxy, &["pin", &backend.url("/Map/10")], &["Pinned"]);
    assert_eq!(
        [count(&[]), count(&["mAP"]), count(&["-n", "2"])],
        [3, 1, 2]
    );
    let table = attempt(&proxy, &["ls", "map"]).unwrap();
    let rows: Vec<_> = table.lines().skip(1).collect();
    assert_eq!(rows.len(), 1, "{table}");
    assert_has(
        rows[0],
        &[
            "200",
            "10 B",
            "fresh 10m",
            "pinned",
            &backend.url("/Map/10"),
        ],
    );
}
