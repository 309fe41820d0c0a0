//! The cache: what to look up, fetch, keep, evict and refresh.
//!
//! [`Cache`] only wires five parts together and delegates to them. Each part owns its state, and uses
//! only those before it: `rules`, `state`, `inventory`, `fetch`, `background`. docs/architecture.md
//! shows how a hit, a miss and a write pass through them.

mod background;
mod counters;
mod entry_for;
mod fetch;
mod inspect;
mod inventory;
mod listings;
mod lookup;
mod metrics;
mod nearest;
mod query;
mod reply;
mod rules;
mod state;
mod stored;
#[cfg(test)]
mod testing;

use std::io;
use std::net::IpAddr;
use std::sync::Arc;

use http::request::Parts;
use prometheus::Registry;
use ring::rand::{SecureRandom, SystemRandom};

use self::background::Background;
pub use self::background::{WarmAnswer, WarmError, WarmRequest, Warmed, Warming};
use self::fetch::Fetcher;
pub use self::inspect::{Explanation, Fit};
use self::inventory::Inventory;
pub use self::inventory::{PartitionView, PolicyView, Position, PurgeError};
use self::listings::Listings;
use self::lookup::Finder;
pub use self::nearest::{Difference, Nearest, UrlPart};
pub use self::query::Query;
pub use self::reply::{CacheStatus, Forward, Outcome, Reply};
use self::rules::CacheRules;
use self::state::{Miss, State};
pub use self::stored::{Lookup, Stored};
use crate::access::Reach;
use crate::clock::Clock;
use crate::hints::Popular;
use crate::message::{Body, Selector, Url, Via};
use crate::policy::Spec;
use crate::semantics::NotStored;
use crate::settings::Settings;
use crate::store::Directory;
use crate::upstream::{self, Answer, Outgoing, Upstream};

pub struct Cache {
    rules: Arc<CacheRules>,
    state: Arc<State>,
    inventory: Arc<Inventory>,
    fetcher: Arc<Fetcher>,
    background: Arc<Background>,
}

impl Cache {
    /// Returns at once, and loads the index in the background. Call it inside the runtime.
    pub fn open(
        settings: &Settings,
        directory: Directory,
        upstream: Upstream,
        clock: Clock,
        registry: &Registry,
    ) -> anyhow::Result<Arc<Self>> {
        let (state, pins) = background::restore(settings, &directory, &clock);
        upstream.set_offline(state.switches.is_offline());
        let rules = Arc::new(CacheRules::new(settings, &secret(&directory)?));
        let state = Arc::new(state);
        let inventory =
            Inventory::open(settings, directory, &rules, &state, clock, pins, registry)?;
        let fetcher = Fetcher::new(settings, &rules, &state, &inventory, upstream, registry)?;
        let background = Background::new(settings, &rules, &state, &inventory, &fetcher, registry)?;
        background.start();
        let cache = Arc::new(Self {
            rules,
            state,
            inventory,
            fetcher,
            background,
        });
        metrics::register_gauges(&cache, registry)?;
        Ok(cache)
    }

    /// Puts new rules and partitions in force.
    pub fn reload(&self, settings: &Settings) {
        self.inventory.repartition(settings);
        self.rules.reload(settings);
    }

    /// Stops background work, writes everything out and lets go of the data directory.
    pub async fn close(&self) {
        self.background.close().await;
    }

    /// Whether the index is loaded.
    pub fn is_ready(&self) -> bool {
        self.inventory.is_ready()
    }

    /// Waits until the index is loaded.
    pub async fn ready(&self) {
        self.inventory.ready().await;
    }

    /// Waits a little for the purges that the fleet made while this proxy was stopped.
    pub async fn catch_up_with_fleet(&self) {
        self.background.catch_up_with_fleet().await;
    }

    /// False while the disk is full or read-only.
    pub fn is_writable(&self) -> bool {
        self.inventory.is_writable()
    }

    pub fn upstream(&self) -> &Upstream {
        self.fetcher.upstream()
    }

    pub fn via(&self) -> &Via {
        self.fetcher.via()
    }

    /// A client's request, with what the rules say of its URL and of its sender.
    pub fn query(&self, url: Url, head: Parts, reach: Reach, from: IpAddr) -> Query {
        let mut query = self.rules.query(url, head, reach, Some(from));
        let by_rule = query.rule.as_ref().and_then(|rule| rule.record);
        query.records = by_rule.unwrap_or_else(|| self.is_recording());
        query
    }

    /// `query` is no GET but may be a read, and something depends on whether it is: its answer is to
    /// be recorded, may have been, or a rule says that it invalidates nothing.
    pub fn needs_body(&self, query: &Query) -> bool {
        let may_have_copy = || !self.is_ready() || self.inventory.has_personal(query.id);
        // The listing of its folder may answer a PROPFIND.
        let is_listing = query.head.method == "PROPFIND";
        (query.records || rules::post_is_read(query) || is_listing || may_have_copy())
            && self.rules.may_be_read(query)
    }

    /// `query` as a read, if with this whole body it changes nothing.
    pub fn as_read(&self, query: &Query, body: &[u8]) -> Option<Arc<Query>> {
        self.rules.as_read(query, body)
    }

    fn finder(&self) -> Finder<'_> {
        Finder::new(&self.rules, &self.state, &self.inventory)
    }

    /// Finds the stored response that is for `query`.
    pub fn lookup(&self, query: &Query) -> impl Future<Output = Lookup> {
        self.finder().lookup(query)
    }

    /// The best copy that there is with no backend to ask, also among those that a lookup passes over.
    pub async fn last_resort(&self, query: &Query) -> Option<Stored> {
        self.finder().last_resort(query).await
    }

    /// With no backend: what a folder's stored listing says in answer to a PROPFIND with this body.
    pub async fn cut_from_listing(
        &self,
        query: &Query,
        body: &[u8],
        status: CacheStatus,
    ) -> Option<Reply> {
        let listings = Listings {
            rules: &self.rules,
            finder: self.finder(),
            fetcher: &self.fetcher,
        };
        listings.answer(query, body, status).await
    }

    /// Answers from a stored response, which counts as a read of it.
    pub fn serve(&self, query: &Arc<Query>, stored: Stored, status: CacheStatus) -> Reply {
        self.fetcher.serve(query, stored, status)
    }

    /// Gets from the backend what `lookup` lacked.
    pub fn fetch(
        &self,
        query: &Arc<Query>,
        lookup: Lookup,
    ) -> impl Future<Output = Result<Reply, upstream::Error>> + Send + use<> {
        self.background.clone().fetch(query.clone(), lookup)
    }

    /// Sends on a request that the cache cannot answer, and drops what a write makes out of date.
    pub fn pass(
        &self,
        query: &Arc<Query>,
        body: Body,
        why: NotStored,
    ) -> impl Future<Output = Result<Reply, upstream::Error>> {
        self.fetcher.pass(query, body, why)
    }

    /// The request to send on for `query`.
    pub fn outgoing(&self, query: &Query, body: Body) -> Outgoing {
        self.fetcher.outgoing(query, body)
    }

    /// Sends a request that [`Self::outgoing`] made, and drops what a write makes out of date.
    pub async fn send(
        &self,
        query: &Arc<Query>,
        outgoing: Outgoing,
    ) -> Result<Answer, upstream::Error> {
        self.fetcher.send(query, outgoing).await
    }

    /// Brings a stale response up to date in the background, unless that is under way.
    pub fn refresh(&self, query: &Query, stale: Stored) {
        self.background.refresh(query, stale);
    }

    /// Fetches in the background, beside any fetch that hangs, to learn if the backend is back.
    pub fn probe(&self, query: &Query, lookup: Lookup) {
        self.background.probe(query, lookup);
    }

    /// Makes sure that a response is stored whole, and fresh or else as an offline copy.
    pub async fn warm(&self, request: WarmRequest) -> Warming {
        self.background.warm(request).await
    }

    /// The most-read files of a backend that lists them.
    pub async fn popular(&self, backend: &Url, limit: usize) -> Result<Popular, WarmError> {
        self.background.popular(backend, limit).await
    }

    /// Forgets the selected responses, pinned or not, here and in the fleet. Returns how many
    /// were stored here.
    pub async fn purge(&self, selector: Selector) -> Result<u64, PurgeError> {
        let selector = self.rules.keyed(selector);
        let is_local = matches!(selector, Selector::Format1 | Selector::OfflineCopies);
        if let Some(fleet) = self.fetcher.fleet().filter(|_| !is_local) {
            fleet.purge(selector.clone());
            fleet.flush().await;
        }
        self.inventory.purge(&selector).await
    }

    /// Pins or unpins the selected responses. Returns how many are stored.
    pub async fn pin(&self, selector: Selector, pinned: bool) -> Result<u64, PurgeError> {
        let selector = self.rules.keyed(selector);
        self.inventory.pin(&selector, pinned).await
    }

    /// Changes a partition's policy with no entry lost. False if there is no such partition.
    pub fn switch_policy(&self, partition: &str, policy: &Spec) -> bool {
        self.inventory.switch_policy(partition, policy)
    }

    /// While offline, nothing is dialled and whatever is stored is served. It survives a restart.
    pub async fn set_offline(&self, offline: bool) -> io::Result<()> {
        self.state.switches.set_offline(offline);
        self.fetcher.set_offline(offline);
        if !offline {
            self.background.link_is_back(None);
        }
        self.background.save().await
    }

    pub fn is_offline(&self) -> bool {
        self.state.switches.is_offline()
    }

    /// On a metered link, no body is downloaded that no client waits for. It survives a restart.
    pub async fn set_metered(&self, metered: bool) -> io::Result<()> {
        self.state.switches.set_metered(metered);
        self.background.save().await
    }

    pub fn is_metered(&self) -> bool {
        self.state.switches.is_metered()
    }

    /// While recording, each good answer to a read is kept for offline use. It survives a restart.
    pub async fn set_recording(&self, recording: bool) -> io::Result<()> {
        self.state.switches.set_recording(recording);
        self.background.save_recording().await
    }

    pub fn is_recording(&self) -> bool {
        self.state.switches.is_recording()
    }

    /// Connectivity probes show a sign-in page, so plain HTTP answers are passed on but not stored.
    pub fn is_behind_captive_portal(&self) -> bool {
        self.state.portal.is_up(self.inventory.now().steady())
    }

    /// Notes that a request failed for want of a link.
    pub fn note_miss(&self, query: &Query) {
        (self.state.offline_misses).note(query, self.inventory.now().wall());
    }

    /// The latest first.
    pub fn offline_misses(&self) -> Vec<Miss> {
        self.state.offline_misses.list()
    }

    pub fn clear_offline_misses(&self) {
        self.state.offline_misses.clear();
    }
}

/// The key under which credentials are hashed. Losing it only makes users' copies unfindable.
fn secret(directory: &Directory) -> anyhow::Result<[u8; 32]> {
    const FILE: &str = "variant-key";
    if let Some(secret) = directory.load(FILE) {
        return Ok(secret);
    }
    let mut secret = [0; 32];
    let filled = SystemRandom::new().fill(&mut secret);
    filled.map_err(|_| anyhow::anyhow!("the system gives no random numbers"))?;
    // The store reports a disk that cannot be written.
    let _ = directory.save(FILE, &secret);
    Ok(secret)
}
