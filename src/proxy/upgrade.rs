//! Requests to switch protocol, as WebSockets make.

use std::sync::Arc;

use http::request::Parts;
use http::{HeaderValue, Version, header};
use hyper::body::Incoming;
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;
use tracing::Instrument;

use super::Proxy;
use super::problem::Problem;
use super::target::lists;
use crate::cache::{CacheStatus, Forward, Outcome, Query, Reply};
use crate::message::{Body, list};

pub(super) struct Upgrade {
    protocol: HeaderValue,
    client: OnUpgrade,
}

/// The switch that a request asks of the backend. An offer of HTTP/2 or TLS is about the hop to
/// this proxy, which declines it and treats the request like any other.
pub(super) fn asked(head: &mut Parts) -> Option<Upgrade> {
    let protocol = head.headers.get(header::UPGRADE)?.clone();
    let client = head.extensions.remove::<OnUpgrade>()?;
    let is_hop = |name: &[u8]| {
        name.eq_ignore_ascii_case(b"h2c") || name.to_ascii_lowercase().starts_with(b"tls")
    };
    let wanted = head.version == Version::HTTP_11
        && lists(&head.headers, header::CONNECTION, "upgrade")
        && !list(protocol.as_bytes()).any(is_hop);
    wanted.then_some(Upgrade { protocol, client })
}

impl Proxy {
    pub(super) async fn upgrade(
        self: &Arc<Self>,
        query: &Arc<Query>,
        asked: Upgrade,
        body: Incoming,
    ) -> Result<Reply, Problem> {
        let mut outgoing = self.cache.outgoing(query, Body::stream(body));
        outgoing
            .head
            .headers
            .insert(header::UPGRADE, asked.protocol);
        let mut answer = self.cache.send(query, outgoing).await?;
        let mut outcome = Outcome::Bypass;
        if let Some((backend, protocol)) = answer.upgrade.take() {
            outcome = Outcome::Tunnel;
            answer.fields = answer
                .fields
                .without(&[])
                .add("Connection", "Upgrade")
                .add("Upgrade", protocol)
                .freeze();
            let proxy = self.clone();
            let relaying = async move {
                if let Ok(client) = asked.client.await {
                    proxy.relay(TokioIo::new(client), backend).await;
                }
            };
            self.tasks.spawn(relaying.in_current_span());
        }
        let status = CacheStatus {
            detail: Some("upgrade"),
            ..CacheStatus::forwarded(outcome, Forward::Bypass)
        };
        Ok(Reply::relay(answer, false, status))
    }
}
