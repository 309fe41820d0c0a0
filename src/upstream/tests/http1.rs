//! Messages and connections in HTTP/1.1.

use super::*;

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
async fn fields_but_the_length_keep_their_order_however_their_lines_are_laid_out() {
    let expected = "A: 1\r\nb: 2 3\r\na: \r\ncontent-LENGTH: 2\r\n";
    for lines in [
        "A: 1\r\nb: 2 3\r\ncontent-LENGTH: 2\r\na:\r\n",
        "A :1\nb:\t2 3 \ncontent-LENGTH: 2, 2\nX: 1\nConnection: x\na: \n",
        "A: 1\r\nb: 2 \r\n\t 3\r\ncontent-LENGTH: 2\r\nContent-Length: 2\r\na:\r\n",
        "A: 1\r\nb: 2\x013\r\ncontent-LENGTH: 2\r\nno colon\r\n: 1\r\na:\x02\r\n",
    ] {
        let response = format!("HTTP/1.1 200 OK\r\n{lines}\r\nok");
        let (pending, _peer, _) = (Rig::new(|_| {}).script(get("http://a.test/"), &response)).await;
        let fields = pending.await.unwrap().unwrap().fields;
        assert_eq!(fields.as_bytes(), expected, "{lines:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_connection_is_kept_only_if_no_more_of_the_last_response_can_come() {
    let chunked = "Transfer-Encoding: chunked\r\n";
    for (response, is_kept) in [
        ("1.1 204 -\r\nContent-Length: 0\r\n\r\n", true),
        ("1.1 204 -\r\nContent-Length: 2\r\n\r\n", false),
        (&format!("1.1 204 -\r\n{chunked}\r\n"), false),
        ("1.1 304 -\r\nContent-Length: 2\r\n\r\n", true),
        ("1.1 304 -\r\n\r\nok", false),
        (
            "1.1 304 -\r\nConnection: a, Close\r\nConnection: keep-alive\r\n\r\n",
            false,
        ),
        ("1.0 304 -\r\n\r\n", false),
        ("1.0 304 -\r\nConnection: Keep-Alive\r\n\r\n", true),
        (
            &format!("1.1 200 -\r\n{chunked}\r\n0\r\nT: 1\r\n\r\n"),
            true,
        ),
        (
            &format!("1.1 200 -\r\n{chunked}Content-Length: 9\r\n\r\n0\r\n\r\n"),
            false,
        ),
    ] {
        let (mut rig, response) = (Rig::new(|_| {}), format!("HTTP/{response}"));
        let (pending, _peer, _) = rig.script(get("http://a.test/"), &response).await;
        assert_eq!(body(pending).await.unwrap(), "");
        let _next = rig.send(get("http://a.test/"));
        sleep(Duration::from_secs(1)).await;
        assert_eq!(rig.accepted.is_empty(), is_kept, "{response:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn an_upload_goes_on_while_its_answer_is_read_and_if_unfinished_costs_its_connection() {
    let (chunks, mut waiting) = mpsc::unbounded_channel();
    let frames = futures_util::stream::poll_fn(move |cx| waiting.poll_recv(cx));
    let upload = request(
        "POST",
        "http://a.test/",
        &[],
        Body::stream(StreamBody::new(frames)),
    );
    let mut rig = Rig::new(|_| {});
    let (pending, mut peer, _) = rig.script(upload, &OK[..OK.len() - 1]).await;
    let reading = tokio::spawn(body(pending));
    sleep(Duration::from_secs(1)).await;
    let frame = http_body::Frame::data(bytes::Bytes::from("x\r\n"));
    chunks.send(Ok::<_, BoxError>(frame)).unwrap();
    assert_eq!(peer.head().await, "3\r\nx\r\n\r\n");
    peer.say("k").await;
    assert_eq!(reading.await.unwrap().unwrap(), "ok");
    assert_eq!(peer.0.read(&mut [0]).await.unwrap(), 0);
}

#[tokio::test(start_paused = true)]
async fn an_upload_that_is_not_of_its_stated_length_is_the_clients_fault() {
    for length in ["1", "3"] {
        let frame = http_body::Frame::data(bytes::Bytes::from("xy"));
        let frames = futures_util::stream::iter([Ok::<_, BoxError>(frame)]);
        let (fields, body) = ([("content-length", length)], StreamBody::new(frames));
        let put = request("PUT", "http://a.test/", &fields, Body::stream(body));
        let rig = Rig::new(|_| {});
        assert_eq!(failure(rig.send(put)).await.status(), 400);
    }
}

#[tokio::test(start_paused = true)]
async fn a_backend_that_speaks_another_protocol_is_not_waited_for() {
    let (mut rig, greeting) = (Rig::new(|_| {}), "220 mail.a.test\r\n");
    let (pending, _peer, _) = rig.script(get("http://a.test/"), greeting).await;
    assert_eq!(failure(pending).await.proxy_status(), "http_protocol_error");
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
        (&(coded("chunked") + "\r\n\r\n"), "http_response_incomplete"),
        (
            &(coded("chunked") + &"0".repeat(20_000) + "\r\n\r\n"),
            "http_response_incomplete",
        ),
        (
            &(coded("chunked") + "0\r\nT: 1\n\n"),
            "http_response_incomplete",
        ),
        (&OK.replace(": 2", ": +2"), "http_protocol_error"),
        (
            &coded("chunked").replace("1.1", "1.0"),
            "http_protocol_error",
        ),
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
    let (mut connection, protocol) = pending.await.unwrap().unwrap().upgrade.unwrap();
    assert_eq!(protocol, "websocket");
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
async fn a_lost_connection_takes_the_idle_ones_with_it_and_only_a_safe_request_is_sent_again() {
    for (outgoing, is_safe) in [
        (get("http://a.test/"), true),
        (post("http://a.test/"), false),
    ] {
        let mut rig = Rig::new(|_| {});
        let (first, mut idle, _) = rig.script(get("http://a.test/"), "").await;
        let (second, mut used, _) = rig.script(get("http://a.test/"), "").await;
        for (pending, peer) in [(first, &mut idle), (second, &mut used)] {
            peer.say(OK).await;
            body(pending).await.unwrap();
        }
        let pending = rig.send(outgoing);
        used.head().await;
        sleep(Duration::from_secs(15)).await;
        let lost = Instant::now();
        rig.network.is_cut.store(true, SeqCst);
        drop(used);
        assert_eq!(idle.0.read(&mut [0]).await.unwrap(), 0);
        assert_eq!(lost.elapsed(), Duration::ZERO);
        if is_safe {
            let mut new = rig.accept().await;
            new.head().await;
            new.say(OK).await;
            assert_eq!(body(pending).await.unwrap(), "ok");
        } else {
            assert!(failure(pending).await.may_have_arrived());
            assert!(rig.accepted.is_empty());
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_connection_is_not_used_close_to_its_keep_alive_timeout() {
    let response = OK.replace("OK\r\n", "OK\r\nKeep-Alive: max=9, Timeout=5\r\n");
    let mut rig = Rig::new(|_| {});
    let (pending, mut peer, _) = rig.script(get("http://a.test/"), &response).await;
    body(pending).await.unwrap();
    sleep(Duration::from_secs(3)).await;
    let pending = rig.send(get("http://a.test/"));
    peer.head().await;
    peer.say(OK).await;
    body(pending).await.unwrap();
    sleep(Duration::from_millis(4100)).await;
    let (pending, _new, _) = rig.script(post("http://a.test/"), OK).await;
    assert_eq!(body(pending).await.unwrap(), "ok");
}

#[tokio::test(start_paused = true)]
async fn a_malformed_field_costs_only_itself_unless_it_is_about_the_length() {
    for (line, kept) in [
        ("no colon", Some("")),
        ("Bad Name: 1", Some("")),
        ("X-A : 1", Some("x-a=1")),
        ("Cache-Control: private\x01", Some("cache-control=private")),
        ("Content-Length\x0b: 9", None),
        ("Transfer Encoding: chunked", None),
        ("Content-Length: 3", None),
        ("X-A: 1\rContent-Length: 3", None),
    ] {
        let response = OK.replace("OK\r\n", &format!("OK\r\n{line}\r\n"));
        let (pending, _peer, _) = Rig::new(|_| {})
            .script(get("http://a.test/"), &response)
            .await;
        let got = pending
            .await
            .unwrap()
            .map_err(|it| it.proxy_status())
            .map(|answer| {
                let values = ["x-a", "cache-control"].into_iter().filter_map(|name| {
                    let value = answer.fields.all(name).next()?;
                    Some(format!("{name}={}", value.escape_ascii()))
                });
                values.collect::<String>()
            });
        assert_eq!(
            got,
            kept.map(String::from).ok_or("http_protocol_error"),
            "{line:?}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn an_empty_request_keeps_its_length_of_zero() {
    for (method, fields, has_length) in [
        ("DELETE", &[("content-length", "0")][..], true),
        ("DELETE", &[], false),
        ("POST", &[], true),
    ] {
        let outgoing = request(method, "http://a.test/", fields, Body::empty());
        let (_, _, head) = Rig::new(|_| {}).script(outgoing, OK).await;
        assert_eq!(head.contains("Content-Length: 0\r\n"), has_length, "{head}");
    }
}
