//! The second tier: one Redis hash for each URL, with a field for each variant.
//!
//! Purging a URL empties its hash and gives it a new generation, so a fetch that began earlier
//! cannot store. Wider purges delete nothing: each reader passes over what they cover.

use std::collections::HashMap;
use std::sync::LazyLock;
use std::time::Duration;

use ::redis::{Script, cmd, pipe};
use bytes::Bytes;
use ring::digest::{SHA256, digest};
use tokio::time::{Instant, sleep};

use super::log::Place;
use super::value::Value;
use super::{Fleet, Standing};
use crate::clock::millis;
use crate::message::Url;
use crate::redis::Error;

const MAX_VARIANTS: usize = 8;
/// The longest that Redis keeps a URL after its last store, and so whatever a wide purge left.
const MAX_KEEP: Duration = Duration::from_secs(24 * 3600);
/// A fetch that takes longer is not shared, so a purge need not be remembered for much longer.
const MAX_FETCH: Duration = Duration::from_secs(300);
pub const MAX_SENDING_BYTES: usize = 32 << 20;
/// How long other proxies take one's word that it is fetching, or that the answer is not shareable.
const CLAIM: Duration = Duration::from_secs(2);
const FETCHING: &str = "fetching";
const NOT_SHARED: &str = "not shared";
const GENERATION: &[u8] = b"generation";

static STORE: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("lua/store.lua")));

pub enum Lookup<T> {
    Found(T),
    /// Fetch from the backend, and hand in the ticket with the answer.
    Missing(Ticket),
    Unavailable,
}

/// Leave to store the answer of a fetch that begins now. Dropping it tells the proxies that are
/// waiting for that answer to fetch their own.
pub struct Ticket {
    shared: Fleet,
    url: Url,
    keys: Keys,
    place: Place,
    generation: Vec<u8>,
    issued: Instant,
    claimed: bool,
}

pub struct Object {
    /// Tells this variant from the URL's others.
    pub variant: u64,
    pub record: Bytes,
    /// Its cache groups (RFC 9875), for purges.
    pub groups: Vec<String>,
    /// How long it is of use.
    pub keep: Duration,
}

struct Keys {
    variants: String,
    claim: String,
}

type Hash = HashMap<Vec<u8>, Vec<u8>>;

impl Fleet {
    /// Offers each intact, unpurged record of `url` to `accept`. If none will do and another proxy
    /// is fetching the URL, waits for that one. All of it takes at most about the deadline.
    pub async fn lookup<T>(&self, url: &Url, accept: impl FnMut(Bytes) -> Option<T>) -> Lookup<T> {
        let mut damaged = false;
        let found = self.search(url, accept, &mut damaged).await;
        let found = found.unwrap_or(Lookup::Unavailable);
        let result = match found {
            Lookup::Found(_) => "hit",
            _ if damaged => "damaged",
            Lookup::Missing(_) => "miss",
            Lookup::Unavailable => "unavailable",
        };
        self.0.metrics.lookups.with_label_values(&[result]).inc();
        found
    }

    async fn search<T>(
        &self,
        url: &Url,
        mut accept: impl FnMut(Bytes) -> Option<T>,
        damaged: &mut bool,
    ) -> Option<Lookup<T>> {
        let issued = Instant::now();
        let redis = &self.0.redis;
        let place = match &*self.0.view.borrow() {
            Standing::Read(view) => view.place(),
            Standing::Starting | Standing::Unread => return None,
        };
        let redis = redis.until(issued + redis.deadline());
        let keys = self.keys(url);
        let mut read = cmd("HGETALL");
        read.arg(&keys.variants);
        let hash = match redis.query(&read).await {
            Ok(hash) => hash,
            Err(Error::Refused(error)) if error.code() == Some("WRONGTYPE") => {
                *damaged = true;
                redis
                    .query::<()>(cmd("DEL").arg(&[&keys.variants, &keys.claim]))
                    .await
                    .ok()?;
                Hash::new()
            }
            Err(_) => return None,
        };
        if let Some(found) = self.pick(url, hash, &mut accept, damaged) {
            return Some(Lookup::Found(found));
        }

        // Reading again behind the claim catches a store that has landed since the first read.
        let mut claim = pipe();
        claim
            .cmd("SET")
            .arg(&keys.claim)
            .arg(FETCHING)
            .arg("NX")
            .arg("PX")
            .arg(millis(CLAIM));
        claim.get(&keys.claim).add_command(read);
        let mut pause = Duration::from_millis(2);
        loop {
            let (claimed, state, mut hash): (bool, Option<Vec<u8>>, Hash) =
                redis.pipeline(&claim).await.ok()?;
            let generation = hash.remove(GENERATION).unwrap_or_default();
            if let Some(found) = self.pick(url, hash, &mut accept, damaged) {
                return Some(Lookup::Found(found));
            }
            let awaited = !claimed && state.as_deref() == Some(FETCHING.as_bytes());
            // The last quarter of the deadline is left for the last read.
            let left = (redis.deadline() * 3 / 4).saturating_sub(issued.elapsed());
            if !awaited || left.is_zero() {
                return Some(Lookup::Missing(Ticket {
                    shared: self.clone(),
                    url: url.clone(),
                    keys,
                    place,
                    generation,
                    issued,
                    claimed,
                }));
            }
            sleep(pause.min(left)).await;
            pause *= 2;
        }
    }

    fn pick<T>(
        &self,
        url: &Url,
        hash: Hash,
        accept: &mut impl FnMut(Bytes) -> Option<T>,
        damaged: &mut bool,
    ) -> Option<T> {
        let mut variants = hash.into_iter().filter(|(field, _)| field != GENERATION);
        variants.find_map(|(_, bytes)| {
            let bytes = Bytes::from(bytes);
            let value = Value::open(url, &bytes);
            *damaged |= value.is_none();
            let value = value.filter(|value| !self.is_purged(url, value.place, &value.groups))?;
            accept(bytes.slice_ref(value.record))
        })
    }

    fn is_purged(&self, url: &Url, fetched: Place, groups: &[String]) -> bool {
        // In this order, because a purge joins the view before it leaves the outbox.
        let unsent = self.0.outbox.lock().covers(url, groups);
        unsent
            || match &*self.0.view.borrow() {
                Standing::Read(view) => view.covers(url, fetched, groups),
                Standing::Starting | Standing::Unread => true,
            }
    }

    /// Deletes every variant of `url`, and voids the tickets that are out for it.
    pub(super) async fn forget(&self, url: &Url) -> Result<(), Error> {
        static FORGET: LazyLock<Script> =
            LazyLock::new(|| Script::new(include_str!("lua/forget.lua")));
        let keys = self.keys(url);
        let mut forget = FORGET.key(keys.variants);
        forget
            .key(keys.claim)
            .arg(fastrand::u64(..))
            .arg(millis(MAX_FETCH * 2));
        self.0.redis.patient().script(&forget).await
    }

    /// A digest keeps keys short, and what a query string holds out of them.
    fn keys(&self, url: &Url) -> Keys {
        let digest = digest(&SHA256, url.as_str().as_bytes());
        let tag = (digest.as_ref().iter().take(16)).fold(0, |tag, &b| tag << 8 | u128::from(b));
        let key = |name| self.0.redis.key(&format!("{tag:032x}"), name);
        Keys {
            variants: key("variants-1"),
            claim: key("claim"),
        }
    }
}

impl Ticket {
    /// Stores `object` in the background, unless its URL was purged since the ticket was issued.
    pub fn store(mut self, object: Object) {
        let shared = self.shared.clone();
        let weight = object.record.len().clamp(1024, MAX_SENDING_BYTES) as u32;
        let room = shared.0.sending.clone().try_acquire_many_owned(weight);
        tokio::spawn(async move {
            let result = match room {
                Ok(_room) => self.send(object).await,
                Err(_) => None,
            };
            let result = match result {
                Some(true) => "stored",
                Some(false) => "purged",
                None => "failed",
            };
            shared.0.metrics.stores.with_label_values(&[result]).inc();
        });
    }

    async fn send(&mut self, object: Object) -> Option<bool> {
        (self.issued.elapsed() < MAX_FETCH).then_some(())?;
        if self.shared.is_purged(&self.url, self.place, &object.groups) {
            return Some(false);
        }
        let value = Value {
            place: self.place,
            groups: object.groups,
            record: &object.record,
        };
        let mut store = STORE.key(&self.keys.variants);
        store.key(&self.keys.claim).arg(&self.generation[..]);
        store
            .arg(format!("{:016x}", object.variant))
            .arg(value.seal(&self.url)?);
        store
            .arg(millis(object.keep.min(MAX_KEEP)).max(1))
            .arg(MAX_VARIANTS);
        let stored = self.shared.0.redis.patient().script(&store).await.ok()?;
        self.claimed = false;
        Some(stored)
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        if let (true, Ok(runtime)) = (self.claimed, tokio::runtime::Handle::try_current()) {
            let mut give_up = cmd("SET");
            give_up
                .arg(&self.keys.claim)
                .arg(NOT_SHARED)
                .arg("XX")
                .arg("PX")
                .arg(millis(CLAIM));
            let redis = self.shared.0.redis.patient();
            // If this fails, the claim runs out by itself.
            runtime.spawn(async move { redis.query::<()>(&give_up).await.ok() });
        }
    }
}
