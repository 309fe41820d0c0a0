//! The header fields that a client receives: the reply's own, then Age, Via and Cache-Status.

use http::{HeaderMap, HeaderName, HeaderValue, header};

use crate::cache::Reply;

const VIA: &str = "1.1 pannier";
const CACHE_STATUS: HeaderName = HeaderName::from_static("cache-status");

/// Appends them as HTTP/1.1 lines.
pub(super) fn write_fields(reply: &Reply, out: &mut Vec<u8>) {
    out.extend_from_slice(reply.fields.as_bytes());
    if let Some(age) = reply.age {
        for part in ["Age: ", itoa::Buffer::new().format(age), "\r\n"] {
            out.extend_from_slice(part.as_bytes());
        }
    }
    for part in ["Via: ", VIA, "\r\nCache-Status: "] {
        out.extend_from_slice(part.as_bytes());
    }
    reply.cache.write_to(out);
    out.extend_from_slice(b"\r\n");
}

/// The same for HTTP/2.
pub(super) fn header_map(reply: &Reply) -> HeaderMap {
    // With room for the Content-Length that hyper may add.
    let mut headers =
        HeaderMap::try_with_capacity(reply.fields.iter().len() + 4).unwrap_or_default();
    reply.fields.append_to(&mut headers);
    let mut status = Vec::with_capacity(64);
    reply.cache.write_to(&mut status);
    for (name, value) in [
        (header::AGE, reply.age.map(HeaderValue::from)),
        (header::VIA, Some(const { HeaderValue::from_static(VIA) })),
        (CACHE_STATUS, HeaderValue::from_bytes(&status).ok()),
    ] {
        if let Some(value) = value {
            let _ = headers.try_append(name, value);
        }
    }
    headers
}
