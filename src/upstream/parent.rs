//! A parent proxy: which hosts go through it, and asking it for a tunnel.

use http::{HeaderValue, StatusCode, Uri};
use hyper_util::client::proxy::matcher::Matcher;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::error::{Kind, SetupError};
use super::network::{Stream, authority};
use super::options::MAX_HEAD_BYTES;

pub(super) struct Parent {
    hop: Hop,
    matcher: Matcher,
}

#[derive(Clone)]
pub(super) struct Hop {
    pub host: String,
    pub port: u16,
    pub credentials: Option<HeaderValue>,
}

impl Parent {
    pub fn new(url: &str, exceptions: &[String]) -> Result<Self, SetupError> {
        let parent = Matcher::builder()
            .all(url)
            .build()
            .intercept(&Uri::from_static("http://any/"))
            .filter(|parent| parent.uri().scheme_str() == Some("http"))
            .ok_or(SetupError::Parent)?;
        let host = parent.uri().host().ok_or(SetupError::Parent)?;
        // The matcher writes `*.example.com` as `.example.com`.
        let exceptions = exceptions.join(",").replace("*.", ".");
        Ok(Self {
            hop: Hop {
                host: host.trim_matches(['[', ']']).to_owned(),
                port: parent.uri().port_u16().unwrap_or(80),
                credentials: parent.basic_auth().cloned(),
            },
            matcher: Matcher::builder().all(url).no(exceptions).build(),
        })
    }

    /// The parent, unless `host` is an exception.
    pub fn hop(&self, host: &str) -> Option<Hop> {
        let uri = format!("http://{}/", authority(host, 80)).parse().ok()?;
        self.matcher.intercept(&uri).map(|_| self.hop.clone())
    }
}

impl Hop {
    /// Turns a connection to the parent into one to `target`. hyper-util's tunnel would lose the
    /// parent's status, and the first bytes of a server that speaks first.
    pub async fn tunnel(&self, stream: &mut Stream, target: &str) -> Result<(), Kind> {
        let broken = |cause: std::io::Error| Kind::ParentUnreachable(cause.to_string());
        let mut request = format!("CONNECT {target} HTTP/1.1\r\nHost: {target}\r\n").into_bytes();
        if let Some(credentials) = &self.credentials {
            request.extend([b"Proxy-Authorization: ", credentials.as_bytes(), b"\r\n"].concat());
        }
        request.extend(b"\r\n");
        stream.write_all(&request).await.map_err(broken)?;

        let mut head = Vec::new();
        while !head.ends_with(b"\n\r\n") && !head.ends_with(b"\n\n") {
            if head.len() == MAX_HEAD_BYTES {
                return Err(Kind::HeadTooLarge);
            }
            head.push(stream.read_u8().await.map_err(broken)?);
        }
        let code = head.get("HTTP/1.1 ".len().."HTTP/1.1 200".len());
        match code.and_then(|it| StatusCode::from_bytes(it).ok()) {
            Some(status) if status.is_success() => Ok(()),
            status => Err(Kind::ParentRefused(
                status.unwrap_or(StatusCode::BAD_GATEWAY),
            )),
        }
    }
}
