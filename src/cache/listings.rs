//! With no backend, answers a PROPFIND that has no copy of its own from a folder's listing.
//!
//! File clients ask about a folder with and without its slash, and about single files. One listing
//! of `Depth: 1` holds all those answers, so `warm` fetches no other.

use std::sync::Arc;

use http::{HeaderValue, StatusCode};
use http_body_util::{BodyExt, Limited};

use super::fetch::Fetcher;
use super::lookup::Finder;
use super::query::Query;
use super::reply::{CacheStatus, Reply};
use super::rules::CacheRules;
use crate::crawl::{self, MAX_DOCUMENT_BYTES};
use crate::message::{Body, Url, decoded};
use crate::semantics::substitute;

pub(super) struct Listings<'a> {
    pub rules: &'a CacheRules,
    pub finder: Finder<'a>,
    pub fetcher: &'a Arc<Fetcher>,
}

impl Listings<'_> {
    /// `body` is the request's.
    pub async fn answer(&self, query: &Query, body: &[u8], status: CacheStatus) -> Option<Reply> {
        if query.head.method != "PROPFIND" || query.url.query().is_some() {
            return None;
        }
        let depth = query.headers().get("depth").map(HeaderValue::as_bytes);
        let spelt = crawl::usual_spelling(&query.url);
        let path = spelt.path().trim_end_matches('/');
        let listing_of = async |path: &str| {
            let folder = spelt.with_path(&format!("{path}/"));
            self.stored(query, folder, body, status).await
        };
        match (depth, listing_of(path).await) {
            (Some(b"1"), Some(own)) => Some(own),
            (Some(b"0"), Some(own)) => Some(cut(own, query.url.clone()).await?.0),
            _ => {
                let parent = listing_of(path.rsplit_once('/')?.0).await?;
                let (reply, is_folder) = cut(parent, query.url.clone()).await?;
                // A file is the same at any Depth.
                (!is_folder || depth == Some(b"0")).then_some(reply)
            }
        }
    }

    /// What the same user would get for the same properties of the members of `folder`.
    async fn stored(
        &self,
        query: &Query,
        folder: Url,
        body: &[u8],
        status: CacheStatus,
    ) -> Option<Reply> {
        let mut asked = self.rules.for_url(query, folder)?;
        (asked.head.headers).insert("depth", HeaderValue::from_static("1"));
        let asked = self.rules.as_read(&asked, body)?;
        let stored = self.finder.last_resort(&asked).await?;
        let is_listing = stored.status() == StatusCode::MULTI_STATUS;
        is_listing.then(|| self.fetcher.serve(&asked, stored, status))
    }
}

/// `listing` with only what it says of `url`, and whether that is a folder.
async fn cut(listing: Reply, url: Url) -> Option<(Reply, bool)> {
    let plain = decoded(listing.body, &substitute::codings(&listing.fields))?;
    let plain = Limited::new(plain, MAX_DOCUMENT_BYTES).collect().await;
    let plain = plain.ok()?.to_bytes();
    let cutting = move || crawl::excerpt(std::str::from_utf8(&plain).ok()?, &url);
    let excerpt = tokio::task::spawn_blocking(cutting).await.ok()??;
    let fields = substitute::decoded_fields(&listing.fields);
    let reply = Reply {
        fields: fields.without(&["etag", "content-location"]).freeze(),
        body: Body::whole(excerpt.text),
        ..listing
    };
    Some((reply, excerpt.is_folder))
}
