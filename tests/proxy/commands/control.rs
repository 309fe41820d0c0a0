//! Reloading and stopping a daemon that is a process of its own, by command and by signal.

use std::fs;
use std::io::{BufRead, BufReader, Lines};
use std::process::{Child, ChildStderr, Stdio};

use serde_json::Value;

use super::{attempt, files, pannier, refuses, says};
use crate::harness::{Proxy, eventually};

struct Daemon {
    child: Child,
    log: Lines<BufReader<ChildStderr>>,
}

impl Daemon {
    /// Starts in the directory of `place`, with one rule named `first`.
    fn start(place: &Proxy) -> Self {
        write_settings(place, "rules = [{name = 'first'}]");
        let mut child = pannier()
            .args(["--listen", "0", "--set", "log.format=json", "--data-dir"])
            .arg(place.data_dir())
            .env("PANNIER_CONFIG", place.data_dir().join("pannier.toml"))
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        let log = BufReader::new(child.stderr.take().unwrap()).lines();
        let mut daemon = Self { child, log };
        daemon.logs("listening");
        daemon
    }

    fn logs(&mut self, part: &str) {
        let mut messages = (self.log.by_ref())
            .map(|line| serde_json::from_str::<Value>(&line.unwrap()).unwrap()["message"].clone());
        assert!(
            messages.any(|it| it.as_str().unwrap().contains(part)),
            "{part}"
        );
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

fn write_settings(place: &Proxy, toml: &str) {
    fs::write(place.data_dir().join("pannier.toml"), toml).unwrap();
}

#[test]
fn reload_reports_a_mistake_and_keeps_the_old_rules() {
    let place = Proxy::stopped(&[]);
    let _daemon = Daemon::start(&place);
    write_settings(&place, "rules = [{nmae = 'second'}]");
    refuses(&place, &["reload"], &["old rules", "did you mean `name`"]);
    says(&place, &["status", "http://a.test/"], &["first"]);

    write_settings(&place, "rules = [{name = 'second'}]");
    says(&place, &["reload"], &["Reloaded 1 rule"]);
    says(&place, &["status", "http://a.test/"], &["second"]);
}

#[test]
fn stop_returns_once_the_next_daemon_can_start() {
    let place = Proxy::stopped(&[]);
    let mut first = Daemon::start(&place);
    says(&place, &["stop"], &["Stopped"]);
    let _second = Daemon::start(&place);
    assert!(first.child.wait().unwrap().success());
    says(&place, &["stop"], &["Stopped"]);
    refuses(&Proxy::stopped(&[]), &["stop"], &["not running"]);
}

#[cfg(unix)]
#[test]
fn the_daemon_logs_json_keeps_its_rules_through_a_bad_reload_and_stops_cleanly() {
    use rustix::process::{Pid, Signal, kill_process};

    let place = Proxy::stopped(&[]);
    let mut daemon = Daemon::start(&place);
    let pid = Pid::from_child(&daemon.child);
    for (toml, news, rule) in [
        (
            "rules = [{nmae = 'second'}]",
            "did you mean `name`",
            "first",
        ),
        ("rules = [{name = 'second'}]", "reloaded", "second"),
    ] {
        write_settings(&place, toml);
        kill_process(pid, Signal::HUP).unwrap();
        daemon.logs(news);
        says(&place, &["status", "http://a.test/"], &[rule]);
    }
    kill_process(pid, Signal::TERM).unwrap();
    assert!(daemon.child.wait().unwrap().success());
}

#[test]
fn added_hosts_outlast_a_restart_and_removed_ones_return_only_if_configured() {
    let mut proxy = Proxy::start(&["tls.intercept=*.cdn.test"]);
    let list = |proxy: &Proxy| attempt(proxy, &["intercept", "list"]).unwrap();
    let add = [
        "intercept",
        "add",
        "API.test",
        "https://b.test:8443/x",
        "c.test",
    ];
    says(&proxy, &add, &["api.test, b.test:8443", "pannier ca"]);
    for (words, cause) in [
        (["add", "d.test", "e.test/path"], "not a host"),
        (["add", "d.test", "gs.apple.com:443"], "never intercepted"),
        (["remove", "c.test", "d.test"], "d.test is not listed"),
        (["remove", "c.test", "x.cdn.test"], "remove *.cdn.test"),
    ] {
        refuses(&proxy, &[&["intercept"], &words[..]].concat(), &[cause]);
    }
    says(
        &proxy,
        &["intercept", "remove", "c.test", "*.cdn.test"],
        &["Removed"],
    );
    assert_eq!(list(&proxy), "api.test\nb.test:8443\n");
    proxy.restart();
    assert_eq!(list(&proxy), "*.cdn.test\napi.test\nb.test:8443\n");
}

#[test]
fn recording_shows_while_it_is_on_and_one_command_forgets_its_copies() {
    let (backend, mut proxy) = (files(), Proxy::start(&[]));
    let (secret, public) = (backend.url("/secret/10"), backend.url("/a/10"));
    let shows = |proxy: &Proxy, command, text| attempt(proxy, &[command]).unwrap().contains(text);
    assert!(!shows(&proxy, "status", "ecording"));
    says(&proxy, &["record", "on"], &["Recording is on"]);
    proxy.restart();
    says(&proxy, &["record"], &["Recording is on"]);
    says(
        &proxy,
        &["status"],
        &[", recording", "purge --offline-copies"],
    );
    for url in [&public, &secret] {
        proxy.get(url, &[]);
    }
    eventually("the copy is listed", || shows(&proxy, "ls", "offline only"));
    says(&proxy, &["status", &secret], &["an offline copy"]);

    says(&proxy, &["record", "off"], &["Recording is off"]);
    says(&proxy, &["purge", "--offline-copies"], &["Purged 1 entry"]);
    assert!(shows(&proxy, "ls", &public) && !shows(&proxy, "ls", &secret));
}
