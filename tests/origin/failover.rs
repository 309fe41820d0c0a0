//! A Redis whose primary moves, whose seed is lost, that is full, or that has an unusual root.

use std::sync::atomic::Ordering::SeqCst;

use crate::fleet::{STORED, UP, editions, fleet};
use crate::harness::{Site, eventually};
use crate::proxy::Proxy;
use crate::redis_server::{Layout, Redis, Relay};

/// A purge made after `trouble` reaches the other proxy, and the tier works afterwards.
fn purges_pass_after(proxies: [Proxy; 2], trouble: impl FnOnce()) {
    let (backend, edition) = editions();
    for proxy in &proxies {
        proxy.reaches(UP, 1);
        assert_eq!(proxy.get(&backend, "/a"), "1");
    }
    trouble();
    edition.store(2, SeqCst);
    proxies[0].purge(&[&format!("{}/a", backend.url)]);
    eventually("the purge arrives", || {
        proxies[1].get(&backend, "/a") == "2"
    });
    for (number, proxy) in proxies.iter().enumerate() {
        let (before, mut tries) = (proxy.metric(STORED), 0..);
        eventually("the tier takes responses again", || {
            proxy.get(&backend, &format!("/{number}/{}", tries.next().unwrap()));
            proxy.metric(STORED) > before
        });
    }
}

#[test]
#[ignore = "needs redis-server"]
fn a_name_that_moves_to_the_new_primary_is_followed() {
    let redis = Redis::start(Layout::Pair);
    let relay = Relay::to(&redis);
    purges_pass_after(
        [(); 2].map(|()| Proxy::start(&redis, &relay.url, &[])),
        || {
            redis.fail_over();
            relay.repoint(redis.port(1));
        },
    );
}

#[test]
#[ignore = "needs redis-server"]
fn of_several_servers_the_one_that_takes_writes_is_used() {
    let redis = Redis::start(Layout::Pair);
    let url = format!(
        "redis://127.0.0.1:{},127.0.0.1:{}",
        redis.port(1),
        redis.port(0)
    );
    purges_pass_after([(); 2].map(|()| Proxy::start(&redis, &url, &[])), || {
        redis.fail_over()
    });
}

#[test]
#[ignore = "needs redis-server"]
fn a_cluster_outlives_its_seed() {
    let mut redis = Redis::start(Layout::Cluster);
    purges_pass_after(fleet(&redis), || redis.lose_seed());
}

#[test]
#[ignore = "needs redis-server"]
fn purges_and_counts_pass_a_full_redis() {
    let (redis, (backend, edition)) = (Redis::start(Layout::Single), editions());
    let [one, two] = fleet(&redis);
    for path in ["/a", "/b?x", "/c/d"] {
        assert_eq!(
            [one.get(&backend, path), two.get(&backend, path)],
            ["1", "1"]
        );
    }
    redis.all("config set maxmemory 1");
    assert!(redis.all("set key value")[0].contains("OOM"));
    edition.store(2, SeqCst);
    one.purge(&[&format!("{}/a", backend.url)]);
    one.purge(&["--prefix", &format!("{}/c/", backend.url)]);
    one.ask("PUT", &backend, "/b?x", &[]);
    for path in ["/a", "/b?x", "/c/d"] {
        eventually(path, || two.get(&backend, path) == "2");
    }

    let (site, url) = (Site::new(&[("a", "")]), redis.url());
    let replicas = [(); 2].map(|()| site.serve(&["--redis", &url]));
    replicas[0].get("/a");
    eventually("the read is shared", || replicas[1].hint("/a").reads == 1);
}

#[test]
#[ignore = "needs redis-server"]
fn redis_is_trusted_by_the_same_roots_as_a_backend() {
    let (redis, site) = (Redis::start(Layout::Tls), Site::new(&[]));
    let certificate = redis.show_ca_certificate();
    let windows = format!("\u{feff}{}", certificate.pem().replace('\n', "\r\n"));
    let utf16 = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for bytes in [certificate.der().to_vec(), utf16] {
        std::fs::write(site.path("root"), bytes).unwrap();
        let roots = format!("tls.extra_roots={}", site.path("root").display());
        Proxy::start(&redis, &redis.url(), &[&roots]).reaches(UP, 1);
    }
}
