//! The consistency modes, their background checks, and the clock that they run on.

pub mod site;

use pannier::hints::VALIDATE_PATH;
use pannier::message::Selector;

use self::site::Site;
use crate::harness::{Answer, Backend, Proxy, eventually};
use crate::messages::FRESH;
use crate::rules::{explain, reload};

/// What is stored and fresh, with no word to the backend.
fn fresh_copy(proxy: &Proxy, url: &str) -> Option<String> {
    let response = proxy.get(url, &["Cache-Control: only-if-cached"]);
    (response.status() == 200).then(|| response.text())
}

/// Waits until a background check has renewed `url`. This is no read of it.
#[track_caller]
fn await_check(proxy: &Proxy, url: &str) {
    eventually("it is checked in the background", || {
        explain(proxy, url)
            .variants
            .first()
            .is_some_and(|it| it.age == 0)
    });
}

/// The seconds for which a response with these fields is fresh.
fn lifetime(proxy: &Proxy, fields: &[&str]) -> i64 {
    let fields: Vec<_> = fields.iter().map(|it| it.to_string()).collect();
    let backend = Backend::start(move |request| {
        Answer::file(
            request,
            "v",
            &fields.iter().map(String::as_str).collect::<Vec<_>>(),
            b".",
        )
    });
    let url = backend.url(&format!("/{}", proxy.metric("pannier_requests_total")));
    proxy.get(&url, &[]);
    explain(proxy, &url)
        .variants
        .first()
        .map_or(0, |it| it.ttl.max(0))
}

#[test]
fn validate_asks_on_every_read() {
    let (site, proxy) = (Site::start(), Proxy::start(&["consistency.mode=validate"]));
    site.state().fields = vec![FRESH];
    let url = site.url("/a");
    assert_eq!(
        [(); 3].map(|()| proxy.get(&url, &[]).result()),
        ["miss", "revalidated", "revalidated"]
    );
    site.write("/a", 1);
    assert_eq!(proxy.get(&url, &[]).text(), "1");
}

#[test]
fn ttl_gives_a_constant_lifetime() {
    let (site, proxy) = (
        Site::start(),
        Proxy::start(&["consistency.mode=ttl", "consistency.ttl=20s"]),
    );
    let results = [0, 19, 1, 19].map(|wait| {
        proxy.advance(wait);
        proxy.get(&site.url("/a"), &[]).result()
    });
    assert_eq!(results, ["miss", "hit", "revalidated", "hit"]);
    assert_eq!(lifetime(&proxy, &[FRESH]), 20);
}

#[test]
fn the_mmwp_lifetime_follows_the_hinted_write_count() {
    let proxy = Proxy::start(&[
        "consistency.mode=mmwp",
        "consistency.mmwp_ttls=50s,40s,30s,20s,10s",
    ]);
    let lifetimes = [0, 1, 2, 3, 4, 6, 7, 30, 31].map(|writes| {
        lifetime(
            &proxy,
            &[&format!("Cache-Hint: reads=99, writes={writes}, total=999")],
        )
    });
    assert_eq!(lifetimes, [50, 50, 40, 40, 30, 30, 20, 20, 10]);
}

#[test]
fn auto_takes_the_backends_lifetime_then_batches_then_the_heuristic() {
    let proxy = Proxy::start(&["cache.heuristic_max=1000s"]);
    let (sync, old) = (
        "Cache-Hint: reads=1, writes=0, total=1, sync",
        "Last-Modified: Sun, 06 Nov 1994 08:49:37 GMT",
    );
    assert_eq!(
        lifetime(&proxy, &["Cache-Control: max-age=777", sync, old]),
        777
    );
    assert_eq!(lifetime(&proxy, &[sync, old]), 300);
    assert_eq!(lifetime(&proxy, &[old]), 1000);
    assert_eq!(lifetime(&proxy, &[]), 0);
}

#[test]
fn no_mode_overrides_no_store_no_cache_or_a_shorter_lifetime() {
    for mode in ["auto", "ttl", "mmwp", "mmwp-batch"] {
        let proxy = Proxy::start(&[&format!("consistency.mode={mode}")]);
        let lifetimes = ["no-store", "no-cache", "max-age=0", "max-age=3"].map(|control| {
            lifetime(
                &proxy,
                &[
                    "Cache-Hint: reads=1, writes=0, total=1, sync",
                    &format!("Cache-Control: {control}"),
                ],
            )
        });
        assert_eq!(lifetimes, [0, 0, 0, 3], "{mode}");
    }
}

#[test]
fn mmwp_checks_each_entry_ahead_of_its_expiry() {
    let (site, proxy) = (Site::start(), Proxy::start(&["consistency.mode=mmwp"]));
    let urls = ["/same", "/changed"].map(|path| site.url(path));
    urls.iter().for_each(|url| drop(proxy.get(url, &[])));
    site.write("/changed", 1);
    proxy.advance(299);
    urls.iter().for_each(|url| await_check(&proxy, url));
    proxy.advance(10);
    assert_eq!(
        urls.map(|url| fresh_copy(&proxy, &url).unwrap()),
        ["0", "1"]
    );
    assert_eq!(
        (site.gets().len(), site.posted(VALIDATE_PATH).len()),
        (4, 0)
    );
}

#[test]
fn one_batch_keeps_two_hundred_files_right() {
    let (site, proxy) = (Site::start(), Proxy::start(&[]));
    let urls: Vec<_> = (0..200).map(|n| site.url(&format!("/{n}"))).collect();
    let mut client = proxy.connect();
    urls.iter()
        .for_each(|url| drop(client.send("GET", url, &[], b"").response()));
    site.write("/7", 1);
    site.state().writes.insert("/8".into(), None);
    proxy.advance(299);
    await_check(&proxy, &urls[7]);
    proxy.advance(10);
    for (n, url) in urls.iter().enumerate() {
        let expected = (n != 8).then(|| u8::from(n == 7).to_string());
        assert_eq!(fresh_copy(&proxy, url), expected, "{url}");
    }
    assert_eq!(site.gets()[200..], ["/7"]);
    assert_eq!(site.posted(VALIDATE_PATH).len(), 1);
}

#[test]
fn a_backend_without_batches_is_asked_by_conditional_requests() {
    for (sync, status, unsure) in [
        (false, 200, false),
        (true, 404, false),
        (true, 501, false),
        (true, 200, true),
    ] {
        let (site, proxy) = (
            Site::start(),
            Proxy::start(&["consistency.mode=mmwp-batch"]),
        );
        let mut state = site.state();
        (state.sync, state.status, state.unsure) = (sync, status, unsure);
        drop(state);
        let url = site.url("/a");
        proxy.get(&url, &[]);
        proxy.advance(299);
        await_check(&proxy, &url);
        let check = site.backend.requests().pop().unwrap();
        assert_eq!(check.header("if-none-match"), Some("\"0\"".into()));
        assert_eq!(site.posted(VALIDATE_PATH).len(), usize::from(sync));
    }
}

#[test]
fn a_check_that_fails_makes_nothing_fresh() {
    let (site, proxy) = (Site::start(), Proxy::start(&[]));
    site.state().status = 503;
    proxy.get(&site.url("/a"), &[]);
    proxy.advance(299);
    eventually("a check is tried", || {
        !site.posted(VALIDATE_PATH).is_empty()
    });
    proxy.advance(1);
    assert_eq!(fresh_copy(&proxy, &site.url("/a")), None);
}

#[test]
fn checks_stop_for_an_entry_that_nobody_reads_and_start_again_with_a_read() {
    let (site, proxy) = (Site::start(), Proxy::start(&[]));
    let watched = || proxy.metric("pannier_watched_entries");
    proxy.get(&site.url("/a"), &[]);
    assert_eq!(watched(), 1.0);
    proxy.advance(2 * 86_400);
    eventually("it is no longer watched", || watched() == 0.0);
    assert_eq!(site.backend.count(), 1);
    assert_eq!(
        (proxy.get(&site.url("/a"), &[]).result(), watched()),
        ("revalidated", 1.0)
    );
}

#[test]
fn checks_go_on_after_a_restart_for_what_is_read() {
    let (site, mut proxy) = (Site::start(), Proxy::start(&[]));
    let url = site.url("/a");
    proxy.get(&url, &[]);
    proxy.restart();
    assert_eq!(proxy.get(&url, &[]).result(), "hit");
    eventually("it is watched", || {
        proxy.metric("pannier_watched_entries") == 1.0
    });
    site.write("/a", 1);
    proxy.advance(299);
    await_check(&proxy, &url);
    assert_eq!(fresh_copy(&proxy, &url), Some("1".into()));
}

#[test]
fn a_background_check_repeats_the_variant_and_no_secret() {
    let (site, proxy) = (Site::start(), Proxy::start(&["consistency.mode=mmwp"]));
    site.state().fields = vec!["Vary: Accept-Language", "Cache-Control: public"];
    proxy.get(&site.url("/token"), &["Authorization: secret"]);
    proxy.get(&site.url("/a"), &["Accept-Language: cs", "X-Other: secret"]);
    proxy.advance(299);
    await_check(&proxy, &site.url("/a"));
    assert_eq!(site.gets(), ["/token", "/a", "/a"]);
    let check = site.backend.requests().pop().unwrap();
    assert!(check.header("accept-language").unwrap() == "cs" && !check.head.contains("secret"));
}

#[test]
fn a_rule_accepts_a_copy_a_few_versions_behind_in_a_batch() {
    let (site, proxy) = (Site::start(), Proxy::start(&[]));
    reload(&proxy, "[[rules]]\npath = '/*'\nversions_behind = 2");
    let [near, far] = ["/near", "/far"].map(|path| site.url(path));
    proxy.get(&near, &[]);
    proxy.get(&far, &[]);
    site.write("/near", 2);
    site.write("/far", 3);
    proxy.advance(299);
    await_check(&proxy, &far);
    proxy.advance(2);
    assert_eq!(
        [near, far].map(|url| fresh_copy(&proxy, &url).unwrap()),
        ["0", "3"]
    );
}

#[test]
fn a_rule_accepts_a_copy_a_few_versions_behind_on_a_read() {
    let (site, proxy) = (Site::start(), Proxy::start(&[]));
    reload(
        &proxy,
        "[[rules]]\npath = '/*'\nconsistency = 'validate'\nversions_behind = 2",
    );
    let served = [0, 1, 2, 3, 4].map(|version| {
        site.write("/a", version);
        proxy.get(&site.url("/a"), &[]).text()
    });
    assert_eq!(served, ["0", "0", "0", "3", "3"]);
    assert_eq!(
        proxy
            .get(&site.url("/a"), &["Cache-Control: no-cache"])
            .text(),
        "4"
    );
}

/// A metered link, on which a batch has shown that the stored file has changed.
fn known_to_be_outdated() -> (Site, Proxy, String) {
    let (site, proxy) = (Site::start(), Proxy::start(&["link.metered=true"]));
    let url = site.url("/a");
    proxy.get(&url, &[]);
    site.write("/a", 1);
    proxy.advance(280);
    eventually("the change is known", || {
        explain(&proxy, &url).variants[0].ttl < 0
    });
    (site, proxy, url)
}

#[test]
fn a_metered_link_learns_of_a_change_but_downloads_only_for_a_client() {
    let (site, mut proxy, url) = known_to_be_outdated();
    proxy.restart();
    assert_eq!(site.gets().len(), 1);
    assert_eq!(proxy.get(&url, &[]).text(), "1");
}

#[test]
fn pinning_does_not_make_an_outdated_copy_fresh() {
    let (_site, proxy, url) = known_to_be_outdated();
    proxy.run(proxy.cache().pin(Selector::All, true)).unwrap();
    assert_eq!(proxy.get(&url, &[]).text(), "1");
}

#[test]
fn nothing_is_fresher_after_a_suspend_or_a_clock_set_back() {
    let backend = Backend::start(|request| Answer::file(request, "v", &[FRESH], b"."));
    let (mut proxy, url) = (Proxy::start(&[]), backend.url("/"));
    proxy.get(&url, &[]);
    proxy.clock.jump(60_000);
    assert_eq!(proxy.get(&url, &[]).result(), "revalidated");

    proxy.advance(40);
    proxy.clock.jump(-3_600_000);
    assert_eq!(proxy.get(&url, &[]).header("age"), Some("40".into()));
    proxy.restart();
    proxy.advance(20);
    assert_eq!(
        [(); 2].map(|()| proxy.get(&url, &[]).result()),
        ["revalidated", "hit"]
    );
}

#[test]
fn a_clock_set_back_while_stopped_ends_all_freshness() {
    let backend = Backend::start(|request| Answer::file(request, "v", &[FRESH], b"."));
    let (mut proxy, url) = (Proxy::start(&[]), backend.url("/"));
    proxy.get(&url, &[]);
    proxy.stop();
    proxy.clock = pannier::clock::Clock::manual(
        proxy.clock.now().system_time() - std::time::Duration::from_secs(30),
    );
    proxy.resume();
    assert_eq!(
        [(); 2].map(|()| proxy.get(&url, &[]).result()),
        ["revalidated", "hit"]
    );
}

#[test]
fn changed_entries_are_refetched_in_order_of_worth_and_distance() {
    let (site, proxy) = (Site::start(), Proxy::start(&["cache.policy=lfu"]));
    let paths: Vec<_> = (0..40).map(|n| format!("/{n}")).collect();
    for path in paths.iter().chain([&paths[20]; 30]) {
        proxy.get(&site.url(path), &[]);
    }
    paths.iter().for_each(|path| site.write(path, 1));
    site.write("/30", 50);
    assert_eq!(proxy.cache().partitions()[0].policies[0].hits, 30);
    let gate = site.hold_gets();
    proxy.advance(299);
    eventually("the most valuable are among the first few", || {
        ["/20", "/30"]
            .iter()
            .all(|path| site.gets()[paths.len()..].contains(&path.to_string()))
    });
    assert!(site.gets().len() < paths.len() + 10);
    gate.open();
    paths
        .iter()
        .for_each(|path| await_check(&proxy, &site.url(path)));
}

#[test]
fn the_veto_covers_an_entry_that_a_batch_has_kept_fresh() {
    let proxy = Proxy::start(&[
        "cache.capacity=130000",
        "cache.policy=lru",
        "cache.veto_fresh=true",
    ]);
    let (site, other) = (
        Site::start(),
        Backend::start(|_| Answer::ok(&[FRESH, "ETag: \"v\""], [0; 50_000])),
    );
    proxy.get(&site.url("/a"), &[]);
    proxy.advance(299);
    await_check(&proxy, &site.url("/a"));
    for path in ["/1", "/2", "/3"] {
        proxy.get(&other.url(path), &[]);
        proxy.advance(61);
    }
    assert_eq!(fresh_copy(&proxy, &site.url("/a")), Some("0".into()));
}
