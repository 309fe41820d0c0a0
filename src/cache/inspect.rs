//! What the cache holds and how its policies do, for people and for the metrics.

use std::io;

use http::HeaderName;
use serde::Serialize;

use super::Cache;
use super::inventory::{Inventory, PartitionView, Position};
use super::nearest::{Nearest, nearest};
use super::query::Query;
use crate::hints::Hint;
use crate::message::{Fields, Selector, Url};
use crate::semantics::{Audience, Identifier, NotStored, Permission, Users};
use crate::store::{self, Found};

/// The most users' copies that the explanation of one URL lists.
const MAX_USERS_SHOWN: usize = 100;
/// The most entries that one pass over the table picks for a search to read.
const MAX_BATCH: usize = 1 << 17;
/// The most entries that are read to find the nearest URL: under the same path, in the same
/// folder, and on the same host.
const MAX_COMPARED: usize = 500;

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
    /// It answers only when there is no backend.
    pub offline_only: bool,
    /// Set for the recorded answer to something other than a GET.
    pub method: Option<String>,
    pub hint: Option<Hint>,
    pub groups: Vec<String>,
    /// Names the entry in the API, and its place in the listing.
    pub cursor: Position,
    /// Set where a request is explained.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub fit: Option<Fit>,
}

/// Whether a stored copy can answer a certain request when its backend is gone, or why not.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Fit {
    Fits,
    /// It is this user's, for a read that is no GET. Only the request's body could tell more.
    SameMethod,
    /// It is stale, and the backend or the request forbade using it unchecked.
    MustRevalidate,
    Partial,
    /// The request differs in a field that Vary names.
    OtherVariant,
    OtherUser,
    /// It was stored under another rule or setting, or came from where this client may not reach.
    NotAllowed,
    OtherMethod,
}

/// A stored response's fields, and the start of its body.
pub struct Excerpt {
    pub fields: Fields,
    pub start: Vec<u8>,
    pub length: u64,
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
    /// With no variants: the stored URL that is most like it.
    pub nearest: Option<Nearest>,
}

impl Cache {
    pub fn partitions(&self) -> Vec<PartitionView> {
        self.inventory.partitions()
    }

    /// Up to `limit` entries whose URLs hold `search` in any letter case, the last used first,
    /// from the one that follows `after`.
    pub async fn entries(
        &self,
        search: &str,
        mut after: Option<Position>,
        limit: usize,
    ) -> Vec<EntryView> {
        let (search, mut views, mut batch) = (search.to_ascii_lowercase(), Vec::new(), limit);
        let is_wanted = |found: &Found| {
            let url = found.entry.record.url.as_str();
            url.to_ascii_lowercase().contains(&search)
        };
        while views.len() < limit {
            let positions = self.select(move |all| all.page(after, batch)).await;
            for &position in &positions {
                tokio::task::coop::consume_budget().await;
                let found = self.inventory.peek(position.id).await.filter(is_wanted);
                views.extend(found.map(|found| self.view(found, position)));
                if views.len() == limit {
                    break;
                }
            }
            if positions.len() < batch {
                break;
            }
            // Few entries match, so each pass picks more of them.
            (after, batch) = (positions.last().copied(), (8 * batch).min(MAX_BATCH));
        }
        views
    }

    /// Runs a pass over the table off the async workers.
    async fn select(
        &self,
        pass: impl FnOnce(&Inventory) -> Vec<Position> + Send + 'static,
    ) -> Vec<Position> {
        let inventory = self.inventory.clone();
        let selected = tokio::task::spawn_blocking(move || pass(&inventory));
        selected.await.unwrap_or_default()
    }

    /// The entry with this cursor and up to `most` bytes of its body, unless it is gone.
    pub async fn excerpt(&self, entry: Position, most: usize) -> io::Result<Option<Excerpt>> {
        let Some(Found { entry, .. }) = self.inventory.peek(entry.id).await else {
            return Ok(None);
        };
        Ok(Some(Excerpt {
            start: self.inventory.read_start(&entry, most).await?,
            fields: entry.fields.clone(),
            length: entry.record.length,
        }))
    }

    /// The names of the rules that record whatever the switch says.
    pub fn recording_rules(&self) -> Vec<String> {
        let rules = self.rules.all();
        let recording = rules.iter().filter(|rule| rule.record == Some(true));
        recording.map(|rule| rule.name.clone()).collect()
    }

    /// The fields that `user` makes credentials for `url`.
    pub fn credential_fields(&self, url: &Url) -> Vec<HeaderName> {
        let rule = self.rules.rule_for(url);
        let Users::By(named) = self.rules.users(rule.as_deref()) else {
            return Vec::new();
        };
        let field = |it: &Identifier| match it {
            Identifier::Header(name) => Some(name.clone()),
            _ => None,
        };
        named.iter().filter_map(field).collect()
    }

    pub async fn explain(&self, url: &Url) -> Explanation {
        self.explanation(url, None).await
    }

    /// As [`Self::explain`], with how each copy fits the request, the best first.
    pub async fn explain_request(&self, query: &Query) -> Explanation {
        let mut explanation = self.explanation(&query.url, Some(query)).await;
        explanation.variants.sort_by_key(|it| it.fit);
        explanation
    }

    async fn explanation(&self, url: &Url, query: Option<&Query>) -> Explanation {
        let key = self.rules.key_of(url);
        let id = store::url_id(&key);
        let mut variants = Vec::new();
        let own = query.and_then(Query::own_id).into_iter();
        let own = own.flat_map(|base| self.inventory.ids_of(base));
        let mut ids: Vec<_> = self.inventory.ids_of(id).into_iter().chain(own).collect();
        for id in self
            .inventory
            .personal(id)
            .into_iter()
            .take(MAX_USERS_SHOWN)
        {
            if !ids.contains(&id) {
                ids.push(id);
            }
        }
        for position in ids.into_iter().filter_map(|id| self.inventory.position(id)) {
            let found = self.inventory.peek(position.id).await;
            if let Some(found) = found.filter(|found| found.entry.record.url == key) {
                variants.push(EntryView {
                    fit: query.map(|query| self.fit(query, found.clone())),
                    ..self.view(found, position)
                });
            }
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
            nearest: match variants.is_empty() {
                true => self.nearest(&key).await,
                false => None,
            },
            key,
            variants,
        }
    }

    fn fit(&self, query: &Query, found: Found) -> Fit {
        let (provenance, asked) = (&found.entry.record.provenance, query.head.method.as_str());
        match &provenance.read {
            None if matches!(asked, "GET" | "HEAD") => {}
            Some(read) if read.method == asked => {
                return match provenance.audience.permits(&query.requester) {
                    Permission::Denied if provenance.audience.is_personal() => Fit::OtherUser,
                    Permission::Denied => Fit::NotAllowed,
                    _ if query.is_head() => Fit::Fits,
                    _ => Fit::SameMethod,
                };
            }
            _ => return Fit::OtherMethod,
        }
        let now = self.inventory.now().steady();
        let stored = self.rules.freshness_for(query, found, now);
        let entry = &stored.entry;
        let is_usable = entry.record.provenance.keeping.is_wanted_offline()
            || stored.freshness.is_fresh()
            || stored.freshness.usable_when_cut_off(&query.directives);
        match self.rules.permission(query, entry) {
            Permission::Denied if entry.record.provenance.audience.is_personal() => Fit::OtherUser,
            Permission::Denied | Permission::WhenOffline => Fit::NotAllowed,
            _ if !self.rules.selects(query, entry) && !self.rules.will_do(query, entry) => {
                Fit::OtherVariant
            }
            _ if !entry.is_whole() => Fit::Partial,
            _ if !is_usable => Fit::MustRevalidate,
            _ => Fit::Fits,
        }
    }

    async fn nearest(&self, key: &Url) -> Option<Nearest> {
        let path = key.path().trim_end_matches('/');
        let folder = path.rsplit_once('/').map_or("", |(folder, _)| folder);
        for selector in [
            Selector::Path(key.clone()),
            Selector::Folder(key.with_path(folder)),
            Selector::Host(key.host().to_owned()),
        ] {
            let mut urls = Vec::new();
            let pass = move |all: &Inventory| all.last_used_of(&selector, MAX_COMPARED);
            for position in self.select(pass).await {
                tokio::task::coop::consume_budget().await;
                let found = self.inventory.peek(position.id).await;
                urls.extend(found.map(|it| it.entry.record.url.clone()));
            }
            let key = key.clone();
            let compared = tokio::task::spawn_blocking(move || nearest(&key, urls));
            if let Ok(Some(nearest)) = compared.await {
                return Some(nearest);
            }
        }
        None
    }

    fn view(&self, found: Found, cursor: Position) -> EntryView {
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
            offline_only: record.provenance.keeping.offline_only,
            method: (record.provenance.read.as_ref()).map(|read| read.method.clone()),
            hint: record.hint,
            groups: record.groups.clone(),
            cursor,
            fit: None,
        }
    }
}
