//! Which servers the proxy trusts as a TLS client: the system's roots and `tls.extra_roots`.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{WebPkiServerVerifier, verify_server_name};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, RootCertStore, SignatureScheme,
};

use super::crypto::provider;

#[derive(Debug, thiserror::Error)]
#[error("tls.extra_roots: {}: {reason}", path.display())]
pub struct RootError {
    pub path: PathBuf,
    pub reason: String,
}

/// The certificates in the files of `tls.extra_roots`.
pub fn read_roots(paths: &[PathBuf]) -> Result<Vec<CertificateDer<'static>>, RootError> {
    let mut roots = Vec::new();
    for path in paths {
        roots.extend(read_file(path).map_err(|reason| RootError {
            path: path.clone(),
            reason,
        })?);
    }
    Ok(roots)
}

/// The roots that this machine trusts. Blocks on the disk.
pub fn system_roots() -> Vec<CertificateDer<'static>> {
    let system = rustls_native_certs::load_native_certs();
    for error in &system.errors {
        tracing::warn!("some of the system's root certificates were not read: {error}");
    }
    system.certs
}

/// A client that trusts the system's roots and `extra`, and offers no ALPN. Blocks on the disk.
pub fn client_config(extra: &[CertificateDer<'static>]) -> Result<ClientConfig, rustls::Error> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(extra.iter().cloned().chain(system_roots()));
    let verifier = Verifier {
        web: WebPkiServerVerifier::builder_with_provider(roots.into(), provider())
            .build()
            // With no roots at all, every issuer is unknown.
            .map_err(|_| CertificateError::UnknownIssuer)?,
        extra: extra.to_vec(),
    };
    Ok(ClientConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()?
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(verifier))
        .with_no_client_auth())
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
fn read_file(path: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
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
            assert_eq!(read_file(file.path()).unwrap(), std::slice::from_ref(&der));
        }
    }
}
