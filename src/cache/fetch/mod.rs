//! [`Fetcher`]: each exchange with a backend, and the clients that read its answer.
//!
//! Callers may rely on this:
//! - A fetch belongs to no client. It fills a `StreamBuffer` that every client, the first too, reads
//!   at its own offset, and it goes on if the client that started it leaves.
//! - A client that shares another's fetch passes every check that a later hit would.
//! - A body that ends early is never stored, and its readers get an error, not a clean end.
//! - Every answer takes effect on what is stored, however late it comes.
//!
//! A request goes `collapse` → `exchange` and `ask` → `response` or `not_modified` → `fill` →
//! `download`, and its reply is built by `serve` and read through `reader`. The table of fetches in
//! flight is locked before a stream buffer or a ticket, and no lock is held across an `await`.

mod ask;
mod collapse;
mod download;
mod exchange;
mod fill;
mod fleet_tier;
mod in_flight;
mod link;
mod not_modified;
mod pass;
mod reader;
mod received;
mod response;
mod serve;
mod stream_buffer;
#[cfg(test)]
mod tests;
mod uncacheable;

use std::sync::Arc;

use http::HeaderValue;
use prometheus::{IntCounter, Registry};

use self::fleet_tier::FleetTier;
use self::in_flight::InFlight;
pub(super) use self::in_flight::Leader;
use self::link::LinkClient;
pub(super) use self::link::{Origins, Seen, validator_of};
use self::uncacheable::Uncacheable;
use super::counters;
use super::inventory::Inventory;
use super::lookup::Finder;
use super::query::{Purpose, Query};
use super::rules::CacheRules;
use super::state::State;
use crate::clock::Timestamp;
use crate::fleet::Fleet;
use crate::hints::{self, Hint};
use crate::message::{Body, Fields, Via};
use crate::semantics::NotStored;
use crate::settings::Settings;
use crate::store::{Entry, Id};
use crate::upstream::{Outgoing, Upstream};

pub(super) struct Fetcher {
    upstream: Upstream,
    link: LinkClient,
    via: Via,
    in_flight: InFlight,
    uncacheable: Uncacheable,
    fleet: Option<Arc<FleetTier>>,
    hints_read: IntCounter,
    hints_malformed: IntCounter,
    rules: Arc<CacheRules>,
    state: Arc<State>,
    inventory: Arc<Inventory>,
}

impl Fetcher {
    pub fn new(
        settings: &Settings,
        rules: &Arc<CacheRules>,
        state: &Arc<State>,
        inventory: &Arc<Inventory>,
        upstream: Upstream,
        registry: &Registry,
    ) -> anyhow::Result<Arc<Self>> {
        let hints = ("pannier_hints_total", "Cache-Hint fields received.");
        let hints = counters::labelled(registry, hints, "result", &[])?;
        Ok(Arc::new(Self {
            link: LinkClient::new(settings, rules, inventory, &upstream, registry)?,
            upstream,
            via: Via::new(fastrand::u32(..), settings.upstream.via),
            in_flight: InFlight::default(),
            uncacheable: Uncacheable::new(),
            fleet: FleetTier::new(settings, rules, state, inventory, registry)?,
            hints_read: hints.with_label_values(&["read"]),
            hints_malformed: hints.with_label_values(&["malformed"]),
            rules: rules.clone(),
            state: state.clone(),
            inventory: inventory.clone(),
        }))
    }

    pub fn upstream(&self) -> &Upstream {
        &self.upstream
    }

    /// The backends that speak the link protocol.
    pub fn origins(&self) -> &Origins {
        &self.link.origins
    }

    pub fn via(&self) -> &Via {
        &self.via
    }

    pub fn fleet(&self) -> Option<&Fleet> {
        self.fleet.as_ref().map(|tier| tier.fleet())
    }

    /// While offline, no connection is made or kept, to a backend or to Redis.
    pub fn set_offline(&self, offline: bool) {
        self.upstream.set_offline(offline);
        if let Some(fleet) = self.fleet() {
            fleet.set_offline(offline);
        }
    }

    /// Why the last response for the URL with this id was not stored, if that is still known.
    pub fn why_not_stored(&self, url: Id) -> Option<NotStored> {
        self.uncacheable.last(url)
    }

    /// The request to send on for `query`.
    pub fn outgoing(&self, query: &Query, body: Body) -> Outgoing {
        let mut head = Box::new(query.head.clone());
        // With room for the fields that are added on the way, so that the map grows only once.
        let _ = head.headers.try_reserve(3);
        self.via.add_to(&mut head.headers, query.head.version);
        if query.purpose == Purpose::Check {
            let check = HeaderValue::from_static(hints::CHECK);
            head.headers.insert("cache-hint", check);
        }
        Outgoing {
            url: query.url.clone(),
            reach: query.reach,
            interim: query.interim.clone(),
            head,
            body,
        }
    }

    fn finder(&self) -> Finder<'_> {
        Finder::new(&self.rules, &self.state, &self.inventory)
    }

    /// Reads and counts a response's Cache-Hint field.
    fn hint_in(&self, fields: &Fields) -> Option<Hint> {
        let hint = hints::parse(fields.all(hints::NAME));
        match hint {
            Ok(None) => {}
            Ok(Some(_)) => self.hints_read.inc(),
            Err(_) => self.hints_malformed.inc(),
        }
        hint.ok().flatten()
    }

    /// Keeps a newly stored entry checked in the background, if its consistency mode says so.
    fn watch(&self, query: &Query, entry: &Entry, now: Timestamp) {
        let plan = self.rules.plan(entry, &query.options);
        self.state.checks.watch(entry, &plan, now);
    }
}
