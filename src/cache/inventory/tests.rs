use std::sync::Arc;

use super::{BodyWriter, FillKind};
use crate::cache::query::Query;
use crate::cache::testing::{Parts, entry, query};
use crate::message::Selector;

const BODY: [u8; 3000] = [7; 3000];

/// Takes room for a body and hands it over, but does not finish it.
fn start(parts: &Parts, path: &str) -> (Arc<Query>, Option<BodyWriter>) {
    let asked = query(&parts.rules, path, &[]);
    let entry = Arc::new(entry(
        &parts.rules,
        &asked,
        &[("Cache-Control", "max-age=60")],
        &BODY,
    ));
    let (inventory, span) = (&parts.inventory, 0..BODY.len() as u64);
    let ticket = inventory.ticket(&asked);
    let mut writer =
        BodyWriter::new(inventory, &asked, &entry, &span, FillKind::Whole, ticket).ok();
    assert!(
        writer
            .iter_mut()
            .all(|writer| writer.append(&BODY).is_empty())
    );
    (asked, writer)
}

async fn store(parts: &Parts, path: &str) -> Arc<Query> {
    let (asked, writer) = start(parts, path);
    writer.unwrap().finish(&|_, _| ()).await.unwrap();
    asked
}

#[tokio::test]
async fn arriving_bytes_count_until_their_writer_is_dropped() {
    let parts = Parts::new(&[]).await;
    let (_, writer) = start(&parts, "/a");
    let view = parts.inventory.partitions().remove(0);
    assert!(view.bytes > BODY.len() as u64 && view.entries == 0);
    drop(writer);
    assert_eq!(parts.inventory.partitions()[0].bytes, 0);
}

#[tokio::test]
async fn a_purge_wins_over_a_fetch_that_began_before_it() {
    let parts = Parts::new(&[]).await;
    let (asked, writer) = start(&parts, "/a");
    let purged = parts
        .inventory
        .purge(&Selector::Url(asked.url.clone()))
        .await;
    assert_eq!(purged.unwrap(), 0);
    assert!(writer.unwrap().finish(&|_, _| ()).await.is_none());
    assert!(parts.inventory.peek(asked.id).await.is_none());
}

#[tokio::test]
async fn eviction_passes_over_a_pinned_entry_and_keeps_store_and_policy_alike() {
    let parts = Parts::new(&["cache.capacity=12KiB", "cache.policy=lru"]).await;
    let (pinned, unpinned) = (
        store(&parts, "/pinned").await,
        store(&parts, "/other").await,
    );
    let selector = Selector::Url(pinned.url.clone());
    assert_eq!(parts.inventory.pin(&selector, true).await.unwrap(), 1);
    for number in 0..10 {
        store(&parts, &format!("/{number}")).await;
    }
    assert!(parts.inventory.peek(pinned.id).await.is_some());
    assert!(parts.inventory.peek(unpinned.id).await.is_none());
    let charged: u64 = parts.inventory.store.all().map(|(_, it)| it.charge).sum();
    assert_eq!(parts.inventory.partitions()[0].bytes, charged);
}
