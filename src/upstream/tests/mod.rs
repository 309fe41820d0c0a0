//! The client against scripted backends on a fake network, with the clock paused.

mod against_hyper;
mod dialling;
mod http1;
mod http2;
mod tls;

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::pin::Pin;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::future::BoxFuture;
use http::{Request, StatusCode};
use http_body_util::{BodyExt, StreamBody};
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt, DuplexStream, ReadBuf, duplex};
use tokio::sync::mpsc;
use tokio::task::JoinHandle;
use tokio::time::sleep;

use super::*;
use crate::message::{Body, BoxError, Fields};

const OK: &str = "HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok";

/// Knows a few names, and never answers for `silent.test`. Port 1 refuses, as does `::1`; port 2 swallows the attempt.
struct Fake {
    log: Mutex<Vec<String>>,
    /// While set, a connection whose backend's end is dropped times out and does not close.
    is_cut: Arc<AtomicBool>,
    accepted: mpsc::UnboundedSender<DuplexStream>,
}

struct End(Arc<AtomicBool>);

impl AsyncRead for End {
    fn poll_read(
        self: Pin<&mut Self>,
        _: &mut Context<'_>,
        _: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Poll::Ready(match self.0.load(SeqCst) {
            true => Err(io::ErrorKind::TimedOut.into()),
            false => Ok(()),
        })
    }
}

impl Network for Fake {
    fn resolve<'a>(
        &'a self,
        name: &'a str,
        port: u16,
    ) -> BoxFuture<'a, io::Result<Vec<SocketAddr>>> {
        self.log.lock().push(format!("resolve {name}"));
        let ips: &[&str] = match name {
            "a.test" | "parent.test" => &["192.0.2.1"],
            "b.test" => &["192.0.2.2"],
            "inside.test" => &["::1", "127.0.0.1"],
            "silent.test" => return Box::pin(std::future::pending()),
            _ => return Box::pin(async { Err(io::Error::other("no such name")) }),
        };
        let address = |ip: &&str| SocketAddr::new(ip.parse().unwrap(), port);
        let addresses = ips.iter().map(address).collect();
        Box::pin(async { Ok(addresses) })
    }

    fn dial(&self, address: SocketAddr) -> BoxFuture<'_, io::Result<Stream>> {
        self.log.lock().push(format!("dial {address}"));
        Box::pin(async move {
            match address.port() {
                2 => std::future::pending().await,
                port if port == 1 || address.is_ipv6() => {
                    Err(io::ErrorKind::ConnectionRefused.into())
                }
                _ => {
                    let (ours, theirs) = duplex(1 << 20);
                    self.accepted.send(theirs).unwrap();
                    let (reader, writer) = tokio::io::split(ours);
                    let reader = reader.chain(End(self.is_cut.clone()));
                    Ok(Box::new(tokio::io::join(reader, writer)) as Stream)
                }
            }
        })
    }

    fn interfaces(&self) -> Vec<IpAddr> {
        vec![[192, 0, 2, 2].into()]
    }
}

struct Rig {
    upstream: Upstream,
    network: Arc<Fake>,
    accepted: mpsc::UnboundedReceiver<DuplexStream>,
    registry: Registry,
}

type Pending = JoinHandle<Result<Answer, Error>>;

impl Rig {
    fn new(configure: impl FnOnce(&mut Options)) -> Self {
        let (sender, accepted) = mpsc::unbounded_channel();
        let network = Arc::new(Fake {
            log: Mutex::default(),
            is_cut: Arc::default(),
            accepted: sender,
        });
        let (mut options, registry) = (Options::default(), Registry::new());
        configure(&mut options);
        Self {
            upstream: Upstream::with_network(options, &registry, network.clone()).unwrap(),
            network,
            accepted,
            registry,
        }
    }

    fn send(&self, outgoing: Outgoing) -> Pending {
        let upstream = self.upstream.clone();
        tokio::spawn(async move { upstream.send(outgoing).await })
    }

    async fn accept(&mut self) -> Peer {
        Peer(Box::new(self.accepted.recv().await.unwrap()))
    }

    /// Sends `outgoing` on a new connection, whose backend answers with `response`.
    async fn script(&mut self, outgoing: Outgoing, response: &str) -> (Pending, Peer, String) {
        let pending = self.send(outgoing);
        let mut peer = self.accept().await;
        let head = peer.head().await;
        peer.say(response).await;
        (pending, peer, head)
    }

    /// A backend's end of a connection that is now in the pool.
    async fn pooled(&mut self, url: &str) -> Peer {
        let (pending, peer, _) = self.script(get(url), OK).await;
        assert_eq!(body(pending).await.unwrap(), "ok");
        peer
    }

    fn log(&self) -> Vec<String> {
        std::mem::take(&mut self.network.log.lock())
    }
}

struct Peer(Stream);

impl Peer {
    async fn head(&mut self) -> String {
        let mut head = String::new();
        while !head.ends_with("\r\n\r\n") {
            head.push(self.0.read_u8().await.unwrap().into());
        }
        head
    }

    async fn say(&mut self, text: &str) {
        self.0.write_all(text.as_bytes()).await.unwrap();
    }
}

fn request(method: &str, url: &str, fields: &[(&str, &str)], body: Body) -> Outgoing {
    let mut request = Request::builder().method(method);
    for (name, value) in fields {
        request = request.header(*name, *value);
    }
    let request = request.body(body).unwrap();
    Outgoing::new(url.parse().unwrap(), Reach::Local, request)
}

fn get(url: &str) -> Outgoing {
    request("GET", url, &[], Body::empty())
}

fn post(url: &str) -> Outgoing {
    request("POST", url, &[], Body::whole("x"))
}

fn remote(url: &str) -> Outgoing {
    Outgoing {
        reach: Reach::Remote,
        ..get(url)
    }
}

async fn body(pending: Pending) -> Result<bytes::Bytes, BoxError> {
    Ok(pending.await??.body.collect().await?.to_bytes())
}

async fn failure(pending: Pending) -> Error {
    *body(pending).await.unwrap_err().downcast().unwrap()
}
