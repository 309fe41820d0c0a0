//! One HTTP/2 connection as its backend's pool holds it. It closes once this handle is dropped and
//! its streams have ended.

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use bytes::Bytes;
use h2::client::{Builder, SendRequest};
use tokio::time::{Instant, timeout};
use tracing::Instrument;

use super::driver::Driver;
use super::state::{FIRST_WINDOW, Shared, WINDOW_BUDGET};
use super::stream::{Slot, classify};
use crate::access::Reach;
use crate::observed::Observed;
use crate::upstream::budget::Budget;
use crate::upstream::dial::Dialled;
use crate::upstream::error::Kind;
use crate::upstream::options::MAX_HEAD_BYTES;

/// Requests on one connection before another is opened, unless the backend allows fewer: the least
/// that RFC 9113 §6.5.2 advises servers to allow.
const MAX_STREAMS: usize = 100;
/// Twice what the streams' windows can add up to, since h2 returns credit only in large steps. So
/// slow readers cannot stall the other streams.
const CONNECTION_WINDOW: usize = 2 * (MAX_STREAMS * FIRST_WINDOW + WINDOW_BUDGET);
/// A near backend's limit on streams would otherwise arrive while the first requests are still
/// queued, and leave those beyond it waiting. A far backend refuses them, and they are sent again.
const SETTINGS_WAIT: Duration = Duration::from_millis(20);

pub struct Connection {
    sender: SendRequest<Bytes>,
    shared: Arc<Shared>,
}

impl Connection {
    /// The connection, and a slot on it for the request that it was opened for.
    pub async fn new(
        dialled: Dialled,
        windows: &Budget,
        origin: &str,
    ) -> Result<(Self, Slot), Kind> {
        let shared = Shared::new(windows, dialled.round_trip, dialled.local_only);
        let (sender, connection) = Builder::new()
            .enable_push(false)
            .initial_max_send_streams(MAX_STREAMS)
            .initial_window_size(FIRST_WINDOW as u32)
            .initial_connection_window_size(CONNECTION_WINDOW as u32)
            .max_header_list_size(MAX_HEAD_BYTES as u32)
            .handshake(Observed(dialled.stream, shared.clone()))
            .await
            .map_err(|error| classify(&error, &shared))?;
        let mut driver = Driver::new(connection, shared.clone(), dialled.socket);
        let mut has_ended = false;
        let first_bytes = poll_fn(|cx| {
            has_ended = Pin::new(&mut driver).poll(cx).is_ready();
            match has_ended || shared.lock().heard.is_some() {
                true => Poll::Ready(()),
                false => Poll::Pending,
            }
        });
        let _ = timeout(SETTINGS_WAIT, first_bytes).await;
        if !has_ended {
            let span = tracing::debug_span!(parent: None, "backend_connection", origin);
            tokio::spawn(driver.instrument(span));
        }
        // The first window needs nothing from the budget.
        shared.lock().add_stream();
        let slot = Slot::new(sender.clone(), shared.clone());
        Ok((Self { sender, shared }, slot))
    }

    /// A slot for one more request, if there is room and a client with `reach` may use it.
    pub fn admit(&mut self, reach: Reach) -> Option<Slot> {
        let limit = self.sender.current_max_send_streams().min(MAX_STREAMS);
        if !reach.allows(self.shared.local_only) || !self.is_open() {
            return None;
        }
        let mut state = self.shared.lock();
        let is_admitted = state.streams < limit && state.add_stream();
        drop(state);
        is_admitted.then(|| Slot::new(self.sender.clone(), self.shared.clone()))
    }

    /// Whether it takes new streams, which it does not after a GOAWAY.
    pub fn is_open(&mut self) -> bool {
        let ready = self
            .sender
            .poll_ready(&mut Context::from_waker(Waker::noop()));
        !matches!(ready, Poll::Ready(Err(_))) && !self.shared.lock().is_retired
    }

    pub fn is_idle_for(&self, limit: Duration) -> bool {
        let state = self.shared.lock();
        state.streams == 0 && state.used.elapsed() >= limit
    }

    pub fn was_heard_after(&self, moment: Instant) -> bool {
        self.shared.lock().heard.is_some_and(|heard| heard > moment)
    }
}
