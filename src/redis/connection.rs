//! Making a connection, and finding out whether it leads to one server or to a Cluster.

use std::io;
use std::path::PathBuf;
use std::time::Duration;

use ::redis::aio::{ConnectionLike, MultiplexedConnection};
use ::redis::cluster::ClusterClient;
use ::redis::cluster_async::ClusterConnection;
use ::redis::io::tcp::TcpSettings;
use ::redis::{
    AsyncConnectionConfig, Client, Cmd, ConnectionAddr, ErrorKind, Pipeline, RedisError,
    RedisFuture, RedisResult, TlsCertificates, Value, cmd,
};
use base64::prelude::{BASE64_STANDARD, Engine};
use futures_util::future::select_ok;
use tokio::time::timeout;

use super::{Address, BACKGROUND_DEADLINE, SetupError};

#[derive(Clone)]
pub enum Connection {
    Single(MultiplexedConnection),
    Cluster(ClusterConnection),
}

pub struct Connector {
    seeds: Vec<Client>,
    cluster: ClusterClient,
}

impl Connector {
    pub fn new(address: &Address, extra_roots: &[PathBuf]) -> Result<Self, SetupError> {
        let tcp = TcpSettings::default().set_nodelay(true);
        let seeds = address.seeds();
        let secure =
            (seeds.iter()).any(|seed| matches!(seed.addr(), ConnectionAddr::TcpTls { .. }));
        let roots = (secure && !extra_roots.is_empty())
            .then(|| trusted(extra_roots))
            .transpose()?;

        // Enough retries to follow a slot that has moved. After a failure, `maintain` reconnects.
        let mut cluster = ClusterClient::builder(seeds.to_vec())
            .tcp_settings(tcp.clone())
            .connection_timeout(BACKGROUND_DEADLINE)
            .retries(2)
            .min_retry_wait(1)
            .max_retry_wait(10);
        if let Some(roots) = &roots {
            cluster = cluster.certs(roots.clone());
        }
        let seeds = seeds.iter().map(|seed| {
            let seed = seed.clone().set_tcp_settings(tcp.clone());
            match &roots {
                Some(roots) => Client::build_with_tls(seed, roots.clone()),
                None => Client::open(seed),
            }
        });
        Ok(Self {
            seeds: seeds.collect::<RedisResult<_>>()?,
            cluster: cluster.build()?,
        })
    }

    /// A connection that has just answered within `deadline`: `last` if it will do, since a Cluster
    /// connection knows nodes that the seeds may not include, and otherwise a new one.
    pub async fn working(
        &self,
        last: &mut Option<Connection>,
        deadline: Duration,
    ) -> RedisResult<Connection> {
        if let Some(connection) = last
            && connection.ping(deadline).await.is_ok()
        {
            return Ok(connection.clone());
        }
        let connection =
            last.insert(within(deadline.max(BACKGROUND_DEADLINE) * 2, self.connect()).await?);
        connection.ping(deadline).await?;
        Ok(connection.clone())
    }

    async fn connect(&self) -> RedisResult<Connection> {
        let attempts = self.seeds.iter().map(|seed| Box::pin(handshake(seed)));
        match select_ok(attempts).await?.0 {
            (single, false) => Ok(Connection::Single(single)),
            (_, true) => Ok(Connection::Cluster(
                self.cluster.get_async_connection().await?,
            )),
        }
    }
}

/// Connects to one seed, and tells whether it is a node of a Cluster.
async fn handshake(seed: &Client) -> RedisResult<(MultiplexedConnection, bool)> {
    let config = AsyncConnectionConfig::new()
        .set_connection_timeout(None)
        .set_response_timeout(None);
    let mut connection = seed
        .get_multiplexed_async_connection_with_config(&config)
        .await?;
    // A single server refuses the command. INFO would tell too, but ACLs often forbid it.
    match cmd("CLUSTER")
        .arg("SLOTS")
        .exec_async(&mut connection)
        .await
    {
        Ok(()) => Ok((connection, true)),
        Err(error) if matches!(error.kind(), ErrorKind::Server(_)) => Ok((connection, false)),
        Err(error) => Err(error),
    }
}

async fn within<T>(time: Duration, work: impl Future<Output = RedisResult<T>>) -> RedisResult<T> {
    timeout(time, work).await.unwrap_or_else(|_| {
        let late = io::Error::new(
            io::ErrorKind::TimedOut,
            format!("no answer within {time:?}"),
        );
        Err(RedisError::from(late))
    })
}

/// The system's authorities and those in `files`. The client takes one PEM text in place of both.
fn trusted(files: &[PathBuf]) -> Result<TlsCertificates, SetupError> {
    let mut pem = Vec::new();
    for certificate in rustls_native_certs::load_native_certs().certs {
        let text = BASE64_STANDARD.encode(certificate);
        pem.extend(
            format!("-----BEGIN CERTIFICATE-----\n{text}\n-----END CERTIFICATE-----\n").bytes(),
        );
    }
    for file in files {
        pem.extend(std::fs::read(file).map_err(|error| SetupError::Roots(file.clone(), error))?);
        pem.push(b'\n');
    }
    Ok(TlsCertificates {
        client_tls: None,
        root_cert: Some(pem),
    })
}

impl Connection {
    /// In a Cluster this goes to every primary.
    async fn ping(&mut self, deadline: Duration) -> RedisResult<()> {
        within(deadline, cmd("PING").exec_async(self)).await
    }
}

impl ConnectionLike for Connection {
    fn req_packed_command<'a>(&'a mut self, command: &'a Cmd) -> RedisFuture<'a, Value> {
        match self {
            Self::Single(single) => single.req_packed_command(command),
            Self::Cluster(cluster) => cluster.req_packed_command(command),
        }
    }

    fn req_packed_commands<'a>(
        &'a mut self,
        commands: &'a Pipeline,
        offset: usize,
        count: usize,
    ) -> RedisFuture<'a, Vec<Value>> {
        match self {
            Self::Single(single) => single.req_packed_commands(commands, offset, count),
            Self::Cluster(cluster) => cluster.req_packed_commands(commands, offset, count),
        }
    }

    fn get_db(&self) -> i64 {
        match self {
            Self::Single(single) => single.get_db(),
            Self::Cluster(cluster) => cluster.get_db(),
        }
    }
}
