//! TLS to backends, verified against the system's roots and `tls.extra_roots`.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{WebPkiServerVerifier, verify_server_name};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, RootCertStore, SignatureScheme,
};
use tokio::sync::OnceCell;
use tokio_rustls::TlsConnector;

use super::error::Kind;
use super::{SetupError, Stream};
use crate::tls::provider;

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
        let mut extra = Vec::new();
        for path in extra_roots {
            extra.extend(read_roots(path).map_err(|reason| SetupError::Root {
                path: path.clone(),
                reason,
            })?);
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
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(self.extra.iter().cloned().chain(system.certs));
        let verifier = Verifier {
            web: WebPkiServerVerifier::builder_with_provider(roots.into(), provider())
                .build()
                .map_err(|_| Kind::Certificate("this machine has no root certificates".into()))?,
            extra: self.extra.clone(),
        };
        let config = ClientConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .map_err(tls_failure)?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(verifier))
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

/// The web's rules, but a certificate in `tls.extra_roots` may also be the backend's own though it
/// is marked as a CA. That is what `openssl req -x509` makes, and curl accepts it.
#[derive(Debug)]
struct Verifier {
    web: Arc<WebPkiServerVerifier>,
    extra: Vec<CertificateDer<'static>>,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        match self
            .web
            .verify_server_cert(leaf, intermediates, name, ocsp, now)
        {
            // The dates are checked before the CA mark, and have errors of their own.
            Err(rustls::Error::InvalidCertificate(CertificateError::Other(_)))
                if self.extra.iter().any(|root| root == leaf) =>
            {
                verify_server_name(&leaf.try_into()?, name)?;
                Ok(ServerCertVerified::assertion())
            }
            verdict => verdict,
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        self.web.verify_tls12_signature(message, leaf, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        self.web.verify_tls13_signature(message, leaf, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.web.supported_verify_schemes()
    }
}

/// The certificates of a PEM file, or the one of a DER file.
fn read_roots(path: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
    let bytes = std::fs::read(path).map_err(|cause| cause.to_string())?;
    let (text, ..) = encoding_rs::UTF_8.decode(&bytes);
    let mut certificates = CertificateDer::pem_slice_iter(text.as_bytes())
        .collect::<Result<Vec<_>, _>>()
        .map_err(|cause| format!("its PEM is damaged ({cause})"))?;
    if certificates.is_empty() {
        certificates.push(bytes.into());
    }
    match RootCertStore::empty().add_parsable_certificates(certificates.iter().cloned()) {
        (_, 0) => Ok(certificates),
        _ => Err("it is not a certificate in PEM or DER form".to_owned()),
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

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use rcgen::{BasicConstraints, CertificateParams, IsCa, KeyPair, date_time_ymd};

    use super::*;

    fn self_signed_ca() -> CertificateDer<'static> {
        let mut params = CertificateParams::new(["dev.test".into()]).unwrap();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.not_after = date_time_ymd(2000, 1, 1);
        params
            .self_signed(&KeyPair::generate().unwrap())
            .unwrap()
            .into()
    }

    #[test]
    fn a_listed_self_signed_certificate_is_good_for_its_own_name_and_dates() {
        let (listed, mut roots) = (self_signed_ca(), RootCertStore::empty());
        roots.add(listed.clone()).unwrap();
        let web = WebPkiServerVerifier::builder_with_provider(roots.into(), provider());
        let verifier = Verifier {
            web: web.build().unwrap(),
            extra: vec![listed.clone()],
        };
        let accepts = |leaf, name: &str, year: u64| {
            let now = UnixTime::since_unix_epoch(Duration::from_secs((year - 1970) * 365 * 86_400));
            let name = name.try_into().unwrap();
            verifier
                .verify_server_cert(leaf, &[], &name, &[], now)
                .is_ok()
        };
        let unlisted = self_signed_ca();
        assert!(accepts(&listed, "dev.test", 1999));
        assert!(!accepts(&listed, "other.test", 1999));
        assert!(!accepts(&listed, "dev.test", 2001));
        assert!(!accepts(&unlisted, "dev.test", 1999));
    }

    #[test]
    fn a_root_is_read_as_people_save_it() {
        let made = rcgen::generate_simple_self_signed(["dev.test".into()]).unwrap();
        let (pem, der) = (made.cert.pem(), made.cert.der().clone());
        let windows = format!("\u{feff}{}", pem.replace('\n', "\r\n"));
        let utf16 = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
        let with_key = format!("subject=dev\n{}{pem}", made.signing_key.serialize_pem());
        for bytes in [der.to_vec(), windows.into(), utf16, with_key.into()] {
            let file = tempfile::NamedTempFile::new().unwrap();
            std::fs::write(&file, bytes).unwrap();
            assert_eq!(read_roots(file.path()).unwrap(), std::slice::from_ref(&der));
        }
    }
}
