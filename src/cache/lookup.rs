//! Finds the stored response that is for a request. It changes nothing and takes no global lock.

use super::inventory::Inventory;
use super::query::Query;
use super::reply::Forward;
use super::rules::CacheRules;
use super::state::State;
use super::stored::{Lookup, Stored, first_gap, holds_start};
use crate::clock::Timestamp;
use crate::crawl;
use crate::semantics::Permission;
use crate::semantics::substitute::accepts_coding;
use crate::semantics::vary::{FORMAT_1_PRIVATE_BIT, Keying};
use crate::store::{self, Found, Id};
use crate::task::boxed;

#[derive(Clone, Copy)]
pub(super) struct Finder<'a> {
    rules: &'a CacheRules,
    state: &'a State,
    inventory: &'a Inventory,
}

/// What a request selects among the variants of one URL, or of one user's copies of it.
enum Selected {
    Variant(Found),
    /// None of them. A response with their Vary field would have this digest; zero if they have none.
    Missing(u128),
}

/// How the variants under `base` are told apart.
fn keying(query: &Query, base: Id) -> Keying {
    match base == query.shared_id() {
        true => Keying::Shared,
        false => Keying::Personal,
    }
}

impl<'a> Finder<'a> {
    pub fn new(rules: &'a CacheRules, state: &'a State, inventory: &'a Inventory) -> Self {
        Self {
            rules,
            state,
            inventory,
        }
    }

    pub async fn lookup(self, query: &Query) -> Lookup {
        let miss = |why, variant| {
            tracing::debug!(?why, "nothing stored answers");
            Lookup::Miss { why, variant }
        };
        if !self.inventory.is_ready() && !Box::pin(self.inventory.wait_for_index()).await {
            return miss(Forward::UriMiss, 0);
        }
        let now = self.inventory.now().steady();
        let own = match query.own_id() {
            Some(own) => boxed(|| self.own_copy(query, own, now)).await,
            None => None,
        };
        let found = match own {
            Some(own) => own,
            None => match self.select(query, query.id, now).await {
                Selected::Variant(found) => found,
                Selected::Missing(0) => return miss(Forward::UriMiss, 0),
                Selected::Missing(variant) => return miss(Forward::VaryMiss, variant),
            },
        };
        if query.needs_backend(&found.entry.fields) {
            return miss(Forward::Request, 0);
        }
        let stored = self.rules.freshness_for(query, found, now);
        tracing::debug!(
            age = ?stored.freshness.age,
            lifetime = ?stored.freshness.lifetime,
            personal = stored.entry.record.provenance.audience.is_personal(),
            "found a stored response"
        );
        if first_gap(query, &stored.entry).is_some() {
            Lookup::NeedsBackend(stored, Forward::Partial)
        } else if stored.freshness.satisfies(&query.directives) {
            Lookup::Usable(stored)
        } else if stored.freshness.is_fresh() {
            Lookup::NeedsBackend(stored, Forward::Request)
        } else {
            Lookup::NeedsBackend(stored, Forward::Stale)
        }
    }

    /// A user's own response, which comes before one that anybody may have.
    async fn own_copy(self, query: &Query, own: Id, now: Timestamp) -> Option<Found> {
        if let Selected::Variant(found) = self.select(query, own, now).await {
            return Some(found);
        }
        let is_format_1 = |id: &Id| *id as u16 & FORMAT_1_PRIVATE_BIT != 0;
        let any = self
            .inventory
            .ids_of(query.id)
            .into_iter()
            .rfind(is_format_1)?;
        let any = self.inventory.peek(any).await?.entry;
        let digest = self.rules.digest_for(query, &any, Keying::Format1Private);
        let found = self.inventory.get(store::variant_id(query.id, digest), now);
        found.await.filter(|it| self.rules.is_for(query, &it.entry))
    }

    async fn select(self, query: &Query, base: Id, now: Timestamp) -> Selected {
        let newest = self.inventory.get(self.inventory.newest(base), now).await;
        match newest.filter(|found| found.entry.record.url == *query.key()) {
            Some(found) if self.rules.is_for(query, &found.entry) => Selected::Variant(found),
            Some(found) => Box::pin(self.select_other(query, base, found, now)).await,
            None => Selected::Missing(0),
        }
    }

    /// The Vary field of the newest variant, which is the backend's latest, says which one to take.
    async fn select_other(
        self,
        query: &Query,
        base: Id,
        newest: Found,
        now: Timestamp,
    ) -> Selected {
        let (rules, entry) = (self.rules, &newest.entry);
        let digest = rules.digest_for(query, entry, keying(query, base));
        let by_coding = rules.digests_by_coding(query, entry, keying(query, base));
        for digest in by_coding.into_iter().chain([digest, 0]) {
            let found = self.inventory.get(store::variant_id(base, digest), now);
            if let Some(found) = found.await.filter(|it| rules.is_for(query, &it.entry)) {
                return Selected::Variant(found);
            }
        }
        let is_best = (entry.record.variant).is_first_choice(&entry.fields, query.headers());
        match is_best && rules.permission(query, entry).holds_online() {
            true => Selected::Variant(newest),
            false => Selected::Missing(digest),
        }
    }

    /// The best answer that there is with no backend to ask. It may be stale or outdated, an
    /// offline copy, a guest's, or a variant that differs in harmless ways.
    pub async fn last_resort(self, query: &Query) -> Option<Stored> {
        if !self.inventory.is_ready() && !self.inventory.wait_for_index().await {
            return None;
        }
        if let Some(stored) = self.best_copy(query).await {
            return Some(stored);
        }
        let other = match &query.read {
            Some(read) => query.as_read(read.broader.clone()?),
            None if query.is_head() => query.as_head_read(),
            None => return self.respelt_copy(query).await,
        };
        self.best_copy(&other).await
    }

    /// Clients differ in which characters of a file's name they escape, and `warm` has to pick.
    async fn respelt_copy(self, query: &Query) -> Option<Stored> {
        let url = Some(crawl::usual_spelling(&query.url)).filter(|url| *url != query.url)?;
        let stored = self.best_copy(&self.rules.for_url(query, url)?).await?;
        let entry = &stored.entry;
        (entry.record.provenance.keeping.is_wanted_offline() && entry.is_whole()).then_some(stored)
    }

    async fn best_copy(self, query: &Query) -> Option<Stored> {
        /// Variants that are read beside the one that the request selects.
        const MAX_OTHERS: usize = 8;
        let now = self.inventory.now().steady();
        let mut copies = Vec::new();
        if query.read.is_none() {
            copies.extend((self.lookup(query).await.stored()).map(|it| (it.clone(), true)));
        }
        for base in query.bases() {
            let Some(newest) = self.inventory.peek(self.inventory.newest(base)).await else {
                continue;
            };
            let digest = (self.rules).digest_for(query, &newest.entry, keying(query, base));
            let selected = store::variant_id(base, digest);
            let others = self.inventory.ids_of(base).into_iter().rev();
            let others = others.filter(|&id| id != selected).take(MAX_OTHERS);
            for id in [selected].into_iter().chain(others) {
                let Some(found) = self.inventory.get(id, now).await else {
                    continue;
                };
                let mut stored = self.rules.freshness_for(query, found, now);
                if self.rules.selects(query, &stored.entry) {
                    copies.push((stored, true));
                } else if self.rules.will_do(query, &stored.entry) {
                    stored.needs_decoding = !accepts_coding(query.headers(), &stored.entry.fields);
                    copies.push((stored, false));
                }
            }
        }
        copies.retain(|(stored, _)| self.may_stand_in(query, stored));
        let best = copies.into_iter().max_by_key(|(stored, is_selected)| {
            let (entry, audience) = (&stored.entry, stored.entry.record.provenance.audience);
            (
                first_gap(query, entry).is_none(),
                // A guest's copy comes last for someone who is signed in.
                audience.permits(&query.requester).holds_online(),
                *is_selected,
                entry.row.generation,
            )
        });
        best.map(|(stored, _)| stored)
    }

    fn may_stand_in(
        self,
        query: &Query,
        Stored {
            entry, freshness, ..
        }: &Stored,
    ) -> bool {
        let is_wanted = query.records || entry.record.provenance.keeping.is_wanted_offline();
        let permitted = match self.rules.permission(query, entry) {
            Permission::Denied => false,
            _ if self.state.switches.is_offline() => freshness.usable_offline(),
            Permission::WhenOffline => false,
            _ if is_wanted => freshness.usable_offline(),
            _ => freshness.usable_when_cut_off(&query.directives),
        };
        let is_held = first_gap(query, entry).is_none() || holds_start(query, entry);
        permitted && is_held && !query.needs_backend(&entry.fields)
    }
}
