//! The second tier: one Redis hash for each URL, with a field for each variant.
//!
//! Purging a URL empties its hash and gives it a new generation, so a fetch that began earlier
//! cannot store. Wider purges delete nothing: each reader skips the records that they cover.

use std::collections::HashMap;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use ::redis::{Script, cmd, pipe};
use bytes::Bytes;
use ring::digest::{SHA256, digest};
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep};
use tracing::{Instrument, debug, debug_span};

use super::metrics::Metrics;
use super::notice::Position;
use super::purges::Purges;
use super::value::Value;
use crate::clock::millis;
use crate::message::Url;
use crate::redis::{Error, Redis};

const MAX_VARIANTS: usize = 8;
/// The longest that Redis keeps a URL after its last store. Records under a wide purge expire so.
const MAX_KEEP: Duration = Duration::from_secs(24 * 3600);
/// A fetch that takes longer is not shared, so a purge need not be remembered for much longer.
const MAX_FETCH: Duration = Duration::from_secs(300);
const MAX_SENDING_BYTES: usize = 32 << 20;
/// The lifetime of a URL's claim key, which tells other proxies [`FETCHING`] or [`NOT_SHARED`].
const CLAIM: Duration = Duration::from_secs(2);
const FETCHING: &str = "fetching";
const NOT_SHARED: &str = "not shared";
const GENERATION: &[u8] = b"generation";

static STORE: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("lua/store.lua")));

pub enum Lookup<T> {
    Found(T),
    /// Fetch from the backend, and store the response with this permit.
    Missing(Ticket),
    Unavailable,
}

/// A permit to store the response of a fetch that begins now. Dropping it tells the proxies that
/// are waiting for that response to fetch their own.
pub struct Ticket {
    tier: Arc<Tier>,
    url: Url,
    keys: Keys,
    position: Position,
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
    /// How long it stays fresh.
    pub keep: Duration,
}

enum Sent {
    Stored,
    /// The URL was purged after the fetch began.
    Purged,
}

struct Keys {
    variants: String,
    claim: String,
}

type Hash = HashMap<Vec<u8>, Vec<u8>>;

pub struct Tier {
    redis: Redis,
    purges: Arc<Purges>,
    /// Bytes of records on their way to Redis.
    sending: Arc<Semaphore>,
    metrics: Metrics,
}

impl Tier {
    pub fn new(redis: Redis, purges: Arc<Purges>, metrics: Metrics) -> Self {
        Self {
            redis,
            purges,
            sending: Arc::new(Semaphore::new(MAX_SENDING_BYTES)),
            metrics,
        }
    }

    pub async fn lookup<T>(
        self: &Arc<Self>,
        url: &Url,
        accept: impl FnMut(Bytes) -> Option<T>,
    ) -> Lookup<T> {
        let mut damaged = false;
        let found = self.search(url, accept, &mut damaged).await;
        let found = found.unwrap_or(Lookup::Unavailable);
        let result = match found {
            Lookup::Found(_) => "hit",
            _ if damaged => "damaged",
            Lookup::Missing(_) => "miss",
            Lookup::Unavailable => "unavailable",
        };
        debug!(result, "looked in the shared tier");
        self.metrics.lookups.with_label_values(&[result]).inc();
        found
    }

    async fn search<T>(
        self: &Arc<Self>,
        url: &Url,
        mut accept: impl FnMut(Bytes) -> Option<T>,
        damaged: &mut bool,
    ) -> Option<Lookup<T>> {
        let issued = Instant::now();
        let redis = &self.redis;
        let position = self.purges.position()?;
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

        // The hash is read again after the claim, in case a record was stored since the first read.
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
                    tier: self.clone(),
                    url: url.clone(),
                    keys,
                    position,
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
            let value = Value::decode(url, &bytes);
            *damaged |= value.is_none();
            let value =
                value.filter(|value| !self.purges.cover(url, value.position, &value.groups))?;
            accept(bytes.slice_ref(value.record))
        })
    }

    /// Deletes every variant of `url`, and makes the permits issued for it void.
    pub async fn delete(&self, url: &Url) -> Result<(), Error> {
        static DELETE: LazyLock<Script> =
            LazyLock::new(|| Script::new(include_str!("lua/delete.lua")));
        let keys = self.keys(url);
        let mut delete = DELETE.key(keys.variants);
        delete
            .key(keys.claim)
            .arg(fastrand::u64(..))
            .arg(millis(MAX_FETCH * 2));
        self.redis.for_background().script(&delete).await
    }

    /// Keys hold a digest of the URL, so that they are short and show no query string.
    fn keys(&self, url: &Url) -> Keys {
        let digest = digest(&SHA256, url.as_str().as_bytes());
        let tag = (digest.as_ref().iter().take(16)).fold(0, |tag, &b| tag << 8 | u128::from(b));
        let key = |name| self.redis.key(&format!("{tag:032x}"), name);
        Keys {
            variants: key("variants-1"),
            claim: key("claim"),
        }
    }
}

impl Ticket {
    /// Stores `object` in the background, unless its URL was purged since the permit was issued.
    pub fn store(mut self, object: Object) {
        let tier = self.tier.clone();
        let weight = object.record.len().clamp(1024, MAX_SENDING_BYTES) as u32;
        let room = tier.sending.clone().try_acquire_many_owned(weight);
        let storing = async move {
            let result = match room {
                Ok(_room) => self.send(object).await,
                Err(_) => None,
            };
            let result = match result {
                Some(Sent::Stored) => "stored",
                Some(Sent::Purged) => "purged",
                None => "failed",
            };
            debug!(result, "offered a response to the shared tier");
            tier.metrics.stores.with_label_values(&[result]).inc();
        };
        tokio::spawn(storing.instrument(debug_span!("share")));
    }

    /// `None` if the fetch took too long or Redis failed.
    async fn send(&mut self, object: Object) -> Option<Sent> {
        (self.issued.elapsed() < MAX_FETCH).then_some(())?;
        if self
            .tier
            .purges
            .cover(&self.url, self.position, &object.groups)
        {
            return Some(Sent::Purged);
        }
        let value = Value {
            position: self.position,
            groups: object.groups,
            record: &object.record,
        };
        let mut store = STORE.key(&self.keys.variants);
        store.key(&self.keys.claim).arg(&self.generation[..]);
        store
            .arg(format!("{:016x}", object.variant))
            .arg(value.encode(&self.url)?);
        store
            .arg(millis(object.keep.min(MAX_KEEP)).max(1))
            .arg(MAX_VARIANTS);
        let stored = self.tier.redis.for_background().script(&store).await.ok()?;
        self.claimed = false;
        Some(if stored { Sent::Stored } else { Sent::Purged })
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
            let redis = self.tier.redis.for_background();
            // If this fails, the claim runs out by itself.
            runtime.spawn(async move { redis.query::<()>(&give_up).await.ok() });
        }
    }
}
