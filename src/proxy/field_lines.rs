//! The header fields that a client receives, in either version of HTTP.

use crate::cache::Reply;

/// Appends the reply's fields, then Age, Via and Cache-Status, as HTTP/1.1 lines.
pub(super) fn write_fields(reply: &Reply, out: &mut Vec<u8>) {
    out.extend_from_slice(reply.fields.as_bytes());
    if let Some(age) = reply.age {
        for part in ["Age: ", itoa::Buffer::new().format(age), "\r\n"] {
            out.extend_from_slice(part.as_bytes());
        }
    }
    out.extend_from_slice(b"Via: 1.1 pannier\r\nCache-Status: ");
    reply.cache.write_to(out);
    out.extend_from_slice(b"\r\n");
}
