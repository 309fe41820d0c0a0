//! Why TLS with a backend failed, with the advice that would mend it.

use std::fmt;

use rustls::{AlertDescription, CertificateError, Error, PeerIncompatible};

const TUNNEL: &str = "or take the host out of tls.intercept so that it is tunnelled";

#[derive(Clone, Debug)]
pub(super) struct TlsFailure {
    pub error: Error,
    /// The backend asked for a client certificate, which the proxy never has.
    pub wanted_certificate: bool,
}

impl From<Error> for TlsFailure {
    fn from(error: Error) -> Self {
        let wanted_certificate =
            error == Error::AlertReceived(AlertDescription::CertificateRequired);
        Self {
            error,
            wanted_certificate,
        }
    }
}

impl TlsFailure {
    /// The error type of RFC 9209.
    pub fn proxy_status(&self) -> &'static str {
        match self.error {
            Error::InvalidCertificate(_) => "tls_certificate_error",
            Error::AlertReceived(_) => "tls_alert_received",
            _ => "tls_protocol_error",
        }
    }
}

/// The rest of a sentence that starts with the backend's name.
impl fmt::Display for TlsFailure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        use AlertDescription::*;
        use PeerIncompatible::*;
        let error = &self.error;
        if let Error::InvalidCertificate(fault) = error {
            let advice = certificate_advice(fault);
            return write!(
                f,
                "has a certificate that is not trusted ({fault}). {advice}"
            );
        }
        write!(f, "failed the TLS handshake ({error}). ")?;
        match error {
            Error::AlertReceived(_) if self.wanted_certificate => write!(
                f,
                "It wants a client certificate, which cannot pass through the proxy. Make that optional, {TUNNEL}."
            ),
            Error::AlertReceived(HandshakeFailure | InsufficientSecurity) => write!(
                f,
                "It has no cipher in common with the proxy. Enable TLS 1.3, or ECDHE with AES-GCM or ChaCha20, {TUNNEL}."
            ),
            Error::AlertReceived(ProtocolVersion)
            | Error::PeerIncompatible(ServerDoesNotSupportTls12Or13) => write!(
                f,
                "It speaks neither TLS 1.2 nor 1.3. Enable one of them, {TUNNEL}."
            ),
            Error::AlertReceived(UnrecognisedName) => {
                f.write_str("It has no certificate for that name. Check the host in the URL.")
            }
            Error::AlertReceived(NoApplicationProtocol) | Error::InvalidMessage(_) => {
                f.write_str("Check that the port speaks HTTPS.")
            }
            _ => write!(f, "Look for the reason in the backend's log, {TUNNEL}."),
        }
    }
}

fn certificate_advice(fault: &CertificateError) -> &'static str {
    use CertificateError::*;
    const REISSUE: &str = "Issue it again as an X.509 version 3 certificate with a subjectAltName.";
    match fault {
        UnknownIssuer => {
            "If a private CA signed it, add that CA to tls.extra_roots; if a public one did, have the backend send its intermediate certificates."
        }
        BadSignature => {
            "The trusted CA of that name did not sign it. If the CA was made anew, put the new one in tls.extra_roots."
        }
        Expired | ExpiredContext { .. } => "Renew it, or correct this machine's clock.",
        NotValidYet | NotValidYetContext { .. } => {
            "Correct the clock of this machine, or of the one that issued it."
        }
        NotValidForNameContext { presented, .. } if presented.is_empty() => {
            "It has no subjectAltName, and its common name does not count. Issue it again with one, as by `openssl req -addext subjectAltName=DNS:NAME`."
        }
        NotValidForName | NotValidForNameContext { .. } => {
            "Use one of its names in the URL, or issue it again with this one in its subjectAltName."
        }
        InvalidPurpose | InvalidPurposeContext { .. } => {
            "Issue it again with serverAuth in its extendedKeyUsage."
        }
        UnsupportedSignatureAlgorithmContext { .. }
        | UnsupportedSignatureAlgorithmForPublicKeyContext { .. } => {
            "Issue it again with SHA-256, and a P-256 key or an RSA key of at least 2,048 bits."
        }
        Other(other) => match other.0.downcast_ref() {
            Some(webpki::Error::CaUsedAsEndEntity) => {
                "It is marked as a CA. Add the certificate itself to tls.extra_roots, or issue it again with CA:FALSE."
            }
            Some(webpki::Error::EndEntityUsedAsCa) => {
                "Its issuer is not marked as a CA. Issue that again with CA:TRUE."
            }
            _ => REISSUE,
        },
        _ => REISSUE,
    }
}
