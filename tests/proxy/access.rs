//! Scenarios: the password, the proxy's own ports and a parent proxy. The rules for clients on
//! other machines are tested as functions, in `access` and `upstream`.

use crate::harness::{Answer, Backend, Proxy};
use crate::tunnels::tunnel;

/// `user:secret`.
const CREDENTIALS: &str = "Proxy-Authorization: Basic dXNlcjpzZWNyZXQ=";

fn backend() -> Backend {
    Backend::start(|_| Answer::ok(&["Cache-Control: max-age=60"], "page"))
}

#[test]
fn a_407_keeps_the_connection_open_and_the_password_goes_no_further() {
    let (proxy, backend) = (Proxy::start(&["access.password=secret"]), backend());
    let (mut client, url) = (proxy.connect(), backend.url("/"));
    let wrong = "Proxy-Authorization: Basic dXNlcjp3cm9uZw==";
    for (fields, status) in [(&[][..], 407), (&[CREDENTIALS], 200), (&[wrong], 407)] {
        let response = client.send("GET", &url, fields, b"").response();
        assert_eq!(response.status(), status);
        assert_eq!(
            response.header("proxy-authenticate").is_some(),
            status == 407
        );
    }
    assert_eq!(backend.requests()[0].header("proxy-authorization"), None);
}

#[test]
fn a_407_to_an_upload_keeps_the_connection_open() {
    let (proxy, backend) = (Proxy::start(&["access.password=secret"]), backend());
    let (mut client, url, body) = (proxy.connect(), backend.url("/"), [b'x'; 100_000]);
    assert_eq!(
        client.send("POST", &url, &[], &body).response().status(),
        407
    );
    assert_eq!(
        client
            .send("POST", &url, &[CREDENTIALS], &body)
            .response()
            .status(),
        200
    );
}

#[test]
fn a_connect_needs_the_password_and_the_requests_inside_do_not() {
    let (proxy, backend) = (Proxy::start(&["access.password=secret"]), backend());
    let (mut client, host) = (proxy.connect(), backend.address);
    let connect = format!("CONNECT {host} HTTP/1.1\r\nHost: {host}\r\n");
    assert_eq!(
        client.write(format!("{connect}\r\n")).response().status(),
        407
    );
    assert_eq!(
        client
            .write(format!("{connect}{CREDENTIALS}\r\n\r\n"))
            .head()
            .status(),
        200
    );
    let inner = format!("GET / HTTP/1.1\r\nHost: {host}\r\n\r\n");
    assert_eq!(client.write(inner).response().text(), "page");
}

#[test]
fn the_proxys_own_pages_need_no_password_and_their_tunnel_leads_nowhere_else() {
    let (proxy, backend) = (Proxy::start(&["access.password=secret"]), backend());
    let own = proxy.get(&format!("http://{}/", proxy.address()), &[]);
    assert!(own.cache_status().contains("own-page"));

    let mut client = tunnel(&proxy, &format!("pannier.test:{}", backend.address.port()));
    let inner = format!("GET / HTTP/1.1\r\nHost: {}\r\n\r\n", backend.address);
    assert_eq!(client.write(inner).response().status(), 421);
    assert_eq!(backend.count(), 0);
}

#[test]
fn a_request_for_the_proxys_own_port_does_not_loop_by_any_name() {
    let proxy = Proxy::start(&[]);
    let port = proxy.address().port();
    for host in [
        "127.0.0.1",
        "0.0.0.0",
        "any.localhost",
        "[::ffff:127.0.0.1]",
    ] {
        let response = proxy.get(&format!("http://{host}:{port}/"), &[]);
        assert!(response.cache_status().contains("own-page"), "{host}");
        let connect = format!("CONNECT {host}:{port} HTTP/1.1\r\n\r\n");
        assert_eq!(proxy.connect().write(connect).response().status(), 403);
    }
    assert_eq!(proxy.metric("pannier_upstream_connections_total"), 0.0);
}

#[test]
fn a_parent_proxy_gets_everything_but_its_exceptions() {
    let (parent, backend) = (Backend::start(|_| Answer::ok(&[], "parent")), backend());
    let setting = format!("upstream.parent=http://user:secret@{}", parent.address);
    let proxy = Proxy::start(&[&setting, "upstream.no_parent=localhost"]);
    assert_eq!(proxy.get(&backend.url("/"), &[]).text(), "parent");
    let seen = &parent.requests()[0];
    assert!(seen.path() == backend.url("/") && seen.head.contains(CREDENTIALS));
    let direct = format!("http://localhost:{}/", backend.address.port());
    assert_eq!(proxy.get(&direct, &[]).text(), "page");
}
