//! Finding a server that takes writes, or a Cluster, among the seeds and the nodes seen before.

use std::path::PathBuf;
use std::time::Duration;

use ::redis::aio::ConnectionLike;
use ::redis::cluster::ClusterClient;
use ::redis::cluster_async::ClusterConnection;
use ::redis::{
    Cmd, ConnectionAddr, ConnectionInfo, ErrorKind, FromRedisValue, Pipeline, RedisError,
    RedisFuture, RedisResult, ServerErrorKind, Value, cmd,
};
use futures_util::future::select_ok;

use super::node::{self, Node, within};
use super::{Address, BACKGROUND_DEADLINE, SetupError};

/// How many of a Cluster's other nodes one attempt asks, at random, beside the seeds.
const NODES_PER_ATTEMPT: usize = 3;

#[derive(Clone)]
pub enum Connection {
    Single(Node),
    Cluster(ClusterConnection<Node>),
}

pub struct Connector {
    seeds: Vec<ConnectionInfo>,
    /// A key that is never set. Deleting it shows whether a server takes writes.
    probe_key: String,
    /// The nodes that the Cluster last listed, replicas included; empty for a single server.
    cluster_nodes: Vec<ConnectionInfo>,
}

/// What a server turned out to be.
enum Found {
    Primary(Node),
    ClusterNode {
        info: ConnectionInfo,
        listed: Vec<ConnectionInfo>,
    },
}

impl Connector {
    pub fn new(address: &Address, extra_roots: &[PathBuf]) -> Result<Self, SetupError> {
        let seeds = address.seeds().to_vec();
        if (seeds.iter()).any(|seed| matches!(seed.addr(), ConnectionAddr::TcpTls { .. })) {
            node::set_roots(extra_roots)?;
        }
        Ok(Self {
            seeds,
            probe_key: address.key("probe", "never-set"),
            cluster_nodes: Vec::new(),
        })
    }

    /// A connection that has just answered within `deadline`: `last` if it still works, and
    /// otherwise a new one, for which names are looked up again.
    pub async fn working(
        &mut self,
        last: &mut Option<Connection>,
        deadline: Duration,
    ) -> RedisResult<Connection> {
        if let Some(mut connection) = last.take()
            && within(deadline, self.probe(&mut connection)).await.is_ok()
        {
            return Ok(last.insert(connection).clone());
        }
        let connecting = within(deadline.max(BACKGROUND_DEADLINE) * 2, self.connect());
        let connection = last.insert(connecting.await?);
        within(deadline, self.probe(connection)).await?;
        Ok(connection.clone())
    }

    /// Checks that a single server is still the primary, or notes a Cluster's current nodes.
    pub async fn refresh(&mut self, connection: &mut Connection) -> RedisResult<()> {
        let refreshing = async {
            let Some(known) = self.cluster_nodes.first() else {
                return self.probe(connection).await;
            };
            let listed = nodes_in(
                &cluster_slots().query_async::<Vec<_>>(connection).await?,
                known,
            );
            if !listed.is_empty() {
                self.cluster_nodes = listed;
            }
            Ok(())
        };
        within(BACKGROUND_DEADLINE, refreshing).await
    }

    async fn probe(&self, connection: &mut Connection) -> RedisResult<()> {
        match connection {
            Connection::Single(node) => self.require_primary(node).await,
            // This goes to every primary.
            Connection::Cluster(cluster) => cmd("PING").exec_async(cluster).await,
        }
    }

    /// A primary that was demoted still answers PING. ROLE and INFO would tell, but ACLs often
    /// forbid them, and DEL also works on a server that is out of memory.
    async fn require_primary(&self, node: &mut Node) -> RedisResult<()> {
        match cmd("DEL").arg(&self.probe_key).exec_async(node).await {
            Err(error) if is_outage(&error) => Err(error),
            _ => Ok(()),
        }
    }

    async fn connect(&mut self) -> RedisResult<Connection> {
        let others = fastrand::choose_multiple(&self.cluster_nodes, NODES_PER_ATTEMPT);
        let others = others
            .into_iter()
            .map(|node| self.ask(node, Source::Cluster));
        let seeds = self.seeds.iter().map(|seed| self.ask(seed, Source::Seed));
        let found = select_ok(seeds.chain(others).map(Box::pin)).await?.0;
        match found {
            Found::Primary(node) => {
                self.cluster_nodes.clear();
                Ok(Connection::Single(node))
            }
            Found::ClusterNode { info, listed } => {
                tracing::debug!(node = %info.addr(), nodes = listed.len(), "found a Cluster");
                self.cluster_nodes = listed;
                // Enough retries to follow a slot that has moved. `maintain` handles failures.
                let client = ClusterClient::builder([info])
                    .retries(2)
                    .min_retry_wait(1)
                    .max_retry_wait(10)
                    .build()?;
                Ok(Connection::Cluster(
                    client.get_async_generic_connection().await?,
                ))
            }
        }
    }

    async fn ask(&self, info: &ConnectionInfo, source: Source) -> RedisResult<Found> {
        let mut node = Node::connect(info).await?;
        match cluster_slots().query_async::<Vec<_>>(&mut node).await {
            // A node that lost its state would otherwise hide the nodes that have theirs.
            Ok(slots) if slots.is_empty() => {
                let kind = ErrorKind::Server(ServerErrorKind::ClusterDown);
                Err((kind, "the Cluster has no slots assigned").into())
            }
            Ok(slots) => Ok(Found::ClusterNode {
                listed: nodes_in(&slots, info),
                info: info.clone(),
            }),
            // A single server refuses the command. One that has taken over the address of a
            // Cluster's node is somebody else's.
            Err(error)
                if matches!(error.kind(), ErrorKind::Server(_)) && source == Source::Seed =>
            {
                self.require_primary(&mut node).await?;
                Ok(Found::Primary(node))
            }
            Err(error) => Err(error),
        }
    }
}

/// Where a server's address came from.
#[derive(Clone, Copy, PartialEq)]
enum Source {
    Seed,
    Cluster,
}

/// Whether other commands would fail as this one did.
pub fn is_outage(error: &RedisError) -> bool {
    use ServerErrorKind::{BusyLoading, ClusterDown, MasterDown, Moved, ReadOnly};
    match error.kind() {
        ErrorKind::Server(kind) => {
            matches!(
                kind,
                BusyLoading | ClusterDown | MasterDown | Moved | ReadOnly
            )
        }
        ErrorKind::Extension => matches!(error.code(), Some("NOAUTH" | "BUSY")),
        ErrorKind::UnexpectedReturnType | ErrorKind::Parse => false,
        _ => true,
    }
}

fn cluster_slots() -> Cmd {
    cmd("CLUSTER").arg("SLOTS").clone()
}

/// The nodes in an answer to CLUSTER SLOTS, with the credentials and the TLS mode of `asked`.
fn nodes_in(slots: &[Vec<Value>], asked: &ConnectionInfo) -> Vec<ConnectionInfo> {
    let address = |node: &Value| {
        let [host, port, ..] = node.as_sequence()? else {
            return None;
        };
        let listed_host = Option::<String>::from_redis_value_ref(host).ok()?;
        let mut address = asked.addr().clone();
        let (ConnectionAddr::Tcp(host, own_port)
        | ConnectionAddr::TcpTls {
            host,
            port: own_port,
            ..
        }) = &mut address
        else {
            return None;
        };
        // No host means the one that was asked, and "?" one that is not known.
        match listed_host.as_deref() {
            Some("?") => return None,
            None | Some("") => {}
            Some(listed) => listed.clone_into(host),
        }
        *own_port = u16::from_redis_value_ref(port).ok()?;
        Some(address)
    };
    let mut nodes: Vec<ConnectionInfo> = Vec::new();
    // Each range is its first slot, its last slot, its primary and its replicas.
    for address in slots
        .iter()
        .flat_map(|range| range.iter().skip(2))
        .filter_map(address)
    {
        if nodes.iter().all(|node| *node.addr() != address) {
            nodes.push(asked.clone().set_addr(address));
        }
    }
    nodes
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn listed_nodes_are_dialled_once_each_with_the_seeds_password() {
        let node = |host: Option<&str>, port| {
            let host = host.map_or(Value::Nil, |host| Value::BulkString(host.into()));
            Value::Array(vec![
                host,
                Value::Int(port),
                Value::BulkString(b"id".into()),
            ])
        };
        let range = |nodes: &[Value]| [&[Value::Int(0), Value::Int(1)], nodes].concat();
        let slots = [
            range(&[node(Some("b"), 1), node(Some(""), 2), node(None, 3)]),
            range(&[node(Some("b"), 1), node(Some("?"), 4), Value::Nil]),
        ];
        let seed: Address = "rediss://:secret@a".parse().unwrap();
        let nodes = nodes_in(&slots, &seed.seeds()[0]);
        let addresses: Vec<_> = nodes.iter().map(|node| node.addr().to_string()).collect();
        assert_eq!(addresses, ["b:1", "a:2", "a:3"]);
        for node in nodes {
            assert_eq!(node.redis_settings().password(), Some("secret"));
            assert!(matches!(node.addr(), ConnectionAddr::TcpTls { .. }));
        }
    }
}
