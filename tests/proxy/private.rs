//! Responses that are for one credential, and secrets that must stay off the disk.

use crate::harness::{Answer, Backend, Proxy};
use crate::messages::FRESH;
use crate::storage::files_in;

const ON: [&str; 1] = ["cache.private=true"];
const PRIVATE: &str = "Cache-Control: private, max-age=60";

/// Answers with who asked. All get one entity tag, which therefore proves nothing.
fn personal(control: &'static str) -> Backend {
    Backend::start(move |request| {
        let who = ["authorization", "cookie", "x-api-key"]
            .map(|name| request.header(name).unwrap_or_default());
        Answer::file(
            request,
            "v",
            &[control],
            format!("to {}", who.join("/")).as_bytes(),
        )
    })
}

#[test]
fn by_default_private_and_authorised_responses_are_not_stored() {
    let proxy = Proxy::start(&[]);
    for (control, field, reason) in [
        (PRIVATE, "Cookie: ann", "detail=private"),
        (
            "Cache-Control: Private, max-age=60",
            "X-Anonymous: 1",
            "detail=private",
        ),
        (FRESH, "Authorization: ann", "detail=authorization"),
    ] {
        let backend = personal(control);
        let status = proxy.get(&backend.url("/"), &[field]).cache_status();
        assert!(status.contains(reason), "{status}");
    }
    assert_eq!(proxy.metric("pannier_cache_entries"), 0.0);
}

#[test]
fn an_authorised_response_is_shared_if_it_says_so() {
    let (backend, proxy) = (
        personal("Cache-Control: public, max-age=60"),
        Proxy::start(&[]),
    );
    proxy.get(&backend.url("/"), &["Authorization: ann"]);
    assert_eq!(proxy.get(&backend.url("/"), &[]).result(), "hit");
}

#[test]
fn each_credential_gets_back_its_own_response() {
    let askers = [
        (&["Authorization: ann"][..], "to ann//"),
        (&["Authorization: Ann"], "to Ann//"),
        (&["Cookie: ann"], "to /ann/"),
        (&["X-Api-Key: ann"], "to //ann"),
        (&["Authorization: ann", "Cookie: bob"], "to ann/bob/"),
    ];
    let (backend, mut proxy) = (personal(PRIVATE), Proxy::start(&ON));
    for (wait, result) in [(0, "miss"), (0, "hit"), (60, "revalidated")] {
        proxy.advance(wait);
        for (fields, body) in askers {
            let response = proxy.get(&backend.url("/"), fields);
            assert_eq!((response.result(), response.text()), (result, body.into()));
        }
        let anonymous = proxy.get(&backend.url("/"), &[]);
        assert_eq!(
            (anonymous.result(), anonymous.text()),
            ("miss", "to //".into())
        );
        proxy.restart();
    }
}

#[test]
fn no_other_credential_and_no_anonymous_request_gets_one_by_any_route() {
    for control in [PRIVATE, FRESH] {
        let (backend, proxy) = (personal(control), Proxy::start(&ON));
        let url = backend.url("/");
        let others_get_nothing = || {
            for who in [
                "Authorization: bob",
                "Authorization: ",
                "Cookie: ann",
                "X-Anonymous: 1",
            ] {
                for how in [
                    "X-Plain: 1",
                    "Range: bytes=0-",
                    "If-None-Match: \"v\"",
                    "Cache-Control: max-stale",
                ] {
                    for method in ["GET", "HEAD"] {
                        let status = proxy.request(method, &url, &[who, how], b"").status();
                        assert!(
                            matches!(status, 502 | 504),
                            "{method} {who} {how}: {status}"
                        );
                    }
                }
            }
            assert_eq!(proxy.get(&url, &["Authorization: ann"]).text(), "to ann//");
        };
        proxy.get(&url, &["Authorization: ann"]);
        backend.stop();
        others_get_nothing();
        proxy.advance(100);
        others_get_nothing();
        proxy.run(proxy.cache().set_offline(true)).unwrap();
        others_get_nothing();
    }
}

#[test]
fn a_credential_keeps_its_own_response_after_an_anonymous_one_was_stored() {
    let (backend, proxy) = (personal(FRESH), Proxy::start(&ON));
    let url = backend.url("/");
    proxy.get(&url, &["Authorization: ann"]);
    assert_eq!(proxy.get(&url, &[]).text(), "to //");
    assert_eq!(proxy.get(&url, &["Authorization: ann"]).text(), "to ann//");
}

#[test]
fn a_write_by_anyone_removes_every_credentials_copy() {
    let (backend, proxy) = (personal(PRIVATE), Proxy::start(&ON));
    let both =
        || ["Cookie: ann", "Cookie: bob"].map(|who| proxy.get(&backend.url("/"), &[who]).result());
    assert_eq!([both(), both()], [["miss"; 2], ["hit"; 2]]);
    proxy.request("DELETE", &backend.url("/"), &["Cookie: cy"], b"");
    assert_eq!(both(), ["miss"; 2]);
}

#[test]
fn no_store_holds_for_a_credential_too() {
    let (backend, proxy) = (
        personal("Cache-Control: private, no-store, max-age=60"),
        Proxy::start(&ON),
    );
    assert_eq!(
        [(); 2].map(|()| proxy.get(&backend.url("/"), &["Cookie: ann"]).result()),
        ["miss"; 2]
    );
}

#[test]
fn turning_the_setting_off_hides_what_it_kept() {
    let (backend, mut proxy) = (personal(PRIVATE), Proxy::start(&ON));
    proxy.get(&backend.url("/"), &["Cookie: ann"]);
    proxy.set(&["cache.private=false"]).restart();
    assert_eq!(
        proxy.get(&backend.url("/"), &["Cookie: ann"]).result(),
        "miss"
    );
}

#[test]
fn secrets_stay_off_the_disk_and_out_of_the_log() {
    let fields = [
        PRIVATE,
        "Vary: Cookie, Authorization",
        "Set-Cookie: id=hunter2",
    ];
    let backend = Backend::start(move |request| Answer::file(request, "v", &fields, b"the-body"));
    let mut proxy = Proxy::stopped(&ON);
    let log = format!(
        "log.access={}",
        proxy.data_dir().join("access.log").display()
    );
    proxy.set(&[&log]).resume();
    let secrets = [
        "Authorization: Bearer hunter2",
        "Cookie: id=hunter2",
        "Proxy-Authorization: Basic hunter2",
    ];
    for (wait, result) in [(0, "miss"), (60, "revalidated")] {
        proxy.advance(wait);
        assert_eq!(proxy.get(&backend.url("/"), &secrets).result(), result);
    }
    proxy.run(proxy.cache().set_offline(true)).unwrap();
    proxy.get(&backend.url("/missed"), &secrets);
    proxy.get(&format!("http://ann:hunter2@{}/", backend.address), &[]);
    proxy.stop();

    let files = files_in(proxy.data_dir());
    let holds = |text: &str| {
        files
            .values()
            .any(|bytes| memchr::memmem::find(bytes, text.as_bytes()).is_some())
    };
    assert!(holds("the-body") && holds("/missed") && !holds("hunter2"));
}

#[test]
fn hundreds_of_credentials_on_one_url_are_never_confused() {
    let (backend, proxy) = (personal(PRIVATE), Proxy::start(&ON));
    let mut client = proxy.connect();
    for user in (0..300).chain((0..300).rev()) {
        let field = format!("Authorization: {user}");
        let response = client
            .send("GET", &backend.url("/"), &[&field], b"")
            .response();
        assert_eq!(response.text(), format!("to {user}//"));
    }
    assert!(backend.count() < 400);
}

#[test]
fn a_response_that_turns_public_takes_the_place_of_the_credentials_own() {
    let backend = crate::messages::in_turn(|turn, request| match turn {
        0 => Answer::file(request, "1", &[PRIVATE], b"draft"),
        _ => Answer::file(
            request,
            "2",
            &["Cache-Control: public, max-age=60"],
            b"published",
        ),
    });
    let proxy = Proxy::start(&ON);
    let results = [0, 60, 0].map(|wait| {
        proxy.advance(wait);
        proxy
            .get(&backend.url("/"), &["Authorization: ann"])
            .result()
    });
    assert_eq!(results, ["miss", "miss", "hit"]);
}
