//! The commands that start other programs: `run`, `dashboard` and `android`. Shell scripts stand in
//! for the browser and for adb.

use std::fs;
use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Command, Stdio};

use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

use super::{assert_has, attempt, files, outcome, pannier};
use crate::harness::Proxy;

/// One device, named by $DEVICE, whose proxy setting is a file. It notes each call.
const ADB: &str = r#"
echo "$*" >> "$0.calls"
case "$*" in
get-serialno) [ "$DEVICE" ] && echo "$DEVICE" || { echo "error: no devices/emulators found" >&2; exit 1; } ;;
*" settings put global http_proxy "*) [ "$DENIED" ] && echo "Permission denial" || echo "$8" > "$0.setting" ;;
*" settings get global http_proxy") read -r value < "$0.setting"; printf '%s\r\n' "${value:-null}" ;;
esac"#;

fn command(proxy: &Proxy, name: &str) -> Command {
    let mut command = pannier();
    command.arg(name).arg("--data-dir").arg(proxy.data_dir());
    command
}

/// A folder with one program. A child writes it, since a file that this process had open for
/// writing could not be run while another test is forking.
fn folder_with(program: &str, script: &str) -> TempDir {
    let folder = TempDir::new().unwrap();
    let write = r#"printf '#!/bin/sh\n%s\n' "$1" > "$0" && chmod +x "$0""#;
    let mut shell = Command::new("sh");
    outcome(
        shell
            .args(["-c", write])
            .arg(folder.path().join(program))
            .arg(script),
    )
    .unwrap();
    folder
}

fn shell(proxy: &Proxy, script: &str) -> Command {
    let mut run = command(proxy, "run");
    run.args(["--", "sh", "-c", script]);
    run
}

#[test]
fn run_returns_the_programs_status_as_a_shell_would() {
    let proxy = Proxy::start(&[]);
    let status = |command: &mut Command| command.output().unwrap().status.code();
    assert_eq!(status(&mut shell(&proxy, "exit 7")), Some(7));
    assert_eq!(status(&mut shell(&proxy, "kill -9 $$")), Some(137));
    assert_eq!(
        status(command(&proxy, "run").arg("/no/such/program")),
        Some(127)
    );
    assert_has(
        &outcome(&mut shell(&Proxy::stopped(&[]), "true")).unwrap_err(),
        &["not running"],
    );
}

#[test]
fn run_passes_sigterm_on_to_the_program() {
    let proxy = Proxy::start(&[]);
    let mut run = shell(&proxy, "echo started; exec sleep 600");
    let mut run = run
        .stdout(Stdio::piped())
        .stderr(Stdio::null())
        .spawn()
        .unwrap();
    BufReader::new(run.stdout.take().unwrap()).lines().next();
    kill_process(Pid::from_child(&run), Signal::TERM).unwrap();
    assert_eq!(run.wait().unwrap().code(), Some(143));
}

#[test]
fn run_names_the_proxy_with_its_password() {
    let proxy = Proxy::start(&["access.password=p@ss"]);
    let mut run = shell(&proxy, "echo $http_proxy $HTTPS_PROXY");
    assert_has(
        &outcome(&mut run).unwrap_err(),
        &["PANNIER_ACCESS__PASSWORD"],
    );
    let url = format!("http://pannier:p%40ss@{}", proxy.address());
    let printed = outcome(run.env("PANNIER_ACCESS__PASSWORD", "p@ss")).unwrap();
    assert_eq!(printed, format!("{url} {url}\n"));
}

#[test]
fn run_adds_the_ca_to_the_roots_that_were_trusted() {
    let (proxy, other) = (Proxy::start(&[]), Proxy::stopped(&[]));
    let [ours, theirs] = [&proxy, &other].map(|it| attempt(it, &["ca"]).unwrap());
    let company = other.data_dir().join("company.pem");
    fs::write(&company, &theirs).unwrap();
    for (set, read) in [
        ("SSL_CERT_FILE", "CURL_CA_BUNDLE"),
        ("REQUESTS_CA_BUNDLE", "REQUESTS_CA_BUNDLE"),
        ("NODE_EXTRA_CA_CERTS", "NODE_EXTRA_CA_CERTS"),
    ] {
        let mut run = shell(&proxy, &format!("cat \"${read}\""));
        let roots = outcome(run.env_remove(read).env(set, &company)).unwrap();
        assert_has(&roots, &[&ours, &theirs]);
        assert!(!roots.contains("PRIVATE"));
    }
}

#[test]
fn run_reports_what_was_saved_while_the_program_ran() {
    let (backend, proxy) = (files(), Proxy::start(&[]));
    proxy.get(&backend.url("/a/100"), &[]);
    let mut run = shell(&proxy, "echo started; read -r line");
    run.stdin(Stdio::piped()).stdout(Stdio::piped());
    let mut run = run.stderr(Stdio::piped()).spawn().unwrap();
    BufReader::new(run.stdout.take().unwrap()).lines().next();
    for path in ["/a/100", "/a/100", "/b/50"] {
        proxy.get(&backend.url(path), &[]);
    }
    let report = String::from_utf8(run.wait_with_output().unwrap().stderr).unwrap();
    assert_has(&report, &["2 of 3 responses", "saved 200 B"]);
}

#[test]
fn dashboard_gives_the_browser_a_ticket_and_prints_the_link_if_there_is_no_browser() {
    let proxy = Proxy::start(&[]);
    let token = fs::read_to_string(proxy.data_dir().join("admin.token")).unwrap();
    let start = format!("http://{}/?token=", proxy.daemon().admin_address);
    let folder = folder_with("browser", r#"echo "$1" > "$0.link""#);
    let open = |browser| {
        outcome(command(&proxy, "dashboard").env("BROWSER", folder.path().join(browser))).unwrap()
    };
    assert_eq!(open("missing"), format!("{start}{token}"));

    open("browser");
    let link = folder.path().join("browser.link");
    let link = || fs::read_to_string(&link).unwrap_or_default();
    crate::harness::eventually("the browser starts", || link().starts_with(&start));
    assert!(!link().contains(token.trim()));
}

fn android(proxy: &Proxy, path: &Path, state: &str, device: &str) -> Command {
    let mut android = command(proxy, "android");
    android.arg(state).env("PATH", path).env("DEVICE", device);
    android
        .env_remove("ANDROID_HOME")
        .env_remove("ANDROID_SDK_ROOT");
    android
}

#[test]
fn android_reverses_a_port_for_a_phone_and_undoes_it_with_no_daemon() {
    let (proxy, adb) = (Proxy::start(&[]), folder_with("adb", ADB));
    let port = proxy.address().port();
    outcome(&mut android(&proxy, adb.path(), "on", "R5CT1")).unwrap();
    outcome(&mut android(
        &Proxy::stopped(&[]),
        adb.path(),
        "off",
        "R5CT1",
    ))
    .unwrap();
    let calls = fs::read_to_string(adb.path().join("adb.calls")).unwrap();
    let changes: Vec<_> = calls.lines().filter(|call| !call.contains("get")).collect();
    assert_eq!(
        changes,
        [
            format!("-s R5CT1 reverse tcp:{port} tcp:{port}"),
            format!("-s R5CT1 shell settings put global http_proxy 127.0.0.1:{port}"),
            "-s R5CT1 shell settings put global http_proxy :0".to_owned(),
            format!("-s R5CT1 reverse --remove tcp:{port}"),
        ]
    );
}

#[test]
fn android_points_an_emulator_at_its_host() {
    let (proxy, adb) = (Proxy::start(&[]), folder_with("adb", ADB));
    outcome(android(&proxy, adb.path(), "on", "").args(["-s", "emulator-5554"])).unwrap();
    let setting = fs::read_to_string(adb.path().join("adb.setting")).unwrap();
    assert_eq!(setting, format!("10.0.2.2:{}\n", proxy.address().port()));
}

#[test]
fn android_says_why_it_cannot_set_the_proxy() {
    let (proxy, adb) = (Proxy::start(&[]), folder_with("adb", ADB));
    let fails = |command: &mut Command, part| assert_has(&outcome(command).unwrap_err(), &[part]);
    fails(
        &mut android(&proxy, proxy.data_dir(), "on", ""),
        "adb was not found",
    );
    fails(&mut android(&proxy, adb.path(), "on", ""), "no devices");
    fails(
        android(&proxy, adb.path(), "on", "R5CT1").env("DENIED", "1"),
        "Permission denial",
    );
    fails(
        &mut android(&Proxy::stopped(&[]), adb.path(), "on", "R5CT1"),
        "not running",
    );
    let guarded = Proxy::start(&["access.password=secret"]);
    fails(
        &mut android(&guarded, adb.path(), "on", "R5CT1"),
        "password",
    );
    assert!(!adb.path().join("adb.setting").exists());
}
