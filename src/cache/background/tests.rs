use std::sync::Arc;

use prometheus::Registry;

use super::{Background, WarmRequest, restore};
use crate::cache::testing::{NOW, Parts, backend, query};

fn background(parts: &Parts) -> Arc<Background> {
    let Parts {
        settings,
        rules,
        state,
        inventory,
        ..
    } = parts;
    Background::new(
        settings,
        rules,
        state,
        inventory,
        &parts.fetcher(),
        &Registry::new(),
    )
    .unwrap()
}

#[tokio::test]
async fn warming_asks_as_the_request_that_missed_and_takes_it_off_the_list() {
    let (parts, (url, mut seen)) = (Parts::new(&[]).await, backend(&["200 OK"]).await);
    let missed = query(&parts.rules, &url, &[("Accept-Language", "cs")]);
    parts.state.offline_misses.note(&missed, NOW);
    let warmed = background(&parts)
        .warm(WarmRequest::get(missed.url.clone(), 100))
        .await
        .outcome
        .unwrap();
    assert_eq!((warmed.bytes, warmed.downloaded), (2, true));
    assert!(seen.recv().await.unwrap().contains(": cs\r\n"));
    assert!(parts.state.offline_misses.list().is_empty());
}

#[tokio::test]
async fn closing_stops_the_loops_and_saves_the_state() {
    let parts = Parts::new(&[]).await;
    let background = background(&parts);
    background.start();
    parts.state.switches.set_offline(true);
    background.close().await;
    assert_eq!(Arc::strong_count(&background), 1);
    let (state, _) = restore(&parts.settings, parts.inventory.directory(), &parts.clock);
    assert!(state.switches.is_offline());
}
