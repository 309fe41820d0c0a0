//! A committed data directory of each format still opens whole. See tests/fixtures/README.md.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::{Duration, UNIX_EPOCH};

use pannier::clock::Clock;
use pannier::message::Selector;

use crate::harness::{Answer, Backend, Proxy};

const SETTINGS: [&str; 4] = [
    "cache.policy=lfu",
    "cache.private=true",
    "partitions.media.capacity=8MiB",
    r#"rules=[{path="/partial", partition="media"}]"#,
];
const MADE_AT: u64 = 1_790_000_000;

/// Each entry's path, the request field that chooses it, its response field and its length.
const ENTRIES: [(&str, &str, &str, usize); 8] = [
    (
        "/inline",
        "Accept: */*",
        "Cache-Hint: reads=7, writes=1, total=90, version=2",
        100,
    ),
    ("/empty", "Accept: */*", "Cache-Groups: \"group\"", 0),
    ("/file", "Accept: */*", "content-TYPE: text/plain", 132_000),
    (
        "/partial",
        "Range: bytes=5000-5999",
        "Content-Type: video/mp4",
        500_000,
    ),
    (
        "/varied",
        "Accept-Language: de",
        "Vary: Accept-Language",
        20,
    ),
    (
        "/varied",
        "Accept-Language: cs",
        "Vary: Accept-Language",
        30,
    ),
    (
        "/private",
        "Authorization: Bearer a",
        "Cache-Control: private",
        40,
    ),
    ("/pinned", "Accept: */*", "Content-Type: text/css", 50),
];

fn body(length: usize) -> Vec<u8> {
    (b'a'..=b'z').cycle().take(length).collect()
}

fn fixture(format: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("tests/fixtures/format-{}", format.trim()))
}

pub fn copy_folder(from: &Path, to: &Path) {
    fs::create_dir_all(to).unwrap();
    for found in fs::read_dir(from).unwrap().map(Result::unwrap) {
        let to = to.join(found.file_name());
        if found.path().is_dir() {
            copy_folder(&found.path(), &to);
        } else if let Ok(content) = fs::read(found.path()) {
            // A running proxy may have renamed a draft since the listing.
            fs::write(to, content).unwrap();
        }
    }
}

pub fn copy_fixture(format: &str, to: &Proxy) {
    copy_folder(&fixture(format), to.data_dir());
}

fn proxy_at(seconds: u64) -> Proxy {
    let mut proxy = Proxy::stopped(&SETTINGS);
    proxy.clock = Clock::manual(UNIX_EPOCH + Duration::from_secs(seconds));
    proxy
}

#[test]
fn every_format_opens_whole_and_again_after_a_restart() {
    for format in ["1", "2"] {
        let mut proxy = proxy_at(MADE_AT + 100);
        copy_fixture(format, &proxy);
        proxy.resume();
        check_contents(&proxy);
        proxy.restart();
        check_contents(&proxy);
    }
}

fn check_contents(proxy: &Proxy) {
    let cache = proxy.cache();
    // Offline, it dials nothing: the backend that its URLs name is long gone.
    assert!(cache.is_offline() && cache.is_metered());
    assert!(!proxy.data_dir().join("index.damaged").exists());

    let missed = cache.offline_misses().pop().unwrap().url;
    assert_eq!(missed.path(), "/missed");
    let url = |path| missed.with_path(path);
    for (path, asked, told, length) in ENTRIES {
        let response = proxy.get(url(path).as_str(), &[asked]);
        let held = if path == "/partial" {
            5000..6000
        } else {
            0..length
        };
        assert_eq!(response.result(), "hit", "{path}");
        assert!(
            response.complete && response.body == body(length)[held],
            "{path}"
        );
        assert_eq!(response.header("age").unwrap(), "100");
        assert!(path == "/inline" || response.head.contains(told), "{path}");
    }
    let stranger = proxy.get(url("/private").as_str(), &["Authorization: Bearer b"]);
    assert_eq!(stranger.result(), "error");

    assert_eq!(proxy.metric("pannier_cache_entries"), ENTRIES.len() as f64);
    let entry = |path| proxy.run(cache.explain(&url(path))).variants.remove(0);
    let hint = entry("/inline").hint.unwrap();
    assert_eq!((hint.reads, hint.writes, hint.version), (7, 1, Some(2)));
    assert_eq!(entry("/empty").groups, ["group"]);
    assert_eq!(entry("/partial").partition, "media");
    assert!(entry("/pinned").pinned && !entry("/file").pinned);
}

#[test]
#[ignore = "writes to the source tree; run it when the format changes"]
fn make_the_fixture_of_the_current_format() {
    let backend = Backend::start(|request| {
        let (_, _, told, length) = (ENTRIES.into_iter())
            .find(|(path, asked, ..)| request.path() == *path && request.head.contains(asked))
            .unwrap();
        let fields = ["Cache-Control: max-age=3600", told];
        Answer::file(request, "tag", &fields, &body(length))
    });
    let mut proxy = proxy_at(MADE_AT);
    proxy.resume();
    for (path, asked, ..) in ENTRIES {
        let results = [(); 2].map(|()| proxy.get(&backend.url(path), &[asked]).result());
        assert_eq!(results, ["miss", "hit"], "{path}");
    }
    let cache = proxy.cache().clone();
    let pinned = Selector::Url(backend.url("/pinned").parse().unwrap());
    proxy.run(cache.pin(pinned, true)).unwrap();
    proxy.run(cache.set_metered(true)).unwrap();
    proxy.run(cache.set_offline(true)).unwrap();
    proxy.get(&backend.url("/missed"), &[]);
    proxy.stop();

    let to = fixture(&fs::read_to_string(proxy.data_dir().join("format-version")).unwrap());
    assert!(!to.exists(), "a released fixture stays as it is");
    copy_folder(proxy.data_dir(), &to);
    for not_cache in ["lock", "admin.token", "admin.address", "ca-key.pem"] {
        let _ = fs::remove_file(to.join(not_cache));
    }
}
