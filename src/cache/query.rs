//! A request as the cache sees it, with what the rules say of its URL and of its sender.

use std::sync::Arc;
use std::time::Duration;

use http::request::Parts;
use http::{HeaderMap, HeaderValue, Method, header};

use crate::access::Reach;
use crate::consistency::Mode;
use crate::message::{Fields, Url};
use crate::semantics::{Directives, NotStored, Requester, conditional};
use crate::settings::Rule;
use crate::store::{self, Id};
use crate::upstream::Interim;

pub struct Query {
    pub url: Url,
    /// Its fields are end-to-end.
    pub head: Parts,
    pub directives: Directives,
    pub reach: Reach,
    pub interim: Option<Interim>,
    /// Tells clients apart, for the policies that relate one client's files.
    pub client: u32,
    /// The cache key, where a rule makes it differ from the URL.
    pub(super) key: Option<Url>,
    /// The id of the cache key.
    pub(super) id: Id,
    pub(super) requester: Requester,
    /// The first rule that matches the URL.
    pub(super) rule: Option<Arc<Rule>>,
    pub(super) options: UrlOptions,
    pub(super) purpose: Purpose,
}

/// What the settings and the first matching rule say of a URL.
#[derive(Clone, Copy)]
pub(super) struct UrlOptions {
    pub bypass: bool,
    /// A rule's lifetime, which overrides the backend's.
    pub lifetime: Option<Duration>,
    pub mode: Mode,
    pub versions_behind: u64,
    pub partition: u32,
}

impl UrlOptions {
    /// An origin's change feed may end a copy's lifetime. The other modes are exactly what they say.
    pub fn follows_changes(&self) -> bool {
        self.lifetime.is_none() && matches!(self.mode, Mode::Auto | Mode::MmwpBatch)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Purpose {
    Client,
    /// A background check or refetch, which does not count as a read.
    Check,
    /// The user asked for it to be stored, if it has no more than this many bytes.
    Warm(u64),
}

impl Query {
    pub(super) fn key(&self) -> &Url {
        self.key.as_ref().unwrap_or(&self.url)
    }

    /// The base id of this user's own copies, if the request is signed in.
    pub(super) fn own_id(&self) -> Option<Id> {
        let user = self.requester.user;
        user.map(|_| store::base_id(self.id, user))
    }

    pub(super) fn headers(&self) -> &HeaderMap {
        &self.head.headers
    }

    pub(super) fn is_head(&self) -> bool {
        self.head.method == Method::HEAD
    }

    pub(super) fn range(&self) -> Option<&[u8]> {
        let range = self.headers().get(header::RANGE);
        let range = range.filter(|_| self.head.method == Method::GET);
        range.map(HeaderValue::as_bytes)
    }

    /// Whether a backend would count it as a read. A download counts once, however many ranges it
    /// takes.
    pub(super) fn counts_as_download(&self) -> bool {
        !self.is_head() && (self.range()).is_none_or(|range| range.starts_with(b"bytes=0-"))
    }

    /// Why the cache has no part in answering this request, if it has none.
    pub fn bypass(&self) -> Option<NotStored> {
        if self.head.method != Method::GET && !self.is_head() {
            Some(NotStored::Method)
        } else if self.options.bypass {
            Some(NotStored::Rule)
        } else {
            crate::access::is_probe(&self.url).then_some(NotStored::Probe)
        }
    }

    /// It has a condition that only the backend may judge, and that `stored` does not plainly meet.
    pub(super) fn needs_backend(&self, stored: &Fields) -> bool {
        conditional::has_precondition(self.headers())
            && conditional::precondition_fails(self.headers(), stored)
    }

    /// The same request, sent only to update the stored response. Its client has been answered.
    pub(super) fn for_background(&self) -> Arc<Self> {
        let mut head = self.head.clone();
        conditional::clear(&mut head.headers);
        Arc::new(Self {
            purpose: Purpose::Check,
            interim: None,
            url: self.url.clone(),
            key: self.key.clone(),
            rule: self.rule.clone(),
            head,
            ..*self
        })
    }
}
