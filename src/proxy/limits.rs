//! The fixed limits that more than one part of the proxy applies or names.

/// The most bytes in a request's head.
pub(super) const MAX_HEAD: usize = 64 << 10;
/// The most fields in a request's head.
pub(super) const MAX_FIELDS: usize = 256;
/// The most bytes in a URL.
pub(super) const MAX_URL: usize = 32 << 10;
/// hyper stops reading a response's body while it holds this many bytes of it for the client.
pub(super) const MAX_BUFFERED: usize = 128 << 10;
