//! Whose an answer is: a signed-in user keeps its own copy, and nobody else gets it.

use std::sync::Barrier;

use pannier::message::Selector;

use crate::fixture::copy_fixture;
use crate::harness::{Answer, Backend, Message, Proxy};
use crate::messages::{FRESH, in_turn};

const ANN: &str = "Cookie: sid=ann";
const BOB: &str = "Cookie: sid=bob";
const FORCED: &str = r#"rules=[{path="/*", lifetime="1h"}]"#;

fn who(request: &Message) -> String {
    let credentials = ["authorization", "x-api-key", "x-me", "cookie"];
    let value = credentials.iter().find_map(|name| request.header(name));
    value.unwrap_or("guest".into())
}

/// Answers with who asked, under one entity tag for all.
fn site(fields: &'static [&'static str]) -> Backend {
    Backend::start(|request| Answer::file(request, "v", fields, who(request).as_bytes()))
}

fn offline(proxy: &Proxy, on: bool) {
    proxy.run(proxy.cache().set_offline(on)).unwrap();
}

#[test]
fn a_user_revalidates_its_own_copy_and_has_it_offline_though_analytics_change() {
    for fields in [&[][..], &["Vary: Cookie"]] {
        let (backend, mut proxy) = (site(fields), Proxy::start(&[]));
        let url = backend.url("/me");
        proxy.get(&url, &["Cookie: sid=ann; a=1; _ga=1"]);
        assert_eq!(proxy.get(&url, &[BOB]).text(), "sid=bob");
        assert_eq!(backend.requests()[1].header("if-none-match"), None);
        let again = ["Cookie: _ga=2; a=1; sid=ann"];
        assert_eq!(proxy.get(&url, &again).result(), "revalidated");
        offline(&proxy, true);
        proxy.restart();
        assert_eq!(proxy.get(&url, &again).text(), "sid=ann; a=1; _ga=1");
        for other in ["Cookie: sid=cyd", "Cookie: _ga=1"] {
            assert_eq!(proxy.get(&url, &[other]).status(), 504);
        }
    }
}

#[test]
fn an_asset_with_a_lifetime_is_shared_among_people_with_cookies() {
    let (backend, proxy) = (site(&[FRESH]), Proxy::start(&[]));
    let results = [ANN, BOB, "X: 1"].map(|it| proxy.get(&backend.url("/"), &[it]).result());
    assert_eq!(results, ["miss", "hit", "hit"]);
}

#[test]
fn a_guests_page_stands_in_for_a_user_only_with_no_backend() {
    let (backend, proxy) = (site(&[]), Proxy::start(&[FORCED]));
    let url = backend.url("/");
    proxy.get(&url, &[]);
    assert_eq!(proxy.get(&url, &[ANN]).text(), "sid=ann");
    backend.stop();
    let bodies = [ANN, BOB].map(|it| proxy.get(&url, &[it]).text());
    assert_eq!(bodies, ["sid=ann", "guest"]);
}

#[test]
fn a_public_answer_to_a_credential_is_shared_for_the_backends_lifetime_alone() {
    let backend = site(&["Cache-Control: public, max-age=60"]);
    let (proxy, url) = (Proxy::start(&[FORCED]), backend.url("/"));
    proxy.get(&url, &["X-Api-Key: ann"]);
    offline(&proxy, true);
    assert_eq!(proxy.get(&url, &[]).text(), "ann");
    proxy.advance(60);
    assert_eq!(proxy.get(&url, &["Cache-Control: max-stale"]).status(), 504);
    assert_eq!(proxy.get(&url, &["X-Api-Key: ann"]).result(), "hit");
}

#[test]
fn users_who_ask_at_once_each_get_their_own_answer() {
    let backend = Backend::start(|request| {
        std::thread::sleep(std::time::Duration::from_millis(50));
        Answer::file(request, "v", &[], who(request).as_bytes())
    });
    let (proxy, start) = (Proxy::start(&[FORCED]), Barrier::new(8));
    std::thread::scope(|threads| {
        for user in 0..8 {
            let (proxy, start, url) = (&proxy, &start, backend.url("/"));
            threads.spawn(move || {
                start.wait();
                let response = proxy.get(&url, &[&format!("Cookie: sid={user}")]);
                assert_eq!(response.text(), format!("sid={user}"));
            });
        }
    });
}

#[test]
fn users_copies_do_not_count_toward_the_limit_on_variants() {
    let (backend, proxy) = (site(&["Vary: Cookie"]), Proxy::start(&[FORCED]));
    let (mut client, url) = (proxy.connect(), backend.url("/"));
    for user in (0..600).chain(0..600) {
        let cookie = format!("Cookie: sid={user}");
        let response = client.send("GET", &url, &[&cookie], b"").response();
        assert_eq!(response.text(), format!("sid={user}"));
    }
    assert_eq!(backend.count(), 600);
    let purged = proxy.run(proxy.cache().purge(Selector::Url(url.parse().unwrap())));
    assert_eq!(purged.unwrap(), 600);
}

#[test]
fn a_304_that_says_private_takes_the_response_out_of_the_shared_cache() {
    let large = vec![b'x'; 200_000];
    for (first, private) in [(FRESH, true), (FRESH, false), ("X: 1", true)] {
        let body = large.clone();
        let backend = in_turn(move |turn, request| match turn {
            0 => Answer::file(request, "1", &[first], &body),
            _ => Answer::file(request, "1", &["Cache-Control: private, max-age=60"], &body),
        });
        let proxy = Proxy::start(&[&format!("cache.private={private}")]);
        let url = backend.url("/");
        proxy.get(&url, &[]);
        proxy.advance(100);
        assert!(proxy.get(&url, &["Authorization: ann"]).body == large);
        offline(&proxy, true);
        assert_eq!(proxy.get(&url, &[]).status(), 504);
        let own = proxy.get(&url, &["Authorization: ann"]);
        assert_eq!(own.body == large, private);
    }
}

#[test]
fn an_entry_that_a_rule_widened_is_not_served_once_the_rule_is_gone() {
    for (widening, target) in [("user=[]", "/f"), (r#"ignore_query=["t*"]"#, "/f?token=1")] {
        let backend = site(&[FRESH]);
        let mut proxy = Proxy::start(&[&format!(r#"rules=[{{path="/*", {widening}}}]"#)]);
        let field = if target == "/f" {
            "Authorization: ann"
        } else {
            "X: 1"
        };
        proxy.get(&backend.url(target), &[field]);
        assert_eq!(proxy.get(&backend.url("/f"), &[]).result(), "hit");
        proxy.set(&["rules=[]"]);
        offline(&proxy, true);
        proxy.cache().reload(&proxy.settings());
        assert_eq!(proxy.get(&backend.url("/f"), &[]).status(), 504);
    }
}

#[test]
fn the_user_setting_says_what_tells_users_apart() {
    for (user, first, same, other) in [
        (
            "cookie:sid",
            "Cookie: sid=1; csrf=1",
            "Cookie: sid=1; csrf=2",
            "Cookie: sid=2; csrf=1",
        ),
        (r#"["header:X-Me"]"#, "X-Me: 1", "x-me: 1", "X-Me: 2"),
        ("address", "X-Api-Key: old", "X-Api-Key: new", ""),
    ] {
        let (backend, proxy) = (site(&[]), Proxy::start(&[&format!("cache.user={user}")]));
        let url = backend.url("/");
        let own = proxy.get(&url, &[first]).text();
        offline(&proxy, true);
        assert_eq!(proxy.get(&url, &[same]).text(), own, "{user}");
        assert!(other.is_empty() || proxy.get(&url, &[other]).status() == 504);
    }
}

#[test]
fn status_names_what_made_a_copy_personal_and_never_its_value() {
    let (backend, proxy) = (site(&[]), Proxy::start(&[]));
    proxy.get(&backend.url("/"), &["Cookie: sid=hunter2; _ga=1"]);
    let explained = proxy.run(proxy.cache().explain(&backend.url("/").parse().unwrap()));
    let copy = &explained.variants[0];
    assert!(copy.private && copy.named_by == ["cookie:sid"]);
    assert!(!format!("{explained:?}").contains("hunter2"));
}

/// The fixture holds `/me`, pinned, as the user `sid=ann` fetched it with an ETag and no lifetime.
fn with_unknown_user() -> (Proxy, &'static str) {
    let mut proxy = Proxy::stopped(&[FORCED]);
    copy_fixture("1-unknown-user", &proxy);
    proxy.resume();
    (proxy, "http://127.0.0.1:1/me")
}

#[test]
fn format_1_with_no_lifetime_answers_only_offline_until_it_is_fetched_whole() {
    let (mut proxy, url) = with_unknown_user();
    assert_eq!(proxy.get(url, &[]).status(), 502);
    offline(&proxy, true);
    assert_eq!(proxy.get(url, &[ANN]).text(), "sid=ann");
    offline(&proxy, false);

    // As a parent proxy, this backend can answer for the fixture's URL.
    let parent = site(&[]);
    proxy
        .set(&[&format!("upstream.parent={}", parent.url(""))])
        .restart();
    assert_eq!(proxy.get(url, &[]).text(), "guest");
    assert_eq!(parent.requests()[0].header("if-none-match"), None);
    assert_eq!(proxy.get(url, &[]).result(), "hit");
    let explained = proxy.run(proxy.cache().explain(&url.parse().unwrap()));
    assert!(explained.variants[0].pinned && !explained.variants[0].format_1);
}

#[test]
fn one_purge_removes_just_the_entries_of_unknown_users() {
    let (proxy, url) = with_unknown_user();
    assert_eq!(
        proxy.run(proxy.cache().purge(Selector::Format1)).unwrap(),
        1
    );
    offline(&proxy, true);
    assert_eq!(proxy.get(url, &[ANN]).status(), 504);
    assert_eq!(proxy.get("http://127.0.0.1:1/asset", &[]).status(), 200);
}

#[test]
fn what_comes_over_an_ntlm_login_goes_to_that_client_connection_alone() {
    // Each connection has a thread of its own, so this is the state of one connection.
    thread_local!(static SIGNED_IN: std::cell::Cell<bool> = const { std::cell::Cell::new(false) });
    let backend = Backend::start(|request| {
        SIGNED_IN.set(SIGNED_IN.get() || request.header("authorization").is_some());
        match SIGNED_IN.get() {
            true => Answer::ok(&["Cache-Control: public, max-age=60"], "ann"),
            false => Answer::new(401, &["WWW-Authenticate: NTLM"], ""),
        }
    });
    let (proxy, url) = (Proxy::start(&[FORCED]), backend.url("/"));
    let mut ann = proxy.connect();
    for fields in [&["Authorization: NTLM TlRMTVNTUA=="][..], &[]] {
        let answer = ann.send("GET", &url, fields, b"").response();
        assert_eq!(answer.text(), "ann");
        assert!(answer.cache_status().ends_with("detail=connection-login"));
        assert_eq!(proxy.get(&url, &[]).status(), 401);
    }
}
