//! The life of one request, top to bottom, whichever protocol or tunnel it came by.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::{Method, Request, StatusCode, header};
use http_body::Body as _;
use hyper::body::Incoming;

use super::peer::Peer;
use super::problem::Problem;
use super::respond::{Answered, own_page};
use super::target::{self, Target};
use super::{Proxy, Visit, upgrade, upload};
use crate::cache::{CacheStatus, Lookup, Outcome, Query, Reply, Stored};
use crate::message::{Body, Url};
use crate::semantics::NotStored;
use crate::semantics::reads::MAX_READ_BYTES;
use crate::task::{Detached, boxed};
use crate::upstream::Link;

const SLOW: &str = "stale-backend-slow";
/// A request's body that takes longer to arrive passes unrecorded.
const READ_WITHIN: Duration = Duration::from_secs(2);

impl Proxy {
    pub(super) async fn handle(
        self: &Arc<Self>,
        peer: &Peer,
        request: Request<Incoming>,
    ) -> Answered {
        let (mut head, body) = request.into_parts();
        if head.method == Method::CONNECT {
            return Box::pin(self.connect(peer, head)).await;
        }

        // 1. What is it for, and may this client ask?
        let (url, reach) = match self.target(peer, &head) {
            Ok(Target::Backend(url, reach)) => (url, reach),
            Ok(Target::Own(url)) => {
                return Answered::of_head(self.own_page(peer, &url), &head);
            }
            Err(problem) => {
                // A client that is asked for the password sends it on the same connection.
                if problem.asks_for_password() && !head.headers.contains_key(header::EXPECT) {
                    Box::pin(upload::discard(body, self.options.header_timeout)).await;
                }
                return Answered::of_head(problem.into(), &head);
            }
        };
        let upgrade = upgrade::asked(&mut head);
        if let Err(problem) = target::make_end_to_end(&mut head) {
            return Answered::of_head(problem.into(), &head);
        }
        let has_login = peer.logins.claim(url.origin(), &mut head);
        let mut query = self.cache.query(url, head, reach, peer.address.ip());
        query.has_connection_login = has_login;
        query.client = peer.client;
        query.interim = peer.interim(query.head.version);
        let query = Arc::new(query);

        // 2. Answer it, from the cache if the cache has a part in it.
        let reply = match (upgrade, query.bypass()) {
            (Some(upgrade), _) => Box::pin(self.upgrade(&query, upgrade, body)).await,
            (None, Some(reason)) => boxed(|| self.pass(&query, body, reason)).await,
            (None, None) if !body.is_end_stream() => {
                Box::pin(self.read_with_body(&query, body)).await
            }
            (None, None) => match self.cache.lookup(&query).await {
                Lookup::Usable(stored) => Ok(self.hit(&query, stored)),
                lookup => boxed(|| self.not_usable(&query, lookup)).await,
            },
        };

        // 3. A name that turned out to be the proxy's own gets its pages; any other failure is told.
        let reply = reply.unwrap_or_else(|problem| match problem.own_address {
            Some(own) if own.port() == peer.local.port() => self.own_page(peer, &query.url),
            _ => problem.into(),
        });
        Answered::of_query(reply, query)
    }

    fn hit(&self, query: &Arc<Query>, stored: Stored) -> Reply {
        let status = match stored.freshness.is_fresh() {
            true => CacheStatus::new(Outcome::Hit),
            false => CacheStatus::stale("stale-accepted"),
        };
        self.cache.serve(query, stored, status)
    }

    /// Nothing fresh and whole is stored: a stale answer where that is allowed, else the backend's.
    async fn not_usable(&self, query: &Arc<Query>, lookup: Lookup) -> Result<Reply, Problem> {
        let (cache, origin) = (&self.cache, query.url.origin());
        if cache.is_offline() {
            return self.without_backend(query).await.ok_or_else(|| {
                cache.note_miss(query);
                Problem::offline(&query.url)
            });
        }
        if let Some(stored) = lookup.stale()
            && stored.usable_while_revalidating(query)
            && !cache.is_metered()
        {
            cache.refresh(query, stored.clone());
            return Ok(self.stale(query, stored, "stale-while-revalidate"));
        }
        if query.directives.only_if_cached {
            return Err(Problem::not_cached());
        }

        // A backend that is known to be in trouble costs no timeout twice.
        let stand_in = self.stand_in(query, &lookup);
        let at_once = match cache.upstream().link(origin) {
            Link::Gone => self.without_backend(query).await,
            Link::Slow => stand_in.map(|stored| self.stale(query, stored, SLOW)),
            Link::Reachable => None,
        };
        if let Some(reply) = at_once {
            if cache.upstream().should_probe(origin) {
                cache.probe(query, lookup);
            }
            return Ok(reply);
        }

        let fetched = if stand_in.is_some() {
            // The fetch goes on past the deadline, so that its answer takes effect.
            let mut fetching = Detached::new(|| cache.fetch(query, lookup));
            match tokio::time::timeout(self.deadline, &mut fetching).await {
                Ok(fetched) => fetched,
                Err(_) => match self.past_deadline(query).await {
                    Some(reply) => return Ok(reply),
                    None => fetching.await,
                },
            }
        } else {
            cache.fetch(query, lookup).await
        };
        match fetched {
            Ok(reply) if is_outage(reply.status) => Ok(self.on_outage(query, reply).await),
            Err(error) if error.is_unreachable() => {
                self.without_backend(query).await.ok_or_else(|| {
                    cache.note_miss(query);
                    error.into()
                })
            }
            fetched => Ok(fetched?),
        }
    }

    /// The stale response that may answer in place of a late one.
    fn stand_in<'a>(&self, query: &Query, lookup: &'a Lookup) -> Option<&'a Stored> {
        (lookup.stale()).filter(|stored| stored.usable_when_slow(query, self.deadline))
    }

    /// Looks again, since a write or another answer may have landed during the wait.
    async fn past_deadline(&self, query: &Arc<Query>) -> Option<Reply> {
        self.cache.upstream().mark_slow(query.url.origin());
        match self.cache.lookup(query).await {
            Lookup::Usable(stored) => Some(self.hit(query, stored)),
            lookup => Some(self.stale(query, self.stand_in(query, &lookup)?, SLOW)),
        }
    }

    /// The backend's error, or what stale-if-error allows in its place.
    async fn on_outage(&self, query: &Arc<Query>, error: Reply) -> Reply {
        let lookup = self.cache.lookup(query).await;
        let stored = match &lookup {
            Lookup::Usable(stored) => Some(stored),
            other => other.stale(),
        };
        let is_better = |stored: &&Stored| {
            !is_outage(stored.status()) && stored.freshness.usable_on_error(&query.directives)
        };
        let Some(stored) = stored.filter(is_better) else {
            return error;
        };
        let status = CacheStatus {
            forward: error.cache.forward,
            forward_status: Some(error.status),
            ..CacheStatus::stale("stale-if-error")
        };
        self.cache.serve(query, stored.clone(), status)
    }

    /// The best copy that there is, under the offline switch or with the backend gone.
    async fn without_backend(&self, query: &Arc<Query>) -> Option<Reply> {
        let stored = Box::pin(self.cache.last_resort(query)).await?;
        Some(match self.cache.is_offline() {
            _ if stored.is_usable(query) => self.hit(query, stored),
            true => self.stale(query, &stored, "stale-offline"),
            false => self.stale(query, &stored, "stale-backend-gone"),
        })
    }

    fn stale(&self, query: &Arc<Query>, stored: &Stored, why: &'static str) -> Reply {
        (self.cache).serve(query, stored.clone(), CacheStatus::stale(why))
    }

    async fn pass(
        &self,
        query: &Arc<Query>,
        body: Incoming,
        why: NotStored,
    ) -> Result<Reply, Problem> {
        if query.directives.only_if_cached {
            return Err(Problem::not_cached());
        }
        let (body, why) = if why == NotStored::Method && self.cache.needs_body(query) {
            match upload::buffer(&query.head, body, MAX_READ_BYTES, READ_WITHIN).await? {
                Body::Whole(bytes) => match self.cache.as_read(query, &bytes) {
                    Some(read) => return Box::pin(self.read(&read, bytes)).await,
                    None => (Body::Whole(bytes), why),
                },
                long => (long, NotStored::LongRequest),
            }
        } else {
            (upload::onward(&query.head, body).await?, why)
        };
        let passed = self.cache.pass(query, body, why).await;
        passed.map_err(|error| match query.is_write() {
            true => Problem::of_write(error),
            false => error.into(),
        })
    }

    /// A read that is no GET, such as a preflight or a GraphQL query. It always goes to the backend,
    /// and a recorded answer stands in only when there is none.
    async fn read(&self, query: &Arc<Query>, body: Bytes) -> Result<Reply, Problem> {
        let (cache, origin) = (self.cache.clone(), query.url.origin());
        let (asked, sent) = (query.clone(), Body::Whole(body.clone()));
        let asking = async move { cache.pass(&asked, sent, NotStored::Method).await };
        let upstream = self.cache.upstream();
        if upstream.link(origin) == Link::Gone
            && let Some(reply) = self.recorded(query, &body).await
        {
            if upstream.should_probe(origin) {
                Detached::new(|| asking).start();
            }
            return Ok(reply);
        }
        match asking.await {
            Err(_) if self.cache.is_offline() => Err(Problem::offline(&query.url)),
            Err(error) if error.is_unreachable() => {
                self.recorded(query, &body).await.ok_or(error.into())
            }
            answered => Ok(answered?),
        }
    }

    /// The answer to such a read with no backend: its own copy, or part of a folder's listing.
    async fn recorded(&self, query: &Arc<Query>, body: &[u8]) -> Option<Reply> {
        if let Some(reply) = self.without_backend(query).await {
            return Some(reply);
        }
        let status = CacheStatus::stale(match self.cache.is_offline() {
            true => "stale-offline",
            false => "stale-backend-gone",
        });
        Box::pin(self.cache.cut_from_listing(query, body, status)).await
    }

    /// A GET with a body may be answered from the cache, but its own answer may depend on the body.
    async fn read_with_body(&self, query: &Arc<Query>, body: Incoming) -> Result<Reply, Problem> {
        let Lookup::Usable(stored) = self.cache.lookup(query).await else {
            return self.pass(query, body, NotStored::RequestBody).await;
        };
        upload::discard(body, self.options.header_timeout).await;
        Ok(self.hit(query, stored))
    }

    fn own_page(&self, peer: &Peer, url: &Url) -> Reply {
        let local = peer.local;
        own_page((self.own_pages)(&Visit { url, local }))
    }
}

/// The statuses that stale-if-error covers (RFC 5861 §4).
fn is_outage(status: StatusCode) -> bool {
    matches!(status.as_u16(), 500 | 502..=504)
}
