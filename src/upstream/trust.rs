//! TLS to backends, verified against the system's roots and `tls.extra_roots`.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use rustls::pki_types::{CertificateDer, ServerName};
use tokio::sync::OnceCell;
use tokio_rustls::TlsConnector;

use super::error::Kind;
use super::{SetupError, Stream};
use crate::tls::{RootError, client_config, read_roots};

pub(super) struct Trust {
    extra: Vec<CertificateDer<'static>>,
    /// Made at the first handshake: a proxy that never speaks TLS never loads the system's roots.
    connectors: OnceCell<Connectors>,
}

struct Connectors {
    any: TlsConnector,
    http1: TlsConnector,
}

impl Trust {
    pub fn new(extra_roots: &[PathBuf]) -> Result<Self, SetupError> {
        let unreadable = |RootError { path, reason }| SetupError::Root { path, reason };
        Ok(Self {
            extra: read_roots(extra_roots).map_err(unreadable)?,
            connectors: OnceCell::new(),
        })
    }

    /// Secures `stream`, and says whether the backend chose HTTP/2.
    pub async fn handshake(
        &self,
        stream: Stream,
        host: &str,
        http1_only: bool,
    ) -> Result<(Stream, bool), Kind> {
        let connectors = self.connectors.get_or_try_init(|| self.load()).await?;
        let connector = match http1_only {
            true => &connectors.http1,
            false => &connectors.any,
        };
        let name = ServerName::try_from(host.to_owned()).map_err(tls_failure)?;
        let stream = connector.connect(name, stream).await.map_err(sort)?;
        let http2 = stream.get_ref().1.alpn_protocol() == Some(b"h2");
        Ok((Box::new(stream), http2))
    }

    async fn load(&self) -> Result<Connectors, Kind> {
        let extra = self.extra.clone();
        let config = tokio::task::spawn_blocking(move || client_config(&extra))
            .await
            .map_err(tls_failure)?
            .map_err(|_| Kind::Certificate("this machine has no root certificates".into()))?;
        let offering = |protocols: &[&[u8]]| {
            let mut config = config.clone();
            config.alpn_protocols = protocols.iter().map(|name| name.to_vec()).collect();
            TlsConnector::from(Arc::new(config))
        };
        Ok(Connectors {
            any: offering(&[b"h2", b"http/1.1"]),
            http1: offering(&[b"http/1.1"]),
        })
    }
}

fn sort(error: io::Error) -> Kind {
    match error.get_ref().and_then(|inner| inner.downcast_ref()) {
        Some(rustls::Error::InvalidCertificate(cause)) => Kind::Certificate(cause.to_string()),
        Some(cause) => tls_failure(cause),
        None => Kind::Closed(error.to_string()),
    }
}

fn tls_failure(cause: impl ToString) -> Kind {
    Kind::Tls(cause.to_string())
}
