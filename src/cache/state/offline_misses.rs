//! The URLs that could not be served with the link down, for fetching before the next trip.

use std::collections::VecDeque;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::Unsaved;
use crate::access::Reach;
use crate::cache::query::Query;
use crate::clock::Timestamp;
use crate::message::{Fields, Url};
use crate::semantics::vary;

/// Past this many, the oldest is dropped.
const MAX_MISSES: usize = 2000;
/// A longer URL and fields are left out, which bounds the list's size on disk.
const MAX_BYTES: usize = 4096;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Miss {
    pub url: Url,
    pub count: u64,
    /// When it last missed.
    pub last: Timestamp,
}

#[derive(Clone, Serialize, Deserialize)]
struct MissedRequest {
    miss: Miss,
    /// The request's fields that choose a variant and hold no secret.
    fields: Vec<u8>,
    /// A remote client asked, so fetching it must not reach what that client could not.
    remote: bool,
}

/// The latest first.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct MissList(VecDeque<MissedRequest>);

impl MissList {
    fn remove(&mut self, url: &Url) -> Option<Miss> {
        let index = self.0.iter().position(|it| it.miss.url == *url)?;
        self.0.remove(index).map(|it| it.miss)
    }
}

pub(in crate::cache) struct OfflineMisses {
    list: Mutex<MissList>,
    unsaved: Unsaved,
}

impl OfflineMisses {
    pub(super) fn new(list: MissList, unsaved: Unsaved) -> Self {
        let list = Mutex::new(list);
        Self { list, unsaved }
    }

    pub(super) fn snapshot(&self) -> MissList {
        self.list.lock().clone()
    }

    /// Notes that `query` failed for want of a link, at the wall time `now`.
    pub fn note(&self, query: &Query, now: Timestamp) {
        let fields = vary::public_fields(query.headers()).as_bytes().to_vec();
        if query.bypass().is_some() || query.url.as_str().len() + fields.len() > MAX_BYTES {
            return;
        }
        let mut list = self.list.lock();
        let miss = Miss {
            url: query.url.clone(),
            count: 1 + list.remove(&query.url).map_or(0, |miss| miss.count),
            last: now,
        };
        list.0.truncate(MAX_MISSES - 1);
        list.0.push_front(MissedRequest {
            miss,
            fields,
            remote: query.reach == Reach::Remote,
        });
        self.unsaved.set();
    }

    /// The fields and reach of the request that missed `url`.
    pub fn request_for(&self, url: &Url) -> Option<(Fields, Reach)> {
        let list = self.list.lock();
        let missed = list.0.iter().find(|it| it.miss.url == *url)?;
        let reach = if missed.remote {
            Reach::Remote
        } else {
            Reach::Local
        };
        Some((Fields::from_bytes(missed.fields.clone().into())?, reach))
    }

    /// The latest first.
    pub fn list(&self) -> Vec<Miss> {
        let list = self.list.lock();
        list.0.iter().map(|it| it.miss.clone()).collect()
    }

    pub fn forget(&self, url: &Url) {
        if self.list.lock().remove(url).is_some() {
            self.unsaved.set();
        }
    }

    pub fn clear(&self) {
        self.list.lock().0.clear();
        self.unsaved.set();
    }
}
