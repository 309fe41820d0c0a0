//! An HTTPS backend, and a client of it that speaks HTTP/2 frame by frame through the proxy.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::sync::Arc;

use pannier::tls::{Ca, provider};
use rustls::pki_types::PrivatePkcs8KeyDer;
use rustls::{ClientConfig, ClientConnection, RootCertStore, ServerConfig, StreamOwned};
use tempfile::NamedTempFile;
use tokio::runtime::Runtime;
use tokio_rustls::TlsAcceptor;

use crate::harness::{Backend, Proxy};
use crate::tunnels::tunnel;

pub const DATA: u8 = 0;
pub const HEADERS: u8 = 1;
pub const RST_STREAM: u8 = 3;
pub const SETTINGS: u8 = 4;
pub const PING: u8 = 6;
pub const GOAWAY: u8 = 7;
const WINDOW_UPDATE: u8 = 8;
/// The flag of a stream's last frame, and of an acknowledgement.
const END: u8 = 1;
const END_HEADERS: u8 = 4;

/// A scripted backend behind TLS, and a proxy that intercepts it.
pub struct Intercepted {
    pub proxy: Proxy,
    pub backend: Backend,
    authority: String,
    _tls: Runtime,
}

impl Intercepted {
    pub fn start(backend: Backend, settings: &[&str]) -> Self {
        let made = rcgen::generate_simple_self_signed(["localhost".into()]).unwrap();
        let key = PrivatePkcs8KeyDer::from(made.signing_key.serialize_der());
        let config = ServerConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_no_client_auth()
            .with_single_cert(vec![made.cert.der().clone()], key.into())
            .unwrap();
        let (acceptor, plain) = (TlsAcceptor::from(Arc::new(config)), backend.address);
        let runtime = Runtime::new().unwrap();
        let listener = runtime.block_on(tokio::net::TcpListener::bind("127.0.0.1:0"));
        let listener = listener.unwrap();
        let authority = format!("localhost:{}", listener.local_addr().unwrap().port());
        runtime.spawn(async move {
            while let Ok((socket, _)) = listener.accept().await {
                let accepting = acceptor.accept(socket);
                tokio::spawn(async move {
                    let mut backend = tokio::net::TcpStream::connect(plain).await?;
                    tokio::io::copy_bidirectional(&mut accepting.await?, &mut backend).await
                });
            }
        });
        let root = NamedTempFile::new().unwrap();
        std::fs::write(&root, made.cert.pem()).unwrap();
        let trusted = format!("tls.extra_roots={}", root.path().display());
        let proxy = Proxy::start(&[&["tls.intercept=localhost", &trusted], settings].concat());
        let site = Self {
            proxy,
            backend,
            authority,
            _tls: runtime,
        };
        // The roots may be read only when they are first needed.
        assert_eq!(
            site.proxy
                .request("OPTIONS", &site.url("/"), &[], b"")
                .status(),
            200
        );
        site
    }

    pub fn url(&self, path: &str) -> String {
        format!("https://{}{path}", self.authority)
    }

    /// A connection whose streams each start with a window of this many bytes.
    pub fn connect(&self, window: u32) -> Connection {
        let now = self.proxy.clock.now().system_time();
        let (ca, mut roots) = (Ca::open(self.proxy.data_dir(), now), RootCertStore::empty());
        roots.add(ca.unwrap().der().to_vec().into()).unwrap();
        let mut config = ClientConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_root_certificates(roots)
            .with_no_client_auth();
        config.alpn_protocols = vec!["h2".into()];
        let tls = ClientConnection::new(Arc::new(config), "localhost".try_into().unwrap());
        let socket = tunnel(&self.proxy, &self.authority).0.into_inner();
        let mut connection = Connection {
            stream: StreamOwned::new(tls.unwrap(), socket),
            authority: self.authority.clone(),
        };
        let initial_window = [&[0, 4], &window.to_be_bytes()[..]].concat();
        connection.send(&[
            b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n".to_vec(),
            frame(SETTINGS, 0, 0, &initial_window),
            window_update(0, 1 << 30),
        ]);
        connection
    }
}

#[derive(Debug)]
pub struct Frame {
    pub kind: u8,
    pub ends: bool,
    pub stream: u32,
    pub payload: Vec<u8>,
}

pub fn frame(kind: u8, flags: u8, stream: u32, payload: &[u8]) -> Vec<u8> {
    let length = &(payload.len() as u32).to_be_bytes()[1..];
    [length, &[kind, flags], &stream.to_be_bytes(), payload].concat()
}

pub fn window_update(stream: u32, bytes: usize) -> Vec<u8> {
    frame(WINDOW_UPDATE, 0, stream, &(bytes as u32).to_be_bytes())
}

pub fn cancel(stream: u32) -> Vec<u8> {
    frame(RST_STREAM, 0, stream, &8_u32.to_be_bytes())
}

pub struct Connection {
    stream: StreamOwned<ClientConnection, TcpStream>,
    authority: String,
}

impl Connection {
    /// The frame of a GET, with no field compressed.
    pub fn get(&self, stream: u32, path: &str) -> Vec<u8> {
        let fields = [
            (":method", "GET"),
            (":scheme", "https"),
            (":authority", &self.authority),
            (":path", path),
        ];
        let text = |text: &str| [&[text.len() as u8], text.as_bytes()].concat();
        let block = fields.map(|(name, value)| [vec![0], text(name), text(value)].concat());
        frame(HEADERS, END | END_HEADERS, stream, &block.concat())
    }

    /// Sends the frames in one write. If the proxy has closed, that shows in what is read.
    pub fn send(&mut self, frames: &[Vec<u8>]) {
        let _ = self.stream.write_all(&frames.concat());
    }

    /// The next frame, or `None` once the connection has closed. Settings and pings are answered.
    pub fn receive(&mut self) -> Option<Frame> {
        let mut head = [0; 9];
        self.stream.read_exact(&mut head).ok()?;
        let [a, b, c, kind, flags, stream @ ..] = head;
        let mut payload = vec![0; u32::from_be_bytes([0, a, b, c]) as usize];
        self.stream.read_exact(&mut payload).ok()?;
        match (kind, flags) {
            (SETTINGS, 0) => self.send(&[frame(SETTINGS, END, 0, &[])]),
            (PING, 0) => self.send(&[frame(PING, END, 0, &payload)]),
            _ => {}
        }
        Some(Frame {
            kind,
            ends: flags & END != 0,
            stream: u32::from_be_bytes(stream),
            payload,
        })
    }

    /// Skips to the next frame of this kind on this stream.
    #[track_caller]
    pub fn expect(&mut self, kind: u8, stream: u32) -> Frame {
        let found =
            std::iter::from_fn(|| self.receive()).find(|it| (it.kind, it.stream) == (kind, stream));
        found.unwrap_or_else(|| panic!("closed before a frame of type {kind} on stream {stream}"))
    }

    /// Reads a stream's body to its end, granting a window for each frame after `pause` returns.
    #[track_caller]
    pub fn read_body(&mut self, stream: u32, mut pause: impl FnMut()) -> Vec<u8> {
        let mut body = Vec::new();
        loop {
            let Frame { ends, payload, .. } = self.expect(DATA, stream);
            body.extend_from_slice(&payload);
            if ends {
                return body;
            }
            pause();
            self.send(&[window_update(stream, payload.len().max(1))]);
        }
    }
}
