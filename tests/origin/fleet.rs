//! `shared.redis`: proxies that share a second tier and their purges.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, Mutex, mpsc};

use rustix::process::Signal;

use crate::harness::{Backend, Site, ask, eventually};
use crate::proxy::Proxy;
use crate::redis_server::{Layout, PASSWORD, Redis, Relay, on_every_layout};

on_every_layout!(
    three_proxies_fetch_each_object_once,
    a_purge_or_a_write_on_one_proxy_reaches_all,
    a_redis_that_hangs_or_dies_under_load_fails_no_request,
    what_is_private_never_reaches_redis,
    a_damaged_value_is_refused_and_replaced,
    a_purge_made_while_redis_is_down_arrives_later,
);

pub const STORED: &str = r#"pannier_shared_stores_total{result="stored"}"#;
pub const RECEIVED: &str = r#"pannier_shared_purges_total{event="received"}"#;
const UNSENT: &str = "pannier_shared_unsent_purges";
pub const UP: &str = "pannier_redis_up";

pub fn fleet<const N: usize>(redis: &Redis) -> [Proxy; N] {
    let proxies = [(); N].map(|()| Proxy::start(redis, &redis.url(), &[]));
    proxies.iter().for_each(|proxy| proxy.reaches(UP, 1));
    proxies
}

const LASTING: &str = "200 OK\r\nCache-Control: max-age=3600";

/// Every path has the edition that the test last set, and is in a group named for its directory.
pub fn editions() -> (Backend, Arc<AtomicUsize>) {
    let edition = Arc::new(AtomicUsize::new(1));
    let current = edition.clone();
    let backend = Backend::new(move |request| {
        let group = request.word().split('/').nth(1).unwrap();
        (
            format!("{LASTING}\r\nCache-Groups: \"{group}\""),
            current.load(SeqCst).to_string(),
        )
    });
    (backend, edition)
}

/// A body that only its path has; `/n` has about n² × 300 bytes.
fn body_of(path: &str) -> String {
    let number: usize = path[1..].parse().unwrap();
    format!("{number:03}").repeat((number % 60).pow(2) * 100)
}

fn three_proxies_fetch_each_object_once(redis: Redis) {
    let backend = Backend::new(|request| (LASTING.into(), body_of(request.word())));
    let proxies: [_; 3] = fleet(&redis);
    for number in 0..50 {
        let path = format!("/{number}");
        for turn in number..number + 3 {
            assert!(
                proxies[turn % 3].get(&backend, &path) == body_of(&path),
                "{path}"
            );
        }
    }
    assert_eq!(backend.requests().len(), 50);
    assert!(redis.all("dbsize").iter().all(|keys| keys != "0"));

    redis.signal(Signal::STOP);
    for proxy in &proxies {
        assert!(proxy.get(&backend, "/49") == body_of("/49"));
    }
    assert_eq!(
        backend.requests().len(),
        50,
        "each keeps what it took from the tier"
    );
}

fn a_purge_or_a_write_on_one_proxy_reaches_all(redis: Redis) {
    let (backend, edition) = editions();
    let [one, two] = fleet(&redis);
    let (url, prefix) = (
        format!("{}/news/a", backend.url),
        format!("{}/news/", backend.url),
    );
    let purges: [&[&str]; 6] = [
        &[&url],
        &[],
        &["--prefix", &prefix],
        &["--group", "news"],
        &["--host", "127.0.0.1"],
        &["--all"],
    ];
    for (done, purge) in purges.into_iter().enumerate() {
        for path in ["/news/a", "/other"] {
            two.get(&backend, path);
            one.get(&backend, path);
        }
        let new = (edition.fetch_add(1, SeqCst) + 1).to_string();
        match purge {
            [] => drop(one.ask("PUT", &backend, "/news/a", &[])),
            _ => one.purge(purge),
        }
        let [newcomer] = fleet(&redis);
        assert_eq!(newcomer.get(&backend, "/news/a"), new, "{purge:?}");
        eventually("the other proxy obeys", || {
            two.get(&backend, "/news/a") == new
        });
        assert_eq!(one.get(&backend, "/news/a"), new, "{purge:?}");
        assert_eq!(
            newcomer.get(&backend, "/other") == "1",
            done < 4,
            "{purge:?}"
        );
    }
}

fn a_redis_that_hangs_or_dies_under_load_fails_no_request(mut redis: Redis) {
    let backend = Backend::new(|request| (LASTING.into(), request.word().into()));
    let proxies = [(); 2].map(|()| Proxy::start(&redis, &redis.url(), &["shared.timeout=300ms"]));
    let (served, done) = (AtomicUsize::new(0), AtomicBool::new(false));
    std::thread::scope(|scope| {
        for proxy in proxies.iter().chain(&proxies) {
            scope.spawn(|| {
                while !done.load(SeqCst) {
                    let path = format!("/{}", served.fetch_add(1, SeqCst) / 3);
                    assert_eq!(proxy.get(&backend, &path), path);
                    std::thread::sleep(std::time::Duration::from_millis(5));
                }
            });
        }
        let goes_on = |up| {
            proxies.iter().for_each(|proxy| proxy.reaches(UP, up));
            let goal = served.load(SeqCst) + 100;
            eventually("requests go on", || served.load(SeqCst) > goal);
        };
        let trouble = scope.spawn(move || {
            goes_on(1);
            redis.signal(Signal::STOP);
            goes_on(0);
            redis.signal(Signal::CONT);
            goes_on(1);
            redis.kill();
            goes_on(0);
            redis.restart();
            goes_on(1);
        });
        let outcome = trouble.join();
        done.store(true, SeqCst);
        outcome.unwrap();
    });
    for proxy in &proxies {
        assert!(proxy.metric(r#"pannier_redis_calls_total{result="skipped"}"#) > 0.0);
        let log = proxy.log();
        assert!(
            log.contains("without Redis") && !log.contains(PASSWORD),
            "{log}"
        );
    }
}

const EVERY_VALUE: &str = "local all={} for _,k in ipairs(redis.call('keys','*variants*')) do \
    table.insert(all,redis.call('hvals',k)) end return all";

fn what_is_private_never_reaches_redis(redis: Redis) {
    let backend = Backend::new(|request| {
        let (fields, body) = match request.word() {
            "/private" => ("Cache-Control: private, max-age=3600", "secret"),
            "/no-store" => ("Cache-Control: no-store", "secret"),
            "/by-cookie" => ("Cache-Control: max-age=3600\r\nVary: Cookie", "secret"),
            "/authorised" => ("Cache-Control: max-age=3600", "secret"),
            "/sets-cookie" => (
                "Cache-Control: public, max-age=3600\r\nSet-Cookie: secret=1",
                "",
            ),
            _ => ("Cache-Control: max-age=3600", "for everyone"),
        };
        (format!("200 OK\r\n{fields}"), body.into())
    });
    for settings in [
        &[][..],
        &["cache.private=true", "cache.keep_set_cookie=true"],
    ] {
        let proxy = Proxy::start(&redis, &redis.url(), settings);
        proxy.reaches(UP, 1);
        proxy.ask(
            "GET",
            &backend,
            "/authorised",
            &["Authorization: Bearer secret"],
        );
        for path in ["/private", "/no-store", "/by-cookie", "/sets-cookie"] {
            proxy.ask("GET", &backend, path, &["Cookie: secret=1"]);
        }
        proxy.get(&backend, &format!("/public-{}", settings.len()));
        let last = format!("/public-{}", settings.len());
        eventually("the public one is shared", || {
            redis.script(EVERY_VALUE).contains(&last)
        });
        assert!(
            !redis.script(EVERY_VALUE).contains("secret"),
            "{settings:?}"
        );
    }
}

#[test]
#[ignore = "needs redis-server"]
fn a_users_copy_reaches_neither_redis_nor_another_proxy() {
    let redis = Redis::start(Layout::Single);
    let backend = Backend::new(|request| match request.word() {
        "/me" => (
            "200 OK\r\nLast-Modified: Sun, 06 Nov 1994 08:49:37 GMT".into(),
            format!("page of {}", request.field("cookie")),
        ),
        _ => (LASTING.into(), "for everyone".into()),
    });
    let [one, two] = fleet(&redis);
    let page = |proxy: &Proxy, cookie: &str| {
        proxy
            .ask("GET", &backend, "/me", &[&format!("Cookie: {cookie}")])
            .body
    };
    assert_eq!(
        [page(&one, "sid=alice"), page(&one, "sid=alice")],
        ["page of sid=alice"; 2]
    );
    assert_eq!(backend.requests().len(), 1, "the copy is stored");
    one.get(&backend, "/public");
    one.reaches(STORED, 1);
    let values = redis.script(EVERY_VALUE);
    assert!(values.contains("for everyone") && !values.contains("alice"));
    assert_eq!(page(&two, "sid=bob"), "page of sid=bob");
    assert_eq!(two.get(&backend, "/me"), "page of ");
}

#[test]
#[ignore = "needs redis-server"]
fn an_answer_to_an_api_key_is_shared_only_for_its_lifetime_also_through_redis() {
    let redis = Redis::start(Layout::Single);
    let backend = Backend::new(|request| match request.field("x-api-key") {
        "" => ("401 Unauthorized".into(), String::new()),
        _ => (
            "200 OK\r\nCache-Control: public, max-age=5".into(),
            "report".into(),
        ),
    });
    let [one, two] = fleet(&redis);
    one.ask("GET", &backend, "/a", &["X-Api-Key: secret"]);
    assert_eq!(two.get(&backend, "/a"), "report");
    two.run(&["offline", "on"]);
    eventually("the guest is refused", || {
        two.ask("GET", &backend, "/a", &[]).status() == 504
    });
    assert_eq!(backend.requests().len(), 1);
}

fn a_damaged_value_is_refused_and_replaced(redis: Redis) {
    let backend = Backend::new(|_| (LASTING.into(), "the true body".into()));
    let [one, two, three] = fleet(&redis);
    let on_each_field = |edit| {
        format!(
            "for _,f in ipairs(redis.call('hkeys',k)) do local v=redis.call('hget',k,f) redis.call('hset',k,f,({edit})) end"
        )
    };
    let damages = [
        on_each_field("string.gsub(v,'true','fake')"),
        on_each_field("string.sub(v,1,-9)"),
        "redis.call('set',k,'junk')".into(),
    ];
    for (done, damage) in damages.iter().enumerate() {
        let path = format!("/{done}");
        one.get(&backend, &path);
        one.reaches(STORED, done + 1);
        redis.script(&format!(
            "for _,k in ipairs(redis.call('keys','*variants*')) do {damage} end"
        ));
        assert_eq!(two.get(&backend, &path), "the true body");
        assert_eq!(three.get(&backend, &path), "the true body");
        assert_eq!(backend.requests().len(), 2 * (done + 1));
    }
    two.reaches(r#"pannier_shared_lookups_total{result="damaged"}"#, 3);
}

fn a_purge_made_while_redis_is_down_arrives_later(mut redis: Redis) {
    let (backend, edition) = editions();
    let [mut one, two] = fleet(&redis);
    for path in ["/a", "/b"] {
        assert_eq!(
            (one.get(&backend, path), two.get(&backend, path)),
            ("1".into(), "1".into())
        );
    }
    redis.all("save");
    redis.kill();
    edition.store(2, SeqCst);
    one.purge(&[&format!("{}/a", backend.url)]);
    one.reaches(UNSENT, 1);
    one.process.kill();
    let one = one.restarted();
    redis.restart();
    eventually("the purge arrives", || two.get(&backend, "/a") == "2");
    assert_eq!(
        (one.get(&backend, "/a"), two.get(&backend, "/b")),
        ("2".into(), "1".into())
    );
}

#[test]
#[ignore = "needs redis-server"]
fn a_purge_reaches_a_proxy_that_was_cut_off_or_stopped() {
    let (redis, (backend, edition)) = (Redis::start(Layout::Single), editions());
    let relay = Relay::to(&redis);
    let ([one, mut stopped], cut_off) = (fleet(&redis), Proxy::start(&redis, &relay.url, &[]));
    for proxy in [&one, &stopped, &cut_off] {
        proxy.get(&backend, "/a");
        proxy.get(&backend, "/b");
    }
    relay.cut();
    stopped.process.stop();
    edition.store(2, SeqCst);
    one.purge(&[&format!("{}/a", backend.url)]);
    assert_eq!(cut_off.get(&backend, "/a"), "1");
    relay.mend();
    eventually("the purge arrives", || cut_off.get(&backend, "/a") == "2");
    let started = stopped.restarted();
    assert_eq!(started.get(&backend, "/a"), "2");
    assert_eq!(
        (started.get(&backend, "/b"), cut_off.get(&backend, "/b")),
        ("1".into(), "1".into())
    );
}

#[test]
#[ignore = "needs redis-server"]
fn a_proxy_that_may_have_missed_a_purge_asks_the_backend_again() {
    for loss in ["flushall", "xtrim pannier:{purges}:log maxlen 1"] {
        let (redis, (backend, edition)) = (Redis::start(Layout::Single), editions());
        let [one, mut away] = fleet(&redis);
        away.get(&backend, "/a");
        away.process.stop();
        edition.store(2, SeqCst);
        for path in ["/a", "/other"] {
            one.purge(&[&format!("{}{path}", backend.url)]);
        }
        redis.all(loss);
        away.restarted().process.stop();
        assert_eq!(away.restarted().get(&backend, "/a"), "2", "{loss}");
    }
}

#[test]
#[ignore = "needs redis-server"]
fn a_redis_restored_from_a_snapshot_does_not_bring_back_what_was_purged() {
    let (mut redis, (backend, edition)) = (Redis::start(Layout::Single), editions());
    let [one] = fleet(&redis);
    one.get(&backend, "/a");
    one.reaches(STORED, 1);
    redis.all("save");
    edition.store(2, SeqCst);
    one.purge(&[&format!("{}/a", backend.url)]);
    redis.restart();
    one.reaches(r#"pannier_shared_purges_total{event="lost"}"#, 1);
    let [newcomer] = fleet(&redis);
    assert_eq!(newcomer.get(&backend, "/a"), "2");
}

#[test]
#[ignore = "needs redis-server"]
fn a_fetch_that_began_before_a_purge_does_not_undo_it() {
    for flags in [&[][..], &["--prefix"]] {
        let redis = Redis::start(Layout::Single);
        let (release, held) = mpsc::channel::<&str>();
        let held = Mutex::new(held);
        let backend = Backend::new(move |_| {
            (
                LASTING.into(),
                held.lock().unwrap().recv().unwrap_or("new").into(),
            )
        });
        let [slow, one, two] = fleet(&redis);
        std::thread::scope(|scope| {
            scope.spawn(|| slow.get(&backend, "/a"));
            eventually("the fetch begins", || backend.requests().len() == 1);
            one.purge(&[flags, &[&format!("{}/a", backend.url)]].concat());
            release.send("old").unwrap();
        });
        drop(release);
        two.reaches(RECEIVED, 1);
        assert_eq!(two.get(&backend, "/a"), "new");
        eventually("the slow proxy obeys", || slow.get(&backend, "/a") == "new");
    }
}

#[test]
#[ignore = "needs redis-server"]
fn the_tier_keeps_to_variants_ages_and_its_size_limit() {
    let redis = Redis::start(Layout::Single);
    let backend = Backend::new(|request| match request.word() {
        "/large" => (LASTING.into(), "x".repeat(1025)),
        _ => (
            format!("{LASTING}\r\nAge: 1000\r\nVary: Accept-Language"),
            request.field("accept-language").into(),
        ),
    });
    let proxies = [(); 2].map(|()| Proxy::start(&redis, &redis.url(), &["shared.max_object=1KiB"]));
    for proxy in &proxies {
        for language in ["cs", "nl"] {
            let answer = proxy.ask(
                "GET",
                &backend,
                "/page",
                &[&format!("Accept-Language: {language}")],
            );
            assert_eq!(answer.body, language);
            assert!(answer.field("age").parse::<u32>().unwrap() >= 1000);
        }
        proxy.get(&backend, "/large");
    }
    let paths: Vec<_> = backend
        .requests()
        .iter()
        .map(|request| request.word().to_owned())
        .collect();
    assert_eq!(paths, ["/page", "/page", "/large", "/large"]);

    let picky = Proxy::start(&redis, &redis.url(), &[]);
    picky.ask(
        "GET",
        &backend,
        "/page",
        &["Accept-Language: cs", "Cache-Control: max-age=10"],
    );
    assert_eq!(backend.requests().len(), 5);
}

#[test]
#[ignore = "needs redis-server"]
fn a_wrong_password_or_certificate_is_logged_and_the_proxy_serves() {
    let (redis, (backend, _)) = (Redis::start(Layout::Tls), editions());
    let wrong = redis.url().replace(PASSWORD, "hunter3");
    for (url, more, words) in [
        (&wrong, "log.level=info", "WRONGPASS"),
        (&redis.url(), "tls.extra_roots=", "certificate"),
    ] {
        let proxy = Proxy::start(&redis, url, &[more]);
        assert_eq!(proxy.get(&backend, "/a"), "1");
        let says_why = |line: &str| line.contains("without Redis") && line.contains(words);
        eventually(words, || proxy.log().lines().any(says_why));
        assert!(!proxy.log().contains("hunter"));
    }
}

#[test]
#[ignore = "needs redis-server"]
fn the_tier_hides_neither_a_read_nor_a_change_from_the_origin() {
    let (redis, site) = (Redis::start(Layout::Single), Site::new(&[("a", "old")]));
    let origin = site.serve(&[]);
    let settings = [
        "hints.report_interval=200ms",
        "consistency.mmwp_ttls=4s,4s,4s,4s,4s",
    ];
    let proxies = [(); 2].map(|()| Proxy::start(&redis, &redis.url(), &settings));
    let get = |proxy: &Proxy| {
        ask(
            &proxy.address,
            &format!("GET http://{}/a", origin.address),
            &[],
            "",
        )
    };
    get(&proxies[0]);
    assert!(
        get(&proxies[1])
            .field("cache-status")
            .starts_with("pannier-shared; hit")
    );
    eventually("the hit is reported", || origin.hint("/a").reads == 2);
    site.write("a", "new");
    let stored = || {
        proxies
            .iter()
            .map(|proxy| proxy.metric(STORED))
            .sum::<f64>()
    };
    eventually("a background check replaces the shared copy", || {
        stored() >= 2.0
    });
    assert!(redis.script(EVERY_VALUE).contains("new"));
    for proxy in &proxies {
        eventually("the change is served", || get(proxy).body == "new");
    }
}

#[test]
#[ignore = "needs redis-server"]
fn what_a_proxy_has_no_room_for_is_shared_all_the_same() {
    let redis = Redis::start(Layout::Single);
    let backend = Backend::new(|request| (LASTING.into(), body_of(request.word())));
    let proxies = [(); 2].map(|()| Proxy::start(&redis, &redis.url(), &["cache.capacity=256KiB"]));
    for proxy in proxies.iter().chain(&proxies) {
        assert!(proxy.get(&backend, "/49") == body_of("/49"));
    }
    assert_eq!(backend.requests().len(), 1);
}
