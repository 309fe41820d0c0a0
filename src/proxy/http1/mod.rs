//! Serves HTTP/1 with hyper, and does beneath hyper what hyper cannot.
//!
//! hyper parses each request and frames each response. `splice` sits between hyper and the socket
//! and adds the response's own fields as they are spelt, its reason phrase and 1xx responses.
//! `escape` mends request targets that hyper would refuse.
//!
//! hyper does not promise the six things below, on which `splice` relies. Each has a test of its
//! name in `assumptions.rs`, and Cargo.toml admits only the versions of hyper that passed them. If
//! hyper's bytes are ever not as expected, the connection is closed and the log says why.
//!
//! 1. The first write after a response is staged starts with its status line.
//! 2. hyper's 100 response is exactly `HTTP/1.1 100 Continue` and an empty line.
//! 3. hyper's own refusals come whole, in one slice.
//! 4. hyper flushes on every turn in which its buffer is empty, and only then.
//! 5. The service, the body and the I/O are polled in one task.
//! 6. hyper can frame a response without seeing its fields.

#[cfg(test)]
mod assumptions;
mod escape;
mod heads;
mod response;
mod splice;

use std::convert::Infallible;
use std::sync::Arc;

use http::{Request, Response};
use hyper::body::Incoming;
use hyper::server::conn::http1::Builder;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;

pub(super) use self::heads::Heads;
pub(super) use self::response::{ResponseBody, accept_tunnel, respond};
use self::splice::HeadSplicer;
pub(super) use self::splice::Transport;
use super::limits::{MAX_BUFFERED, MAX_FIELDS, MAX_HEAD};

/// Serves a connection until it ends or switches protocol. `answer` must call [`Heads::begin`]
/// before anything else, and make its response with [`respond`] or [`accept_tunnel`].
pub(super) fn serve<F>(
    io: impl Transport,
    heads: Arc<Heads>,
    answer: impl Fn(Request<Incoming>) -> F + Send,
) -> impl Future<Output = hyper::Result<()>> + Send
where
    F: Future<Output = Result<Response<ResponseBody>, Infallible>> + Send,
{
    let io = HeadSplicer::new(io, heads);
    let spellings = io.spellings();
    let service = service_fn(move |mut request| {
        spellings.attach(&mut request);
        answer(request)
    });
    builder()
        .serve_connection(TokioIo::new(io), service)
        .with_upgrades()
}

fn builder() -> Builder {
    let mut builder = Builder::new();
    builder
        .half_close(true)
        .title_case_headers(true)
        .auto_date_header(false)
        .header_read_timeout(None)
        .max_headers(MAX_FIELDS)
        .max_header_size(MAX_HEAD)
        .max_buf_size(MAX_BUFFERED);
    builder
}
