//! What the cache holds and how its policies do, for people and for the metrics.

use serde::Serialize;

use super::Cache;
use super::inventory::PartitionView;
use crate::hints::Hint;
use crate::message::Url;
use crate::semantics::{Audience, NotStored};
use crate::store::{self, Found};

/// The most users' copies that the explanation of one URL lists.
const MAX_USERS_SHOWN: usize = 100;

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
        self.inventory.partitions()
    }

    /// Up to `limit` entries whose URLs hold `search` in any letter case, the last used first.
    pub async fn entries(&self, search: &str, limit: usize) -> Vec<EntryView> {
        let mut ids: Vec<_> = self
            .inventory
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
                self.inventory
                    .peek(id)
                    .await
                    .filter(is_wanted)
                    .map(|found| self.view(found)),
            );
        }
        views
    }

    pub async fn explain(&self, url: &Url) -> Explanation {
        let key = self.rules.key_of(url);
        let id = store::url_id(&key);
        let mut variants = Vec::new();
        let personal = self
            .inventory
            .personal(id)
            .into_iter()
            .take(MAX_USERS_SHOWN);
        for id in self.inventory.ids_of(id).into_iter().chain(personal) {
            let found = self
                .inventory
                .peek(id)
                .await
                .filter(|found| found.entry.record.url == key);
            variants.extend(found.map(|found| self.view(found)));
        }
        let (rule, options) = (self.rules.rule_for(url), self.rules.options_for(url));
        let reason = match () {
            () if options.bypass => Some(NotStored::Rule),
            () if !variants.is_empty() => None,
            () if crate::access::is_probe(url) => Some(NotStored::Probe),
            () if !self.is_ready() => Some(NotStored::Loading),
            () => self.fetcher.why_not_stored(id),
        };
        let never_seen = "it has not been asked for, or has been evicted or purged since";
        Explanation {
            rule: rule.map(|rule| rule.name.clone()),
            partition: self.inventory.partition_name(options.partition),
            mode: options.mode.to_string(),
            forced_lifetime_seconds: options.lifetime.map(|lifetime| lifetime.as_secs()),
            reason: reason.map(NotStored::token),
            why_not: reason
                .map(NotStored::sentence)
                .or(variants.is_empty().then_some(never_seen)),
            key,
            variants,
        }
    }

    fn view(&self, found: Found) -> EntryView {
        let options = self.rules.options_for(&found.entry.record.url);
        let stored = self
            .rules
            .freshness(found, &options, self.inventory.now().steady());
        let (entry, record) = (&stored.entry, &stored.entry.record);
        EntryView {
            url: record.url.clone(),
            status: record.status,
            content_type: entry.fields.text("content-type").map(str::to_owned),
            vary: entry.fields.text("vary").map(str::to_owned),
            length: record.length,
            held: entry.held(),
            charge: entry.row.charge,
            age: stored.freshness.age_seconds(),
            ttl: stored.freshness.ttl_seconds(),
            partition: self.inventory.partition_name(entry.row.partition),
            pinned: entry.row.pinned,
            private: record.provenance.audience.is_personal(),
            named_by: record.provenance.named_by.clone(),
            format_1: record.provenance.audience == Audience::Format1Unknown,
            hint: record.hint,
            groups: record.groups.clone(),
        }
    }
}
