//! Reports, batches and the listing.

use pannier::hints::{self, Changed, Popular};
use serde_json::{Map, json};

use crate::harness::{Site, begin, finish, pannier};

#[test]
fn a_report_counts_once_even_across_a_kill() {
    let site = Site::new(&[("a", "1"), ("b", "2")]);
    let mut origin = site.serve(&[]);
    let hits = json!({"/a": 5, "/a?v=2": 2, "/b": 3, "/none": 9, "nonsense": 9});
    for _ in 0..2 {
        assert_eq!(origin.report("first", hits.clone()).status(), 204);
    }
    origin.process.kill();
    let origin = site.serve(&[]);
    origin.report("first", hits);
    origin.report("second", json!({"/a": 1}));
    let hint = origin.hint("/a");
    assert_eq!((hint.reads, hint.total), (8, 11));
}

#[test]
fn a_change_made_while_the_origin_was_stopped_is_a_write() {
    let site = Site::new(&[("a", "1")]);
    let mut origin = site.serve(&[]);
    origin.get("/a");
    origin.process.stop();
    site.write("a", "2");
    assert_eq!(
        site.serve(&[]).hint("/a").to_string(),
        "reads=1, writes=1, total=1, version=2, sync"
    );
}

#[test]
fn a_batch_says_what_changed_and_by_how_much_and_is_no_read() {
    let site = Site::new(&[("same", "1"), ("put", "1"), ("edited", "1"), ("gone", "1")]);
    let origin = site.serve(&["--writable"]);
    let held = ["/same", "/put", "/edited", "/gone"].map(|path| origin.get(path).held(path));
    origin.ask("PUT /put", &[], "2");
    origin.ask("PUT /put", &[], "3");
    site.write("edited", "2");
    std::fs::remove_file(site.path("gone")).unwrap();
    let answer = origin.validate(json!(held));
    let changed = |path: &str, behind, gone| Changed {
        path: path.into(),
        behind,
        gone,
    };
    assert_eq!(
        answer.changed,
        [
            changed("/put", Some(2), false),
            changed("/edited", Some(1), false),
            changed("/gone", None, true)
        ]
    );
    assert!(answer.unknown.is_empty());
    assert_eq!(
        answer.hints["/same"].to_string(),
        "reads=1, writes=0, total=4, version=1, sync"
    );
    assert_eq!(answer.hints["/put"].writes, 2);
}

#[test]
fn a_message_past_a_limit_is_refused_and_the_limit_named() {
    let site = Site::new(&[]);
    let origin = site.serve(&[]);
    let post = |path: &str, body: &str| origin.ask(&format!("POST {path}"), &[], body);
    let hits: Map<_, _> = (0..=hints::MAX_REPORT_ITEMS)
        .map(|n| (format!("/{n}"), json!(1)))
        .collect();
    let items = json!({"items": vec![json!({"path": "/a"}); hints::MAX_VALIDATE_ITEMS + 1]});
    let huge = begin(
        &origin.address,
        &format!("POST {}", hints::REPORT_PATH),
        &[],
        1 << 40,
    );
    for (answer, status, words) in [
        (origin.report("1", hits.into()), 413, "limit is 10000"),
        (
            post(hints::VALIDATE_PATH, &items.to_string()),
            413,
            "limit is 1000",
        ),
        (finish(huge), 413, "4194304 bytes"),
        (origin.report("", json!({})), 400, "needs an id"),
        (origin.report("1", json!({"/a": -1})), 400, "-1"),
        (post(hints::VALIDATE_PATH, "{"), 400, "malformed"),
        (origin.get(hints::REPORT_PATH), 405, "POST"),
        (origin.get(&"/a".repeat(9000)), 414, "16384 bytes"),
    ] {
        assert!(
            answer.status() == status && answer.body.contains(words),
            "{answer:?}"
        );
    }
}

#[test]
fn the_most_read_files_are_listed_only_on_request() {
    let site = Site::new(&[("a", "1"), ("b", "22"), ("c", "333")]);
    assert_eq!(site.serve(&[]).get(hints::POPULAR_PATH).status(), 404);
    let origin = site.serve(&["--list-popular"]);
    origin.get("/a");
    origin.get("/c");
    origin.report("1", json!({"/b": 5, "/c": 2}));
    let listed = origin.get(&format!("{}?limit=2", hints::POPULAR_PATH));
    let listed: Popular = serde_json::from_str(&listed.body).unwrap();
    let files: Vec<_> = listed
        .files
        .iter()
        .map(|file| (&*file.path, file.reads, file.size))
        .collect();
    assert_eq!(files, [("/b", 5, Some(2)), ("/c", 3, Some(3))]);
}

#[test]
fn a_start_that_cannot_work_says_why_and_keeps_the_password() {
    let site = Site::new(&[]);
    let _holder = site.serve(&["--data-dir", site.home().join("held").to_str().unwrap()]);
    for (args, words) in [
        ("--root none", "cannot serve none"),
        ("--root root --data-dir held", "another pannier origin"),
        ("--backend http://127.0.0.1/app", "takes no path"),
        (
            "--root root --redis http://:hunter2@127.0.0.1",
            "starts with redis://",
        ),
    ] {
        let mut command = pannier(site.home());
        command
            .current_dir(site.home())
            .args(["origin", "--listen", "127.0.0.1:0"]);
        let output = command.args(args.split(' ')).output().unwrap();
        let error = String::from_utf8_lossy(&output.stderr);
        assert!(
            !output.status.success() && error.contains(words) && !error.contains("hunter2"),
            "{error}"
        );
    }
}

#[test]
fn the_change_feed_names_no_path_and_refuses_bad_input_with_the_cause() {
    let site = Site::new(&[("secret-name", "old")]);
    let origin = site.serve(&[]);
    let first = origin.ask("GET /secret-name", &["Pannier-Link: pack, watch"], "");
    let cursor = first.field("pannier-link").split('"').nth(1).unwrap();
    let poll = |query: &str| origin.get(&format!("{}?{query}", pannier::link::CHANGES_PATH));
    site.write("secret-name", "new");
    let heard = poll(&format!("since={cursor}")).body;
    let token = serde_json::to_string(&pannier::link::Token::of("/secret-name")).unwrap();
    assert!(
        heard.contains(&token) && !heard.contains("secret"),
        "{heard}"
    );
    assert!(
        !poll("since=1.0").body.contains("changed"),
        "another log's cursor"
    );
    for (query, cause) in [
        ("", "cursor"),
        ("since=x", "cursor"),
        ("since=1.0&wait=-1", "wait"),
    ] {
        let refusal = poll(query);
        assert!(
            refusal.status() == 400 && refusal.body.contains(cause),
            "{refusal:?}"
        );
    }
    let line = format!("POST {}", pannier::hints::VALIDATE_PATH);
    let garbage = origin.ask(&line, &["Content-Encoding: zstd"], "not zstd");
    assert!(
        garbage.status() == 400 && garbage.body.contains("damaged"),
        "{garbage:?}"
    );
}
