//! CONNECT.

use std::sync::Arc;
use std::time::Instant;

use http::request::Parts;
use http::{StatusCode, header};
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;
use prometheus::Registry;
use tokio::io::{AsyncRead, AsyncWrite};

use super::Proxy;
use super::connection::Peer;
use super::journal::Note;
use super::problem::Problem;
use super::respond::Answered;
use super::target::path_of;
use crate::access::Reach;
use crate::cache::Outcome;
use crate::clock::Clock;
use crate::message::Url;
use crate::settings::Settings;

/// What all tunnels share.
pub(super) struct Tunnels;

impl Tunnels {
    pub fn new(_: &Settings, _: Clock, _: &Registry) -> anyhow::Result<Self> {
        Ok(Self)
    }
}

/// The CONNECT that a connection runs inside.
pub(super) struct Tunnel {
    pub reach: Reach,
    origin: Url,
}

impl Tunnel {
    /// The URL of a request that came inside the tunnel.
    pub fn url(&self, head: &Parts) -> Result<Url, Problem> {
        Ok(self.origin.with_path(path_of(head)))
    }
}

impl Proxy {
    pub(super) async fn connect(self: &Arc<Self>, peer: &Peer, mut head: Parts) -> Answered {
        match self.open_tunnel(peer, &mut head).await {
            Ok(()) => Answered::tunnel(),
            Err(problem) => Answered::of_head(problem.into(), &head),
        }
    }

    async fn open_tunnel(self: &Arc<Self>, peer: &Peer, head: &mut Parts) -> Result<(), Problem> {
        let started = Instant::now();
        let reach = self.gate.admit(
            peer.address.ip(),
            head.headers.get(header::PROXY_AUTHORIZATION),
        )?;
        let (Some(authority), Some(upgrade)) =
            (head.uri.authority(), head.extensions.remove::<OnUpgrade>())
        else {
            return Err(Problem::bad_request("CONNECT takes a host and a port."));
        };
        let origin = Url::new(true, authority.as_str(), "/")?;
        self.gate.may_connect(reach, origin.port())?;
        let backend = self
            .cache
            .upstream()
            .connect(origin.host(), origin.port(), reach)
            .await?;
        self.journal.count(Outcome::Tunnel, started.elapsed());
        let (proxy, client, target) = (self.clone(), peer.address.ip(), authority.to_string());
        self.tasks.spawn(async move {
            let Ok(upgraded) = upgrade.await else { return };
            let bytes = proxy.relay(TokioIo::new(upgraded), backend).await;
            proxy.journal.record(&Note {
                client,
                method: &http::Method::CONNECT,
                target: &target,
                status: StatusCode::OK,
                outcome: Outcome::Tunnel,
                reason: None,
                bytes,
                elapsed: started.elapsed(),
            });
        });
        Ok(())
    }

    /// Copies both ways until both sides have closed. Returns the bytes sent to the client.
    pub(super) async fn relay(
        &self,
        mut client: impl AsyncRead + AsyncWrite + Unpin,
        mut backend: impl AsyncRead + AsyncWrite + Unpin,
    ) -> u64 {
        let copying = tokio::io::copy_bidirectional(&mut client, &mut backend);
        self.draining
            .run_until_cancelled(copying)
            .await
            .and_then(Result::ok)
            .map_or(0, |(_, down)| down)
    }
}
