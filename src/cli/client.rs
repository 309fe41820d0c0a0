//! How the commands find a running daemon and talk to its admin port.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, anyhow, bail};
use bytes::Bytes;
use http::{Method, Request, StatusCode, header};
use http_body_util::{BodyExt, Limited};
use hyper_util::rt::TokioIo;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::net::TcpStream;

pub use super::typed_url::url;
use crate::admin::{self, Token, wire};
use crate::message::Body;
use crate::settings::{Effective, Sources};
use crate::text;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// For a GET. A POST may purge a million entries or download a film, and has no time limit.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(60);
const MAX_ANSWER_BYTES: usize = 64 << 20;

/// Which daemon is meant. The environment and the settings file count, as they do for the daemon.
#[derive(clap::Args)]
#[command(next_help_heading = "Which daemon")]
pub struct Target {
    /// Its settings file [env: PANNIER_CONFIG]
    #[arg(long, short, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Its admin address [default: the one noted in its data directory]
    #[arg(long, value_name = "ADDR")]
    admin_listen: Option<String>,
    /// Its data directory [default: the platform's cache directory]
    #[arg(long, value_name = "DIR", value_hint = clap::ValueHint::DirPath)]
    data_dir: Option<String>,
}

impl Target {
    pub fn locate(self) -> anyhow::Result<Client> {
        let flags = flags([
            ("admin.listen", self.admin_listen),
            ("cache.data_dir", self.data_dir),
        ]);
        let effective = Effective::load(&Sources::from_process(self.config, flags))?;
        let listen = effective.settings.admin.listen;
        let unspecified = effective.is_default("admin.listen") || listen.port() == 0;
        let data_dir = effective.settings.cache.data_dir;
        let noted = admin::last_address(&data_dir).filter(|_| unspecified);
        Ok(Client {
            address: admin::reachable(noted.unwrap_or(listen)),
            data_dir,
            proxy_password: effective.settings.access.password,
        })
    }
}

pub fn block_on<T>(command: impl Future<Output = anyhow::Result<T>>) -> anyhow::Result<T> {
    (tokio::runtime::Builder::new_current_thread().enable_all())
        .build()?
        .block_on(command)
}

pub struct Client {
    address: SocketAddr,
    pub data_dir: PathBuf,
    /// `access.password`, if the settings that this command can see have it.
    pub proxy_password: Option<String>,
}

impl Client {
    pub fn dashboard_link(&self) -> anyhow::Result<String> {
        Ok(self.link_with(self.token()?.as_str()))
    }

    /// The dashboard's address, with a token or a ticket.
    pub fn link_with(&self, token: &str) -> String {
        format!("http://{}/?token={token}", self.address)
    }

    pub async fn get<T: DeserializeOwned>(
        &self,
        name: &str,
        query: &[(&str, &str)],
    ) -> anyhow::Result<T> {
        let query = (form_urlencoded::Serializer::new(String::new()).extend_pairs(query)).finish();
        let path = format!("/api/{name}?{query}");
        tokio::time::timeout(ANSWER_TIMEOUT, self.call(Method::GET, &path, Vec::new()))
            .await
            .with_context(|| format!("pannier at {} does not answer", self.address))?
    }

    pub async fn post<T: DeserializeOwned>(
        &self,
        name: &str,
        message: &impl Serialize,
    ) -> anyhow::Result<T> {
        let body = serde_json::to_vec(message)?;
        self.call(Method::POST, &format!("/api/{name}"), body).await
    }

    /// Asks one of the paths that need no token.
    pub async fn probe(&self, path: &str) -> anyhow::Result<(StatusCode, Bytes)> {
        let request = self.request(Method::GET, path).body(Body::empty())?;
        tokio::time::timeout(CONNECT_TIMEOUT, exchange(self.connect().await?, request))
            .await
            .with_context(|| format!("pannier at {} does not answer", self.address))?
    }

    async fn call<T: DeserializeOwned>(
        &self,
        method: Method,
        path: &str,
        body: Vec<u8>,
    ) -> anyhow::Result<T> {
        // Connects first, so that with no daemon the error says so, and not that the token is missing.
        let stream = self.connect().await?;
        let bearer = format!("Bearer {}", self.token()?.as_str());
        let request = (self.request(method, path))
            .header(header::AUTHORIZATION, bearer)
            .header(header::CONTENT_TYPE, "application/json")
            .body(Body::whole(body))?;
        let (status, answer) = exchange(stream, request).await?;
        let foreign = || {
            format!(
                "{} is not the admin port of this version of pannier",
                self.address
            )
        };
        if status.is_success() {
            return serde_json::from_slice(&answer).with_context(foreign);
        }
        let failure: wire::Failure =
            serde_json::from_slice(&answer).map_err(|_| anyhow!(foreign()))?;
        if status == StatusCode::UNAUTHORIZED {
            bail!(
                "the pannier at {} does not take the token in {}; name its directory with --data-dir",
                self.address,
                self.data_dir.display()
            );
        }
        bail!("{}", text::printable(&failure.error))
    }

    fn request(&self, method: Method, path: &str) -> http::request::Builder {
        (Request::builder().method(method).uri(path)).header(header::HOST, self.address.to_string())
    }

    fn token(&self) -> anyhow::Result<Token> {
        Token::read(&self.data_dir)
            .context("cannot read the admin token (name the daemon's directory with --data-dir)")
    }

    pub async fn connect(&self) -> anyhow::Result<TcpStream> {
        let attempt = tokio::time::timeout(CONNECT_TIMEOUT, TcpStream::connect(self.address)).await;
        attempt.unwrap_or_else(|late| Err(late.into())).with_context(|| {
            format!(
                "pannier is not running at {} (start it, or name it with --admin-listen and --data-dir)",
                self.address
            )
        })
    }
}

async fn exchange(
    stream: TcpStream,
    request: Request<Body>,
) -> anyhow::Result<(StatusCode, Bytes)> {
    let (mut sender, connection) =
        hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
    tokio::spawn(connection);
    let broke_off = "the daemon broke off its answer";
    let (head, body) = sender
        .send_request(request)
        .await
        .context(broke_off)?
        .into_parts();
    let body = Limited::new(body, MAX_ANSWER_BYTES).collect().await;
    let body = body.map_err(anyhow::Error::from_boxed).context(broke_off)?;
    Ok((head.status, body.to_bytes()))
}

/// The settings keys and values of the flags that were given.
pub fn flags<const N: usize>(given: [(&str, Option<String>); N]) -> Vec<(String, String)> {
    (given.into_iter())
        .filter_map(|(key, value)| Some((key.to_owned(), value?)))
        .collect()
}
