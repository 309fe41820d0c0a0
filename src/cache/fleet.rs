//! The tier that a fleet shares through Redis. It is asked like a cache between this one and the
//! backend, so what it answers goes through every check that a backend's answer does.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::Version;
use prometheus::Registry;

use super::{Cache, Query};
use crate::message::{Body, Selector};
use crate::settings::Settings;
use crate::shared::{self, Notice, Object, Shared};
use crate::store::{Checked, Directory, Entry, Found};
use crate::{redis, upstream};

pub(super) struct Fleet {
    shared: Shared,
    max_object: u64,
}

/// Leave to share the answer to one fetch.
pub(super) type Share = Box<shared::Ticket>;

impl Fleet {
    pub fn new(
        settings: &Settings,
        directory: &Directory,
        offline: bool,
        registry: &Registry,
    ) -> anyhow::Result<Option<Self>> {
        let Some(address) = &settings.shared.redis else {
            return Ok(None);
        };
        let redis = redis::Options {
            address: address.parse()?,
            deadline: settings.shared.timeout,
            extra_roots: settings.tls.extra_roots.clone(),
            offline,
        };
        let options = shared::Options {
            redis,
            state_file: directory.join("fleet.json"),
        };
        Ok(Some(Self {
            shared: Shared::new(options, registry)?,
            max_object: settings.shared.max_object,
        }))
    }

    pub fn set_offline(&self, offline: bool) {
        self.shared.set_offline(offline);
    }

    pub fn purge(&self, selector: Selector) {
        self.shared.purge(selector);
    }

    pub async fn flush(&self) {
        self.shared.flush().await;
    }
}

impl Cache {
    pub(super) fn follow_fleet(self: &Arc<Self>) {
        let Some(fleet) = &self.fleet else { return };
        let cache = self.clone();
        let apply = move |notices| cache.clone().apply_notices(notices);
        self.tasks
            .spawn(fleet.shared.clone().follow(apply, self.stop.clone()));
    }

    /// Waits a little for the purges that the fleet made while this proxy was stopped.
    pub async fn catch_up_with_fleet(&self) {
        if let Some(fleet) = &self.fleet {
            fleet.shared.caught_up(Duration::from_millis(500)).await;
        }
    }

    async fn apply_notices(self: Arc<Self>, notices: Vec<Notice>) {
        for notice in notices {
            let applying = async {
                match &notice {
                    Notice::Purge(selector) => drop(self.purge_here(selector).await),
                    Notice::Lost => self.distrust_all().await,
                }
            };
            self.stop.run_until_cancelled(applying).await;
        }
    }

    async fn distrust_all(&self) {
        self.ready().await;
        for (id, stored) in self.store.all() {
            let row = crate::store::Row {
                id,
                generation: stored.generation,
                ..Default::default()
            };
            self.store.set_checked(&row, Checked::Outdated);
        }
    }

    /// A fresh response that another proxy fetched or else, perhaps, leave to share this one's.
    pub(super) async fn ask_fleet(
        &self,
        fleet: &Fleet,
        query: &Query,
    ) -> Result<upstream::Answer, Option<Share>> {
        if query.is_head()
            || self
                .verdicts
                .last(query.id)
                .is_some_and(|it| it.forbids_sharing())
        {
            return Err(None);
        }
        let now = self.clock.now();
        let accept = |record: Bytes| {
            let mut entry = Entry::decode(record)?;
            // Between proxies, time is the wall clock's.
            entry.record.terms.born = entry
                .record
                .terms
                .born
                .checked_add(now.steady as i64 - now.wall as i64)?;
            let is_for_it = entry.record.variant.is_public()
                && self.may_see(query, &entry)
                && entry.record.variant.matches(query.headers(), &self.keys);
            let stored = self.appraise(
                Found {
                    entry: Arc::new(entry),
                    checked: None,
                },
                &query.treatment,
                now.steady,
            );
            let usable =
                is_for_it && stored.standing.is_fresh() && stored.standing.satisfies(&query.wants);
            let (entry, age) = (&stored.entry, stored.standing.age.div_ceil(1000));
            let body = entry.bytes.clone().filter(|_| usable)?;
            Some(upstream::Answer {
                status: entry.status(),
                version: Version::HTTP_11,
                fields: entry
                    .fields
                    .without(&[])
                    .add("Age", age.to_string())
                    .freeze(),
                body: Body::Whole(body),
                upgrade: None,
                local_only: entry.record.local_only,
            })
        };
        match fleet.shared.lookup(query.key(), accept).await {
            shared::Lookup::Found(answer) => Ok(answer),
            shared::Lookup::Missing(ticket) => Err(Some(Box::new(ticket))),
            shared::Lookup::Unavailable => Err(None),
        }
    }

    /// Offers the fleet a whole response that was just fetched or revalidated.
    pub(super) fn share(self: &Arc<Self>, share: Share, entry: &Arc<Entry>) {
        let fits = self
            .fleet
            .as_ref()
            .is_some_and(|fleet| entry.record.length <= fleet.max_object);
        if !fits || !entry.record.variant.is_public() || entry.held() < entry.record.length {
            return;
        }
        let (cache, entry) = (self.clone(), entry.clone());
        super::Detached::new(async move {
            let Ok(body) = cache.store.read_body(&entry).await else {
                return;
            };
            let (now, treatment) = (
                cache.clock.now(),
                cache.treatment(cache.rules.load().find(&entry.record.url)),
            );
            let standing = cache
                .appraise(
                    Found {
                        entry: entry.clone(),
                        checked: None,
                    },
                    &treatment,
                    now.steady,
                )
                .standing;
            if !standing.is_fresh() {
                return;
            }
            let mut copy = Entry {
                runs: Vec::new(),
                bytes: Some(body),
                ..(*entry).clone()
            };
            copy.record.terms.born -= now.steady as i64 - now.wall as i64;
            let mut record = Vec::new();
            copy.encode(&mut record);
            share.store(Object {
                variant: entry.record.variant.digest() as u64,
                record: record.into(),
                groups: copy.record.groups,
                keep: Duration::from_millis(standing.lifetime - standing.age),
            });
        })
        .start();
    }
}
