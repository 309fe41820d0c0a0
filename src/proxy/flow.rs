//! The life of one request, top to bottom, whichever protocol or tunnel it came by.

use std::sync::Arc;
use std::time::Duration;

use http::{Method, Request, StatusCode, header};
use http_body::Body as _;
use hyper::body::Incoming;

use super::peer::Peer;
use super::problem::Problem;
use super::respond::{Answered, own_page};
use super::target::{self, Target};
use super::{Proxy, Visit, upgrade, upload};
use crate::cache::{CacheStatus, Lookup, Outcome, Query, Reply, Stored};
use crate::message::Url;
use crate::semantics::NotStored;
use crate::task::Detached;
use crate::upstream::{self, Link};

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
                    Box::pin(self.discard(body)).await;
                }
                return Answered::of_head(problem.into(), &head);
            }
        };
        let upgrade = upgrade::asked(&mut head);
        if let Err(problem) = target::make_end_to_end(&mut head) {
            return Answered::of_head(problem.into(), &head);
        }
        let mut query = self.cache.query(url, head, reach, peer.address.ip());
        query.client = peer.client;
        query.interim = peer.interim(query.head.version);
        let query = Arc::new(query);

        // 2. Answer it, from the cache if the cache has a part in it.
        let reply = match (upgrade, query.bypass()) {
            (Some(upgrade), _) => Box::pin(self.upgrade(&query, upgrade, body)).await,
            (None, Some(reason)) => Box::pin(self.pass(&query, body, reason)).await,
            (None, None) if !body.is_end_stream() => {
                Box::pin(self.read_with_body(&query, body)).await
            }
            (None, None) => match self.cache.lookup(&query).await {
                Lookup::Usable(stored) => Ok(self.hit(&query, stored)),
                lookup => Box::pin(self.not_usable(&query, lookup)).await,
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
        let (cache, directives) = (&self.cache, &query.directives);
        let serve_stale =
            |stored: &Stored, why| cache.serve(query, stored.clone(), CacheStatus::stale(why));

        let fallback = lookup.stale_fallback(query);
        if cache.is_offline() {
            if let Some(stored) = fallback.filter(|it| it.freshness.usable_offline()) {
                return Ok(serve_stale(stored, "stale-offline"));
            }
            return self
                .last_resort(query, "stale-offline")
                .await
                .ok_or_else(|| {
                    cache.note_miss(query);
                    Problem::offline(&query.url)
                });
        }
        if let Some(stored) = lookup.stale()
            && stored.freshness.usable_while_revalidating(directives)
            && !cache.is_metered()
        {
            cache.refresh(query, stored.clone());
            return Ok(serve_stale(stored, "stale-while-revalidate"));
        }
        if directives.only_if_cached {
            return Err(Problem::not_cached());
        }
        let (upstream, origin) = (cache.upstream(), query.url.origin());
        let link = upstream.link(origin);
        let Some(stored) = fallback
            .filter(|it| it.freshness.usable_when_cut_off(directives))
            .cloned()
        else {
            if link == Link::Gone
                && let Some(reply) = self.last_resort(query, "stale-backend-gone").await
            {
                if upstream.should_probe(origin) {
                    cache.probe(query, lookup);
                }
                return Ok(reply);
            }
            let fetched = cache.fetch(query, lookup).await;
            if fetched.as_ref().is_err_and(upstream::Error::is_unreachable) {
                if let Some(reply) = self.last_resort(query, "stale-backend-gone").await {
                    return Ok(reply);
                }
                cache.note_miss(query);
            }
            return Ok(fetched?);
        };

        // There is a stale answer to fall back on, so no timeout is paid twice, and none in full.
        let is_long_poll = stored.is_long_poll(self.deadline);
        if link == Link::Gone || (link == Link::Slow && !is_long_poll) {
            if upstream.should_probe(origin) {
                cache.probe(query, lookup);
            }
            let why = if link == Link::Slow {
                "stale-backend-slow"
            } else {
                "stale-backend-gone"
            };
            return Ok(serve_stale(&stored, why));
        }
        let fetching = Detached::new(cache.fetch(query, lookup));
        let deadline = if is_long_poll {
            Duration::MAX
        } else {
            self.deadline
        };
        let fetched = tokio::time::timeout(deadline, fetching).await;
        // A write or a purge may have landed in the meantime.
        let fallback = cache.is_still_stored(&stored).then_some(&stored);
        match (fetched, fallback) {
            (Ok(Ok(reply)), Some(stored))
                if is_outage(reply.status) && stored.freshness.usable_on_error(directives) =>
            {
                let status = CacheStatus {
                    forward: reply.cache.forward,
                    forward_status: Some(reply.status),
                    ..CacheStatus::stale("stale-if-error")
                };
                Ok(cache.serve(query, stored.clone(), status))
            }
            (Ok(Err(error)), Some(stored)) if error.is_unreachable() => {
                Ok(serve_stale(stored, "stale-backend-gone"))
            }
            (Ok(fetched), _) => Ok(fetched?),
            (Err(_), Some(stored)) => {
                upstream.mark_slow(origin);
                Ok(serve_stale(stored, "stale-backend-slow"))
            }
            (Err(_), None) => Ok(cache.fetch(query, cache.lookup(query).await).await?),
        }
    }

    async fn last_resort(&self, query: &Arc<Query>, why: &'static str) -> Option<Reply> {
        let stored = self.cache.last_resort(query).await?;
        Some(match stored.is_usable(query) {
            true => self.hit(query, stored),
            false => self.cache.serve(query, stored, CacheStatus::stale(why)),
        })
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
        let body = upload::onward(&query.head, body).await?;
        Ok(self.cache.pass(query, body, why).await?)
    }

    /// A GET with a body may be answered from the cache, but its own answer may depend on the body.
    async fn read_with_body(&self, query: &Arc<Query>, body: Incoming) -> Result<Reply, Problem> {
        let Lookup::Usable(stored) = self.cache.lookup(query).await else {
            return self.pass(query, body, NotStored::RequestBody).await;
        };
        self.discard(body).await;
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
