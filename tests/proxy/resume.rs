//! A download that is cut goes on with If-Range while its client waits.

use std::io::Write;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;

use crate::harness::{Answer, Backend, Message, Proxy, bytes};

const LENGTH: usize = 300_000;
const CUT_AT: usize = 100_000;
const FRESH: &str = "Cache-Control: max-age=60";

/// Sends the head and the start of a body, and hangs up.
fn cut_short(head: String, body: Vec<u8>) -> Answer {
    Answer::script(move |socket| {
        socket
            .write_all(&[head.as_bytes(), &body].concat())
            .unwrap()
    })
}

fn first_part(fields: &str) -> Answer {
    let head = format!("HTTP/1.1 200 OK\r\n{fields}\r\nContent-Length: {LENGTH}\r\n\r\n");
    cut_short(head, bytes(1, LENGTH)[..CUT_AT].into())
}

/// Answers the first request with `first_part`, and the others with `later`.
fn cutting(
    fields: &'static str,
    later: impl Fn(&Message) -> Answer + Send + Sync + 'static,
) -> Backend {
    let count = AtomicUsize::new(0);
    Backend::start(move |request| match count.fetch_add(1, SeqCst) {
        0 => first_part(fields),
        _ => later(request),
    })
}

fn file(request: &Message) -> Answer {
    Answer::file(request, "1", &[FRESH], &bytes(1, LENGTH))
}

#[test]
fn a_cut_download_is_resumed_whether_or_not_it_is_stored() {
    for (fields, next) in [
        ("ETag: \"1\"\r\nCache-Control: max-age=60", "hit"),
        ("ETag: \"1\"\r\nCache-Control: no-store", "miss"),
    ] {
        let (backend, proxy) = (cutting(fields, file), Proxy::start(&[]));
        let credential = ["Cookie: session=1"];
        let response = proxy.get(&backend.url("/"), &credential);
        assert!(response.complete && response.body == bytes(1, LENGTH));
        let second = &backend.requests()[1];
        let asked = ["range", "if-range", "cookie"].map(|name| second.header(name).unwrap());
        assert_eq!(asked, ["bytes=100000-", "\"1\"", "session=1"]);
        assert_eq!(proxy.get(&backend.url("/"), &credential).result(), next);
    }
}

#[test]
fn a_cut_range_is_resumed_to_its_own_end() {
    let backend = Backend::start(|request| match request.header("if-range") {
        Some(_) => file(request),
        None => cut_short(
            format!(
                "HTTP/1.1 206 X\r\nETag: \"1\"\r\nContent-Range: bytes 10-209/{LENGTH}\r\nContent-Length: 200\r\n\r\n"
            ),
            bytes(1, LENGTH)[10..60].into(),
        ),
    });
    let response = Proxy::start(&[]).get(&backend.url("/"), &["Range: bytes=10-209"]);
    assert_eq!(response.body, bytes(1, LENGTH)[10..210]);
    assert_eq!(
        backend.requests()[1].header("range").unwrap(),
        "bytes=60-209"
    );
}

#[test]
fn two_versions_are_never_joined() {
    fn rest(tag: &str, range: &str) -> Answer {
        let fields = [
            &format!("ETag: {tag}")[..],
            &format!("Content-Range: bytes {range}"),
        ];
        Answer::new(206, &fields, &bytes(2, LENGTH)[CUT_AT..])
    }
    let others: [fn(&Message) -> Answer; 4] = [
        |request| Answer::file(request, "2", &[], &bytes(2, LENGTH)),
        |_| rest("\"2\"", "100000-299999/300000"),
        |_| rest("\"1\"", "100000-299999/300001"),
        |_| rest("\"1\"", "0-199999/300000"),
    ];
    for other in others {
        let backend = cutting("ETag: \"1\"", other);
        let response = Proxy::start(&[]).get(&backend.url("/"), &[]);
        assert!(!response.complete && bytes(1, LENGTH).starts_with(&response.body));
        assert_eq!(backend.count(), 2);
    }
}

#[test]
fn nothing_is_resumed_under_a_weak_validator_or_with_the_setting_at_zero() {
    for (fields, settings) in [
        ("ETag: W/\"1\"", &[][..]),
        ("ETag: \"1\"", &["link.resume_within=0s"]),
    ] {
        let backend = cutting(fields, file);
        assert!(!Proxy::start(settings).get(&backend.url("/"), &[]).complete);
        assert_eq!(backend.count(), 1);
    }
}

#[test]
fn the_client_waits_for_a_backend_that_comes_back_but_only_for_the_stated_time() {
    for (within, comes_back) in [
        ("link.resume_within=60s", true),
        ("link.resume_within=200ms", false),
    ] {
        let proxy = Proxy::start(&[within]);
        let backend = Backend::start(|request| match request.header("range") {
            Some(_) => Answer::new(503, &[], ""),
            None => first_part("ETag: \"1\""),
        });
        let mut client = proxy.connect();
        client.send("GET", &backend.url("/"), &[], b"");
        let reading = std::thread::spawn(move || client.response());
        crate::harness::eventually("it tries to resume", || backend.count() > 1);
        backend.stop();
        let _backend = comes_back.then(|| backend.replace(file));
        assert_eq!(reading.join().unwrap().complete, comes_back);
    }
}
