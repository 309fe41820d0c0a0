//! Packs the answers to proxies that offer to unpack them. Each result is made once, on a blocking
//! thread, however many proxies ask for it.

use std::sync::Arc;

use bytes::Bytes;
use http::StatusCode;
use tokio::sync::Semaphore;

use super::gather::Gatherer;
use super::versions::Versions;
use crate::link::{self, Announcement, Digest, MIN_BODY_BYTES, Offer, Packed, Packing};
use crate::message::{Body, Fields};

/// The memory for results. One that has been pushed out is made again, and comes out the same.
const MAX_RESULT_BYTES: u64 = 128 << 20;
/// What remembering a result costs beside its bytes.
const RESULT_OVERHEAD_BYTES: u32 = 256;
/// Larger bodies queue for a core apart, so that they do not hold up the small ones.
const SMALL_BODY_BYTES: usize = 1 << 20;

/// An answer from the files or the backend, before it is packed.
pub struct Found {
    pub status: StatusCode,
    pub fields: Fields,
    pub body: Body,
}

pub struct Packer {
    gatherer: Gatherer,
    workshop: Arc<Workshop>,
    /// For small bodies and for large ones.
    cores: [Arc<Semaphore>; 2],
}

/// What the blocking threads share.
struct Workshop {
    versions: Option<Versions>,
    /// By the digests of the body and of the base. `None` is a body that does not shrink.
    results: moka::sync::Cache<(Digest, Option<Digest>), Option<Packed>>,
}

impl Packer {
    /// With no `versions` there are no deltas.
    pub fn new(versions: Option<Versions>, gatherer: Gatherer) -> Self {
        let size = |packed: &Option<Packed>| packed.as_ref().map_or(0, |it| it.bytes.len() as u32);
        let results = moka::sync::Cache::builder()
            .max_capacity(MAX_RESULT_BYTES)
            .eviction_policy(moka::policy::EvictionPolicy::lru())
            .weigher(move |_, packed| RESULT_OVERHEAD_BYTES + size(packed))
            .build();
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        Self {
            gatherer,
            workshop: Arc::new(Workshop { versions, results }),
            cores: [(); 2].map(|()| Arc::new(Semaphore::new(cores))),
        }
    }

    /// Packs an answer that anybody may have, if that makes it smaller, and says so in `announcement`.
    pub async fn pack(
        &self,
        mut found: Found,
        offer: &Offer,
        announcement: &mut Announcement,
    ) -> Found {
        // Also for a 304: a version that a proxy still holds is one to keep.
        let is_kept = |base: &Digest| {
            self.workshop
                .versions
                .as_ref()
                .is_some_and(|it| it.touch(*base))
        };
        let base = offer.base.filter(is_kept);
        if found.status != StatusCode::OK || found.fields.has("content-encoding") {
            return found;
        }
        found.body = self.gatherer.gather(found.body, &found.fields).await;
        let Body::Whole(body) = &found.body else {
            return found;
        };
        let Some((packing, bytes)) = self.result_for(body.clone(), base).await else {
            return found;
        };
        announcement.packing = Some(packing);
        announcement.offset = offer.offset.min(packing.size);
        Found {
            // Caches on the way do not store a 226 unless they heed Vary, and do not recode it.
            status: StatusCode::IM_USED,
            fields: (found
                .fields
                .without(&["content-length"])
                .add("Vary", link::NAME))
            .freeze(),
            body: Body::Whole(bytes.slice(announcement.offset as usize..)),
        }
    }

    async fn result_for(&self, body: Bytes, base: Option<Digest>) -> Option<(Packing, Bytes)> {
        if (body.len() as u64) < MIN_BODY_BYTES {
            return None;
        }
        let queue = &self.cores[usize::from(body.len() > SMALL_BODY_BYTES)];
        let (core, workshop) = (
            queue.clone().acquire_owned().await.ok()?,
            self.workshop.clone(),
        );
        let packing = tokio::task::spawn_blocking(move || {
            let _core = core;
            workshop.result_for(&body, base)
        });
        packing.await.ok()?
    }
}

impl Workshop {
    fn result_for(&self, body: &[u8], base: Option<Digest>) -> Option<(Packing, Bytes)> {
        let digest = Digest::of(body);
        let packed = self.results.get_with((digest, base), || {
            let base = base.and_then(|base| self.versions.as_ref()?.read(base));
            tracing::debug!(bytes = body.len(), has_base = base.is_some(), "packing");
            link::pack(body, base.as_deref())
        });
        // Only now, since it may take the place of the base.
        if let Some(versions) = &self.versions {
            versions.keep(digest, body);
        }
        let Packed { coding, bytes } = packed?;
        let (length, size) = (body.len() as u64, bytes.len() as u64);
        Some((
            Packing {
                coding,
                length,
                size,
                digest,
            },
            bytes,
        ))
    }
}
