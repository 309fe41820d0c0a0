//! Scenarios: the proxy as a sidecar, in front of one backend.

use crate::harness::{Answer, Backend, Message, Proxy};
use crate::messages::FRESH;

fn sidecar(backend: &Backend, prefix: &str) -> Proxy {
    Proxy::start(&[&format!("proxy.backend={}", backend.url(prefix))])
}

/// A request in origin form, from a client that calls the sidecar `host`.
fn ask(proxy: &Proxy, host: &str, method_and_path: &str, fields: &[&str]) -> Message {
    let lines: String = fields.iter().map(|line| format!("{line}\r\n")).collect();
    let request = format!("{method_and_path} HTTP/1.1\r\nHost: {host}\r\n{lines}\r\n");
    proxy.connect().write(request).response()
}

/// Redirects to the request's path and a slash, at the address by which it was called.
fn redirecting() -> Backend {
    Backend::start(|request| {
        let (host, path) = (request.header("host").unwrap(), request.path());
        let location = format!("Location: http://{host}{path}/");
        let content = format!("Content-Location: {path}.en");
        Answer::new(301, &[FRESH, &location, &content], "")
    })
}

#[test]
fn a_sidecar_sends_every_path_to_its_one_backend_whatever_the_host() {
    let [own, other] =
        [(); 2].map(|()| Backend::start(|request| Answer::ok(&[FRESH], request.path())));
    let proxy = sidecar(&own, "/base");
    for result in ["miss", "hit"] {
        let response = ask(&proxy, &other.address.to_string(), "GET /a?b", &[]);
        assert_eq!(
            (response.result(), response.text()),
            (result, "/base/a?b".into())
        );
    }
    assert_eq!(other.count(), 0);
}

#[test]
fn a_redirect_names_the_sidecar_as_each_client_does_on_misses_hits_and_passes() {
    let backend = redirecting();
    let proxy = sidecar(&backend, "/base");
    for (host, request, result) in [
        ("localhost:1", "GET /docs", "miss"),
        ("cache.test", "GET /docs", "hit"),
        ("[::1]:2", "POST /docs", "bypass"),
    ] {
        let response = ask(&proxy, host, request, &[]);
        assert_eq!(response.result(), result);
        let location = format!("http://{host}/docs/");
        assert_eq!(response.header("location"), Some(location));
        assert_eq!(response.header("content-location").unwrap(), "/docs.en");
    }
}

#[test]
fn a_redirect_follows_the_clients_scheme_and_needs_no_host() {
    let backend = redirecting();
    let proxy = sidecar(&backend, "");
    let behind_tls = ask(&proxy, "a.test", "GET /b", &["X-Forwarded-Proto: https"]);
    assert_eq!(behind_tls.header("location").unwrap(), "https://a.test/b/");
    let nameless = proxy.connect().write("GET /b HTTP/1.0\r\n\r\n").response();
    let location = format!("http://{}/b/", proxy.address());
    assert_eq!(nameless.header("location"), Some(location));
}

#[test]
fn a_forward_proxy_client_of_the_same_backend_gets_the_backends_own_addresses() {
    let backend = redirecting();
    let proxy = sidecar(&backend, "/base");
    ask(&proxy, "cache.test", "GET /docs", &[]);
    let hit = proxy.get(&backend.url("/base/docs"), &[]);
    assert_eq!(hit.result(), "hit");
    assert_eq!(hit.header("location"), Some(backend.url("/base/docs/")));

    proxy.request("COPY", &backend.url("/base/a"), &["Destination: /b"], b"");
    assert_eq!(backend.requests()[1].header("destination").unwrap(), "/b");
}

#[test]
fn destination_and_if_reach_the_backend_under_its_own_address() {
    let backend = Backend::start(|_| Answer::new(201, &[], ""));
    let proxy = sidecar(&backend, "/base");
    let fields = [
        "Destination: http://cache.test/b%20c",
        "If: <http://cache.test/a> (<urn:lock>) </d> ([\"1\"])",
    ];
    ask(&proxy, "cache.test", "MOVE /a", &fields);
    let (seen, base) = (&backend.requests()[0], backend.url("/base"));
    assert_eq!(seen.header("destination"), Some(format!("{base}/b%20c")));
    let condition = format!("<{base}/a> (<urn:lock>) </base/d> ([\"1\"])");
    assert_eq!(seen.header("if"), Some(condition));
}

#[test]
fn a_move_to_the_sidecars_address_invalidates_its_destination() {
    let backend = Backend::start(|_| Answer::ok(&[FRESH], ""));
    let proxy = sidecar(&backend, "/base");
    let read = || ask(&proxy, "cache.test", "GET /b", &[]).result();
    assert_eq!([read(), read()], ["miss", "hit"]);
    ask(
        &proxy,
        "cache.test",
        "MOVE /a",
        &["Destination: http://cache.test/b"],
    );
    assert_eq!(read(), "miss");
}
