//! A request as the cache sees it, with what the rules say of its URL and of its sender.

use std::sync::Arc;
use std::time::Duration;

use http::request::Parts;
use http::{HeaderMap, HeaderValue, Method, header};

use crate::access::Reach;
use crate::consistency::Mode;
use crate::message::{Fields, Url};
use crate::semantics::{self, Directives, NotStored, Requester, conditional};
use crate::settings::Rule;
use crate::store::{self, Id, ReadKey};
use crate::upstream::Interim;

#[derive(Clone)]
pub struct Query {
    pub url: Url,
    /// Its fields are end-to-end.
    pub head: Parts,
    pub directives: Directives,
    pub reach: Reach,
    pub interim: Option<Interim>,
    /// Tells clients apart, for the policies that relate one client's files.
    pub client: u32,
    /// It goes over a connection that NTLM or Negotiate has signed in, or is to.
    pub has_connection_login: bool,
    /// The cache key, where a rule makes it differ from the URL.
    pub(super) key: Option<Url>,
    /// The id of the cache key.
    pub(super) id: Id,
    pub(super) requester: Requester,
    /// The first rule that matches the URL.
    pub(super) rule: Option<Arc<Rule>>,
    pub(super) options: UrlOptions,
    pub(super) purpose: Purpose,
    /// The record switch or a rule asks for an offline copy of its answer.
    pub(super) records: bool,
    /// Set if it is no GET, but is known to change nothing and can be recorded.
    pub(super) read: Option<Box<Read>>,
}

#[derive(Clone)]
pub(super) struct Read {
    pub key: ReadKey,
    /// Another read whose answer will do if this one has none.
    pub broader: Option<ReadKey>,
    pub is_graphql: bool,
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

    /// The base id of the copies that are no one user's.
    pub(super) fn shared_id(&self) -> Id {
        let read = self.read.as_ref();
        read.map_or(self.id, |read| store::read_id(self.id, &read.key.digest))
    }

    /// The base id of this user's own copies, if the request is signed in.
    pub(super) fn own_id(&self) -> Option<Id> {
        let user = self.requester.user;
        user.map(|_| store::base_id(self.shared_id(), user))
    }

    /// The base ids under which a response for it may be stored, the user's own first.
    pub(super) fn bases(&self) -> impl Iterator<Item = Id> + use<> {
        self.own_id().into_iter().chain([self.shared_id()])
    }

    pub(super) fn read_key(&self) -> Option<&ReadKey> {
        self.read.as_ref().map(|read| &read.key)
    }

    /// The same request, as the read with this key.
    pub(super) fn as_read(&self, key: ReadKey) -> Self {
        let read = Read {
            key,
            broader: None,
            is_graphql: false,
        };
        Self {
            read: Some(Box::new(read)),
            ..self.clone()
        }
    }

    /// A HEAD as a read of its own, since its answer has no body for a GET.
    pub(super) fn as_head_read(&self) -> Self {
        self.as_read(ReadKey {
            method: Method::HEAD.to_string(),
            digest: Default::default(),
        })
    }

    /// It may change something at the backend.
    pub fn is_write(&self) -> bool {
        !semantics::is_safe(&self.head.method) && self.read.is_none()
    }

    pub(super) fn is_warming(&self) -> bool {
        matches!(self.purpose, Purpose::Warm(_))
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
        match self.head.method {
            Method::GET | Method::HEAD => self.exclusion(),
            _ => Some(NotStored::Method),
        }
    }

    /// Why nothing is stored for this request, whatever its method.
    pub(super) fn exclusion(&self) -> Option<NotStored> {
        if self.has_connection_login {
            Some(NotStored::ConnectionLogin)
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
        let mut query = self.clone();
        conditional::clear(&mut query.head.headers);
        (query.purpose, query.interim) = (Purpose::Check, None);
        Arc::new(query)
    }
}
