//! TLS to backends, verified against the system's roots and `tls.extra_roots`.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName};
use rustls::{ClientConfig, RootCertStore};
use tokio::sync::OnceCell;
use tokio_rustls::TlsConnector;

use super::error::Kind;
use super::{SetupError, Stream};

pub(super) struct Trust {
    extra: RootCertStore,
    /// Made at the first handshake: a proxy that never speaks TLS never loads the system's roots.
    connectors: OnceCell<Connectors>,
}

struct Connectors {
    any: TlsConnector,
    http1: TlsConnector,
}

impl Trust {
    pub fn new(extra_roots: &[PathBuf]) -> Result<Self, SetupError> {
        let mut extra = RootCertStore::empty();
        for path in extra_roots {
            add_roots(&mut extra, path).map_err(|reason| SetupError::Root {
                path: path.clone(),
                reason,
            })?;
        }
        Ok(Self {
            extra,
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
        let system = tokio::task::spawn_blocking(rustls_native_certs::load_native_certs)
            .await
            .map_err(tls_failure)?;
        for error in &system.errors {
            tracing::warn!("some of the system's root certificates were not read: {error}");
        }
        let mut roots = self.extra.clone();
        roots.add_parsable_certificates(system.certs);
        let config = ClientConfig::builder_with_provider(crate::tls::provider())
            .with_safe_default_protocol_versions()
            .map_err(tls_failure)?
            .with_root_certificates(roots)
            .with_no_client_auth();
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

/// Adds the certificates of a PEM file, or the one of a DER file.
fn add_roots(roots: &mut RootCertStore, path: &Path) -> Result<(), String> {
    let bytes = std::fs::read(path).map_err(|cause| cause.to_string())?;
    let (text, ..) = encoding_rs::UTF_8.decode(&bytes);
    let mut certificates = CertificateDer::pem_slice_iter(text.as_bytes())
        .collect::<Result<Vec<_>, _>>()
        .map_err(|cause| format!("its PEM is damaged ({cause})"))?;
    if certificates.is_empty() {
        certificates.push(bytes.into());
    }
    certificates
        .into_iter()
        .try_for_each(|certificate| roots.add(certificate))
        .map_err(|_| "it is not a certificate in PEM or DER form".to_owned())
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
