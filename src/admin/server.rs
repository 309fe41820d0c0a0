//! Accepts the admin port's connections, and samples the totals for the charts.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use http::Request;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::MissedTickBehavior;
use tokio_util::task::AbortOnDropHandle;
use tracing::Instrument;

use super::Admin;
use crate::message::Body;

/// Past this number the oldest connection is closed, so that idle connections cannot lock a health check out.
const MAX_CONNECTIONS: usize = 128;
/// For a request's header, and for the wait before one.
const HEADER_TIMEOUT: Duration = Duration::from_secs(30);

/// The admin port is served until this is dropped.
pub type Serving = AbortOnDropHandle<()>;

impl Admin {
    pub fn serve(self, listener: TcpListener) -> Serving {
        let saved = self.save_credentials();
        AbortOnDropHandle::new(tokio::spawn(Arc::new(self).accept(listener, saved)))
    }

    async fn accept(self: Arc<Self>, listener: TcpListener, mut saved: bool) {
        let mut connections = VecDeque::<AbortOnDropHandle<()>>::new();
        let mut seconds = tokio::time::interval(Duration::from_secs(1));
        seconds.set_missed_tick_behavior(MissedTickBehavior::Skip);
        loop {
            let accepted = tokio::select! {
                biased;
                _ = seconds.tick() => {
                    self.history.lock().offer(self.traffic().totals);
                    saved = saved || (self.proxy.cache().is_writable() && self.save_credentials());
                    continue;
                }
                accepted = listener.accept() => accepted,
            };
            connections.retain(|connection| !connection.is_finished());
            if connections.len() == MAX_CONNECTIONS {
                tracing::debug!("closing the oldest admin connection: there are too many");
                connections.pop_front();
            }
            match accepted {
                Ok((socket, peer)) => {
                    let span = tracing::debug_span!("admin_connection", %peer);
                    let task = tokio::spawn(self.clone().serve_connection(socket).instrument(span));
                    connections.push_back(AbortOnDropHandle::new(task));
                }
                // Most likely there is no descriptor left, until the proxy sheds a connection.
                Err(_) => tokio::time::sleep(Duration::from_millis(50)).await,
            }
        }
    }

    async fn serve_connection(self: Arc<Self>, socket: TcpStream) {
        let Ok(local) = socket.local_addr() else {
            return;
        };
        let admin = &*self;
        let service = service_fn(|request: Request<Incoming>| {
            // Not the query, which may hold the token.
            let (method, path) = (request.method(), request.uri().path());
            let span = tracing::debug_span!("request", %method, path);
            let answer = async move {
                let reply = admin.answer(request, local.ip()).await;
                tracing::debug!(status = reply.status().as_u16(), "answered");
                Ok::<_, Infallible>(reply.map(Body::Whole))
            };
            answer.instrument(span)
        });
        let served = http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(HEADER_TIMEOUT)
            .serve_connection(TokioIo::new(socket), service);
        if let Err(error) = served.await {
            tracing::debug!("an admin connection ended: {error}");
        }
    }
}
