//! Chooses the stored body to offer as the base of a delta: the URL's own, or else a predecessor's.

use std::sync::Arc;

use bytes::Bytes;

use super::origins::{Origins, validator_of};
use crate::cache::inventory::Inventory;
use crate::cache::query::Query;
use crate::link::{Digest, MAX_BODY_BYTES, MIN_BODY_BYTES};
use crate::store::{Entry, Id};

const MAX_REMEMBERED_DIGESTS: u64 = 10_000;

pub(super) struct Base {
    pub entry: Arc<Entry>,
    pub digest: Digest,
}

pub(super) struct Bases {
    /// By id, version and length, so that checking an unchanged copy does not read its body.
    digests: moka::sync::Cache<(Id, u64, u64), Digest>,
    inventory: Arc<Inventory>,
}

impl Bases {
    pub fn new(inventory: Arc<Inventory>) -> Self {
        let digests = moka::sync::Cache::new(MAX_REMEMBERED_DIGESTS);
        Self { digests, inventory }
    }

    pub async fn for_query(&self, query: &Query, origins: &Origins) -> Option<Base> {
        if let Some(own) = self.stored_under(query.id).await {
            return Some(own);
        }
        for id in origins.predecessors(&query.url) {
            if let Some(predecessor) = self.stored_under(id).await {
                return Some(predecessor);
            }
        }
        None
    }

    /// Users' own copies are stored under other ids than the URL's, so none of them is found.
    async fn stored_under(&self, url: Id) -> Option<Base> {
        let entry = self.inventory.peek(self.inventory.newest(url)).await?.entry;
        let record = &entry.record;
        if !(MIN_BODY_BYTES..=MAX_BODY_BYTES).contains(&record.length)
            || !entry.is_whole()
            || record.provenance.audience.is_personal()
            || entry.fields.has("content-encoding")
        {
            return None;
        }
        let version = match record.terms.has_validator {
            true => validator_of(&entry.fields),
            false => entry.row.generation,
        };
        let key = (entry.row.id, version, record.length);
        if let Some(digest) = self.digests.get(&key) {
            return Some(Base { entry, digest });
        }
        let body = self.read(&entry).await?;
        let digest = tokio::task::spawn_blocking(move || Digest::of(&body))
            .await
            .ok()?;
        self.digests.insert(key, digest);
        Some(Base { entry, digest })
    }

    /// `None` if the body has been evicted or is damaged.
    pub async fn read(&self, entry: &Entry) -> Option<Bytes> {
        self.inventory.read_body(entry).await.ok()
    }
}
