//! [`LinkClient`]: sends a fetch so that it costs the link as little as it can.
//!
//! Callers get an answer that the backend could have sent as it is. Packing by a `pannier origin`,
//! and a download that was cut and resumed, do not show in it.

mod base;
mod origins;
mod repeat;
mod resume;
mod unpack;

use std::sync::Arc;
use std::time::Duration;

use http::{HeaderMap, HeaderName, Method, StatusCode, header};
use prometheus::{IntCounterVec, Registry};

use self::base::{Base, Bases};
pub(in crate::cache) use self::origins::{Origins, Seen, validator_of};
use self::repeat::Repeat;
pub(super) use self::repeat::ask_for_coding_of;
use self::unpack::Unpacking;
use crate::cache::counters;
use crate::cache::inventory::Inventory;
use crate::cache::query::Query;
use crate::cache::rules::CacheRules;
use crate::hints;
use crate::link::{self, Announcement, Coding, Offer};
use crate::message::Fields;
use crate::semantics::{Directives, Identifier, Users};
use crate::settings::Settings;
use crate::upstream::{self, Answer, Outgoing, Upstream};

/// With it a client asks for a delta of its own (RFC 3229).
static A_IM: HeaderName = HeaderName::from_static("a-im");

/// Makes the same request each time it is called. It has no body unless it is a POST.
pub(super) type MakeRequest<'a> = &'a (dyn Fn() -> Outgoing + Sync);

pub(in crate::cache) struct LinkClient {
    pub origins: Origins,
    bases: Bases,
    unpacking: Unpacking,
    resume_within: Duration,
    upstream: Upstream,
    rules: Arc<CacheRules>,
    inventory: Arc<Inventory>,
}

impl LinkClient {
    pub(super) fn new(
        settings: &Settings,
        rules: &Arc<CacheRules>,
        inventory: &Arc<Inventory>,
        upstream: &Upstream,
        registry: &Registry,
    ) -> prometheus::Result<Self> {
        let saved = (
            "pannier_link_saved_bytes_total",
            "Bytes of bodies that packing by an origin kept off the link.",
        );
        let saved: IntCounterVec =
            counters::labelled(registry, saved, "means", &["compression", "delta"])?;
        Ok(Self {
            origins: Origins::load(inventory.directory()),
            bases: Bases::new(inventory.clone()),
            unpacking: Unpacking::new(&saved),
            resume_within: settings.link.resume_within,
            upstream: upstream.clone(),
            rules: rules.clone(),
            inventory: inventory.clone(),
        })
    }

    pub(super) async fn send(
        &self,
        query: &Query,
        make: MakeRequest<'_>,
    ) -> Result<Answer, upstream::Error> {
        let outgoing = make();
        let (headers, origin) = (&outgoing.head.headers, query.url.origin());
        let is_for_whole = !headers.contains_key(header::RANGE) && !headers.contains_key(&A_IM);
        if outgoing.head.method != Method::GET || !is_for_whole {
            return self.send_plain(outgoing, make).await;
        }
        let asked_about = condition_of(headers);
        let mut base = match self.origins.knows(origin) {
            true => Box::pin(self.bases.for_query(query, &self.origins)).await,
            false => None,
        };
        let mut outgoing = Some(outgoing);
        loop {
            let offer = self.offer(query, base.as_ref());
            let mut outgoing = outgoing.take().unwrap_or_else(make);
            offer.add_to(&mut outgoing.head.headers);
            let mut answer = self.upstream.send(outgoing).await?;
            let announcement = Announcement::of(&answer.fields);
            answer.fields.remove(link::NAME);
            if answer.status != StatusCode::IM_USED {
                self.note(query, &answer, announcement, asked_about);
                return Ok(resume::if_cut(answer, || self.repeat(make)));
            }
            let packing = announcement
                .filter(|it| it.offset == 0)
                .and_then(|it| it.packing);
            let used = base
                .take()
                .filter(|_| packing.is_some_and(|it| it.coding == Coding::Dcz));
            let unpacked = async {
                let packing = packing.ok_or(link::Corrupt::Damaged)?;
                let base = used.as_ref().map(|base| (&self.bases, base));
                self.unpacking
                    .unpack(answer, packing, offer, base, self.repeat(make))
                    .await
            };
            match Box::pin(unpacked).await {
                Ok(answer) => {
                    self.note(query, &answer, announcement, asked_about);
                    return Ok(answer);
                }
                Err(error) => tracing::warn!(origin, "fetching a body whole: {error}"),
            }
            // After a delta has failed, the body may still come compressed.
            if used.is_none() {
                return self.send_plain(make(), make).await;
            }
        }
    }

    async fn send_plain(
        &self,
        outgoing: Outgoing,
        make: MakeRequest<'_>,
    ) -> Result<Answer, upstream::Error> {
        let is_get = outgoing.head.method == Method::GET;
        let answer = self.upstream.send(outgoing).await?;
        Ok(if is_get {
            resume::if_cut(answer, || self.repeat(make))
        } else {
            answer
        })
    }

    fn repeat(&self, make: MakeRequest<'_>) -> Repeat {
        Repeat::new(self.upstream.clone(), make(), self.resume_within)
    }

    fn offer(&self, query: &Query, base: Option<&Base>) -> Offer {
        let is_signed_in = query.requester.is_signed_in();
        let is_own_field = |it: &Identifier| matches!(it, Identifier::Header(name) if name != header::COOKIE && query.headers().contains_key(name));
        let users = || self.rules.users(query.rule.as_deref());
        Offer {
            watch: !is_signed_in && query.key.is_none() && query.options.follows_changes(),
            user: is_signed_in
                && matches!(users(), Users::By(named) if named.iter().any(is_own_field)),
            base: base.map(|base| base.digest),
            offset: 0,
        }
    }

    /// Records what an answer shows of its backend. `asked_about` is the request's validator.
    fn note(
        &self,
        query: &Query,
        answer: &Answer,
        announcement: Option<Announcement>,
        asked_about: u64,
    ) {
        let (url, fields) = (&query.url, &answer.fields);
        if !matches!(answer.status, StatusCode::OK | StatusCode::NOT_MODIFIED) {
            return;
        }
        let Some(announcement) = announcement else {
            // A server in front of an origin may answer some paths itself, but not with its hints.
            if fields.has(hints::NAME) {
                self.origins.forget(url.origin());
            }
            return;
        };
        let validator = match answer.status {
            StatusCode::OK => validator_of(fields),
            _ => asked_about,
        };
        self.origins.meet(url.origin(), answer.local_only);
        let is_page = is_page(fields);
        if is_page || !Directives::of_response(fields).no_store {
            let seen = Seen {
                id: query.id,
                url,
                validator,
                is_page,
            };
            self.origins
                .note(&seen, announcement.cursor, self.inventory.now().steady());
        }
    }
}

fn condition_of(request: &HeaderMap) -> u64 {
    let condition = (request.get(header::IF_NONE_MATCH)).or(request.get(header::IF_MODIFIED_SINCE));
    origins::hash_validator(condition.map(|it| it.as_bytes()))
}

fn is_page(fields: &Fields) -> bool {
    let media_type = fields.first("content-type").and_then(|it| it.get(..9));
    media_type.is_some_and(|it| it.eq_ignore_ascii_case(b"text/html"))
}
