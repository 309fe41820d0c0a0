//! No answer is outdated while its backend is there, however slow that is.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::thread;
use std::time::Duration;

use crate::harness::{Answer, Backend, Gate, Message, Proxy, eventually};

const DEADLINE: &str = "link.deadline=20ms";
const STALE: [&str; 2] = ["Cache-Control: max-age=0", "ETag: \"1\""];
const FRESH: &str = "Cache-Control: max-age=600";

/// Answers first with `fields` and the body `old`, and from then on late, as `later` says.
fn slows_down(
    fields: &'static [&str],
    later: impl Fn(&Message) -> Answer + Send + Sync + 'static,
) -> Backend {
    let has_answered = AtomicBool::new(false);
    Backend::start(move |request| {
        if !has_answered.swap(true, SeqCst) {
            return Answer::ok(fields, "old");
        }
        thread::sleep(Duration::from_millis(80));
        later(request)
    })
}

#[test]
fn a_late_answer_takes_effect_whatever_it_is() {
    const WINDOW: [&str; 2] = [
        "Cache-Control: max-age=0, stale-while-revalidate=600",
        "ETag: \"1\"",
    ];
    for (stored, status, field, metered) in [
        (&STALE, 403, "X: 1", false),
        (&STALE, 302, "Location: /login", false),
        (&STALE, 503, "X: 1", false),
        (&STALE, 200, "Cache-Control: private", false),
        (&STALE, 200, "ETag: \"2\"", true),
        (&WINDOW, 401, "X: 1", false),
    ] {
        let backend = slows_down(stored, move |_| Answer::new(status, &[field], "new"));
        let proxy = Proxy::start(&[DEADLINE, &format!("link.metered={metered}")]);
        let url = backend.url("/");
        proxy.get(&url, &[]);
        eventually(field, || proxy.get(&url, &[]).text() == "new");
        assert_eq!(proxy.get(&url, &[]).text(), "new", "{status} {field}");
    }
}

#[test]
fn an_outdated_copy_answers_again_once_its_backend_is_gone() {
    let backend = Backend::in_turn([Answer::ok(&STALE, "old"), Answer::new(403, &[], "")]);
    let (proxy, url) = (Proxy::start(&[]), backend.url("/"));
    assert_eq!([(); 2].map(|()| proxy.get(&url, &[]).status()), [200, 403]);
    backend.stop();
    assert_eq!(proxy.get(&url, &[]).text(), "old");
}

#[test]
fn a_reload_waits_for_a_slow_backend_and_so_does_validate_mode() {
    for (mode, field) in [("auto", "Cache-Control: max-age=0"), ("validate", "X: 1")] {
        let backend = slows_down(&STALE, |_| Answer::ok(&[], "new"));
        let proxy = Proxy::start(&[DEADLINE, &format!("consistency.mode={mode}")]);
        proxy.get(&backend.url("/"), &[]);
        assert_eq!(proxy.get(&backend.url("/"), &[field]).text(), "new");
    }
}

#[test]
fn a_304_with_another_strong_tag_updates_nothing() {
    let other = [FRESH, "ETag: \"2\""];
    let backend = Backend::in_turn([
        Answer::ok(&STALE, "old"),
        Answer::new(304, &other, ""),
        Answer::ok(&other, "new"),
    ]);
    let proxy = Proxy::start(&[]);
    let bodies = [(); 3].map(|()| proxy.get(&backend.url("/"), &[]).text());
    assert_eq!(bodies, ["old", "new", "new"]);
    assert_eq!(backend.requests()[2].header("if-none-match"), None);
}

#[test]
fn the_answer_to_if_range_starts_no_entry() {
    let backend = Backend::start(|request| Answer::file(request, "1", &[FRESH], b"0123456789"));
    let (proxy, url) = (Proxy::start(&[]), backend.url("/"));
    let resumed = proxy.get(&url, &["Range: bytes=4-", "If-Range: \"1\""]);
    assert_eq!(resumed.text(), "456789");
    proxy.get(&url, &[]);
    assert_eq!(backend.requests()[1].header("range"), None);
}

#[test]
fn a_variant_under_an_older_vary_field_does_not_come_back() {
    let versions = [
        ("A", "old"),
        ("A, B", "new"),
        ("A, B", "new"),
        ("A", "new"),
        ("A", "new"),
    ];
    let answers = versions.map(|(vary, body)| Answer::ok(&[FRESH, &format!("Vary: {vary}")], body));
    let (backend, proxy) = (Backend::in_turn(answers), Proxy::start(&[]));
    let bodies = ["1", "2", "1", "3", "1"].map(|value| {
        proxy
            .get(&backend.url("/"), &[&format!("A: {value}")])
            .text()
    });
    assert_eq!(bodies[4], "new");
}

#[test]
fn a_server_error_displaces_no_good_copy_under_any_vary() {
    let backend = Backend::in_turn([
        Answer::ok(&[FRESH, "Vary: A"], "good"),
        Answer::new(503, &[FRESH], "busy"),
    ]);
    let (proxy, url) = (Proxy::start(&[]), backend.url("/"));
    let bodies = ["A: 1", "A: 2", "A: 1"].map(|field| proxy.get(&url, &[field]).text());
    assert_eq!(bodies, ["good", "busy", "good"]);
}

#[test]
fn a_slow_old_fetch_does_not_undo_a_newer_answer() {
    for newer in [(403, "X: 1"), (200, "Cache-Control: no-store")] {
        let gate = Gate::default();
        let backend = Backend::in_turn([
            gate.pausing(&[FRESH, "ETag: \"1\""], b"old", 1),
            Answer::new(newer.0, &[newer.1], "new"),
            Answer::new(newer.0, &[newer.1], "new"),
        ]);
        let (proxy, url) = (Proxy::start(&[]), backend.url("/"));
        let mut slow = proxy.connect();
        slow.send("GET", &url, &[], b"").head();
        assert_eq!(proxy.get(&url, &["Cache-Control: no-cache"]).text(), "new");
        gate.open();
        assert_eq!(slow.read(3), b"old");
        assert_eq!(proxy.get(&url, &[]).text(), "new");
    }
}

#[test]
fn stale_if_error_holds_though_another_request_has_revalidated_meanwhile() {
    let fields = [
        "Cache-Control: max-age=0, stale-if-error=600",
        "ETag: \"1\"",
    ];
    let gate = Gate::default();
    let backend = Arc::new(Backend::in_turn([
        Answer::ok(&fields, "good"),
        gate.between("", "HTTP/1.1 503 Busy\r\nContent-Length: 0\r\n\r\n"),
        Answer::new(304, &fields, ""),
    ]));
    let (proxy, url) = (Proxy::start(&["link.deadline=60s"]), backend.url("/"));
    proxy.get(&url, &[]);
    let mut first = proxy.connect();
    first.send("GET", &url, &[], b"");
    eventually("it is sent", || backend.count() == 2);
    assert_eq!(proxy.get(&url, &[]).result(), "revalidated");
    gate.open();
    assert_eq!(first.response().text(), "good");
}

#[test]
fn a_rules_lifetime_keeps_a_plain_redirect_and_none_to_a_sign_in_page() {
    for (fields, is_kept) in [
        (["Location: /cdn/author.png", "X: 1"], true),
        (["Location: /x", "Cache-Control: no-store"], false),
        (["Location: /x", "Set-Cookie: next=1"], false),
        (["Location: https://sso.example/?to=1", "X: 1"], false),
        (["Location: /users/sign_in", "X: 1"], false),
    ] {
        let backend = Backend::in_turn([Answer::new(302, &fields, ""), Answer::ok(&[], "file")]);
        let proxy = Proxy::start(&[r#"rules=[{path="*", lifetime="1d"}]"#]);
        let statuses = [(); 2].map(|()| proxy.get(&backend.url("/a"), &[]).status());
        assert_eq!(statuses[1] == 302, is_kept, "{fields:?}");
    }
}
