//! Look-ups, the guard on destinations, parent proxies and backends' health.

use super::*;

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

#[tokio::test(start_paused = true)]
async fn a_silent_name_costs_one_look_up_and_no_other_name_waits_for_it() {
    let mut rig = Rig::new(|_| {});
    let waiting: Vec<_> = (0..600)
        .map(|_| rig.send(get("http://silent.test/")))
        .collect();
    let started = Instant::now();
    rig.pooled("http://a.test/").await;
    assert_eq!(started.elapsed(), Duration::ZERO);
    for pending in waiting {
        assert_eq!(failure(pending).await.proxy_status(), "dns_timeout");
    }
    assert_eq!(
        rig.log(),
        ["resolve silent.test", "resolve a.test", "dial 192.0.2.1:80"]
    );
}

#[tokio::test(start_paused = true)]
async fn an_address_is_kept_briefly_and_not_after_it_refused() {
    let mut rig = Rig::new(|_| {});
    let looked_up = |rig: &Rig| rig.log().iter().any(|it| it.starts_with("resolve"));
    rig.pooled("http://a.test:81/").await;
    assert!(looked_up(&rig));
    rig.pooled("http://a.test:82/").await;
    assert!(!looked_up(&rig));
    sleep(Duration::from_secs(11)).await;
    rig.pooled("http://a.test:83/").await;
    assert!(looked_up(&rig));
    failure(rig.send(get("http://a.test:1/"))).await;
    rig.pooled("http://a.test:84/").await;
    assert!(looked_up(&rig));
}

#[tokio::test(start_paused = true)]
async fn behind_a_parent_a_name_need_not_resolve() {
    let mut rig = Rig::new(|options| options.parent = Some("http://parent.test:8080".into()));
    let started = Instant::now();
    rig.pooled("http://silent.test/").await;
    assert_eq!(started.elapsed().as_secs(), 1);
    rig.pooled("http://silent.test:81/").await;
    assert_eq!(started.elapsed().as_secs(), 1);
}

#[tokio::test(start_paused = true)]
async fn answers_are_counted_with_their_class_time_and_bytes() {
    let mut rig = Rig::new(|_| {});
    for status in [200, 500, 999] {
        let response = format!("HTTP/1.1 {status} X\r\nContent-Length: 0\r\n\r\n");
        let (pending, mut peer, _) = rig.script(get("http://a.test/"), "").await;
        sleep(Duration::from_secs(1)).await;
        peer.say(&response).await;
        body(pending).await.unwrap();
    }
    let encoder = prometheus::TextEncoder::new();
    let text = encoder.encode_to_string(&rig.registry.gather()).unwrap();
    for line in [
        "pannier_upstream_responses_total{class=\"2xx\"} 1\n",
        "pannier_upstream_responses_total{class=\"5xx\"} 2\n",
        "pannier_upstream_response_seconds_sum 3\n",
        "pannier_link_bytes_total{direction=\"sent\"} 96\n",
        "pannier_link_bytes_total{direction=\"received\"} 111\n",
    ] {
        assert!(text.contains(line), "{line} is not in {text}");
    }
}
