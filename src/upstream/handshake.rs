//! The TLS handshake with a backend.

use std::cell::Cell;
use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use rustls::SignatureScheme;
use rustls::client::ResolvesClientCert;
use rustls::pki_types::{CertificateDer, ServerName};
use rustls::sign::CertifiedKey;
use tokio::sync::OnceCell;
use tokio::time::Instant;
use tokio_rustls::TlsConnector;

use super::error::{Kind, SetupError};
use super::network::Stream;
use super::tls_failure::TlsFailure;
use crate::observed::{Observed, Observer};
use crate::tls::{RootError, client_config, read_roots};

pub(super) struct Handshaker {
    extra_roots: Vec<CertificateDer<'static>>,
    /// Made at the first handshake: a proxy that never speaks TLS never loads the system's roots.
    connectors: OnceCell<Connectors>,
}

struct Connectors {
    any: TlsConnector,
    http1: TlsConnector,
}

pub(super) struct Secured {
    pub stream: Stream,
    pub is_http2: bool,
    pub took: Duration,
}

impl Handshaker {
    pub fn new(extra_roots: &[PathBuf]) -> Result<Self, SetupError> {
        let unreadable = |RootError { path, reason }| SetupError::Root { path, reason };
        Ok(Self {
            extra_roots: read_roots(extra_roots).map_err(unreadable)?,
            connectors: OnceCell::new(),
        })
    }

    pub async fn secure(
        &self,
        stream: Stream,
        host: &str,
        http1_only: bool,
    ) -> Result<Secured, Kind> {
        let connectors = self.connectors.get_or_try_init(|| self.load()).await?;
        let connector = match http1_only {
            true => &connectors.http1,
            false => &connectors.any,
        };
        let name = ServerName::try_from(host.to_owned())
            .map_err(|_| Kind::Request("its host is not a name that TLS allows".into()))?;
        let started = Instant::now();
        let connecting = async {
            (
                connector.connect(name, stream).await,
                WAS_ASKED.with(Cell::get),
            )
        };
        let (connected, was_asked) = WAS_ASKED.scope(Cell::new(false), connecting).await;
        let tls = connected.map_err(|error| match Kind::of_io(&error) {
            Kind::Tls(failure) => Kind::Tls(TlsFailure {
                wanted_certificate: was_asked,
                ..failure
            }),
            Kind::Closed(_) | Kind::UnexpectedEof(_) if was_asked => {
                Kind::Tls(certificate_required().into())
            }
            Kind::Closed(cause) | Kind::UnexpectedEof(cause) => Kind::HandshakeClosed(cause),
            other => other,
        })?;
        Ok(Secured {
            is_http2: tls.get_ref().1.alpn_protocol() == Some(b"h2"),
            stream: match was_asked {
                true => Box::new(Observed(tls, Unauthenticated::default())),
                false => Box::new(tls),
            },
            took: started.elapsed(),
        })
    }

    async fn load(&self) -> Result<Connectors, Kind> {
        let extra = self.extra_roots.clone();
        let mut config = tokio::task::spawn_blocking(move || client_config(&extra))
            .await
            .map_err(|stopping| Kind::Exhausted(stopping.into()))?
            .map_err(|error| Kind::Tls(error.into()))?;
        config.client_auth_cert_resolver = Arc::new(NoCertificate);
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

tokio::task_local! {
    /// Whether the backend asked for a client certificate during this task's handshake. A resolver
    /// for each handshake would be plainer, but rustls resumes a session only under the same one.
    static WAS_ASKED: Cell<bool>;
}

#[derive(Debug)]
struct NoCertificate;

impl ResolvesClientCert for NoCertificate {
    fn resolve(&self, _: &[&[u8]], _: &[SignatureScheme]) -> Option<Arc<CertifiedKey>> {
        let _ = WAS_ASKED.try_with(|was_asked| was_asked.set(true));
        None
    }

    fn has_certs(&self) -> bool {
        false
    }
}

fn certificate_required() -> rustls::Error {
    rustls::Error::AlertReceived(rustls::AlertDescription::CertificateRequired)
}

/// Observes a connection whose backend asked for a certificate and got none. In TLS 1.3 its
/// refusal comes after the handshake, and the reset that follows can overtake the alert.
#[derive(Default)]
struct Unauthenticated {
    is_accepted: bool,
}

impl Observer for Unauthenticated {
    fn on_read(&mut self, bytes: &[u8]) {
        self.is_accepted |= !bytes.is_empty();
    }

    fn on_error(&mut self, error: io::Error) -> io::Error {
        match Kind::of_io(&error) {
            Kind::Tls(_) | Kind::Closed(_) | Kind::UnexpectedEof(_) if !self.is_accepted => {
                io::Error::other(certificate_required())
            }
            _ => error,
        }
    }
}
