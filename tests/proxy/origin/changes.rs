//! The change feed, and the revisit in one exchange. The proxy's clock stands still unless a test
//! moves it, so only the feed can end a lifetime.

use super::Rig;
use crate::harness::eventually;

const CHECKS: &str = "pannier_background_checks_total";

impl Rig {
    fn hold(&self, paths: &[&str]) {
        for path in paths {
            self.write(path, b"old");
            assert_eq!(self.get(path, &[]).text(), "old");
        }
    }

    #[track_caller]
    fn hears_of(&self, path: &str, body: &str) {
        self.write(path, body.as_bytes());
        eventually("the change is served", || {
            self.get(path, &[]).text() == body
        });
    }

    fn checks(&self, kind: &str) -> f64 {
        self.proxy.metric(&format!("{CHECKS}{{kind=\"{kind}\""))
    }
}

#[test]
fn a_change_is_heard_of_through_a_cut_link_and_a_restart_of_either_end() {
    let mut rig = Rig::root(&[]);
    rig.hold(&["/a", "/b", "/c", "/d", "/same"]);
    rig.hears_of("/a", "edited");
    rig.link.cut();
    rig.hears_of("/b", "after a cut");
    rig.proxy.restart();
    rig.hears_of("/c", "after the proxy's restart");
    rig.restart_origin();
    rig.hears_of("/d", "after the origin's restart");
    rig.hears_of("/a", "once more");
    assert_eq!(rig.link.times_sent("GET /same"), 1);
}

#[test]
fn a_change_behind_a_gateway_ends_even_a_long_lifetime() {
    let rig = Rig::gateway(&["Cache-Control: max-age=3600"], &[]);
    rig.hold(&["/a?page=1", "/b"]);
    rig.hears_of("/a?page=1", "edited");
    assert_eq!(rig.get("/b", &[]).result(), "hit");
}

#[test]
fn a_deleted_file_is_no_longer_served() {
    let rig = Rig::root(&[]);
    rig.hold(&["/a"]);
    std::fs::remove_file(rig.origin.home.path().join("root/a")).unwrap();
    eventually("it is gone", || rig.get("/a", &[]).status() == 404);
}

#[test]
fn one_small_poll_confirms_the_watched_copies_and_a_batch_the_others() {
    let rig = Rig::root(&["--max-watched=2"]);
    rig.proxy.run(rig.proxy.cache().set_metered(true)).unwrap();
    rig.hold(&["/a", "/b", "/unwatched"]);
    rig.write("/b", b"new");
    rig.proxy.advance(280);
    eventually("the batch is answered", || {
        rig.get("/b", &["Cache-Control: only-if-cached"]).status() == 504
    });
    eventually("the others are confirmed", || {
        let is_young = |path| {
            rig.get(path, &["Cache-Control: only-if-cached, max-age=60"])
                .status()
                == 200
        };
        is_young("/a") && is_young("/unwatched")
    });
    assert_eq!((rig.checks("feed"), rig.checks("batch")), (1.0, 1.0));
    assert_eq!(
        rig.link.times_sent("changes?"),
        1,
        "no poll is held on a metered link"
    );
}

#[test]
fn a_feed_whose_backend_is_gone_confirms_nothing() {
    let rig = Rig::gateway(&[], &[]);
    rig.proxy.run(rig.proxy.cache().set_metered(true)).unwrap();
    rig.hold(&["/a"]);
    rig.backend.as_ref().unwrap().0.stop();
    // The gateway trusts what it has seen in the last second.
    std::thread::sleep(std::time::Duration::from_millis(1100));
    rig.proxy.advance(280);
    eventually("it falls back on a batch", || rig.checks("batch") > 0.0);
    rig.proxy.advance(30);
    assert_eq!(
        rig.get("/a", &["Cache-Control: only-if-cached"]).status(),
        504
    );
}

#[test]
fn a_revisit_checks_the_expired_assets_of_a_page_in_one_exchange() {
    let rig = Rig::gateway(&["Cache-Control: max-age=9"], &[]);
    let assets = ["/a.css", "/b.js", "/c.png", "/changed.js"];
    rig.hold(&["/index.html"]);
    rig.hold(&assets);
    rig.write("/changed.js", b"new");
    // The gateway trusts what it has seen in the last second.
    std::thread::sleep(std::time::Duration::from_millis(1100));
    rig.proxy.advance(10);
    assert_eq!(rig.get("/index.html", &[]).result(), "revalidated");
    assert_eq!(
        assets.map(|path| rig.get(path, &[]).text()),
        ["old", "old", "old", "new"]
    );
    assert_eq!(
        assets.map(|path| rig.link.times_sent(&format!("GET {path}"))),
        [1, 1, 1, 2]
    );

    for _ in 0..3 {
        rig.proxy.advance(10);
        rig.get("/index.html", &[]);
    }
    eventually("the second is sent", || rig.checks("revisit") >= 2.0);
    assert_eq!(
        rig.checks("revisit"),
        2.0,
        "assets that nobody reads are checked once"
    );
}
