//! Scenarios: HTTPS, intercepted and tunnelled.

mod peers;

use bytes::Bytes;
use http::{HeaderMap, Request, Version};
use http_body::Frame;
use http_body_util::{BodyExt, StreamBody};
use hyper_util::rt::TokioIo;
use pannier::message::{Body, BoxError};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use self::peers::{H1, H2, Session, Site, ca_of, handshake, hang_up};
use crate::harness::{Proxy, eventually};

fn intercepting(site: &Site) -> Proxy {
    Proxy::start(&["tls.intercept=localhost", &site.trusted()])
}

/// Whether a client of `site` sees the site's own certificate.
fn is_tunnelled(proxy: &Proxy, site: &Site, protocols: &[&str]) -> bool {
    handshake(
        proxy,
        &site.authority(),
        "localhost",
        &site.certificate,
        protocols,
    )
    .is_ok()
}

fn await_handshakes(proxy: &Proxy, result: &str, count: f64) {
    let series = format!("pannier_tls_handshakes_total{{result=\"{result}\"}}");
    eventually(&series, || proxy.metric(&series) == count);
}

#[test]
fn a_listed_host_is_cached_in_either_version_on_either_side() {
    let version = |protocols| {
        if protocols == H2 {
            Version::HTTP_2
        } else {
            Version::HTTP_11
        }
    };
    for (front, back) in [(H2, H2), (H2, H1), (H1, H2), (H1, H1)] {
        let site = Site::start(back);
        let proxy = intercepting(&site);
        let mut session = Session::open(&proxy, &site, front);
        let (miss, hit) = (session.get(&site.url("/a")), session.get(&site.url("/a")));
        assert!(miss.cache_status().contains("fwd=") && hit.cache_status().contains("; hit"));
        assert_eq!((hit.version, &hit.body[..]), (version(front), &b"/a"[..]));
        let seen: Vec<_> = site.requests().iter().map(|it| it.version).collect();
        assert_eq!(seen, [version(back)]);
    }
}

#[test]
fn no_host_is_intercepted_unless_listed() {
    let site = Site::start(H2);
    for settings in [&[][..], &["tls.intercept=*.localhost,other.test"]] {
        let proxy = Proxy::start(settings);
        assert!(is_tunnelled(&proxy, &site, H2));
        assert_eq!(proxy.daemon().proxy.tunnelled()[0].host, "localhost");
    }
}

#[test]
fn an_unknown_protocol_is_tunnelled_and_none_at_all_is_http() {
    let site = Site::start(&["mqtt", "http/1.1"]);
    let proxy = intercepting(&site);
    assert!(is_tunnelled(&proxy, &site, &["mqtt"]));
    let page = Session::open(&proxy, &site, &[]).get(&site.url("/a"));
    assert!(page.cache_status().contains("fwd="));
}

#[test]
fn a_stored_page_outlives_its_backend_and_a_restart() {
    let mut site = Site::start(H2);
    let mut proxy = intercepting(&site);
    Session::open(&proxy, &site, H2).get(&site.url("/a"));
    site.stop();
    proxy.restart();
    let mut session = Session::open(&proxy, &site, H2);
    assert!(
        session
            .get(&site.url("/a"))
            .cache_status()
            .contains("; hit")
    );
    assert_eq!(proxy.metric("pannier_upstream_errors_total"), 0.0);
    let missing = session.get(&site.url("/b"));
    assert_eq!(missing.status, 502);
    assert!(
        missing.headers["proxy-status"]
            .to_str()
            .unwrap()
            .contains("connection_refused")
    );
}

#[test]
fn offline_a_stale_page_is_served_with_no_socket() {
    let site = Site::start(H2);
    let proxy = intercepting(&site);
    Session::open(&proxy, &site, H2).get(&site.url("/a"));
    proxy.run(proxy.cache().set_offline(true)).unwrap();
    proxy.advance(3600);
    let mut session = Session::open(&proxy, &site, H2);
    assert_eq!(session.get(&site.url("/a")).body, "/a");
    assert_eq!(session.get(&site.url("/b")).status, 504);
    assert_eq!(proxy.metric("pannier_upstream_connections_total"), 1.0);
}

#[test]
fn an_untrusted_backend_is_an_error_and_never_a_stale_page() {
    let site = Site::start(H2);
    let mut proxy = intercepting(&site);
    Session::open(&proxy, &site, H2).get(&site.url("/a"));
    proxy.set(&["tls.extra_roots="]).restart();
    proxy.advance(3600);
    let mut session = Session::open(&proxy, &site, H2);
    for path in ["/a", "/a", "/b"] {
        let page = session.get(&site.url(path));
        assert_eq!(page.status, 502);
        assert!(
            page.headers["proxy-status"]
                .to_str()
                .unwrap()
                .contains("tls_certificate_error")
        );
    }
    assert_eq!(site.requests().len(), 1);
}

#[test]
fn a_request_inside_a_tunnel_cannot_name_another_host() {
    let site = Site::start(H2);
    let proxy = intercepting(&site);
    for protocols in [H2, H1] {
        let other = format!("https://127.0.0.1:{}/a", site.port);
        assert_eq!(
            Session::open(&proxy, &site, protocols).get(&other).status,
            421
        );
    }
    assert!(site.requests().is_empty());
}

#[test]
fn a_tunnel_to_an_address_takes_its_name_from_the_hello_and_fetches_from_that_name() {
    let site = Site::start(H2);
    let proxy = Proxy::start(&["tls.intercept=localhost,127.0.0.2", &site.trusted()]);
    // Nothing listens there.
    let target = format!("127.0.0.2:{}", site.port);
    let stream = handshake(&proxy, &target, "localhost", &ca_of(&proxy), H2).unwrap();
    assert_eq!(
        Session::over(&proxy, stream).get(&site.url("/a")).body,
        "/a"
    );
    assert_eq!(proxy.get(&site.url("/a"), &[]).result(), "hit");

    let target = format!("127.0.0.1:{}", site.port);
    assert!(handshake(&proxy, &target, "localhost", &ca_of(&proxy), H2).is_ok());
    assert!(handshake(&proxy, &target, "127.0.0.1", &site.certificate, H2).is_ok());
}

#[test]
fn a_hello_for_another_name_than_the_connects_is_not_intercepted() {
    let site = Site::start(H2);
    let proxy = intercepting(&site);
    let target = format!("other.localhost:{}", site.port);
    assert!(handshake(&proxy, &target, "localhost", &site.certificate, H2).is_ok());
}

#[test]
fn apples_hosts_and_probes_are_never_intercepted() {
    let site = Site::start(H2);
    let proxy = Proxy::start(&["tls.intercept=*"]);
    let target = format!("127.0.0.1:{}", site.port);
    let is_ours = |name| handshake(&proxy, &target, name, &ca_of(&proxy), H2).is_ok();
    assert!(is_ours("pineapple.test"));
    assert!(!is_ours("gs.apple.com") && !is_ours("connectivitycheck.gstatic.com"));
    assert_eq!(proxy.daemon().proxy.tunnelled().len(), 2);
}

#[test]
fn a_client_that_rejects_the_certificate_is_tunnelled_for_a_while() {
    let site = Site::start(H2);
    let proxy = intercepting(&site);
    assert!(!is_tunnelled(&proxy, &site, H2));
    await_handshakes(&proxy, "refused", 1.0);
    assert!(is_tunnelled(&proxy, &site, H2));
    proxy.advance(301);
    assert!(!is_tunnelled(&proxy, &site, H2));
}

#[test]
fn an_app_that_pins_is_tunnelled_after_hanging_up_twice() {
    let site = Site::start(H2);
    let proxy = intercepting(&site);
    for count in [1.0, 2.0] {
        let stream = handshake(&proxy, &site.authority(), "localhost", &ca_of(&proxy), H2);
        hang_up(&proxy, stream.unwrap());
        await_handshakes(&proxy, "left", count);
    }
    assert!(is_tunnelled(&proxy, &site, H2));
}

#[test]
fn the_proxys_own_name_is_always_intercepted_and_needs_no_password() {
    let stranger = Site::start(H2).certificate;
    let proxy = Proxy::start(&["access.password=secret"]);
    let shake = |root| handshake(&proxy, "pannier.test:443", "pannier.test", root, H2);
    assert!(shake(&stranger).is_err());
    await_handshakes(&proxy, "refused", 1.0);
    let ca = ca_of(&proxy);
    let mut session = Session::over(&proxy, shake(&ca).unwrap());
    assert!(
        session
            .get("https://pannier.test/")
            .cache_status()
            .contains("own-page")
    );
    assert_eq!(session.get("https://localhost/").status, 421);
}

#[test]
fn a_damaged_ca_means_tunnels() {
    let site = Site::start(H2);
    let proxy = intercepting(&site);
    std::fs::write(proxy.data_dir().join("ca-key.pem"), "damaged").unwrap();
    assert!(is_tunnelled(&proxy, &site, H2));
}

#[test]
fn https_works_in_absolute_form_and_as_the_backend() {
    let site = Site::start(H2);
    let backend = format!("proxy.backend={}", site.url(""));
    let proxy = Proxy::start(&[&site.trusted(), &backend]);
    assert_eq!(proxy.get(&site.url("/a"), &[]).text(), "/a");
    let mut client = proxy.connect();
    for (path, result) in [("/a", "hit"), ("/b", "miss")] {
        let request = format!("GET {path} HTTP/1.1\r\nHost: sidecar\r\n\r\n");
        let response = client.write(request).response();
        assert_eq!(
            (response.text().as_str(), response.result()),
            (path, result)
        );
    }
}

#[test]
fn https_goes_through_a_parent_by_connect() {
    let site = Site::start(H2);
    let parent = Proxy::start(&["access.password=p"]);
    let setting = format!("upstream.parent=http://u:p@{}", parent.address());
    let proxy = Proxy::start(&[&site.trusted(), &setting]);
    assert_eq!(proxy.get(&site.url("/a"), &[]).text(), "/a");
    assert_eq!(parent.daemon().proxy.tunnelled().len(), 1);
    assert!(
        !site.requests()[0]
            .headers
            .contains_key("proxy-authorization")
    );
}

#[test]
fn requests_that_come_together_share_one_http2_connection() {
    let site = Site::start(H2);
    let proxy = intercepting(&site);
    let mut clients: Vec<_> = (0..20).map(|_| proxy.connect()).collect();
    for (n, client) in clients.iter_mut().enumerate() {
        client.send("GET", &site.url(&format!("/{n}")), &[], b"");
    }
    for (n, client) in clients.iter_mut().enumerate() {
        assert_eq!(client.response().text(), format!("/{n}"));
    }
    assert_eq!(proxy.metric("pannier_upstream_connections_total"), 1.0);
}

#[test]
fn split_cookies_are_rejoined_for_http1() {
    let site = Site::start(H1);
    let proxy = intercepting(&site);
    let request = Request::get(site.url("/a"))
        .header("cookie", "a=1")
        .header("cookie", "b=2");
    Session::open(&proxy, &site, H2).send(request.body(Body::empty()).unwrap());
    assert_eq!(site.requests()[0].headers["cookie"], "a=1; b=2");
}

#[test]
fn grpc_streams_both_ways_with_trailers() {
    let site = Site::start(H2);
    let proxy = intercepting(&site);
    let (sender, mut frames) = tokio::sync::mpsc::unbounded_channel::<Result<_, BoxError>>();
    let upload = futures_util::stream::poll_fn(move |cx| frames.poll_recv(cx));
    let request = Request::post(site.url("/echo"))
        .header("content-type", "application/grpc")
        .header("te", "trailers")
        .body(Body::stream(StreamBody::new(upload)));
    let mut session = Session::open(&proxy, &site, H2);
    let mut echo = session.send(request.unwrap()).into_body();
    let mut bounce = |frame| {
        sender.send(Ok(frame)).unwrap();
        proxy.run(echo.frame()).unwrap().unwrap()
    };
    for message in ["one", "two"] {
        assert_eq!(
            bounce(Frame::data(Bytes::from(message)))
                .into_data()
                .unwrap(),
            message
        );
    }
    let trailers = HeaderMap::from_iter([("grpc-status".parse().unwrap(), 0.into())]);
    assert_eq!(
        bounce(Frame::trailers(trailers.clone()))
            .into_trailers()
            .unwrap(),
        trailers
    );
    assert_eq!(site.requests()[0].headers["te"], "trailers");
}

#[test]
fn a_websocket_passes_an_intercepted_tunnel_to_a_backend_that_also_speaks_http2() {
    let site = Site::start(H2);
    let proxy = intercepting(&site);
    let mut session = Session::open(&proxy, &site, H1);
    session.get(&site.url("/a"));
    let request = Request::get(site.url("/socket"))
        .header("connection", "Upgrade")
        .header("upgrade", "websocket");
    let response = session.send(request.body(Body::empty()).unwrap());
    assert_eq!(response.status(), 101);
    let echoed = proxy.run(async {
        let mut socket = TokioIo::new(hyper::upgrade::on(response).await.unwrap());
        socket.write_u32(7).await?;
        socket.read_u32().await
    });
    assert_eq!(echoed.unwrap(), 7);
}

#[test]
fn http2_clients_are_told_the_stream_limit() {
    let site = Site::start(H2);
    let proxy = intercepting(&site);
    let mut stream = handshake(&proxy, &site.authority(), "localhost", &ca_of(&proxy), H2).unwrap();
    let settings = proxy.run(async {
        stream
            .write_all(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n")
            .await
            .unwrap();
        let mut head = [0; 9];
        stream.read_exact(&mut head).await.unwrap();
        let mut settings = vec![0; head[2].into()];
        stream.read_exact(&mut settings).await.unwrap();
        settings
    });
    let max_concurrent_streams_256 = [0, 3, 0, 0, 1, 0];
    assert!(
        settings
            .chunks(6)
            .any(|it| it == max_concurrent_streams_256)
    );
}

#[test]
fn an_added_host_is_intercepted_at_once_and_its_open_tunnel_is_closed() {
    let site = Site::start(H2);
    let proxy = Proxy::start(&[&site.trusted()]);
    let (authority, hosts) = (site.authority(), ["localhost".to_owned()]);
    let mut tunnel = handshake(&proxy, &authority, "localhost", &site.certificate, H2).unwrap();
    let list = proxy.daemon().proxy.intercepted();
    proxy.run(list.change(&hosts, &[])).unwrap();
    let closed = async {
        let reading = async { tunnel.read_to_end(&mut Vec::new()).await };
        tokio::time::timeout(std::time::Duration::from_secs(30), reading).await
    };
    assert!(proxy.run(closed).is_ok());
    let mut session = Session::open(&proxy, &site, H2);
    assert!(
        session
            .get(&site.url("/a"))
            .cache_status()
            .contains("stored")
    );

    proxy.run(list.change(&[], &hosts)).unwrap();
    eventually("the intercepted connection is told to leave", || {
        proxy.metric("pannier_client_connections") == 0.0
    });
    assert!(is_tunnelled(&proxy, &site, H2));
}
