//! `--redis`: several origins with one set of counters.

use rustix::process::Signal;
use serde_json::json;

use crate::harness::{Origin, Site, eventually};
use crate::redis_server::{Layout, Redis, Relay, on_every_layout};

on_every_layout!(
    replicas_share_counts_versions_and_reports,
    counts_outlast_a_redis_that_hangs_dies_and_forgets
);

fn replica(site: &Site, redis: &Redis, url: &str) -> Origin {
    let roots = redis.certificate();
    site.serve(&[
        "--writable",
        "--redis",
        url,
        "--extra-roots",
        &roots,
        "--redis-timeout",
        "1s",
    ])
}

fn connected(site: &Site, redis: &Redis) -> Origin {
    let origin = replica(site, redis, &redis.url());
    eventually("Redis is reached", || {
        origin.metric("pannier_redis_up") == 1.0
    });
    origin
}

#[track_caller]
fn agree(replicas: &[&Origin], expected: &str) {
    eventually(expected, || {
        replicas
            .iter()
            .all(|replica| replica.hint("/a").to_string() == expected)
    });
}

fn replicas_share_counts_versions_and_reports(redis: Redis) {
    let site = Site::new(&[("a", "1"), ("b", "1")]);
    let (one, two) = (connected(&site, &redis), connected(&site, &redis));
    for replica in [&one, &two, &one] {
        replica.get("/a");
        assert_eq!(
            replica.report("same", json!({"/a": 10, "/b": 5})).status(),
            204
        );
    }
    agree(
        &[&one, &two],
        "reads=13, writes=0, total=18, version=1, sync",
    );

    let held = two.get("/a").held("/a");
    one.ask("PUT /a", &[], "2");
    one.ask("PUT /a", &[], "3");
    assert_eq!(two.validate(json!([held])).changed[0].behind, Some(2));
    site.write("a", "4");
    agree(
        &[&one, &two],
        "reads=14, writes=3, total=19, version=4, sync",
    );

    let copy = Site::new(&[("a", "4")]);
    assert_eq!(connected(&copy, &redis).hint("/a"), one.hint("/a"));
}

fn counts_outlast_a_redis_that_hangs_dies_and_forgets(mut redis: Redis) {
    let site = Site::new(&[("a", "1")]);
    let (one, two) = (connected(&site, &redis), connected(&site, &redis));
    one.ask("PUT /a", &[], "2");

    // A batch that times out is applied when Redis wakes, and then sent again.
    redis.signal(Signal::STOP);
    for replica in [&one, &two] {
        assert_eq!(replica.get("/a").body, "2");
        eventually("the metric says so", || {
            replica.metric("pannier_redis_up") == 0.0
        });
    }
    std::thread::sleep(std::time::Duration::from_secs(2));
    redis.signal(Signal::CONT);
    agree(&[&one, &two], "reads=2, writes=1, total=2, version=2, sync");

    redis.kill();
    for replica in [&one, &two] {
        assert_eq!(replica.get("/a").body, "2");
        assert_eq!(
            replica.report("while away", json!({"/a": 10})).status(),
            204
        );
    }
    redis.restart();
    agree(
        &[&one, &two],
        "reads=14, writes=1, total=14, version=2, sync",
    );
}

#[test]
#[ignore = "needs redis-server"]
fn a_replica_that_was_cut_off_and_killed_still_hands_in_its_counts() {
    let (redis, site) = (Redis::start(Layout::Single), Site::new(&[("a", "1")]));
    let (relay, other) = (Relay::to(&redis), connected(&site, &redis));
    other.get("/a");
    relay.cut();
    let mut cut_off = replica(&site, &redis, &relay.url);
    cut_off.get("/a");
    cut_off.ask("PUT /a", &[], "2");
    cut_off.report("1", json!({"/a": 5}));
    cut_off.process.kill();
    assert_eq!(other.hint("/a").version, Some(2));
    relay.mend();
    let back = replica(&site, &redis, &relay.url);
    agree(
        &[&other, &back],
        "reads=7, writes=1, total=7, version=2, sync",
    );
}

#[test]
#[ignore = "needs redis-server"]
fn shared_counts_halve_weekly() {
    let (redis, site) = (Redis::start(Layout::Single), Site::new(&[("a", "1")]));
    let origin = connected(&site, &redis);
    origin.report("1", json!({"/a": 40}));
    agree(&[&origin], "reads=40, writes=0, total=40, version=1, sync");
    redis.all(&format!(
        "hincrby pannier:{{counters}}:totals born -{}",
        15 * 86_400_000
    ));
    agree(&[&origin], "reads=10, writes=0, total=10, version=1, sync");
}
