use std::time::Duration;

use http_body_util::BodyExt;

use crate::cache::reply::Outcome;
use crate::cache::stored::Lookup;
use crate::cache::testing::{Parts, backend, query};
use crate::semantics::NotStored;

const FRESH: &str = "200 OK\r\nCache-Control: max-age=60\r\nETag: \"1\"";

#[tokio::test]
async fn two_requests_at_once_make_one_fetch_and_a_stale_copy_is_revalidated() {
    let (parts, (url, mut seen)) = (Parts::new(&[]).await, backend(&[FRESH, "304 Same"]).await);
    let (fetcher, asked) = (parts.fetcher(), query(&parts.rules, &url, &[]));
    let get = async || {
        let fetching = fetcher
            .clone()
            .fetch(asked.clone(), parts.lookup(&asked).await);
        let reply = fetching.await.unwrap();
        assert_eq!(reply.body.collect().await.unwrap().to_bytes(), "ok");
        reply.cache.outcome
    };
    assert_eq!(tokio::join!(get(), get()), (Outcome::Miss, Outcome::Hit));
    assert!(matches!(parts.lookup(&asked).await, Lookup::Usable(_)));

    parts.clock.advance(Duration::from_secs(60));
    assert_eq!(get().await, Outcome::Revalidated);
    seen.recv().await;
    let second = seen.recv().await.unwrap().to_ascii_lowercase();
    assert!(second.contains("if-none-match: \"1\""), "{second}");
}

#[tokio::test]
async fn the_reason_for_not_storing_is_remembered() {
    let parts = Parts::new(&[]).await;
    let (url, _) = backend(&["200 OK\r\nCache-Control: no-store"]).await;
    let (fetcher, asked) = (parts.fetcher(), query(&parts.rules, &url, &[]));
    let fetching = fetcher.fetch_alone(&asked, parts.lookup(&asked).await, None);
    assert!(!fetching.await.unwrap().cache.stored);
    assert_eq!(fetcher.why_not_stored(asked.id), Some(NotStored::NoStore));
}
