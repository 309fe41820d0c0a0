//! One request's way to its answer: which connection it takes, and when it is sent again.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::backend::{Backend, Lease};
use super::budget::Budget;
use super::dial::Dialler;
use super::error::{Failure, Kind};
use super::metrics::Metrics;
use super::options::Options;
use super::request::{Outgoing, Prepared};
use super::response::{self, Answer};
use super::upload::COPY_BUDGET;
use super::{http1, http2, login};
use crate::access::Reach;
use crate::message::Url;
use crate::task::boxed;

/// After this many refusals a request opens a connection of its own, on which it is the first. So
/// it gets through however few requests the backend takes on each.
const REFUSALS_BEFORE_DIALLING: u32 = 3;
const MAX_REFUSALS: u32 = 10;
/// The pause before such a connection grows by this much with each refusal.
const REFUSAL_BACKOFF: Duration = Duration::from_millis(50);

/// What all exchanges use.
pub(super) struct Client {
    pub options: Options,
    pub dialler: Dialler,
    pub metrics: Metrics,
    windows: Budget,
    upload_copies: Budget,
}

enum Connection {
    Http1(Box<http1::Connection>),
    Http2(http2::Slot),
}

/// Where a request looks for a connection before it opens one.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Reuse {
    Any,
    /// An idle HTTP/1.1 connection could be as dead as the one that just failed.
    Http2,
    None,
}

impl Client {
    pub fn new(options: Options, dialler: Dialler, metrics: Metrics) -> Self {
        Self {
            options,
            dialler,
            metrics,
            windows: Budget::new(http2::WINDOW_BUDGET),
            upload_copies: Budget::new(COPY_BUDGET),
        }
    }

    pub async fn exchange(
        &self,
        backend: &Arc<Backend>,
        outgoing: Outgoing,
    ) -> Result<Answer, Kind> {
        let Outgoing {
            url,
            reach,
            head,
            body,
            interim,
        } = outgoing;
        let (timeout, copies) = (self.options.timeout, &self.upload_copies);
        let request = Prepared::new((head, body), &url, interim, timeout, copies)?;
        let mut lease = backend.lease(self.options.connect_timeout).await?;
        lease.owner = login::owner_of(request.head());
        let timeout = request.waiting().timeout;
        // RFC 9110 §9.2.2.
        let mut may_repeat = request.method().is_idempotent();
        let (mut reuse, mut refusals) = (Reuse::Any, 0);
        loop {
            let http1_only = request.waiting().wants_upgrade
                || lease.owner.is_some()
                || (backend.requires_http1() && !request.is_grpc());
            let (connection, is_reused) = match pooled(&lease, &request, reach, http1_only, reuse) {
                Some(connection) => (connection, true),
                // Boxed, so that other requests do not carry a handshake's state around.
                None => Box::pin(self.open(backend, &url, reach, http1_only, reuse)).await?,
            };
            let is_http2 = matches!(connection, Connection::Http2(_));
            tracing::debug!(
                origin = url.origin(),
                is_http2,
                is_reused,
                "sending the request"
            );
            let failure = match connection {
                Connection::Http1(mut connection) => match connection.send(&request, &url).await {
                    Ok(head) => return response::from_http1(head, connection, lease, timeout),
                    Err(failure) => failure,
                },
                Connection::Http2(slot) => match boxed(|| slot.send(&request, &url)).await {
                    Ok(response) => {
                        request.waiting().answered();
                        return Ok(response::from_http2(response, lease, timeout));
                    }
                    Err(failure) => failure,
                },
            };

            let cause = match failure {
                Failure::Other(kind) => return Err(kind),
                Failure::Http1Required => {
                    backend.require_http1();
                    let kind = Kind::Closed("it requires HTTP/1.1".into());
                    if request.is_grpc() {
                        return Err(kind);
                    }
                    kind
                }
                Failure::Unprocessed(kind) => {
                    refusals += 1;
                    if refusals == MAX_REFUSALS {
                        return Err(kind);
                    }
                    if let Some(more) = refusals.checked_sub(REFUSALS_BEFORE_DIALLING) {
                        reuse = Reuse::None;
                        Box::pin(sleep(REFUSAL_BACKOFF * more)).await;
                    }
                    kind
                }
                Failure::Dead(kind) => {
                    let is_lost = matches!(kind, Kind::Lost(_));
                    if is_lost {
                        backend.close_after_loss();
                        self.dialler.forget_addresses();
                    }
                    // A backend may close a connection just as it is reused (RFC 9112 §9.3.1).
                    if !(std::mem::take(&mut may_repeat) && (is_reused || is_lost)) {
                        return Err(kind);
                    }
                    reuse = Reuse::Http2;
                    kind
                }
            };
            let is_sent_again = request.rewind();
            tracing::debug!(%cause, is_sent_again, "the attempt failed");
            if !is_sent_again {
                return Err(cause);
            }
            lease.check_online()?;
            self.metrics.retries.inc();
        }
    }

    /// A new connection, or one that another request opened meanwhile; and whether it is the latter.
    async fn open(
        &self,
        backend: &Backend,
        url: &Url,
        reach: Reach,
        http1_only: bool,
        reuse: Reuse,
    ) -> Result<(Connection, bool), Kind> {
        let mut started = Instant::now();
        // Requests that come together wait for one handshake, in case it brings HTTP/2. Those ahead
        // in the queue have earlier deadlines, so the wait needs no timeout of its own.
        let dialling = match url.is_secure() && !http1_only && reuse != Reuse::None {
            true => backend.dial_lock().await,
            false => None,
        };
        if let Some(dialling) = &dialling {
            if let Some(slot) = backend.multiplexed(reach) {
                return Ok((Connection::Http2(slot), true));
            }
            // Waiting for handshakes that succeeded is no sign of a backend that does not answer.
            started = started.max(**dialling);
        }
        let dialled = self.dialler.open(url, reach, http1_only, started).await?;
        self.metrics.connections.inc();
        if !http1_only {
            backend.note_protocol(dialled.is_http2);
        }
        let connection = if dialled.is_http2 {
            let (connection, slot) =
                http2::Connection::new(dialled, &self.windows, url.origin()).await?;
            backend.share(connection);
            Connection::Http2(slot)
        } else {
            Connection::Http1(http1::Connection::new(dialled))
        };
        if let Some(mut dialling) = dialling {
            *dialling = Instant::now();
        }
        Ok((connection, false))
    }
}

fn pooled(
    lease: &Lease,
    request: &Prepared,
    reach: Reach,
    http1_only: bool,
    reuse: Reuse,
) -> Option<Connection> {
    if !http1_only
        && reuse != Reuse::None
        && let Some(slot) = lease.backend().multiplexed(reach)
    {
        return Some(Connection::Http2(slot));
    }
    if reuse != Reuse::Any {
        return None;
    }
    let (pool, now) = (lease.backend().pool(), Instant::now());
    let owned = lease.owner.as_ref().and_then(|owner| {
        pool.take_owned(owner, login::offers_login(&request.head().headers), now)
    });
    // gRPC must not be given a connection that was opened as HTTP/1.1 for another request's sake.
    let shared = || pool.take(reach, now);
    match request.is_grpc() && lease.backend().may_speak_http2() {
        true => owned,
        false => owned.or_else(shared),
    }
    .map(Connection::Http1)
}
