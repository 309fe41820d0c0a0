//! A request as the cache sees it, with what the rules say of its URL.

use std::borrow::Cow;
use std::net::IpAddr;
use std::sync::Arc;

use http::request::Parts;
use http::{HeaderMap, HeaderValue, Method, Request, header};

use super::{Cache, partitions};
use crate::access::Reach;
use crate::clock::millis;
use crate::consistency::Mode;
use crate::message::{Body, Fields, Url};
use crate::semantics::{Directives, NotStored, Requester, Users, conditional};
use crate::settings::Rule;
use crate::store::{self, Id};
use crate::upstream::{Interim, Outgoing};

pub struct Query {
    pub url: Url,
    /// Its fields are end-to-end.
    pub head: Parts,
    pub wants: Directives,
    pub reach: Reach,
    pub interim: Option<Interim>,
    /// Tells clients apart, for the policies that relate one client's files.
    pub client: u32,
    /// The key, where a rule makes it differ from the URL.
    key: Option<Url>,
    pub(super) id: Id,
    pub(super) requester: Requester,
    pub(super) rule: Option<Arc<Rule>>,
    pub(super) treatment: Treatment,
    pub(super) purpose: Purpose,
}

/// What the settings and the first matching rule say of a URL.
#[derive(Clone, Copy)]
pub(super) struct Treatment {
    pub bypass: bool,
    /// A forced lifetime, in milliseconds.
    pub lifetime: Option<u64>,
    pub mode: Mode,
    pub versions_behind: u64,
    pub partition: u32,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Purpose {
    Client,
    /// A background check or refetch, which is no read.
    Check,
    /// The user asked for it to be stored, if it has no more than this many bytes.
    Warm(u64),
}

impl Cache {
    pub fn query(&self, url: Url, head: Parts, reach: Reach, from: Option<IpAddr>) -> Query {
        let rule = self.rules.load().find(&url).cloned();
        let users = self.users(rule.as_deref());
        let key = match rule.as_ref().map(|rule| rule.key(&url)) {
            Some(Cow::Owned(key)) if key != url => Some(key),
            _ => None,
        };
        Query {
            id: store::url_id(key.as_ref().unwrap_or(&url)),
            wants: Directives::of_request(&head.headers),
            requester: Requester::of(&head.headers, from, users, self.keys.secret()),
            treatment: self.treatment(rule.as_deref()),
            rule,
            purpose: Purpose::Client,
            interim: None,
            client: 0,
            url,
            key,
            head,
            reach,
        }
    }

    /// A GET that the proxy makes by itself.
    pub(super) fn own_query(
        &self,
        url: Url,
        fields: &Fields,
        reach: Reach,
        purpose: Purpose,
    ) -> Arc<Query> {
        let (mut head, ()) = Request::new(()).into_parts();
        fields.append_to(&mut head.headers);
        Arc::new(Query {
            purpose,
            ..self.query(url, head, reach, None)
        })
    }

    /// `query` again, for the stored response's sake: its client has been answered already.
    pub(super) fn background_copy(&self, query: &Query) -> Arc<Query> {
        let mut head = query.head.clone();
        conditional::clear(&mut head.headers);
        Arc::new(Query {
            purpose: Purpose::Check,
            wants: query.wants,
            interim: None,
            url: query.url.clone(),
            key: query.key.clone(),
            rule: query.rule.clone(),
            head,
            ..*query
        })
    }

    pub(super) fn users<'a>(&'a self, rule: Option<&'a Rule>) -> &'a Users {
        let of_rule = rule.and_then(|rule| rule.user.as_ref());
        of_rule.unwrap_or(&self.options.user)
    }

    pub(super) fn treatment(&self, rule: Option<&Rule>) -> Treatment {
        Treatment {
            bypass: rule.is_some_and(|rule| rule.bypass),
            lifetime: rule.and_then(|rule| rule.lifetime).map(millis),
            mode: rule.and_then(|rule| rule.consistency).unwrap_or(self.mode),
            versions_behind: rule.map_or(0, |rule| rule.versions_behind),
            partition: rule
                .and_then(|rule| rule.partition.as_deref())
                .map_or(partitions::DEFAULT, partitions::key),
        }
    }

    pub(super) fn treatment_of(&self, url: &Url) -> Treatment {
        self.treatment(self.rules.load().find(url).map(Arc::as_ref))
    }

    pub(super) fn key_of(&self, url: &Url) -> Url {
        self.rules
            .load()
            .find(url)
            .map_or_else(|| url.clone(), |rule| rule.key(url).into_owned())
    }

    /// The request to send on for `query`.
    pub fn outgoing(&self, query: &Query, body: Body) -> Outgoing {
        let mut request = Request::from_parts(query.head.clone(), body);
        self.via.add_to(request.headers_mut(), query.head.version);
        if query.purpose == Purpose::Check {
            let check = HeaderValue::from_static(crate::hints::CHECK);
            request.headers_mut().insert("cache-hint", check);
        }
        let (url, interim) = (query.url.clone(), query.interim.clone());
        Outgoing {
            url,
            reach: query.reach,
            request,
            interim,
        }
    }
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
        let range = self
            .headers()
            .get(header::RANGE)
            .filter(|_| self.head.method == Method::GET);
        range.map(HeaderValue::as_bytes)
    }

    /// Why the cache has no part in answering this request, if it has none.
    pub fn bypass(&self) -> Option<NotStored> {
        if self.head.method != Method::GET && !self.is_head() {
            Some(NotStored::Method)
        } else if self.treatment.bypass {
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
}
