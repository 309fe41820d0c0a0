use super::*;

fn found(path: &str, status: u16, field: (&str, &str), body: &[u8]) -> Found {
    let url = format!("http://a.test{path}").parse().unwrap();
    let status = StatusCode::from_u16(status).unwrap();
    read(&url, status, &Fields::from_iter([field]), body)
}

/// The links, each with its role unless it is a plain asset.
fn shown(found: &Found) -> String {
    let show = |link: &Link| {
        let url = link.url.as_str().trim_start_matches("http://a.test");
        match link.role {
            Role::Asset => url.to_owned(),
            role => format!("{role:?}:{url}"),
        }
    };
    found.links.iter().map(show).collect::<Vec<_>>().join(" ")
}

fn links(content_type: &str, body: impl AsRef<[u8]>) -> String {
    let field = ("Content-Type", content_type);
    shown(&found("/d/x", 200, field, body.as_ref()))
}

#[test]
fn a_page_names_what_a_browser_loads() {
    for (page, expected) in [
        (
            "<LINK REL='Alternate StyleSheet' HREF=a.css><link rel=canonical href=b>",
            "/d/a.css",
        ),
        (
            "<img src=' ../a b.png#x '><img src=''><img src='data:,a'><img src=\\c>",
            "/a%20b.png /c",
        ),
        (
            "<img src=a><base href='//b.test/s/'><base href=/t/>",
            "http://b.test/s/a",
        ),
        ("<img srcset='a 1x,b,c 2x , d, e'>", "/d/a /d/b,c /d/d /d/e"),
        (
            "<img src='&eacute;?a&amp;b&#38;c&#x26d;&copy=1&amp'>",
            "/d/%C3%A9?a&b&c%C9%AD&copy=1&",
        ),
        (
            "<!-- <img src=a> --><script src=b>'<img src=c>'</script><textarea><img src=d>",
            "/d/b",
        ),
        ("<script type=module src=a></script>", "CorsAsset:/d/a"),
        (
            "<style>@import 'a';</style><p style='background:url(&quot;b&quot;)'>",
            "/d/b /d/a",
        ),
        (
            "<video poster=a><source src=b><track src=c></video>",
            "/d/a /d/b /d/c",
        ),
        (
            "<svg><use xlink:href='a.svg#i'/><use href='#j'/></svg>",
            "/d/a.svg",
        ),
        (
            "<meta http-equiv=Refresh content=\"0; URL='a?b=c'\">",
            "/d/a?b=c",
        ),
        (
            "<a href=a></a><a href=a#b></a><a href=mailto:b></a><a rel=nofollow href=c>",
            "Page:/d/a",
        ),
    ] {
        assert_eq!(links("Text/HTML", page), expected, "{page}");
    }
}

#[test]
fn a_path_is_spelt_in_utf_8_and_a_query_in_the_pages_encoding() {
    let utf_16 = "\u{feff}<img src=č?č>".encode_utf16();
    let utf_16: Vec<_> = utf_16.flat_map(u16::to_le_bytes).collect();
    for (content_type, page, expected) in [
        (
            "text/html; charset=\"ISO-8859-2\"",
            &b"<meta charset=utf-8><img src=\xe8?\xe8>"[..],
            "/d/%C4%8D?%E8",
        ),
        (
            "text/html",
            b"<meta charset=latin2><img src=\xe8?\xe8>",
            "/d/%C4%8D?%E8",
        ),
        ("text/html", b"<img src=\xe8>", "/d/%C3%A8"),
        ("text/html; charset=latin2", &utf_16, "/d/%C4%8D?%C4%8D"),
        (
            "text/css",
            b"@charset \"latin2\"; a { b: url(\xe8) }",
            "/d/%C4%8D",
        ),
    ] {
        assert_eq!(links(content_type, page), expected);
    }
}

#[test]
fn a_stylesheet_names_its_imports_images_and_fonts() {
    for (sheet, expected) in [
        (
            "@import 'a' print; @IMPORT url(b) layer(x); p { content: 'c' }",
            "/d/a /d/b",
        ),
        (
            "/* url(a) */ @media print { p { b: URL( 'b\\2e png' ), url(#c) } }",
            "/d/b.png",
        ),
        (
            "p { b: image-set('a' 1x, url(b) 2x, 'c' type('image/avif')) }",
            "/d/a /d/b /d/c",
        ),
        (
            "@font-face { src: local('A'), url(a) format('woff') } p { b: url(b) }",
            "CorsAsset:/d/a /d/b",
        ),
        (
            "@namespace url(http://w3.test/); @supports (b: url(a)) { p { b: url(b) } }",
            "/d/b",
        ),
        (
            &format!("p {{ b: url(a) }} {}", "{(".repeat(100_000)),
            "/d/a",
        ),
    ] {
        assert_eq!(links("text/css", sheet), expected, "{sheet:.80}");
    }
}

#[test]
fn a_stream_names_its_playlists_keys_maps_and_segments() {
    let master = "#EXTM3U\n#EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID=\"a\",NAME=\"en\",URI=\"en.m3u8\"\n\
        #EXT-X-STREAM-INF:BANDWIDTH=1,CODECS=\"a,b\",AUDIO=\"a\"\nlow/v.m3u8?t=1\n\
        #EXT-X-I-FRAME-STREAM-INF:BANDWIDTH=1,URI=\"i.m3u8\"";
    let expected = "/d/en.m3u8 /d/low/v.m3u8?t=1 /d/i.m3u8";
    assert_eq!(links("application/x-mpegURL", master), expected);

    let media = "\u{feff}#EXTM3U\r\n#EXT-X-TARGETDURATION:2\r\n#EXT-X-MAP:URI=\"init.mp4\"\r\n\
        #EXT-X-KEY:METHOD=AES-128,URI=\"/key\"\r\n#EXTINF:2,\r\n#EXT-X-BYTERANGE:9@0\r\na.m4s\r\n\r\n\
        #EXT-X-KEY:METHOD=NONE\r\n#EXTINF:2\r\n#EXT-X-BYTERANGE:9\r\na.m4s\r\n#EXTINF:1.5,a title\r\nb.m4s";
    let untyped = ("Content-Type", "application/octet-stream");
    for (end, is_live) in [("", true), ("\r\n#EXT-X-ENDLIST", false)] {
        let found = found("/v.m3u8", 200, untyped, [media, end].concat().as_bytes());
        assert_eq!(shown(&found), "/key /init.mp4 /a.m4s /b.m4s");
        assert_eq!(found.left_out.is_some(), is_live);
    }
}

#[test]
fn a_listing_names_its_members_as_clients_spell_them() {
    let listing = r#"<?xml version="1.0"?><multistatus xmlns="DAV:" xmlns:x="other">
        <response><href>/my%20d</href><resourcetype><collection/></resourcetype></response>
        <response><href> /my%20d/caf%c3%a9%20&amp;%20(1).txt </href><propstat><prop>
          <resourcetype><x:collection/></resourcetype><owner><href>/my%20d/me</href></owner>
        </prop></propstat></response>
        <D:response xmlns:D="DAV:"><D:href>http://inner/my d/sub</D:href>
          <D:resourcetype><D:collection/></D:resourcetype></D:response>
        <response><href>/my%20d/../secret</href></response></multistatus>"#;
    let found = found("/my%20d/", 207, ("A", "b"), listing.as_bytes());
    let expected = "File:/my%20d/caf%C3%A9%20&%20%281%29.txt Folder:/my%20d/sub/";
    assert_eq!(shown(&found), expected);
    assert!(found.left_out.unwrap().contains("not in this folder"));
}

#[test]
fn a_redirect_names_its_target() {
    let to = |status, location| found("/d/x", status, ("Location", location), b"");
    assert_eq!(shown(&to(302, "../a b#c")), "Redirect:/a%20b");
    assert_eq!(shown(&to(201, "/a")), "");
    assert!(to(302, "app://home").left_out.is_some());
}
