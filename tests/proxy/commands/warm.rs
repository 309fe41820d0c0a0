//! `pannier warm` takes what a URL needs, and stops where it should.

use super::{FRESH, attempt, refuses, says};
use crate::harness::{Answer, Backend, Proxy};

fn typed(content_type: &str, body: impl AsRef<[u8]>) -> Answer {
    Answer::ok(&[FRESH, &format!("Content-Type: {content_type}")], body)
}

fn redirect(location: &str) -> Answer {
    Answer::new(301, &[FRESH, &format!("Location: {location}")], "")
}

fn paths(backend: &Backend) -> Vec<String> {
    let requests = backend.requests();
    let mut paths: Vec<_> = requests.iter().map(|it| it.path().to_owned()).collect();
    paths.sort();
    paths
}

fn site() -> Backend {
    Backend::start(|request| match request.path() {
        "/start" => redirect("/0"),
        "/0" => typed(
            "text/html",
            "<link rel=stylesheet href=a.css><img src=gone><a href=1></a><a href=log-out></a>",
        ),
        "/1" => typed("text/html", "<img src=c.png><a href=0></a><a href=2></a>"),
        "/a.css" => typed("text/css", "@import 'a.css'; p { background: url(b.png) }"),
        "/gone" => Answer::new(404, &[], ""),
        _ => typed("image/png", "."),
    })
}

#[test]
fn a_page_comes_with_its_redirect_and_assets_and_with_links_to_the_depth() {
    for (flags, expected) in [
        (&["--no-assets"][..], "/0 /start"),
        (&[], "/0 /a.css /b.png /gone /start"),
        (&["--depth=1"], "/0 /1 /a.css /b.png /c.png /gone /start"),
        (&["--depth=2", "--no-assets"], "/0 /1 /2 /start"),
    ] {
        let (backend, proxy) = (site(), Proxy::start(&[]));
        let as_typed = backend.url("/start").replace("http://", "");
        attempt(&proxy, &[&["warm", &as_typed], flags].concat()).unwrap();
        assert_eq!(paths(&backend).join(" "), expected, "{flags:?}");
    }
}

#[test]
fn a_page_that_is_stored_already_still_leads_to_its_assets() {
    let (backend, proxy) = (site(), Proxy::start(&[]));
    let page = backend.url("/0");
    proxy.get(&page, &[]);
    let summary = [
        "Fetched 2 URLs",
        "1 already stored",
        "1 missing at the backend",
    ];
    says(&proxy, &["warm", &page], &summary);
    assert_eq!(proxy.get(&backend.url("/b.png"), &[]).result(), "hit");
}

#[test]
fn a_header_goes_to_no_other_origin_and_a_font_there_is_asked_for_with_origin() {
    let other = Backend::start(|_| typed("font/woff2", "."));
    let (font, moved) = (other.url("/font"), other.url("/moved"));
    let backend = Backend::start(move |request| match request.path() {
        "/page" => typed(
            "text/html",
            format!("<img src=away><style>@font-face {{ src: url({font}) }}</style>"),
        ),
        _ => redirect(&moved),
    });
    let (proxy, page) = (Proxy::start(&[]), backend.url("/page"));
    says(
        &proxy,
        &["warm", "-j1", "--header", "X-Key: 1", &page],
        &["4 URLs"],
    );
    let sent = |backend: &Backend, name| -> Vec<_> {
        (backend.requests().iter().map(|it| it.header(name))).collect()
    };
    assert_eq!(
        sent(&backend, "x-key"),
        [Some("1".into()), Some("1".into())]
    );
    assert_eq!(sent(&other, "x-key"), [None, None]);
    assert_eq!(sent(&other, "origin"), [Some(backend.url("")), None]);
    assert!(
        sent(&other, "user-agent")[0]
            .as_ref()
            .unwrap()
            .starts_with("pannier/")
    );

    let list = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&list, format!("{page}\n{}", other.url("/a"))).unwrap();
    let list = list.path().to_str().unwrap();
    refuses(
        &proxy,
        &["warm", "--header", "X-Key: 1", list],
        &["2 origins"],
    );
    let complaint = attempt(&proxy, &["warm", "--header", "Bearer secret", &page]).unwrap_err();
    assert!(complaint.contains("Name: value") && !complaint.contains("secret"));
}

#[test]
fn loops_and_endless_sites_end_at_a_limit_that_is_named() {
    let backend = Backend::start(|request| match request.path() {
        "/loop" => redirect("/loop"),
        "/camera" => crate::messages::raw(
            "HTTP/1.1 200 OK\r\nContent-Type: multipart/x-mixed-replace\r\n\r\n",
        ),
        path if path.starts_with("/moved") => redirect(&format!("{path}x")),
        path if path.starts_with("/css") => typed("text/css", format!("@import '{path}x';")),
        path => typed(
            "text/html",
            format!("<a href={path}a></a><a href={path}b></a>"),
        ),
    });
    let (proxy, url) = (Proxy::start(&[]), |path| backend.url(path));
    refuses(&proxy, &["warm", &url("/loop")], &["redirects in a loop"]);
    refuses(&proxy, &["warm", &url("/moved")], &["more than 20 times"]);
    refuses(&proxy, &["warm", &url("/camera")], &["stream"]);
    says(
        &proxy,
        &["warm", &url("/css")],
        &["33 URLs", "1 URL nested more than 32 deep"],
    );
    let words = ["warm", "--depth=99", "--max-urls=6", &url("/p")];
    says(
        &proxy,
        &words,
        &["Fetched 7 URLs", "8 URLs past --max-urls 6"],
    );
}

#[test]
fn a_budget_goes_to_a_pages_assets_before_the_next_page() {
    let backend = Backend::start(|request| match request.path() {
        path if path.ends_with(".png") => typed("image/png", [0; 100]),
        path => typed("text/html", format!("<img src={path}.png>")),
    });
    let (proxy, [a, b]) = (Proxy::start(&[]), ["/a", "/b"].map(|it| backend.url(it)));
    let summary = ["Fetched 2 URLs (116 B)", "1 over the budget"];
    says(&proxy, &["warm", "--budget=120", &a, &b], &summary);
}

#[test]
fn a_spent_budget_ends_the_tries_at_a_pages_assets() {
    let backend = Backend::start(|request| match request.path() {
        "/page" => typed(
            "text/html",
            String::from_iter((0..30).map(|it| format!("<img src={it}>"))),
        ),
        _ => typed("image/png", [0; 2000]),
    });
    let words = ["warm", "--budget=1kB", &backend.url("/page")];
    says(
        &Proxy::start(&[]),
        &words,
        &["10 over the budget", "20 URLs once the budget"],
    );
    assert_eq!(backend.count(), 11);
}

#[test]
fn a_site_that_refuses_propfind_is_warmed_again_by_revalidation() {
    let backend =
        Backend::start(
            |request| match (request.method(), request.header("if-none-match")) {
                ("GET", None) => Answer::ok(&["Cache-Control: no-cache", "ETag: \"1\""], "page"),
                ("GET", Some(_)) => Answer::new(304, &["ETag: \"1\""], ""),
                _ => Answer::new(405, &[], ""),
            },
        );
    let (proxy, url) = (Proxy::start(&[]), backend.url("/"));
    says(&proxy, &["warm", &url], &["Fetched 1 URL"]);
    says(&proxy, &["warm", &url], &["1 already stored"]);
}

#[test]
fn a_no_store_page_is_warmed_with_its_assets_while_recording() {
    let fields = ["Cache-Control: no-store", "Content-Type: text/html"];
    let backend = Backend::start(move |_| Answer::ok(&fields, "<img src=a>"));
    let (proxy, url) = (Proxy::start(&[]), backend.url("/page"));
    refuses(&proxy, &["warm", &url], &["no-store"]);
    proxy.run(proxy.cache().set_recording(true)).unwrap();
    says(&proxy, &["warm", &url], &["Fetched 2 URLs"]);
    backend.stop();
    assert_eq!(proxy.get(&backend.url("/a"), &[]).status(), 200);
}

#[test]
fn one_listing_of_a_folder_answers_its_users_questions_about_it_and_its_members() {
    const ANN: &str = "Authorization: Bearer ann";
    let member = |href: &str| {
        let kind = if href.ends_with('/') {
            "<collection/>"
        } else {
            ""
        };
        format!("<response><href>{href}</href><resourcetype>{kind}</resourcetype></response>")
    };
    let listing = move |hrefs: &[&str]| {
        let members: String = hrefs.iter().copied().map(member).collect();
        format!(r#"<?xml version="1.0"?><multistatus xmlns="DAV:">{members}</multistatus>"#)
    };
    const ALL: [&str; 3] = ["/d/", "/d/a(1)", "/d/sub/"];
    let backend = Backend::start(move |request| match (request.method(), request.path()) {
        ("PROPFIND", "/d/") => Answer::new(207, &[], listing(&ALL)),
        ("GET", "/d/a%281%29") => Answer::ok(&["Content-Type: text/html"], "<img src=b>"),
        _ => Answer::new(403, &[], ""),
    });
    let proxy = Proxy::start(&[]);
    let summary = [
        "1 URL and listed 1 folder",
        "/d/sub/: the backend answered 403",
    ];
    refuses(&proxy, &["warm", "-H", ANN, &backend.url("/d")], &summary);
    assert_eq!(paths(&backend), ["/d", "/d/", "/d/a%281%29", "/d/sub/"]);

    says(&proxy, &["offline", "on"], &[]);
    let ask = |path, depth, user: &str| {
        let fields = [&format!("Depth: {depth}"), user];
        let body = br#"<propfind xmlns="DAV:"><prop><resourcetype/></prop></propfind>"#;
        proxy.request("PROPFIND", &backend.url(path), &fields, body)
    };
    for (path, depth, hrefs) in [
        ("/d/", 1, &ALL[..]),
        ("/d", 1, &ALL),
        ("/d", 0, &ALL[..1]),
        ("/d/a(1)", 1, &ALL[1..2]),
        ("/d/sub", 0, &ALL[2..]),
    ] {
        assert_eq!(
            ask(path, depth, ANN).text(),
            listing(hrefs),
            "{path} {depth}"
        );
        assert_eq!(ask(path, depth, "Authorization: Bearer bob").status(), 504);
    }
    assert_eq!(
        ["/d/sub/", "/d/none"].map(|it| ask(it, 1, ANN).status()),
        [504; 2]
    );
    let file = backend.url("/d/a(1)");
    assert_eq!(
        [&[ANN][..], &[]].map(|it| proxy.get(&file, it).status()),
        [200, 504]
    );
}
