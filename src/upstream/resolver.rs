//! Name look-ups: one at a time for each name, with the answers kept briefly.
//!
//! A look-up runs to its end even if its callers leave, so a dead name costs one look-up however
//! many requests ask for it.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::sync::{Semaphore, watch};
use tokio::time::{Instant, timeout_at};
use tracing::Instrument;

use super::error::Kind;
use super::network::Network;

/// How long an answer is kept. The system's resolver does not tell a record's own lifetime.
const ANSWER_LIFETIME: Duration = Duration::from_secs(10);
const MAX_NAMES: usize = 1024;
/// Look-ups under way, each of which holds a thread.
const MAX_LOOKUPS: usize = 256;
/// The share of those that optional look-ups leave free.
const RESERVED_LOOKUPS: usize = 64;
/// How long an optional look-up is waited for, from its start.
const OPTIONAL_WAIT: Duration = Duration::from_secs(1);
/// The system's resolver does not say that it gave up waiting; a failure this late is taken so.
const GAVE_UP_AFTER: Duration = Duration::from_secs(3);

pub(super) struct Resolver {
    network: Arc<dyn Network>,
    names: Mutex<HashMap<Box<str>, Lookup>>,
    permits: Arc<Semaphore>,
}

#[derive(Clone)]
struct Lookup {
    started: Instant,
    /// `None` while it is under way.
    outcome: watch::Receiver<Option<Outcome>>,
}

#[derive(Clone)]
struct Outcome {
    ended: Instant,
    addresses: Result<Vec<SocketAddr>, String>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Need {
    Required,
    /// The request can go on without an address, so a recent failure is as good as a new one.
    Optional,
}

impl Resolver {
    pub fn new(network: Arc<dyn Network>) -> Self {
        Self {
            network,
            names: Mutex::default(),
            permits: Arc::new(Semaphore::new(MAX_LOOKUPS)),
        }
    }

    pub async fn resolve(
        &self,
        name: &str,
        port: u16,
        deadline: Instant,
    ) -> Result<Vec<SocketAddr>, Kind> {
        let lookup = self.join_or_start(name, Need::Required)?;
        lookup.addresses(port, deadline).await
    }

    /// The addresses of a name that need not resolve: none, unless they come promptly. It fails
    /// only if there is no room for the look-up.
    pub async fn resolve_if_prompt(
        &self,
        name: &str,
        port: u16,
        max_wait: Duration,
    ) -> Result<Vec<SocketAddr>, Kind> {
        let lookup = self.join_or_start(name, Need::Optional)?;
        let deadline = lookup.started + OPTIONAL_WAIT.min(max_wait);
        Ok(lookup.addresses(port, deadline).await.unwrap_or_default())
    }

    /// Drops the answer for a name whose addresses took no connection.
    pub fn forget(&self, name: &str) {
        let mut names = self.names.lock();
        if names.get(name).is_some_and(|it| !it.is_under_way()) {
            names.remove(name);
        }
    }

    /// Drops every answer, since another network may give other ones.
    pub fn forget_all(&self) {
        self.names.lock().retain(|_, it| it.is_under_way());
    }

    fn join_or_start(&self, name: &str, need: Need) -> Result<Lookup, Kind> {
        let mut names = self.names.lock();
        if let Some(lookup) = names.get(name).filter(|lookup| lookup.serves(need)) {
            return Ok(lookup.clone());
        }
        let permit = self.permits.clone().try_acquire_owned().ok();
        let has_room =
            need == Need::Required || self.permits.available_permits() >= RESERVED_LOOKUPS;
        let permit = permit.filter(|_| has_room).ok_or(Kind::TooManyLookups)?;
        if names.len() >= MAX_NAMES {
            names.retain(|_, lookup| lookup.is_under_way());
        }
        let (sender, outcome) = watch::channel(None);
        let started = Instant::now();
        let lookup = Lookup { started, outcome };
        names.insert(name.into(), lookup.clone());

        let span = tracing::debug_span!("lookup", name);
        let (network, name) = (self.network.clone(), name.to_owned());
        let resolving = async move {
            let addresses = network.resolve(&name, 0).await.map_err(|e| e.to_string());
            tracing::debug!(?addresses, "the look-up ended");
            drop(permit);
            let ended = Instant::now();
            sender.send_replace(Some(Outcome { ended, addresses }));
        };
        tokio::spawn(resolving.instrument(span));
        Ok(lookup)
    }
}

impl Lookup {
    fn is_under_way(&self) -> bool {
        self.outcome.borrow().is_none()
    }

    fn serves(&self, need: Need) -> bool {
        self.outcome.borrow().as_ref().is_none_or(|outcome| {
            outcome.ended.elapsed() < ANSWER_LIFETIME
                && (outcome.addresses.is_ok() || need == Need::Optional)
        })
    }

    async fn addresses(mut self, port: u16, deadline: Instant) -> Result<Vec<SocketAddr>, Kind> {
        let waited = timeout_at(deadline, self.outcome.wait_for(Option::is_some)).await;
        let outcome = waited.ok().and_then(|ended| ended.ok()?.clone());
        let Outcome { ended, addresses } = outcome.ok_or(Kind::DnsTimeout)?;
        let mut addresses = addresses.map_err(|cause| match ended - self.started {
            took if took >= GAVE_UP_AFTER => Kind::DnsTimeout,
            _ => Kind::Dns(cause),
        })?;
        addresses.iter_mut().for_each(|it| it.set_port(port));
        Ok(addresses)
    }
}
