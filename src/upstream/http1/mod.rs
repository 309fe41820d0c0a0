//! HTTP/1.1 to a backend (RFC 9112). A `connection` has `sender` write a request, `head` read the
//! response's head, with `mend` for malformed lines, and `decoder` find its body.
//!
//! httparse does the parsing. hyper's client is not used, since it keeps no field's spelling, drops
//! malformed lines, and costs more than a tenth of a passed request's time.

mod connection;
mod decoder;
mod head;
mod mend;
mod sender;

pub(super) use self::connection::Connection;
pub(super) use self::head::Head;
