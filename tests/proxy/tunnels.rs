//! Scenarios: CONNECT and Upgrade, as emulators and other clients send them.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};

use crate::harness::{Answer, Backend, Client, Proxy, bytes, eventually};

/// Opens a tunnel as the Android emulator does, with no Host.
pub fn tunnel(proxy: &Proxy, target: &str) -> Client {
    let mut client = proxy.connect();
    let reply = client
        .write(format!("CONNECT {target} HTTP/1.1\r\n\r\n"))
        .head();
    assert_eq!(reply.status(), 200, "{}", reply.head);
    client
}

/// The address of a server that says `greeting`, then echoes until its client has finished.
fn echo(greeting: &'static str) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap().to_string();
    std::thread::spawn(move || {
        let (mut socket, _) = listener.accept().unwrap();
        socket.write_all(greeting.as_bytes()).unwrap();
        echo_on(&mut socket);
    });
    address
}

fn echo_on(socket: &mut TcpStream) {
    let _ = std::io::copy(&mut &*socket, &mut &*socket);
}

fn cacheable(body: &'static str) -> Backend {
    Backend::start(move |_| Answer::ok(&["Cache-Control: max-age=60"], body))
}

fn get(host: &str, path: &str) -> String {
    format!("GET {path} HTTP/1.1\r\nHost: {host}\r\n\r\n")
}

fn is_closed(client: &mut Client) -> bool {
    matches!(client.0.read(&mut [0]), Ok(0))
}

#[test]
fn the_reply_to_connect_is_a_bare_status_line_in_one_write() {
    let proxy = Proxy::start(&[]);
    for version in ["1.1", "1.0"] {
        let mut client = proxy.connect();
        client.write(format!("CONNECT {} HTTP/{version}\r\n\r\n", echo("")));
        let mut reply = [0; 512];
        let length = client.0.read(&mut reply).unwrap();
        let reply = String::from_utf8_lossy(&reply[..length]);
        assert_eq!(reply, format!("HTTP/{version} 200 OK\r\n\r\n"));
        assert_eq!(client.write("ping").read(4), b"ping");
    }
}

#[test]
fn a_tunnel_passes_every_byte_and_a_half_close_and_is_accounted_for() {
    let proxy = Proxy::start(&[]);
    let mut client = tunnel(&proxy, &echo(""));
    let (sent, mut received) = (bytes(1, 3 << 20), Vec::new());
    let mut writer = client.0.get_ref().try_clone().unwrap();
    std::thread::scope(|scope| {
        scope.spawn(|| {
            writer.write_all(&sent).unwrap();
            writer.shutdown(Shutdown::Write).unwrap();
        });
        client.0.read_to_end(&mut received).unwrap();
    });
    assert!(received == sent);
    assert_eq!(
        proxy.metric("pannier_requests_total{result=\"tunnel\"}"),
        1.0
    );
    eventually("both directions are counted", || {
        let hosts = proxy.daemon().proxy.tunnelled();
        (hosts[0].host.as_str(), hosts[0].bytes) == ("127.0.0.1", 6 << 20)
    });
}

#[test]
fn bytes_sent_with_the_connect_are_not_lost() {
    let proxy = Proxy::start(&[]);
    let mut client = proxy.connect();
    client
        .write(format!("CONNECT {} HTTP/1.1\r\n\r\nearly", echo("")))
        .head();
    assert_eq!(client.read(5), b"early");
}

#[test]
fn a_server_that_speaks_first_is_heard_even_on_a_listed_host() {
    for settings in [&[][..], &["tls.intercept=127.0.0.1"]] {
        let proxy = Proxy::start(settings);
        let mut client = tunnel(&proxy, &echo("SSH-2.0"));
        assert_eq!(client.read(7), b"SSH-2.0");
        assert_eq!(client.write("GET").read(3), b"GET");
    }
}

#[test]
fn a_connect_that_fails_says_why() {
    let (proxy, backend) = (Proxy::start(&[]), cacheable(""));
    backend.stop();
    for (target, status, error) in [
        (backend.address.to_string(), 502, "connection_refused"),
        ("localhost".into(), 400, "http_request_error"),
        ("localhost:0".into(), 400, "http_request_error"),
    ] {
        let request = format!("CONNECT {target} HTTP/1.1\r\nHost: {target}\r\n\r\n");
        let reply = proxy.connect().write(request).response();
        assert_eq!(reply.status(), status, "{target}");
        assert!(reply.header("proxy-status").unwrap().contains(error));
    }
}

#[test]
fn plain_http_inside_a_tunnel_is_cached_under_its_hosts_name() {
    let (proxy, backend) = (Proxy::start(&[]), cacheable("page"));
    let name = format!("localhost:{}", backend.address.port());
    let mut client = tunnel(&proxy, &backend.address.to_string());
    assert_eq!(client.write(get(&name, "/")).response().result(), "miss");
    assert_eq!(client.write(get(&name, "/")).response().result(), "hit");
    assert_eq!(proxy.get(&format!("http://{name}/"), &[]).result(), "hit");

    backend.stop();
    let mut client = tunnel(&proxy, &backend.address.to_string());
    assert_eq!(client.write(get(&name, "/")).response().text(), "page");
}

#[test]
fn a_tunnel_cannot_store_one_servers_answer_under_anothers_name() {
    let (proxy, good, evil) = (Proxy::start(&[]), cacheable("good"), cacheable("evil"));
    let mut client = tunnel(&proxy, &evil.address.to_string());
    client.write(get(&good.address.to_string(), "/")).response();
    assert_eq!(proxy.get(&good.url("/"), &[]).text(), "good");

    let mut client = tunnel(&proxy, &format!("localhost:{}", evil.address.port()));
    let response = client.write(get("other.localhost", "/")).response();
    assert_eq!(response.status(), 421);
    let nested = format!("CONNECT {} HTTP/1.1\r\n\r\n", good.address);
    assert_eq!(client.write(nested).response().status(), 400);
}

#[test]
fn offline_an_emulator_is_served_through_a_tunnel_to_an_address_not_seen_before() {
    let (proxy, backend) = (Proxy::start(&[]), cacheable("page"));
    let name = format!("localhost:{}", backend.address.port());
    proxy.get(&format!("http://{name}/"), &[]);
    proxy.run(proxy.cache().set_offline(true)).unwrap();
    let mut client = tunnel(&proxy, &backend.address.to_string());
    assert_eq!(client.write(get(&name, "/")).response().text(), "page");
}

#[test]
fn an_origin_form_request_with_a_foreign_host_is_proxied() {
    let (proxy, backend) = (Proxy::start(&[]), cacheable("page"));
    let request = get(&backend.address.to_string(), "/");
    assert_eq!(proxy.connect().write(request).response().text(), "page");
}

#[test]
fn a_connectivity_probe_is_never_stored_or_served_stale() {
    let (proxy, backend) = (Proxy::start(&[]), cacheable(""));
    for _ in 0..2 {
        assert_eq!(
            proxy.get(&backend.url("/generate_204"), &[]).result(),
            "bypass"
        );
    }
    backend.stop();
    assert_eq!(proxy.get(&backend.url("/generate_204"), &[]).status(), 502);
}

#[test]
fn a_websocket_passes_in_absolute_form_and_inside_a_tunnel() {
    let backend = Backend::start(|_| {
        Answer::script(|socket| {
            let head = "HTTP/1.1 101 X\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\nhi";
            socket.write_all(head.as_bytes()).unwrap();
            echo_on(socket);
        })
    });
    let (proxy, host) = (Proxy::start(&[]), backend.address.to_string());
    for (mut client, target) in [
        (proxy.connect(), backend.url("/")),
        (tunnel(&proxy, &host), "/".into()),
    ] {
        let upgrade = "Connection: Upgrade\r\nUpgrade: websocket";
        let request = format!("GET {target} HTTP/1.1\r\nHost: {host}\r\n{upgrade}\r\n\r\n");
        let reply = client.write(request).head();
        assert_eq!(reply.header("upgrade").unwrap(), "websocket");
        assert_eq!(client.write("ping").read(6), b"hiping");
    }
}

#[test]
fn a_tunnel_that_is_never_used_is_closed() {
    let proxy = Proxy::start(&["proxy.idle_timeout=100ms"]);
    assert!(is_closed(&mut tunnel(&proxy, &echo(""))));
}

#[test]
fn going_offline_closes_tunnels_and_refuses_new_ones() {
    let (proxy, target) = (Proxy::start(&[]), echo(""));
    let mut client = tunnel(&proxy, &target);
    assert_eq!(client.write("ping").read(4), b"ping");
    proxy.run(proxy.cache().set_offline(true)).unwrap();
    assert!(is_closed(&mut client));
    let request = format!("CONNECT {target} HTTP/1.1\r\nHost: {target}\r\n\r\n");
    assert_eq!(proxy.connect().write(request).response().status(), 504);
}

#[test]
fn a_shutdown_does_not_wait_for_a_quiet_tunnel() {
    let mut proxy = Proxy::start(&["proxy.drain_timeout=1h"]);
    let mut client = tunnel(&proxy, &echo(""));
    assert_eq!(client.write("ping").read(4), b"ping");
    proxy.stop();
    assert!(is_closed(&mut client));
}
