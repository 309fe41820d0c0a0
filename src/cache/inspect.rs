//! What the cache holds and how its policies do, for people and for the metrics.

use serde::Serialize;

use super::Cache;
use crate::hints::Hint;
use crate::message::Url;
use crate::policy::{Score, Spec};
use crate::semantics::{Audience, NotStored};
use crate::store::{self, Found};

/// The most users' copies that the explanation of one URL lists.
const MAX_USERS_SHOWN: usize = 100;

#[derive(Debug, Serialize)]
pub struct PartitionView {
    pub name: String,
    pub capacity: u64,
    /// Stored and still arriving.
    pub bytes: u64,
    pub entries: u64,
    pub pinned: u64,
    /// The candidate that `auto` follows.
    pub following: Option<String>,
    /// The active policy, then the shadows.
    pub policies: Vec<PolicyView>,
}

#[derive(Debug, Serialize)]
pub struct PolicyView {
    pub policy: String,
    pub active: bool,
    pub requests: u64,
    pub hits: u64,
    pub bytes: u64,
    pub hit_bytes: u64,
    pub evictions: u64,
}

#[derive(Debug, Serialize)]
pub struct EntryView {
    pub url: Url,
    pub status: u16,
    pub content_type: Option<String>,
    pub vary: Option<String>,
    /// The length of the body, how much of it is held, and what the entry takes on disk.
    pub length: u64,
    pub held: u64,
    pub charge: u64,
    /// In seconds; `ttl` is below zero once it is stale.
    pub age: u32,
    pub ttl: i64,
    pub partition: String,
    pub pinned: bool,
    /// It is one user's, who was named by these fields and cookies.
    pub private: bool,
    pub named_by: Vec<String>,
    /// Format 1 stored it for nobody knows whom, so it answers only under the offline switch.
    pub format_1: bool,
    pub hint: Option<Hint>,
    pub groups: Vec<String>,
}

#[derive(Debug, Serialize)]
pub struct Explanation {
    /// The URL as it is stored, less what a rule ignores.
    pub key: Url,
    /// The name of the first rule that matches.
    pub rule: Option<String>,
    pub partition: String,
    pub mode: String,
    pub forced_lifetime_seconds: Option<u64>,
    pub variants: Vec<EntryView>,
    /// With no variants: a word and a sentence on why.
    pub reason: Option<&'static str>,
    pub why_not: Option<&'static str>,
}

impl Cache {
    pub fn partitions(&self) -> Vec<PartitionView> {
        let view = |policy: &Spec, score: Score, active| {
            let Score {
                requests,
                hits,
                bytes,
                hit_bytes,
                evictions,
            } = score;
            PolicyView {
                policy: policy.to_string(),
                active,
                requests,
                hits,
                bytes,
                hit_bytes,
                evictions,
            }
        };
        self.catch_up();
        let all = self.partitions.all();
        all.iter()
            .map(|partition| {
                let shadows = partition.shadows.lock();
                let ledger = partition.ledger.lock();
                let active = view(ledger.evictor.spec(), ledger.score, true);
                let others = shadows
                    .scores()
                    .map(|(policy, score)| view(policy, score, false));
                let unstored = ledger
                    .arriving
                    .keys()
                    .filter(|&&id| self.store.summary(id).is_none());
                PartitionView {
                    name: partition.name.clone(),
                    capacity: partition.capacity(),
                    bytes: ledger.evictor.used(),
                    entries: ledger.evictor.len().saturating_sub(unstored.count()) as u64,
                    pinned: ledger
                        .pinned
                        .iter()
                        .filter(|&&id| ledger.evictor.contains(id))
                        .count() as u64,
                    following: ledger.evictor.following().map(str::to_owned),
                    policies: [active].into_iter().chain(others).collect(),
                }
            })
            .collect()
    }

    /// Up to `limit` entries whose URLs hold `search` in any letter case, the last used first.
    pub async fn entries(&self, search: &str, limit: usize) -> Vec<EntryView> {
        let mut ids: Vec<_> = self
            .store
            .all()
            .map(|(id, it)| (it.last_used, it.generation, id))
            .collect();
        ids.sort_unstable_by(|a, b| b.cmp(a));
        let (search, mut views) = (search.to_ascii_lowercase(), Vec::new());
        for (_, _, id) in ids {
            if views.len() >= limit {
                break;
            }
            tokio::task::coop::consume_budget().await;
            let is_wanted = |found: &Found| {
                found
                    .entry
                    .record
                    .url
                    .as_str()
                    .to_ascii_lowercase()
                    .contains(&search)
            };
            views.extend(
                self.store
                    .peek(id)
                    .await
                    .filter(is_wanted)
                    .map(|found| self.view(found)),
            );
        }
        views
    }

    pub async fn explain(&self, url: &Url) -> Explanation {
        let key = self.key_of(url);
        let id = store::url_id(&key);
        let mut variants = Vec::new();
        let personal = self.store.personal(id).into_iter().take(MAX_USERS_SHOWN);
        for id in self.store.ids_of(id).into_iter().chain(personal) {
            let found = self
                .store
                .peek(id)
                .await
                .filter(|found| found.entry.record.url == key);
            variants.extend(found.map(|found| self.view(found)));
        }
        let rules = self.rules.load();
        let rule = rules.find(url);
        let treatment = self.treatment(rule.map(|it| &**it));
        let reason = match () {
            () if treatment.bypass => Some(NotStored::Rule),
            () if !variants.is_empty() => None,
            () if crate::access::is_probe(url) => Some(NotStored::Probe),
            () if !self.is_ready() => Some(NotStored::Loading),
            () => self.verdicts.last(id),
        };
        let never_seen = "it has not been asked for, or has been evicted or purged since";
        Explanation {
            rule: rule.map(|rule| rule.name.clone()),
            partition: self.partitions.get(treatment.partition).name.clone(),
            mode: treatment.mode.to_string(),
            forced_lifetime_seconds: treatment.lifetime.map(|lifetime| lifetime / 1000),
            reason: reason.map(NotStored::token),
            why_not: reason
                .map(NotStored::sentence)
                .or(variants.is_empty().then_some(never_seen)),
            key,
            variants,
        }
    }

    fn view(&self, found: Found) -> EntryView {
        let treatment = self.treatment_of(&found.entry.record.url);
        let stored = self.appraise(found, &treatment, self.clock.now().steady);
        let (entry, record) = (&stored.entry, &stored.entry.record);
        EntryView {
            url: record.url.clone(),
            status: record.status,
            content_type: entry.fields.text("content-type").map(str::to_owned),
            vary: entry.fields.text("vary").map(str::to_owned),
            length: record.length,
            held: entry.held(),
            charge: entry.row.charge,
            age: stored.standing.age_seconds(),
            ttl: stored.standing.ttl_seconds(),
            partition: self.partitions.get(entry.row.partition).name.clone(),
            pinned: entry.row.pinned,
            private: record.provenance.audience.is_personal(),
            named_by: record.provenance.named_by.clone(),
            format_1: record.provenance.audience == Audience::Format1Unknown,
            hint: record.hint,
            groups: record.groups.clone(),
        }
    }
}
