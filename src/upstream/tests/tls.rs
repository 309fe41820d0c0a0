//! TLS with a backend: how a body may end, and the advice that each failure gives.

use rcgen::{CertificateParams, KeyPair};
use rustls::pki_types::{CertificateDer, PrivatePkcs8KeyDer};
use rustls::server::WebPkiClientVerifier;
use rustls::{RootCertStore, ServerConfig};
use tokio_rustls::TlsAcceptor;

use super::*;
use crate::tls::provider;

pub const URL: &str = "https://a.test/";

/// A backend's self-signed certificate.
pub struct Identity {
    certificate: CertificateDer<'static>,
    key: KeyPair,
}

impl Identity {
    pub fn new(names: &[&str]) -> Self {
        let names: Vec<_> = names.iter().map(ToString::to_string).collect();
        let (params, key) = (
            CertificateParams::new(names).unwrap(),
            KeyPair::generate().unwrap(),
        );
        let certificate = params.self_signed(&key).unwrap().into();
        Self { certificate, key }
    }

    /// A client that trusts this certificate.
    pub fn rig(&self) -> Rig {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, &self.certificate).unwrap();
        Rig::new(|options| options.extra_roots = vec![file.path().into()])
    }

    pub fn acceptor(&self, wants_certificate: bool) -> TlsAcceptor {
        let mut roots = RootCertStore::empty();
        roots.add(self.certificate.clone()).unwrap();
        let clients = match wants_certificate {
            true => WebPkiClientVerifier::builder_with_provider(roots.into(), provider())
                .build()
                .unwrap(),
            false => WebPkiClientVerifier::no_client_auth(),
        };
        let key = PrivatePkcs8KeyDer::from(self.key.serialize_der());
        let mut config = ServerConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_client_cert_verifier(clients)
            .with_single_cert(vec![self.certificate.clone()], key.into())
            .unwrap();
        config.alpn_protocols = vec!["h2".into(), "http/1.1".into()];
        Arc::new(config).into()
    }

    /// The backend's end of the next connection, with the handshake done.
    pub async fn accept(&self, rig: &mut Rig) -> Peer {
        let stream = self.acceptor(false).accept(rig.accept().await.0).await;
        Peer(Box::new(stream.unwrap()))
    }
}

/// An Upgrade field keeps the request on HTTP/1.1.
fn over_http1() -> Outgoing {
    request("GET", URL, &[("upgrade", "x")], Body::empty())
}

#[tokio::test(start_paused = true)]
async fn only_a_body_without_a_length_may_end_without_close_notify_and_is_then_unconfirmed() {
    let identity = Identity::new(&["a.test"]);
    let mut rig = identity.rig();
    for (rest, notifies, is_unconfirmed) in [
        ("\r\nok", true, Some(false)),
        ("\r\nok", false, Some(true)),
        ("Content-Length: 2\r\n\r\nok", false, Some(false)),
        ("Content-Length: 3\r\n\r\nok", false, None),
        ("Transfer-Encoding: chunked\r\n\r\n2\r\nok\r\n", false, None),
    ] {
        let pending = rig.send(over_http1());
        let mut peer = identity.accept(&mut rig).await;
        peer.head().await;
        peer.say(&format!("HTTP/1.1 200 OK\r\n{rest}")).await;
        if notifies {
            peer.0.shutdown().await.unwrap();
        }
        drop(peer);
        let Answer { body, end, .. } = pending.await.unwrap().unwrap();
        let got = body
            .collect()
            .await
            .ok()
            .map(|it| (it.to_bytes(), end.is_unconfirmed()));
        assert_eq!(got, is_unconfirmed.map(|it| ("ok".into(), it)), "{rest}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_certificate_that_is_refused_comes_with_the_advice_that_mends_it() {
    for (names, is_trusted, advice) in [
        (&["a.test"][..], false, "add that CA to tls.extra_roots"),
        (&["b.test"], true, "Use one of its names"),
        (&[], true, "It has no subjectAltName"),
    ] {
        let identity = Identity::new(names);
        let mut rig = if is_trusted {
            identity.rig()
        } else {
            Rig::new(|_| {})
        };
        let pending = rig.send(get(URL));
        let _ = identity.acceptor(false).accept(rig.accept().await.0).await;
        let error = failure(pending).await;
        assert_eq!(error.proxy_status(), "tls_certificate_error");
        assert!(error.to_string().contains(advice), "{error}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_backend_that_wants_a_client_certificate_is_said_to() {
    let identity = Identity::new(&["a.test"]);
    for outgoing in [get(URL), over_http1()] {
        let mut rig = identity.rig();
        let pending = rig.send(outgoing);
        let _ = identity.acceptor(true).accept(rig.accept().await.0).await;
        let error = failure(pending).await;
        assert_eq!(error.proxy_status(), "tls_alert_received");
        assert!(
            error.to_string().contains("wants a client certificate"),
            "{error}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_refused_hello_is_explained() {
    let mut rig = Identity::new(&["a.test"]).rig();
    for (reply, name, advice) in [
        (
            "\x15\x03\x03\0\x02\x02\x28",
            "tls_alert_received",
            "no cipher in common",
        ),
        (
            "\x15\x03\x01\0\x02\x02\x46",
            "tls_alert_received",
            "neither TLS 1.2 nor 1.3",
        ),
        (
            "HTTP/1.1 400 Bad Request\r\n\r\n",
            "tls_protocol_error",
            "speaks HTTPS",
        ),
        ("", "connection_terminated", "during the TLS handshake"),
    ] {
        let pending = rig.send(get(URL));
        let mut peer = rig.accept().await;
        peer.0.read_u8().await.unwrap();
        peer.say(reply).await;
        drop(peer);
        let error = failure(pending).await;
        assert_eq!(error.proxy_status(), name);
        assert!(error.to_string().contains(advice), "{error}");
    }
}
