//! Accepts the admin port's connections, and samples the totals for the charts.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::MissedTickBehavior;
use tokio_util::task::AbortOnDropHandle;

use super::Admin;
use crate::message::Body;

/// Past this the oldest is closed, so that idle connections cannot lock a health check out.
const MAX_CONNECTIONS: usize = 128;
/// For a request's header, and for the wait before one.
const HEADER_TIMEOUT: Duration = Duration::from_secs(30);

/// The admin port is served until this is dropped.
pub type Serving = AbortOnDropHandle<()>;

impl Admin {
    pub fn serve(self, listener: TcpListener) -> Serving {
        let published = self.publish();
        AbortOnDropHandle::new(tokio::spawn(Arc::new(self).accept(listener, published)))
    }

    async fn accept(self: Arc<Self>, listener: TcpListener, mut published: bool) {
        let mut connections = VecDeque::<AbortOnDropHandle<()>>::new();
        let mut seconds = tokio::time::interval(Duration::from_secs(1));
        seconds.set_missed_tick_behavior(MissedTickBehavior::Skip);
        loop {
            let accepted = tokio::select! {
                biased;
                _ = seconds.tick() => {
                    self.history.lock().offer(self.traffic().totals);
                    published = published || (self.proxy.cache().is_writable() && self.publish());
                    continue;
                }
                accepted = listener.accept() => accepted,
            };
            connections.retain(|connection| !connection.is_finished());
            if connections.len() == MAX_CONNECTIONS {
                connections.pop_front();
            }
            match accepted {
                Ok((socket, _)) => {
                    let task = tokio::spawn(self.clone().converse(socket));
                    connections.push_back(AbortOnDropHandle::new(task));
                }
                // Most likely there is no descriptor left, until the proxy sheds a connection.
                Err(_) => tokio::time::sleep(Duration::from_millis(50)).await,
            }
        }
    }

    async fn converse(self: Arc<Self>, socket: TcpStream) {
        let Ok(local) = socket.local_addr() else {
            return;
        };
        let admin = &*self;
        let service = service_fn(|request| async move {
            Ok::<_, Infallible>(admin.answer(request, local.ip()).await.map(Body::Whole))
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
