//! A backend and a client that speak TLS, in HTTP/2 or HTTP/1.1.

use std::convert::Infallible;
use std::io;
use std::sync::{Arc, Mutex};

use bytes::Bytes;
use http::request::Parts;
use http::{HeaderMap, Request, Response, Version};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper::client::conn::{http1, http2};
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo};
use pannier::message::Body;
use pannier::tls::{Ca, provider};
use rustls::pki_types::{CertificateDer, PrivatePkcs8KeyDer};
use rustls::{ClientConfig, RootCertStore, ServerConfig};
use tempfile::NamedTempFile;
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::Runtime;
use tokio_rustls::client::TlsStream;
use tokio_rustls::{TlsAcceptor, TlsConnector};

use crate::harness::Proxy;
use crate::tunnels::tunnel;

pub const H2: &[&str] = &["h2", "http/1.1"];
pub const H1: &[&str] = &["http/1.1"];

/// A backend for `localhost` and 127.0.0.1. `/echo` returns the request's body and trailers as they
/// come, `/socket` upgrades to an echo, and any other path is its own cacheable body.
pub struct Site {
    pub port: u16,
    pub certificate: CertificateDer<'static>,
    pem: NamedTempFile,
    requests: Arc<Mutex<Vec<Parts>>>,
    runtime: Option<Runtime>,
}

impl Site {
    pub fn start(protocols: &[&str]) -> Self {
        let names = ["localhost".into(), "127.0.0.1".into()];
        let made = rcgen::generate_simple_self_signed(names).unwrap();
        let pem = NamedTempFile::new().unwrap();
        std::fs::write(&pem, made.cert.pem()).unwrap();
        let key = PrivatePkcs8KeyDer::from(made.signing_key.serialize_der());
        let mut config = ServerConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_no_client_auth()
            .with_single_cert(vec![made.cert.der().clone()], key.into())
            .unwrap();
        config.alpn_protocols = protocols.iter().map(|&name| name.into()).collect();

        let runtime = tokio::runtime::Builder::new_multi_thread()
            .worker_threads(1)
            .enable_all()
            .build()
            .unwrap();
        let listener = runtime.block_on(TcpListener::bind("127.0.0.1:0")).unwrap();
        let port = listener.local_addr().unwrap().port();
        let requests = Arc::default();
        let (acceptor, seen) = (TlsAcceptor::from(Arc::new(config)), Arc::clone(&requests));
        runtime.spawn(async move {
            while let Ok((socket, _)) = listener.accept().await {
                socket.set_nodelay(true).unwrap();
                tokio::spawn(serve(acceptor.clone(), socket, Arc::clone(&seen)));
            }
        });
        Self {
            port,
            certificate: made.cert.into(),
            pem,
            requests,
            runtime: Some(runtime),
        }
    }

    /// The setting that makes the proxy trust this backend.
    pub fn trusted(&self) -> String {
        format!("tls.extra_roots={}", self.pem.path().display())
    }

    pub fn authority(&self) -> String {
        format!("localhost:{}", self.port)
    }

    pub fn url(&self, path: &str) -> String {
        format!("https://{}{path}", self.authority())
    }

    pub fn requests(&self) -> Vec<Parts> {
        self.requests.lock().unwrap().clone()
    }

    pub fn stop(&mut self) {
        self.runtime = None;
    }
}

async fn serve(acceptor: TlsAcceptor, socket: TcpStream, seen: Arc<Mutex<Vec<Parts>>>) {
    let Ok(stream) = acceptor.accept(socket).await else {
        return;
    };
    let service = service_fn(|request: Request<Incoming>| {
        let (head, body) = request.into_parts();
        seen.lock().unwrap().push(head.clone());
        std::future::ready(Ok::<_, Infallible>(answer(Request::from_parts(head, body))))
    });
    let _ = hyper_util::server::conn::auto::Builder::new(TokioExecutor::new())
        .serve_connection_with_upgrades(TokioIo::new(stream), service)
        .await;
}

fn answer(request: Request<Incoming>) -> Response<Body> {
    let response = Response::builder();
    match request.uri().path().to_owned().as_str() {
        "/echo" => response
            .header("content-type", "application/grpc")
            .body(Body::stream(request.into_body())),
        "/socket" => {
            tokio::spawn(async move {
                let upgraded = TokioIo::new(hyper::upgrade::on(request).await.unwrap());
                let (mut from, mut to) = tokio::io::split(upgraded);
                let _ = tokio::io::copy(&mut from, &mut to).await;
            });
            let response = response.status(101).header("connection", "upgrade");
            response.header("upgrade", "websocket").body(Body::empty())
        }
        path => response
            .header("cache-control", "max-age=60")
            .body(Body::whole(path.to_owned())),
    }
    .unwrap()
}

pub fn ca_of(proxy: &Proxy) -> CertificateDer<'static> {
    let ca = Ca::open(proxy.data_dir(), proxy.clock.now().system_time());
    ca.unwrap().der().to_vec().into()
}

/// Tunnels to `target` and shakes hands with `name`, trusting `root` alone.
pub fn handshake(
    proxy: &Proxy,
    target: &str,
    name: &str,
    root: &CertificateDer<'static>,
    protocols: &[&str],
) -> io::Result<TlsStream<TcpStream>> {
    let mut roots = RootCertStore::empty();
    roots.add(root.clone()).unwrap();
    let mut config = ClientConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_root_certificates(roots)
        .with_no_client_auth();
    config.alpn_protocols = protocols.iter().map(|&name| name.into()).collect();
    let socket = tunnel(proxy, target).0.into_inner();
    socket.set_nonblocking(true)?;
    let (connector, name) = (TlsConnector::from(Arc::new(config)), name.to_owned());
    proxy.run(async {
        let socket = TcpStream::from_std(socket)?;
        connector.connect(name.try_into().unwrap(), socket).await
    })
}

pub fn hang_up(proxy: &Proxy, mut stream: TlsStream<TcpStream>) {
    proxy.run(stream.shutdown()).unwrap();
}

enum Sender {
    H1(http1::SendRequest<Body>),
    H2(http2::SendRequest<Body>),
}

/// A client's HTTP connection inside a tunnel.
pub struct Session<'a>(&'a Proxy, Sender);

pub struct Page {
    pub status: u16,
    pub version: Version,
    pub headers: HeaderMap,
    pub body: Bytes,
}

impl Page {
    pub fn cache_status(&self) -> &str {
        let status = self.headers.get("cache-status");
        status.map_or("", |value| value.to_str().unwrap())
    }
}

impl<'a> Session<'a> {
    /// A session with `site` by name, of a client that trusts the proxy's CA.
    pub fn open(proxy: &'a Proxy, site: &Site, protocols: &[&str]) -> Self {
        let stream = handshake(
            proxy,
            &site.authority(),
            "localhost",
            &ca_of(proxy),
            protocols,
        );
        Self::over(proxy, stream.unwrap())
    }

    pub fn over(proxy: &'a Proxy, stream: TlsStream<TcpStream>) -> Self {
        let is_h2 = stream.get_ref().1.alpn_protocol() == Some(b"h2");
        let io = TokioIo::new(stream);
        let sender = proxy.run(async {
            if is_h2 {
                let (sender, driver) = http2::handshake(TokioExecutor::new(), io).await.unwrap();
                tokio::spawn(driver);
                Sender::H2(sender)
            } else {
                let (sender, driver) = http1::handshake(io).await.unwrap();
                tokio::spawn(driver.with_upgrades());
                Sender::H1(sender)
            }
        });
        Self(proxy, sender)
    }

    /// Sends a request whose URI is absolute, in the form that the connection's version wants.
    pub fn send(&mut self, mut request: Request<Body>) -> Response<Incoming> {
        let sending = async {
            match &mut self.1 {
                Sender::H2(sender) => sender.send_request(request).await,
                Sender::H1(sender) => {
                    let uri = std::mem::take(request.uri_mut());
                    let host = uri.authority().unwrap().as_str().parse().unwrap();
                    request.headers_mut().insert("host", host);
                    *request.uri_mut() = uri.path().parse().unwrap();
                    sender.ready().await?;
                    sender.send_request(request).await
                }
            }
        };
        self.0.run(sending).unwrap()
    }

    pub fn get(&mut self, url: &str) -> Page {
        let request = Request::get(url).body(Body::empty()).unwrap();
        let (head, body) = self.send(request).into_parts();
        Page {
            status: head.status.as_u16(),
            version: head.version,
            headers: head.headers,
            body: self.0.run(body.collect()).unwrap().to_bytes(),
        }
    }
}
