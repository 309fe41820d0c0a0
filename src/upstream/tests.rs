//! The client against scripted backends on a fake network, with the clock paused.

use std::io;
use std::net::IpAddr;

use futures_util::future::BoxFuture;
use http_body_util::{BodyExt, StreamBody};
use parking_lot::Mutex;
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream, duplex};
use tokio::sync::mpsc;
use tokio::task::JoinHandle;
use tokio::time::sleep;

use super::*;
use crate::message::BoxError;

const OK: &str = "HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok";

/// Knows a few names. Port 1 refuses, as does `::1`; port 2 swallows the attempt.
struct Fake {
    log: Mutex<Vec<String>>,
    accepted: mpsc::UnboundedSender<DuplexStream>,
}

impl Network for Fake {
    fn resolve<'a>(
        &'a self,
        name: &'a str,
        port: u16,
    ) -> BoxFuture<'a, io::Result<Vec<SocketAddr>>> {
        self.log.lock().push(format!("resolve {name}"));
        let ips: &[&str] = match name {
            "a.test" | "parent.test" => &["192.0.2.1"],
            "b.test" => &["192.0.2.2"],
            "inside.test" => &["::1", "127.0.0.1"],
            _ => return Box::pin(async { Err(io::Error::other("no such name")) }),
        };
        let address = |ip: &&str| SocketAddr::new(ip.parse().unwrap(), port);
        let addresses = ips.iter().map(address).collect();
        Box::pin(async { Ok(addresses) })
    }

    fn dial(&self, address: SocketAddr) -> BoxFuture<'_, io::Result<Stream>> {
        self.log.lock().push(format!("dial {address}"));
        Box::pin(async move {
            match address.port() {
                2 => std::future::pending().await,
                port if port == 1 || address.is_ipv6() => {
                    Err(io::ErrorKind::ConnectionRefused.into())
                }
                _ => {
                    let (ours, theirs) = duplex(1 << 20);
                    self.accepted.send(theirs).unwrap();
                    Ok(Box::new(ours) as Stream)
                }
            }
        })
    }

    fn interfaces(&self) -> Vec<IpAddr> {
        vec![[192, 0, 2, 2].into()]
    }
}

struct Rig {
    upstream: Upstream,
    network: Arc<Fake>,
    accepted: mpsc::UnboundedReceiver<DuplexStream>,
    registry: Registry,
}

type Pending = JoinHandle<Result<Answer, Error>>;

impl Rig {
    fn new(configure: impl FnOnce(&mut Options)) -> Self {
        let (sender, accepted) = mpsc::unbounded_channel();
        let network = Arc::new(Fake {
            log: Mutex::default(),
            accepted: sender,
        });
        let (mut options, registry) = (Options::default(), Registry::new());
        configure(&mut options);
        Self {
            upstream: Upstream::with_network(options, &registry, network.clone()).unwrap(),
            network,
            accepted,
            registry,
        }
    }

    fn send(&self, outgoing: Outgoing) -> Pending {
        let upstream = self.upstream.clone();
        tokio::spawn(async move { upstream.send(outgoing).await })
    }

    async fn accept(&mut self) -> Peer {
        Peer(self.accepted.recv().await.unwrap())
    }

    /// Sends `outgoing` on a new connection, whose backend answers with `response`.
    async fn script(&mut self, outgoing: Outgoing, response: &str) -> (Pending, Peer, String) {
        let pending = self.send(outgoing);
        let mut peer = self.accept().await;
        let head = peer.head().await;
        peer.say(response).await;
        (pending, peer, head)
    }

    /// A backend's end of a connection that is now in the pool.
    async fn pooled(&mut self, url: &str) -> Peer {
        let (pending, peer, _) = self.script(get(url), OK).await;
        assert_eq!(body(pending).await.unwrap(), "ok");
        peer
    }

    fn log(&self) -> Vec<String> {
        std::mem::take(&mut self.network.log.lock())
    }
}

struct Peer(DuplexStream);

impl Peer {
    async fn head(&mut self) -> String {
        let mut head = String::new();
        while !head.ends_with("\r\n\r\n") {
            head.push(self.0.read_u8().await.unwrap().into());
        }
        head
    }

    async fn say(&mut self, text: &str) {
        self.0.write_all(text.as_bytes()).await.unwrap();
    }
}

fn request(method: &str, url: &str, fields: &[(&str, &str)], body: Body) -> Outgoing {
    let mut request = Request::builder().method(method);
    for (name, value) in fields {
        request = request.header(*name, *value);
    }
    let request = request.body(body).unwrap();
    Outgoing::new(url.parse().unwrap(), Reach::Local, request)
}

fn get(url: &str) -> Outgoing {
    request("GET", url, &[], Body::empty())
}

fn remote(url: &str) -> Outgoing {
    Outgoing {
        reach: Reach::Remote,
        ..get(url)
    }
}

async fn body(pending: Pending) -> Result<bytes::Bytes, BoxError> {
    Ok(pending.await??.body.collect().await?.to_bytes())
}

async fn failure(pending: Pending) -> Error {
    *body(pending).await.unwrap_err().downcast().unwrap()
}

#[tokio::test(start_paused = true)]
async fn the_url_gives_host_and_target_and_crumbs_are_rejoined() {
    let fields = [("host", "evil"), ("cookie", "a=1"), ("cookie", "b=2")];
    let outgoing = request("GET", "http://a.test:81/p?q", &fields, Body::empty());
    let (_, _, head) = Rig::new(|_| {}).script(outgoing, OK).await;
    assert_eq!(
        head,
        "GET /p?q HTTP/1.1\r\nHost: a.test:81\r\nCookie: a=1; b=2\r\n\r\n"
    );
}

#[tokio::test(start_paused = true)]
async fn fields_keep_their_case_and_chunking_beats_a_length() {
    let response = "HTTP/1.1 103 Early Hints\r\nlink: </a>\r\n\r\nHTTP/1.1 200 OK\r\n\
        eTAG: 1\r\nContent-Length: 9\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nok\r\n0\r\nT: 1\r\n\r\n";
    let heard = Arc::new(Mutex::new(Vec::new()));
    let listener = heard.clone();
    let outgoing = Outgoing {
        interim: Some(Arc::new(move |s, f| listener.lock().push((s.as_u16(), f)))),
        ..get("http://a.test/")
    };
    let (pending, _peer, _) = Rig::new(|_| {}).script(outgoing, response).await;
    let answer = pending.await.unwrap().unwrap();
    assert_eq!(answer.fields.as_bytes(), "eTAG: 1\r\n");
    assert_eq!(
        *heard.lock(),
        [(103, Fields::from_iter([("link", "</a>")]))]
    );
    let collected = answer.body.collect().await.unwrap();
    assert_eq!(collected.trailers().unwrap()["t"], "1");
    assert_eq!(collected.to_bytes(), "ok");
}

#[tokio::test(start_paused = true)]
async fn connections_are_reused_until_they_have_been_idle_too_long() {
    let mut rig = Rig::new(|_| {});
    let mut peer = rig.pooled("http://a.test/").await;
    let chunked = "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nok\r\n0\r\n\r\n";
    for response in [chunked, "HTTP/1.1 304 Not Modified\r\n\r\n", OK] {
        let pending = rig.send(get("http://a.test/"));
        peer.head().await;
        peer.say(response).await;
        body(pending).await.unwrap();
    }
    assert_eq!(peer.0.read(&mut [0]).await.unwrap(), 0);
    assert_eq!(rig.log(), ["resolve a.test", "dial 192.0.2.1:80"]);
}

#[tokio::test(start_paused = true)]
async fn only_an_idempotent_request_is_retried_after_a_dead_connection() {
    let mut rig = Rig::new(|_| {});
    let mut peer = rig.pooled("http://a.test/").await;
    let put = request("PUT", "http://a.test/", &[], Body::whole("x"));
    let pending = rig.send(put);
    let first = peer.head().await;
    drop(peer);
    let mut peer = rig.accept().await;
    assert_eq!(peer.head().await, first);
    assert_eq!(peer.0.read_u8().await.unwrap(), b'x');
    peer.say(OK).await;
    assert_eq!(body(pending).await.unwrap(), "ok");

    let pending = rig.send(request("POST", "http://a.test/", &[], Body::empty()));
    peer.head().await;
    drop(peer);
    assert_eq!(
        failure(pending).await.proxy_status(),
        "connection_terminated"
    );
    assert!(rig.accepted.is_empty());
    assert_eq!(rig.upstream.link("http://a.test"), Link::Reachable);
}

#[tokio::test(start_paused = true)]
async fn a_connection_that_closed_or_spoke_while_idle_is_not_used() {
    let mut rig = Rig::new(|_| {});
    drop(rig.pooled("http://a.test/").await);
    let post = request("POST", "http://a.test/", &[], Body::whole("x"));
    let (pending, mut peer, _) = rig.script(post, OK).await;
    assert_eq!(body(pending).await.unwrap(), "ok");
    peer.say("HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nno")
        .await;
    rig.pooled("http://a.test/").await;
}

#[tokio::test(start_paused = true)]
async fn bad_responses_are_errors_that_name_the_fault() {
    let many = format!("HTTP/1.1 200 OK\r\n{}\r\n", "A: 1\r\n".repeat(257));
    let long = format!("HTTP/1.1 200 OK\r\nA: {}\r\n\r\n", "1".repeat(65_536));
    let coded =
        |codings| format!("HTTP/1.1 200 OK\r\nTransfer-Encoding: {codings}\r\n\r\n1\r\na\r\n");
    for (response, expected) in [
        (&OK[..OK.len() - 1], "http_response_incomplete"),
        (&coded("chunked"), "http_response_incomplete"),
        (&coded("gzip, chunked"), "http_response_transfer_coding"),
        (&many, "http_response_header_section_size"),
        (&long, "http_response_header_section_size"),
        ("SSH-2.0\r\n\r\n", "http_protocol_error"),
        (
            "HTTP/1.1 101 Switching Protocols\r\nUpgrade: x\r\n\r\n",
            "http_protocol_error",
        ),
    ] {
        let (pending, peer, _) = Rig::new(|_| {})
            .script(get("http://a.test/"), response)
            .await;
        drop(peer);
        assert_eq!(failure(pending).await.proxy_status(), expected);
    }
}

#[tokio::test(start_paused = true)]
async fn silence_times_out_except_in_an_event_stream() {
    let mut rig = Rig::new(|_| {});
    let error = failure(rig.send(get("http://a.test:2/"))).await;
    assert_eq!(error.proxy_status(), "connection_timeout");
    assert_eq!(rig.upstream.link("http://a.test:2"), Link::Gone);
    for (response, expected) in [
        ("", "http_response_timeout"),
        (&OK[..OK.len() - 1], "connection_read_timeout"),
    ] {
        let (pending, _peer, _) = rig.script(get("http://a.test/"), response).await;
        assert_eq!(failure(pending).await.proxy_status(), expected);
    }

    let head = "HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\n\r\n";
    let (pending, mut peer, _) = rig.script(get("http://a.test/"), head).await;
    let events = tokio::spawn(body(pending));
    sleep(Duration::from_secs(1800)).await;
    peer.say("data: 1\n\n").await;
    drop(peer);
    assert_eq!(events.await.unwrap().unwrap(), "data: 1\n\n");
}

#[tokio::test(start_paused = true)]
async fn an_upload_that_keeps_moving_outlasts_the_timeout() {
    let chunks = futures_util::stream::unfold(0, |sent| async move {
        sleep(Duration::from_secs(100)).await;
        let frame = http_body::Frame::data(bytes::Bytes::from("x"));
        (sent < 3).then_some((Ok::<_, BoxError>(frame), sent + 1))
    });
    let put = request(
        "PUT",
        "http://a.test/",
        &[],
        Body::stream(StreamBody::new(chunks)),
    );
    let (pending, mut peer, _) = Rig::new(|_| {}).script(put, "").await;
    assert_eq!(peer.head().await, "1\r\nx\r\n".repeat(3) + "0\r\n\r\n");
    peer.say(OK).await;
    assert_eq!(body(pending).await.unwrap(), "ok");
}

#[tokio::test(start_paused = true)]
async fn an_upload_waits_a_while_for_the_backends_100() {
    for (reply, wait) in [("HTTP/1.1 100 Continue\r\n\r\n", 0), ("", 1)] {
        let expect = [("expect", "100-continue")];
        let put = request("PUT", "http://a.test/", &expect, Body::whole("x"));
        let started = Instant::now();
        let (_pending, mut peer, _) = Rig::new(|_| {}).script(put, reply).await;
        assert_eq!(peer.0.read_u8().await.unwrap(), b'x');
        assert_eq!(started.elapsed().as_secs(), wait);
    }
}

#[tokio::test(start_paused = true)]
async fn an_upgrade_hands_over_the_connection_with_its_first_bytes() {
    let upgrade = request(
        "GET",
        "http://a.test/",
        &[("upgrade", "websocket")],
        Body::empty(),
    );
    let response = "HTTP/1.1 101 Switching Protocols\r\nUpgrade: websocket\r\n\r\n!";
    let (pending, _peer, head) = Rig::new(|_| {}).script(upgrade, response).await;
    assert!(head.contains("Connection: Upgrade\r\n"));
    let (connection, protocol) = pending.await.unwrap().unwrap().upgrade.unwrap();
    assert_eq!(protocol, "websocket");
    let mut connection = hyper_util::rt::TokioIo::new(connection.await.unwrap());
    assert_eq!(connection.read_u8().await.unwrap(), b'!');
}

#[tokio::test(start_paused = true)]
async fn one_slow_backend_cannot_take_all_connections() {
    let mut rig = Rig::new(|options| options.max_connections = 1);
    let (slow, mut peer, _) = rig.script(get("http://a.test/"), "").await;
    let error = failure(rig.send(get("http://a.test/"))).await;
    assert_eq!(error.proxy_status(), "connection_limit_reached");
    rig.pooled("http://b.test/").await;

    let queued = rig.send(get("http://a.test/"));
    peer.say(OK).await;
    peer.head().await;
    peer.say(OK).await;
    assert_eq!(body(slow).await.unwrap(), body(queued).await.unwrap());
}

#[tokio::test(start_paused = true)]
async fn a_remote_client_gets_neither_a_new_nor_a_pooled_connection_to_loopback() {
    let mut rig = Rig::new(|_| {});
    let (pending, _peer, _) = rig.script(get("http://inside.test/"), OK).await;
    assert!(pending.await.unwrap().unwrap().local_only);
    assert_eq!(rig.log()[1..], ["dial [::1]:80", "dial 127.0.0.1:80"]);

    let error = failure(rig.send(remote("http://inside.test/"))).await;
    assert_eq!(error.proxy_status(), "destination_ip_prohibited");
    assert!(!error.is_unreachable());
    let tunnel = rig
        .upstream
        .connect("inside.test", 443, Reach::Remote)
        .await;
    assert_eq!(tunnel.err().unwrap().status(), StatusCode::FORBIDDEN);
    assert!(rig.log().iter().all(|line| line.starts_with("resolve")));
}

#[tokio::test(start_paused = true)]
async fn the_emulators_host_address_is_dialled_as_loopback() {
    let mut rig = Rig::new(|_| {});
    let (_, _, head) = rig.script(get("http://10.0.2.2:81/"), OK).await;
    assert!(head.contains("Host: 10.0.2.2:81\r\n"));
    let error = failure(rig.send(remote("http://10.0.2.2:81/"))).await;
    assert_eq!(error.status(), StatusCode::FORBIDDEN);
    assert_eq!(rig.log(), ["dial 127.0.0.1:81"]);
}

#[tokio::test(start_paused = true)]
async fn the_proxys_own_ports_are_never_dialled() {
    let own = "0.0.0.0:3128".parse().unwrap();
    let rig = Rig::new(|options| options.own_addresses = vec![own]);
    for host in ["localhost", "inside.test", "b.test", "10.0.2.2"] {
        let error = failure(rig.send(get(&format!("http://{host}:3128/")))).await;
        assert_eq!(error.is_own_address(), Some(own), "{host}");
    }
    assert!(rig.log().iter().all(|line| line.starts_with("resolve")));
}

#[tokio::test(start_paused = true)]
async fn offline_means_no_look_up_and_no_socket() {
    let mut rig = Rig::new(|_| {});
    let mut peer = rig.pooled("http://a.test/").await;
    let mut recoveries = rig.upstream.recoveries();
    rig.log();
    rig.upstream.set_offline(true);
    assert_eq!(peer.0.read(&mut [0]).await.unwrap(), 0);
    let error = failure(rig.send(get("https://b.test/"))).await;
    assert_eq!(error.status(), StatusCode::GATEWAY_TIMEOUT);
    assert!(
        rig.upstream
            .connect("b.test", 443, Reach::Local)
            .await
            .is_err()
    );
    assert!(rig.log().is_empty());
    rig.upstream.set_offline(false);
    assert_eq!(recoveries.try_recv().unwrap(), "http://a.test");
}

#[tokio::test(start_paused = true)]
async fn a_recovery_is_announced() {
    let mut rig = Rig::new(|_| {});
    let mut recoveries = rig.upstream.recoveries();
    rig.upstream.mark_slow("http://a.test");
    assert_eq!(rig.upstream.link("http://a.test"), Link::Slow);
    rig.pooled("http://a.test/").await;
    assert_eq!(recoveries.try_recv().unwrap(), "http://a.test");
}

#[tokio::test(start_paused = true)]
async fn backends_and_their_labels_stay_bounded() {
    let rig = Rig::new(|_| {});
    for n in 0..1500 {
        failure(rig.send(get(&format!("http://{n}.test/")))).await;
    }
    assert!(rig.upstream.links().len() <= 1024);
    let families = rig.registry.gather();
    assert!(
        families
            .iter()
            .all(|family| family.get_metric().len() <= 48)
    );
}

#[tokio::test(start_paused = true)]
async fn a_parent_proxy_takes_all_but_the_exceptions_and_this_host() {
    let mut rig = Rig::new(|options| {
        options.parent = Some("http://u:p@parent.test:8080".into());
        options.no_parent = vec!["*.b.test".into()];
    });
    let (_, _, head) = rig.script(get("http://outside.test/x"), OK).await;
    assert!(head.starts_with("GET http://outside.test/x HTTP/1.1\r\n"));
    assert!(head.contains("Proxy-Authorization: Basic dTpw\r\n"));
    for direct in ["http://b.test/", "http://localhost/"] {
        let (_, _, head) = rig.script(get(direct), OK).await;
        assert!(head.starts_with("GET / ") && !head.contains("Basic"));
    }
    let error = failure(rig.send(remote("http://inside.test/"))).await;
    assert_eq!(error.status(), StatusCode::FORBIDDEN);

    let upstream = rig.upstream.clone();
    let tunnel = tokio::spawn(async move { upstream.connect("a.test", 22, Reach::Local).await });
    let mut parent = rig.accept().await;
    assert!(
        parent
            .head()
            .await
            .starts_with("CONNECT a.test:22 HTTP/1.1\r\n")
    );
    parent.say("HTTP/1.1 200 OK\r\n\r\nS").await;
    assert_eq!(
        tunnel.await.unwrap().unwrap().read_u8().await.unwrap(),
        b'S'
    );
}

#[test]
fn a_bad_parent_or_root_stops_the_start() {
    let error = |options| {
        Upstream::new(options, &Registry::new())
            .err()
            .unwrap()
            .to_string()
    };
    let parent = Some("socks5://secret@host".into());
    let message = error(Options {
        parent,
        ..Options::default()
    });
    assert!(message.starts_with("upstream.parent") && !message.contains("secret"));
    let empty = tempfile::NamedTempFile::new().unwrap();
    let extra_roots = vec![empty.path().into()];
    assert!(
        error(Options {
            extra_roots,
            ..Options::default()
        })
        .contains("not a certificate")
    );
}
