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
