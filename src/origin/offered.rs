//! A request from a proxy that speaks the link protocol.

use http::{Method, Request, header};

use super::personal::SignedIn;
use crate::link::Offer;

/// A request for a whole body, with its offer.
pub struct Offered {
    pub offer: Offer,
    pub signed_in: SignedIn,
    /// The path and query.
    pub target: String,
}

impl Offered {
    pub fn take_from<B>(request: &mut Request<B>) -> Option<Self> {
        let offer = Offer::take_from(request.headers_mut())?;
        let headers = request.headers();
        let is_for_whole =
            !headers.contains_key(header::RANGE) && !headers.contains_key(header::UPGRADE);
        (request.method() == Method::GET && is_for_whole).then_some(Self {
            signed_in: SignedIn::of(headers, &offer),
            target: request.uri().path_and_query()?.as_str().to_owned(),
            offer,
        })
    }
}
