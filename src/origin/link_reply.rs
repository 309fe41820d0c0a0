//! What the origin adds to an answer for a proxy that made an offer: a watch, and a packed body.

use std::time::Duration;

use http::StatusCode;

use super::Origin;
use super::offered::Offered;
use super::packer::Found;
use super::personal::SignedIn;
use super::response::{Reply, reply};
use crate::link::{self, Announcement, Cursor};
use crate::message::{Fields, list};
use crate::semantics::Directives;

/// A copy with a shorter lifetime expires about as soon as the feed could tell of a change.
const MIN_WATCHED_LIFETIME: Duration = Duration::from_secs(10);

impl Origin {
    pub(super) async fn for_proxy(&self, plain: Reply, offered: &Offered) -> Reply {
        if !matches!(plain.status(), StatusCode::OK | StatusCode::NOT_MODIFIED) {
            return plain;
        }
        let (head, body) = plain.into_parts();
        let mut found = Found {
            status: head.status,
            fields: Fields::received(&head.headers),
            body,
        };
        let mut announcement = Announcement::default();
        if offered.signed_in.shares(&found.fields) {
            announcement.cursor = self.watch(&found.fields, offered);
            found = self
                .packer
                .pack(found, &offered.offer, &mut announcement)
                .await;
        }
        let fields = found
            .fields
            .without(&[])
            .add(link::NAME, announcement.to_string())
            .freeze();
        reply(found.status, &fields, found.body)
    }

    fn watch(&self, response: &Fields, offered: &Offered) -> Option<Cursor> {
        // Checks carry no credential, so they could not see what a signed-in request saw.
        let is_wanted = offered.offer.watch && offered.signed_in == SignedIn::No;
        if !is_wanted || !is_worth_watching(response) {
            return None;
        }
        let validator = response.text("etag").or(response.text("last-modified"))?;
        let key = self.source.key(&offered.target)?;
        let (cursor, refused) = self
            .feed
            .watch([(offered.target.as_str(), &key, validator)]);
        refused.is_empty().then_some(cursor)
    }
}

fn is_worth_watching(response: &Fields) -> bool {
    let directives = Directives::of_response(response);
    let lifetime = directives
        .s_maxage
        .or(directives.max_age)
        .map(Duration::from);
    let mut words = response.all("cache-control").flat_map(list);
    !directives.no_cache
        && lifetime.is_none_or(|lifetime| lifetime >= MIN_WATCHED_LIFETIME)
        && !words.any(|word| word.eq_ignore_ascii_case(b"immutable"))
}
