//! As a sidecar (`proxy.backend`), the proxy stands at another address than its backend, and
//! translates the fields that name resources.
//!
//! The cache only ever sees the backend's addresses. A request is translated before the cache
//! invalidates by its Destination, and a reply after the cache has given it, so one stored response
//! serves every name that clients use for the sidecar, and forward-proxy clients too.

use http::{HeaderMap, Request, Uri};
use hyper::body::Incoming;

use super::Proxy;
use super::peer::Peer;
use crate::cache::{Query, Reply};
use crate::message::AddressMap;

impl Proxy {
    pub(super) fn translate_request(&self, peer: &Peer, request: &mut Request<Incoming>) {
        if self.options.backend.is_some()
            && AddressMap::applies_to_request(request.headers())
            && let Some(map) = self.address_map(peer, request.uri(), request.headers())
        {
            map.translate_request(request.headers_mut());
        }
    }

    pub(super) fn translate_reply(&self, peer: &Peer, query: &Query, reply: &mut Reply) {
        if self.options.backend.is_some()
            && AddressMap::applies_to_response(&reply.fields)
            && let Some(map) = self.address_map(peer, &query.head.uri, &query.head.headers)
        {
            reply.fields = map.translate_response(&reply.fields);
        }
    }

    /// `None` for a request that uses the proxy as a forward proxy.
    fn address_map(&self, peer: &Peer, uri: &Uri, headers: &HeaderMap) -> Option<AddressMap<'_>> {
        if peer.tunnel.is_some() || uri.scheme().is_some() {
            return None;
        }
        AddressMap::new(headers, peer.local, self.options.backend.as_ref()?)
    }
}
