//! The URLs that could not be served with the link down, for fetching before the next trip.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

use super::{Cache, Query};
use crate::access::Reach;
use crate::message::{Fields, Url};
use crate::semantics::vary;

/// The oldest makes way.
const MAX_MISSES: usize = 2000;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Miss {
    pub url: Url,
    pub count: u64,
    /// When it last missed, in milliseconds since the Unix epoch.
    pub last: u64,
}

#[derive(Clone, Serialize, Deserialize)]
struct Noted {
    miss: Miss,
    /// The request's fields that choose a variant and hold no secret.
    fields: Vec<u8>,
    /// A remote client asked, so fetching it must not reach what that client could not.
    remote: bool,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Misses(VecDeque<Noted>);

impl Misses {
    pub fn request_for(&self, url: &Url) -> Option<(Fields, Reach)> {
        let noted = self.0.iter().find(|noted| noted.miss.url == *url)?;
        let reach = if noted.remote {
            Reach::Remote
        } else {
            Reach::Local
        };
        Some((Fields::from_bytes(noted.fields.clone().into())?, reach))
    }

    pub fn forget(&mut self, url: &Url) -> Option<Miss> {
        let index = self.0.iter().position(|noted| noted.miss.url == *url)?;
        self.0.remove(index).map(|noted| noted.miss)
    }
}

impl Cache {
    /// Notes that a request failed for want of a link.
    pub fn note_miss(&self, query: &Query) {
        /// Longer ones are left out, which bounds the list's size on disk.
        const MAX_BYTES: usize = 4096;
        let fields = vary::public_fields(query.headers()).as_bytes().to_vec();
        if query.bypass().is_some() || query.url.as_str().len() + fields.len() > MAX_BYTES {
            return;
        }
        let mut misses = self.misses.lock();
        let count = 1 + misses.forget(&query.url).map_or(0, |miss| miss.count);
        if misses.0.len() == MAX_MISSES {
            misses.0.pop_back();
        }
        let miss = Miss {
            url: query.url.clone(),
            count,
            last: self.clock.now().wall,
        };
        misses.0.push_front(Noted {
            miss,
            fields,
            remote: query.reach == Reach::Remote,
        });
        self.saving.changed();
    }

    /// The latest first.
    pub fn offline_misses(&self) -> Vec<Miss> {
        self.misses
            .lock()
            .0
            .iter()
            .map(|noted| noted.miss.clone())
            .collect()
    }

    pub fn clear_offline_misses(&self) {
        self.misses.lock().0.clear();
        self.saving.changed();
    }
}
