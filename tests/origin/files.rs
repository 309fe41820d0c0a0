//! `--root` as a file server.

use std::fs;
use std::io::{BufReader, Read, Write};
use std::os::unix::fs::symlink;

use rustix::process::Signal;

use crate::harness::{Message, Site, begin, eventually, finish};

#[test]
fn a_file_has_a_type_and_validators_and_no_lifetime_unless_asked() {
    let site = Site::new(&[("a b.css", "p{}")]);
    let origin = site.serve(&[]);
    let file = origin.get("/a%20b.css?v=1");
    assert_eq!((file.status(), &*file.body), (200, "p{}"));
    assert_eq!(file.field("content-type"), "text/css; charset=utf-8");
    assert_eq!(
        file.field("cache-hint"),
        "reads=1, writes=0, total=1, version=1, sync"
    );
    assert_eq!(file.field("cache-control"), "");
    for (condition, validator) in [
        ("If-None-Match", "etag"),
        ("If-Modified-Since", "last-modified"),
    ] {
        let again = origin.ask(
            "GET /a%20b.css",
            &[&format!("{condition}: {}", file.field(validator))],
            "",
        );
        assert_eq!(
            (again.status(), &*again.body, again.field("etag")),
            (304, "", file.field("etag"))
        );
    }
    assert_eq!(
        origin
            .ask("GET /a%20b.css", &["If-Match: \"other\""], "")
            .status(),
        412
    );
    let head = origin.ask("HEAD /a%20b.css", &[], "");
    assert_eq!(
        (head.field("content-length"), &*head.body, head.hint().reads),
        ("3", "", 3)
    );
    let lasting = site.serve(&["--max-age", "10m"]);
    assert_eq!(
        lasting.get("/a%20b.css").field("cache-control"),
        "max-age=600"
    );
}

#[test]
fn ranges_are_served_and_only_the_first_is_a_read() {
    let long = "0123456789".repeat(50_000);
    let site = Site::new(&[("film", &long), ("empty", "")]);
    let origin = site.serve(&[]);
    let range = |fields: &[&str]| origin.ask("GET /film", fields, "");
    let tail = range(&["Range: bytes=100001-"]);
    assert_eq!(
        (tail.status(), tail.field("content-range")),
        (206, "bytes 100001-499999/500000")
    );
    assert_eq!((&*tail.body, tail.hint().reads), (&long[100_001..], 0));
    let start = range(&["Range: bytes=0-1"]);
    assert_eq!((&*start.body, start.hint().reads), ("01", 1));
    let parts = range(&["Range: bytes=2-3,-2"]);
    assert_eq!(parts.field("content-length"), parts.body.len().to_string());
    assert!(
        parts.body.contains("2-3/500000\r\n\r\n23\r\n") && parts.body.contains("\r\n\r\n89\r\n")
    );
    let past = range(&["Range: bytes=500000-"]);
    assert_eq!(
        (past.status(), past.field("content-range")),
        (416, "bytes */500000")
    );
    assert_eq!(range(&["Range: bytes=0-1", "If-Range: \"old\""]).body, long);
    assert_eq!(origin.get("/empty").field("content-length"), "0");
}

#[test]
fn a_directory_gives_its_index_page_or_nothing() {
    let site = Site::new(&[
        ("index.html", "top"),
        ("docs/index.html", "docs"),
        ("bare/x", ""),
    ]);
    let origin = site.serve(&[]);
    assert_eq!(
        (origin.get("/").body, origin.get("/docs/").body),
        ("top".into(), "docs".into())
    );
    let moved = origin.get("//docs?a=1");
    assert_eq!(
        (moved.status(), moved.field("location")),
        (301, "/docs/?a=1")
    );
    for missing in [
        "/bare/",
        "/bare/x/",
        "/bare/x/y",
        "/none",
        &format!("/{}", "n".repeat(5000)),
    ] {
        assert_eq!(origin.get(missing).status(), 404, "{missing}");
    }
}

#[test]
fn no_path_leads_out_of_the_root() {
    let site = Site::new(&[("inside", "served")]);
    let outside = site.home().join("outside");
    fs::write(&outside, "kept").unwrap();
    symlink(&outside, site.path("link")).unwrap();
    symlink(site.home(), site.path("up")).unwrap();
    symlink("inside", site.path("alias")).unwrap();
    let origin = site.serve(&[
        "--writable",
        "--data-dir",
        site.path("data").to_str().unwrap(),
    ]);
    assert_eq!(origin.get("/alias").body, "served");
    for path in [
        "/../outside",
        "/%2e%2e/outside",
        "/..%2foutside",
        "/link",
        "/up/outside",
        "/inside%00",
        "/data/origin-lock",
    ] {
        for method in ["GET", "PUT", "DELETE"] {
            let status = origin.ask(&format!("{method} {path}"), &[], "").status();
            assert!(matches!(status, 400 | 403), "{method} {path}: {status}");
        }
    }
    assert_eq!(origin.ask("PUT /up/new/file", &[], "").status(), 403);
    assert_eq!(fs::read_to_string(outside).unwrap(), "kept");
    assert!(!site.home().join("new").exists());
}

#[test]
fn each_write_raises_the_version_by_one() {
    let site = Site::new(&[]);
    assert_eq!(site.serve(&[]).ask("PUT /d/a", &[], "").status(), 405);
    let origin = site.serve(&["--writable"]);
    let made = origin.ask("PUT /d/a", &["If-None-Match: *"], "one");
    assert_eq!((made.status(), made.hint().writes), (201, 1));
    assert_eq!(
        origin.ask("PUT /d/a", &["If-None-Match: *"], "").status(),
        412
    );
    let unchanged = format!("If-Match: {}", made.field("etag"));
    assert_eq!(origin.ask("PUT /d/a", &[&unchanged], "two").status(), 204);
    assert_eq!(origin.ask("DELETE /d/a", &[&unchanged], "").status(), 412);
    assert_eq!(origin.get("/d/a").body, "two");
    for path in ["/d", "/d/", "/d/a/b"] {
        assert_eq!(
            origin.ask(&format!("PUT {path}"), &[], "").status(),
            409,
            "{path}"
        );
    }
    assert_eq!(origin.ask("DELETE /d/a", &[], "").status(), 204);
    assert_eq!(origin.ask("DELETE /d/a", &[], "").status(), 404);
    origin.ask("PUT /d/a", &[], "three");
    let hint = origin.hint("/d/a");
    assert_eq!(
        (hint.writes, hint.version),
        (4, made.hint().version.map(|first| first + 3))
    );
}

#[test]
fn a_refusal_reaches_a_client_that_reads_only_after_sending_all() {
    let site = Site::new(&[]);
    let origin = site.serve(&["--writable", "--max-upload", "1KiB"]);
    // More than the sockets' buffers hold.
    let upload = "x".repeat(48 << 20);
    assert_eq!(origin.ask("PUT /a", &[], &upload).status(), 413);
}

#[test]
fn an_upload_that_fails_leaves_the_old_file_and_nothing_else() {
    let site = Site::new(&[("a", "old")]);
    let origin = site.serve(&["--writable", "--max-upload", "1KiB"]);
    let entries = || fs::read_dir(site.path("")).unwrap().count();
    let mut cut = begin(&origin.address, "PUT /a", &[], 10);
    cut.write_all(b"new").unwrap();
    eventually("the upload begins", || entries() == 2);
    assert_eq!(origin.get("/a").body, "old");
    drop(cut);
    let large = finish(begin(&origin.address, "PUT /a", &[], 1025));
    assert_eq!(large.status(), 413);
    assert!(large.body.contains("1024 bytes"));
    eventually("the drafts are removed", || entries() == 1);
    assert_eq!(
        (origin.get("/a").body, origin.hint("/a").writes),
        ("old".into(), 0)
    );
}

#[test]
fn a_change_on_disk_is_a_write_even_with_the_same_size_and_time() {
    let site = Site::new(&[("a", "one")]);
    let origin = site.serve(&[]);
    let first = origin.get("/a");
    let modified = site.path("a").metadata().unwrap().modified().unwrap();
    site.write("a", "two");
    fs::File::open(site.path("a"))
        .unwrap()
        .set_modified(modified)
        .unwrap();
    let second = origin.get("/a");
    assert_ne!(first.field("etag"), second.field("etag"));
    assert_eq!(
        second.field("cache-hint"),
        "reads=2, writes=1, total=2, version=2, sync"
    );
}

#[test]
fn a_file_rewritten_while_it_is_sent_breaks_the_transfer() {
    let site = Site::new(&[]);
    let size = 64 << 20;
    let mut file = fs::File::create(site.path("large")).unwrap();
    file.set_len(size).unwrap();
    file.set_modified(std::time::UNIX_EPOCH).unwrap();
    let origin = site.serve(&[]);
    let mut reader = BufReader::new(begin(&origin.address, "GET /large", &[], 0));
    assert_eq!(
        Message::read_head(&mut reader).field("content-length"),
        size.to_string()
    );
    file.write_all(b"changed").unwrap();
    assert!((reader.read_to_end(&mut Vec::new()).unwrap_or(0) as u64) < size);
}

#[test]
fn sigterm_lets_an_upload_finish_and_saves_the_counts() {
    let site = Site::new(&[("a", "old")]);
    let mut origin = site.serve(&["--writable"]);
    origin.get("/a");
    let mut upload = begin(&origin.address, "PUT /a", &[], 3);
    eventually("the upload begins", || {
        fs::read_dir(site.path("")).unwrap().count() == 2
    });
    origin.process.signal(Signal::TERM);
    eventually("the listener closes", || {
        std::net::TcpStream::connect(&origin.address).is_err()
    });
    upload.write_all(b"new").unwrap();
    assert_eq!(finish(upload).status(), 204);
    origin.process.stop();
    let again = site.serve(&[]).get("/a");
    assert_eq!(
        (&*again.body, again.field("cache-hint")),
        ("new", "reads=2, writes=1, total=2, version=2, sync")
    );
}
