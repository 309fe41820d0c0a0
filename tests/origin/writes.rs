//! What a write covers: in a gateway's counts, and in the caches of a fleet.

use std::io::{BufReader, Write};
use std::sync::atomic::Ordering::SeqCst;

use serde_json::json;

use crate::fleet::{RECEIVED, STORED, editions, fleet};
use crate::harness::{Backend, Message, Origin, Site, begin, eventually, finish};
use crate::port::{Port, stop_listening};
use crate::redis_server::{Layout, Redis};

/// Answers with the status in the request's `Status`, or else with 200.
fn obedient_backend() -> Backend {
    Backend::new(|request| {
        let status = Some(request.field("status")).filter(|it| !it.is_empty());
        (
            format!("{} So\r\nETag: \"1\"", status.unwrap_or("200")),
            String::new(),
        )
    })
}

const PATHS: [&str; 8] = [
    "/d",
    "/d/",
    "/d?sig=1",
    "/d/a",
    "/%64/b/c?x",
    "/dd",
    "/e",
    "/e/a",
];

/// The paths for which a request counts as one write. For the others it must count as none.
fn counted(origin: &Origin, line: &str, fields: &[&str]) -> Vec<&'static str> {
    let writes = || PATHS.map(|path| origin.hint(path).writes);
    let before = writes();
    origin.ask(line, fields, "");
    let added = (writes().into_iter().zip(before)).map(|(after, before)| after - before);
    (PATHS.into_iter().zip(added))
        .inspect(|(path, added)| assert!(*added <= 1, "{line}: {path}"))
        .filter_map(|(path, added)| (added == 1).then_some(path))
        .collect()
}

#[test]
fn a_gateway_counts_a_write_for_all_that_it_covers_and_for_no_neighbour() {
    let (backend, site) = (obedient_backend(), Site::new(&[]));
    let origin = site.origin(&["--backend", &backend.url]);
    let absolute = format!("Destination: http://{}/e", origin.address);
    let (path, folder, other) = (&PATHS[..3], &PATHS[..5], &PATHS[6..]);
    for (line, fields, expected) in [
        ("PROPFIND /d", &[][..], &[][..]),
        ("QUERY /d", &[], &[]),
        ("REPORT /d", &[], &[]),
        ("PUT /d?sig=2", &[], path),
        ("PUT /d", &["Status: 403"], &[]),
        ("PUT /d", &["Status: 504"], path),
        ("DELETE /d/", &[], folder),
        ("MOVE /d", &["Destination: /e/"], &[folder, other].concat()),
        ("MOVE /x", &[&*absolute], other),
        ("COPY /x", &["Destination: e"], other),
        ("COPY /x", &["Destination: http://elsewhere.invalid/e"], &[]),
    ] {
        assert_eq!(
            counted(&origin, line, fields),
            expected,
            "{line} {fields:?}"
        );
    }
    let moved = backend
        .requests()
        .into_iter()
        .find(|it| it.line.starts_with("MOVE /x"));
    assert_eq!(
        moved.unwrap().field("destination"),
        format!("{}/e", backend.url)
    );
}

#[test]
fn a_write_counts_for_a_long_signed_url_also_after_a_restart() {
    let (backend, site) = (obedient_backend(), Site::new(&[]));
    let signed = format!("/file?signature={}", "s".repeat(500));
    let mut origin = site.origin(&["--backend", &backend.url]);
    origin.get(&signed);
    origin.ask("PUT /file?signature=1", &[], "");
    origin.process.stop();
    let origin = site.origin(&["--backend", &backend.url]);
    origin.ask("PUT /file?signature=2", &[], "");
    assert_eq!(origin.hint(&signed).writes, 2);
}

#[test]
fn a_write_counts_when_its_answer_is_lost_but_not_when_it_was_never_sent() {
    let (port, site) = (Port::reserve(), Site::new(&[]));
    let listener = port.listen();
    let origin = site.origin(&["--backend", &port.address.to_string()]);
    let exchange = |line, answer: &str| {
        let client = begin(&origin.address, line, &[], 0);
        let (mut backend, _) = listener.accept().unwrap();
        Message::read_head(&mut BufReader::new(&backend));
        backend.write_all(answer.as_bytes()).unwrap();
        drop(backend);
        finish(client)
    };
    let held = exchange(
        "GET /a?x",
        "HTTP/1.1 200 OK\r\nContent-Length: 0\r\nConnection: close\r\n\r\n",
    )
    .held("/a?x");
    assert_eq!(exchange("POST /a", "").status(), 502);
    stop_listening(listener);
    assert_eq!(origin.ask("POST /a", &[], "").status(), 502);
    assert_eq!(origin.validate(json!([held])).changed[0].behind, Some(1));
}

#[test]
fn a_safe_method_is_no_write_to_a_directory() {
    let site = Site::new(&[("a", "")]);
    let origin = site.serve(&["--writable"]);
    for line in ["PROPFIND /a", "QUERY /a", "PUT /a?sig=1"] {
        origin.ask(line, &[], "new");
    }
    assert_eq!(origin.hint("/a?sig=2").writes, 1);
    assert_eq!(
        origin.metric(r#"pannier_origin_requests_total{kind="write"}"#),
        1.0
    );
}

#[test]
#[ignore = "needs redis-server"]
fn the_purge_of_a_path_or_a_folder_reaches_the_whole_fleet_and_spares_its_neighbours() {
    for (kind, target, covered) in [("path", "/d?sig=2", 3), ("folder", "/%64", 5)] {
        let (redis, (backend, edition)) = (Redis::start(Layout::Single), editions());
        let [mut writer, other] = fleet(&redis);
        PATHS
            .iter()
            .for_each(|path| drop(other.get(&backend, path)));
        other.reaches(STORED, PATHS.len());
        edition.store(2, SeqCst);
        let writer =
            writer.restarted_with_unsent(json!({kind: format!("{}{target}", backend.url)}));
        eventually("the purge arrives", || other.metric(RECEIVED) == 1.0);
        let [newcomer] = fleet(&redis);
        for proxy in [&newcomer, &other, &writer] {
            for (number, path) in PATHS.iter().enumerate() {
                let expected = if number < covered { "2" } else { "1" };
                assert_eq!(proxy.get(&backend, path), expected, "{kind}: {path}");
            }
        }
    }
}
