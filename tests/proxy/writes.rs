//! What each write invalidates, as file clients make them.

use crate::harness::{Answer, Backend, Gate, Proxy};

const FRESH: &str = "Cache-Control: max-age=600";
const PATHS: [&str; 6] = ["/d", "/d/a?sig=1", "/d/e/b", "/dd/a", "/t/a", "/other"];

/// A method, a path and fields, in which BASE stands for the backend's origin.
type Request<'a> = (&'a str, &'a str, &'a [&'a str]);

/// The paths that are no longer hits after the request, to which the backend gives `answer`.
fn invalidated(request: Request, answer: fn() -> Answer) -> Vec<&'static str> {
    let backend = Backend::start(move |request| match request.method() {
        "GET" => Answer::ok(&[FRESH], "x"),
        _ => answer(),
    });
    let proxy = Proxy::start(&[]);
    let is_miss = |path: &&str| proxy.get(&backend.url(path), &[]).result() == "miss";
    assert!(PATHS.iter().all(is_miss));
    let (method, path, fields) = request;
    let fields: Vec<_> = (fields.iter().map(|it| it.replace("BASE", &backend.url("")))).collect();
    let fields: Vec<_> = fields.iter().map(String::as_str).collect();
    proxy.request(method, &backend.url(path), &fields, b"");
    PATHS.into_iter().filter(is_miss).collect()
}

#[test]
fn a_write_invalidates_what_it_may_change_and_no_neighbour() {
    let folder = ["/d", "/d/a?sig=1", "/d/e/b"];
    let table: [(Request, &[&str]); 8] = [
        (("PROPFIND", "/d", &["Depth: 1"]), &[]),
        (("QUERY", "/d", &[]), &[]),
        (("PUT", "/d/a?sig=2", &[]), &["/d/a?sig=1"]),
        (
            ("PUT", "/d", &["Connection: upgrade", "Upgrade: websocket"]),
            &["/d"],
        ),
        (("DELETE", "/d/", &[]), &folder),
        (("MOVE", "/d/e", &["Destination: /t"]), &["/d/e/b", "/t/a"]),
        (
            ("MOVE", "/other", &["Destination: BASE/d"]),
            &[&folder[..], &["/other"]].concat(),
        ),
        (("COPY", "/x", &["Destination: BASE/t/%61"]), &["/t/a"]),
    ];
    for (request, expected) in table {
        let done = || Answer::new(204, &[], "");
        assert_eq!(invalidated(request, done), expected, "{request:?}");
    }
}

#[test]
fn a_write_whose_answer_was_lost_invalidates_and_a_refused_one_does_not() {
    let request = ("MOVE", "/other", &["Destination: /t"][..]);
    let lost: [fn() -> Answer; 2] = [|| Answer::script(|_| ()), || Answer::new(504, &[], "")];
    for answer in lost {
        assert_eq!(invalidated(request, answer), ["/t/a", "/other"]);
    }
    assert!(invalidated(request, || Answer::new(403, &[], "")).is_empty());
}

#[test]
fn a_write_disturbs_only_the_downloads_that_it_selects() {
    for (written, is_stored) in [("/d", false), ("/e", true)] {
        let gate = Gate::default();
        let backend = Backend::in_turn([
            gate.pausing(&[FRESH], b"old", 1),
            Answer::new(204, &["Cache-Group-Invalidation: \"g\""], ""),
            Answer::ok(&[], "new"),
        ]);
        let (proxy, url) = (Proxy::start(&[]), backend.url("/d/a"));
        let mut download = proxy.connect();
        download.send("GET", &url, &[], b"").head();
        proxy.request("DELETE", &backend.url(written), &[], b"");
        gate.open();
        download.read(3);
        assert_eq!(proxy.get(&url, &[]).text() == "old", is_stored, "{written}");
    }
}
