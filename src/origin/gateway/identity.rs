//! Gets a backend's answer without its compression, for a proxy that takes packed bodies. A small
//! edit changes every byte of a gzip stream after it, so deltas need the plain body; and the plain
//! body serves every client of the proxy, whatever it accepts.

use http::request::Parts;
use http::{HeaderValue, Request, StatusCode, header};

use crate::access::Reach;
use crate::link::MAX_BODY_BYTES;
use crate::message::{Body, Url};
use crate::origin::gather::Gatherer;
use crate::origin::offered::Offered;
use crate::origin::personal::{SignedIn, has_lifetime};
use crate::semantics::coding::{self, IDENTITY};
use crate::upstream::{Answer, Error, Outgoing, Upstream};

/// A GET with no body.
pub struct Get<'a> {
    pub upstream: &'a Upstream,
    pub url: &'a Url,
    pub head: Parts,
}

impl Get<'_> {
    /// The plain answer if it can be packed, or else the one to the request as it was sent, so that
    /// no body crosses the link larger than the backend would have made it.
    pub async fn plain_if_packable(
        self,
        offered: &Offered,
        gatherer: &Gatherer,
    ) -> Result<Answer, Error> {
        let request = &self.head.headers;
        if !request.contains_key(header::ACCEPT_ENCODING) || !coding::is_accepted(IDENTITY, request)
        {
            return self.send(false).await;
        }
        let signed_in = offered.signed_in;
        // A base shows that such an answer was packed before, which saves asking twice.
        let has_asked = offered.offer.base.is_none() || signed_in != SignedIn::No;
        if has_asked {
            let answer = self.send(false).await?;
            let length = (answer.fields.text("content-length")).and_then(|it| it.parse().ok());
            if coding::of(&answer.fields) == Some(IDENTITY)
                || length.is_some_and(|length: u64| length > MAX_BODY_BYTES)
                || !may_ask_again(&answer, signed_in)
            {
                return Ok(answer);
            }
        }
        let mut plain = self.send(true).await?;
        let is_usable = if may_ask_again(&plain, signed_in) {
            plain.body = gatherer.gather(plain.body, &plain.fields).await;
            matches!(plain.body, Body::Whole(_))
        } else {
            plain.status == StatusCode::NOT_MODIFIED
                || (!has_asked && plain.status != StatusCode::NOT_ACCEPTABLE)
        };
        if is_usable {
            return Ok(plain);
        }
        drop(plain);
        self.send(false).await
    }

    async fn send(&self, plain: bool) -> Result<Answer, Error> {
        let mut request = Request::from_parts(self.head.clone(), Body::empty());
        if plain {
            let identity = HeaderValue::from_static(IDENTITY);
            request
                .headers_mut()
                .insert(header::ACCEPT_ENCODING, identity);
        }
        self.upstream
            .send(Outgoing::new(self.url.clone(), Reach::Local, request))
            .await
    }
}

/// Any cache could store this answer, so the backend cannot mind being asked for it twice.
fn may_ask_again(answer: &Answer, signed_in: SignedIn) -> bool {
    let fields = &answer.fields;
    answer.status == StatusCode::OK
        && signed_in.shares(fields)
        && (fields.has("etag") || fields.has("last-modified") || has_lifetime(fields))
}
