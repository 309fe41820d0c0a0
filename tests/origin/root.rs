//! `--root` behind a symbolic link, and `--list-directories`.

use std::fs;
use std::os::unix::fs::symlink;

use serde_json::json;

use crate::harness::Site;

#[test]
fn a_root_link_that_is_repointed_is_followed_and_keeps_its_counters() {
    let site = Site::new(&[
        ("1/a", "old"),
        ("1/same", "x"),
        ("2/a", "new"),
        ("2/same", "x"),
    ]);
    let link = site.path("current");
    let serve = || site.origin(&["--root", link.to_str().unwrap()]);
    symlink("1", &link).unwrap();
    let mut origin = serve();
    let held = ["/a", "/same"].map(|path| origin.get(path).held(path));

    fs::remove_file(&link).unwrap();
    assert_eq!(origin.get("/a").status(), 503, "the file is not gone");
    symlink("2", &link).unwrap();
    let changed = origin.validate(json!(held)).changed;
    assert_eq!(
        (changed.len(), &*changed[0].path, changed[0].behind),
        (1, "/a", Some(1))
    );
    assert_eq!(origin.get("/a").body, "new");
    symlink("../1/a", site.path("2/back")).unwrap();
    assert_eq!(origin.get("/back").status(), 403);

    origin.process.stop();
    let hint = serve().hint("/a");
    assert_eq!((hint.reads, hint.writes), (2, 1));
}

#[test]
fn counters_kept_under_a_links_target_are_taken_over() {
    let site = Site::new(&[("1/a", "")]);
    symlink("1", site.path("current")).unwrap();
    let serve = |name| site.origin(&["--root", site.path(name).to_str().unwrap()]);
    let mut earlier = serve("1");
    earlier.get("/a");
    earlier.process.stop();
    assert_eq!(serve("current").hint("/a").reads, 1);
}

#[test]
fn a_listing_links_to_what_is_served_and_keeps_names_as_text() {
    let names = [
        "<img src=x>\"&'.txt",
        "javascript:x",
        "50% #1?",
        "line\nbreak",
        "é",
    ];
    let site = Site::new(&[
        ("<b>/sub/x", ""),
        ("<b>/.env", ""),
        ("page/index.html", "page"),
    ]);
    names
        .iter()
        .for_each(|name| site.write(&format!("<b>/{name}"), name));
    symlink(site.home(), site.path("<b>/outside")).unwrap();
    let data = site.path("<b>/data");
    let origin = site.serve(&["--list-directories", "--data-dir", data.to_str().unwrap()]);

    let listing = origin.get("/%3Cb%3E/");
    assert_eq!(listing.field("content-type"), "text/html");
    assert!(!listing.body.contains("<img") && !listing.body.contains("<b>"));
    let links: Vec<_> = (listing.body.split("href=\"").skip(1))
        .map(|rest| {
            rest.split('"')
                .next()
                .unwrap()
                .replace("&amp;", "&")
                .replace("&#39;", "'")
        })
        .collect();
    assert_eq!(links[..2], ["../", "./sub/"]);
    let mut sorted = names;
    sorted.sort_unstable();
    let fetch = |link: &String| {
        origin
            .get(&format!("/%3Cb%3E/{}", link.strip_prefix("./").unwrap()))
            .body
    };
    assert_eq!(links[2..].iter().map(fetch).collect::<Vec<_>>(), sorted);

    assert_eq!(origin.get("/page/").body, "page");
    for (path, status) in [
        ("/%3Cb%3E/data/", 403),
        ("/%3Cb%3E/outside/", 403),
        ("/none/", 404),
        ("/page/index.html/", 404),
    ] {
        assert_eq!(origin.get(path).status(), status, "{path}");
    }
}

#[test]
fn a_listing_is_validated_like_a_file() {
    let site = Site::new(&[("a", "")]);
    let origin = site.serve(&["--list-directories", "--writable"]);
    let first = origin.get("/");
    let unchanged = format!("If-None-Match: {}", first.field("etag"));
    assert_eq!(origin.ask("GET /", &[&unchanged], "").status(), 304);
    origin.ask("PUT /b", &[], "");
    assert_eq!(
        origin.validate(json!([first.held("/")])).changed[0].behind,
        Some(1)
    );
    assert!(origin.ask("GET /", &[&unchanged], "").body.contains("./b"));
    assert_eq!(origin.ask("DELETE /", &[], "").status(), 409);
}
