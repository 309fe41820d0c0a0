//! The connection to one server. It is dialled here and not by the `redis` crate, which takes roots
//! only as PEM and would not accept the certificates that are accepted from backends.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use ::redis::aio::{ConnectionLike, MultiplexedConnection};
use ::redis::cluster_async::Connect;
use ::redis::{
    AsyncConnectionConfig, Cmd, ConnectionAddr, ConnectionInfo, IntoConnectionInfo, Pipeline,
    RedisError, RedisFuture, RedisResult, Value,
};
use arc_swap::ArcSwapOption;
use rustls::ClientConfig;
use rustls::pki_types::ServerName;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::TlsConnector;
use tokio_util::task::AbortOnDropHandle;

use super::{BACKGROUND_DEADLINE, SetupError};
use crate::tls;

/// Global because the Cluster client opens its nodes through [`Connect`], which takes no state. A
/// process has one Redis.
static TLS: ArcSwapOption<ClientConfig> = ArcSwapOption::const_empty();

/// Makes later TLS connections trust the system's roots and those in `extra_roots`.
pub fn set_roots(extra_roots: &[PathBuf]) -> Result<(), SetupError> {
    let config = tls::client_config(&tls::read_roots(extra_roots)?)?;
    TLS.store(Some(Arc::new(config)));
    Ok(())
}

/// The socket closes when the last clone is dropped.
#[derive(Clone)]
pub struct Node {
    connection: MultiplexedConnection,
    _driver: Arc<AbortOnDropHandle<()>>,
}

impl Node {
    pub async fn connect(info: &ConnectionInfo) -> RedisResult<Self> {
        match info.addr() {
            ConnectionAddr::Tcp(host, port) => Self::log_in(info, dial(host, *port).await?).await,
            ConnectionAddr::TcpTls { host, port, .. } => {
                let config = TLS
                    .load_full()
                    .ok_or_else(|| io::Error::other("TLS is not set up"))?;
                let name = ServerName::try_from(host.clone()).map_err(io::Error::other)?;
                let stream = dial(host, *port).await?;
                Self::log_in(
                    info,
                    TlsConnector::from(config).connect(name, stream).await?,
                )
                .await
            }
            _ => Err(io::Error::from(io::ErrorKind::Unsupported).into()),
        }
    }

    async fn log_in(
        info: &ConnectionInfo,
        stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    ) -> RedisResult<Self> {
        // Each caller has its own deadline.
        let config = AsyncConnectionConfig::new().set_response_timeout(None);
        let (connection, driver) =
            MultiplexedConnection::new_with_config(info.redis_settings(), stream, config).await?;
        Ok(Self {
            connection,
            _driver: Arc::new(AbortOnDropHandle::new(tokio::spawn(driver))),
        })
    }
}

async fn dial(host: &str, port: u16) -> io::Result<TcpStream> {
    let stream = TcpStream::connect((host, port)).await?;
    stream.set_nodelay(true)?;
    Ok(stream)
}

/// Runs `work`, and fails if it takes longer than `limit`.
pub async fn within<T>(
    limit: Duration,
    work: impl Future<Output = RedisResult<T>>,
) -> RedisResult<T> {
    timeout(limit, work).await.unwrap_or_else(|_| {
        let why = format!("no answer within {limit:?}");
        Err(RedisError::from(io::Error::new(
            io::ErrorKind::TimedOut,
            why,
        )))
    })
}

impl Connect for Node {
    fn connect_with_config<'a, T>(info: T, _: AsyncConnectionConfig) -> RedisFuture<'a, Self>
    where
        T: IntoConnectionInfo + Send + 'a,
    {
        Box::pin(async move {
            let info = info.into_connection_info()?;
            within(BACKGROUND_DEADLINE, Self::connect(&info)).await
        })
    }
}

impl ConnectionLike for Node {
    fn req_packed_command<'a>(&'a mut self, command: &'a Cmd) -> RedisFuture<'a, Value> {
        self.connection.req_packed_command(command)
    }

    fn req_packed_commands<'a>(
        &'a mut self,
        commands: &'a Pipeline,
        offset: usize,
        count: usize,
    ) -> RedisFuture<'a, Vec<Value>> {
        self.connection.req_packed_commands(commands, offset, count)
    }

    fn get_db(&self) -> i64 {
        self.connection.get_db()
    }
}
