//! One connection to Redis or Valkey, single or Cluster, that never blocks a caller for long.
//!
//! One background task connects and reconnects. After a call fails, later calls fail at once, until
//! Redis answers that task within the deadline again.

mod address;
mod connection;
mod node;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use ::redis::{Cmd, FromRedisValue, Pipeline, RedisError, RedisResult, ScriptInvocation};
use prometheus::{Histogram, HistogramOpts, IntCounterVec, IntGauge, Opts, Registry};
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout_at};
use tokio_util::task::AbortOnDropHandle;
use tracing::{Instrument, debug_span};

pub use self::address::Address;
use self::connection::{Connection, Connector, is_outage};

/// The deadline of work that no request waits for, unless the ordinary one is longer.
const BACKGROUND_DEADLINE: Duration = Duration::from_secs(2);
/// How often a working connection is checked for a demoted primary, or for a Cluster's new nodes.
const REFRESH_EVERY: Duration = Duration::from_secs(10);
const MIN_BACKOFF: Duration = Duration::from_millis(50);
const MAX_BACKOFF: Duration = Duration::from_secs(1);

pub struct Options {
    pub address: Address,
    /// The longest that a request waits for Redis.
    pub deadline: Duration,
    /// Files of authorities to trust beside the system's.
    pub extra_roots: Vec<PathBuf>,
    /// Start without connecting, as after [`Redis::set_offline`].
    pub offline: bool,
}

#[derive(Debug, thiserror::Error)]
pub enum SetupError {
    #[error(transparent)]
    Roots(#[from] crate::tls::RootError),
    #[error("cannot use TLS to Redis: {0}")]
    Tls(#[from] rustls::Error),
    #[error(transparent)]
    Metrics(#[from] prometheus::Error),
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The command may or may not have run.
    #[error("Redis is not answering")]
    Down,
    /// Redis answered with an error, or gave an answer of the wrong shape.
    #[error("Redis refused a command: {0}")]
    Refused(RedisError),
}

#[derive(Clone)]
enum State {
    /// No attempt has ended yet, so callers wait for one.
    Starting,
    Up(Connection),
    Down,
    Offline,
}

#[derive(Clone)]
pub struct Redis {
    status: Arc<Status>,
    deadline: Duration,
    cutoff: Option<Instant>,
    _task: Arc<AbortOnDropHandle<()>>,
}

/// The state of the connection, shared by the callers and the task that connects.
struct Status {
    address: Address,
    state: watch::Sender<State>,
    up: IntGauge,
    calls: IntCounterVec,
    seconds: Histogram,
}

impl Redis {
    /// Starts connecting in the background. Needs a tokio runtime, but no running Redis.
    pub fn new(options: Options, registry: &Registry) -> Result<Self, SetupError> {
        let connector = Connector::new(&options.address, &options.extra_roots)?;
        let status = Arc::new(Status::new(options.address, registry)?);
        if options.offline {
            status.set(State::Offline);
        }
        let maintaining = maintain(status.clone(), connector, options.deadline);
        let task = tokio::spawn(maintaining.instrument(debug_span!("redis")));
        Ok(Self {
            status,
            deadline: options.deadline,
            cutoff: None,
            _task: Arc::new(AbortOnDropHandle::new(task)),
        })
    }

    /// The same connection with a deadline fit for background work.
    pub fn for_background(&self) -> Self {
        Self {
            deadline: self.deadline.max(BACKGROUND_DEADLINE),
            ..self.clone()
        }
    }

    /// The same connection for several calls that share one deadline, which ends at `cutoff`.
    pub fn until(&self, cutoff: Instant) -> Self {
        Self {
            cutoff: Some(cutoff),
            ..self.clone()
        }
    }

    pub fn deadline(&self) -> Duration {
        self.deadline
    }

    /// The full name of a key. Keys with the same `tag` live on one node of a Cluster.
    pub fn key(&self, tag: &str, name: &str) -> String {
        self.status.address.key(tag, name)
    }

    /// Whether a call would fail at once.
    pub fn is_down(&self) -> bool {
        matches!(*self.status.state.borrow(), State::Down | State::Offline)
    }

    /// Marks Redis as down, because a request has waited a whole deadline for a background call.
    pub fn mark_timed_out(&self) {
        self.status.calls.with_label_values(&["timeout"]).inc();
        self.status.set_unless_offline(State::Down);
    }

    /// While offline there is no connection and no attempt at one.
    pub fn set_offline(&self, offline: bool) {
        if offline != matches!(*self.status.state.borrow(), State::Offline) {
            let state = if offline {
                State::Offline
            } else {
                State::Starting
            };
            self.status.set(state);
        }
    }

    pub async fn query<T: FromRedisValue>(&self, command: &Cmd) -> Result<T, Error> {
        self.call(|mut to| async move { command.query_async(&mut to).await })
            .await
    }

    /// All the keys must have one tag.
    pub async fn pipeline<T: FromRedisValue>(&self, commands: &Pipeline) -> Result<T, Error> {
        self.call(|mut to| async move { commands.query_async(&mut to).await })
            .await
    }

    /// All the keys must have one tag.
    pub async fn script<T: FromRedisValue>(
        &self,
        script: &ScriptInvocation<'_>,
    ) -> Result<T, Error> {
        self.call(|mut to| async move { script.invoke_async(&mut to).await })
            .await
    }

    async fn call<T, F>(&self, run: impl FnOnce(Connection) -> F) -> Result<T, Error>
    where
        F: Future<Output = RedisResult<T>>,
    {
        let status = &self.status;
        let started = Instant::now();
        let cutoff = self.cutoff.unwrap_or(started + self.deadline);
        let attempt = async { Some(run(status.connection().await?).await) };
        let (result, outcome) = match timeout_at(cutoff, attempt).await {
            Ok(None) => ("skipped", Err(Error::Down)),
            Ok(Some(Ok(value))) => ("ok", Ok(value)),
            Ok(Some(Err(error))) if !is_outage(&error) => ("refused", Err(Error::Refused(error))),
            Ok(Some(Err(error))) => {
                tracing::debug!(%error, "a call to Redis failed");
                ("error", Err(Error::Down))
            }
            Err(_) => ("timeout", Err(Error::Down)),
        };
        status.calls.with_label_values(&[result]).inc();
        match result {
            "ok" => status.seconds.observe(started.elapsed().as_secs_f64()),
            "error" | "timeout" => status.set_unless_offline(State::Down),
            _ => {}
        }
        outcome
    }
}

impl Status {
    fn new(address: Address, registry: &Registry) -> prometheus::Result<Self> {
        let up = IntGauge::new(
            "pannier_redis_up",
            "Whether Redis answers within the deadline.",
        )?;
        let help = "Calls to Redis, by result; skipped ones were not made because it was away.";
        let calls = IntCounterVec::new(Opts::new("pannier_redis_calls_total", help), &["result"])?;
        for result in ["ok", "refused", "error", "timeout", "skipped"] {
            calls.with_label_values(&[result]);
        }
        let help = "How long successful calls to Redis took.";
        let buckets = prometheus::exponential_buckets(0.000_25, 4.0, 7)?;
        let seconds = HistogramOpts::new("pannier_redis_call_duration_seconds", help);
        let seconds = Histogram::with_opts(seconds.buckets(buckets))?;
        registry.register(Box::new(up.clone()))?;
        registry.register(Box::new(calls.clone()))?;
        registry.register(Box::new(seconds.clone()))?;
        Ok(Self {
            address,
            state: watch::Sender::new(State::Starting),
            up,
            calls,
            seconds,
        })
    }

    async fn connection(&self) -> Option<Connection> {
        match self
            .wait_for(|state| !matches!(state, State::Starting))
            .await
        {
            State::Up(connection) => Some(connection),
            _ => None,
        }
    }

    async fn wait_for(&self, wanted: impl FnMut(&State) -> bool) -> State {
        let mut states = self.state.subscribe();
        let state = states.wait_for(wanted).await;
        state.map_or(State::Down, |state| state.clone())
    }

    fn set(&self, new: State) {
        self.state.send_modify(|state| self.replace(state, new));
    }

    fn set_unless_offline(&self, new: State) {
        self.state.send_modify(|state| {
            if !matches!(state, State::Offline) {
                self.replace(state, new);
            }
        });
    }

    fn replace(&self, state: &mut State, new: State) {
        self.up.set(matches!(new, State::Up(_)).into());
        *state = new;
    }
}

async fn maintain(status: Arc<Status>, mut connector: Connector, deadline: Duration) {
    loop {
        status
            .wait_for(|state| !matches!(state, State::Offline))
            .await;
        tokio::select! {
            biased;
            _ = status.wait_for(|state| matches!(state, State::Offline)) => {}
            () = stay_connected(&status, &mut connector, deadline) => {}
        }
    }
}

async fn stay_connected(status: &Status, connector: &mut Connector, deadline: Duration) {
    let mut last = None;
    let mut pause = MIN_BACKOFF;
    let mut logged_error = None;
    loop {
        match connector.working(&mut last, deadline).await {
            Ok(connection) => {
                if logged_error.take().is_some() {
                    tracing::info!("Redis at {} is back", status.address);
                }
                let since = Instant::now();
                status.set_unless_offline(State::Up(connection.clone()));
                tokio::select! {
                    _ = status.wait_for(|state| !matches!(state, State::Up(_))) => {}
                    error = refresh_until_it_fails(connector, connection) => {
                        tracing::debug!(%error, "reconnecting");
                        status.set_unless_offline(State::Down);
                    }
                }
                // Back off from a server that passes the probe and then fails at once.
                if since.elapsed() > MAX_BACKOFF {
                    pause = MIN_BACKOFF;
                    continue;
                }
            }
            Err(error) => {
                status.set_unless_offline(State::Down);
                if logged_error.replace(error.kind()) != Some(error.kind()) {
                    tracing::warn!("going on without Redis at {}: {error}", status.address);
                }
            }
        }
        // At random, so that a fleet does not come back in step.
        sleep(pause.mul_f64(0.5 + fastrand::f64() / 2.0)).await;
        pause = (pause * 2).min(MAX_BACKOFF);
    }
}

async fn refresh_until_it_fails(
    connector: &mut Connector,
    mut connection: Connection,
) -> RedisError {
    loop {
        sleep(REFRESH_EVERY).await;
        if let Err(error) = connector.refresh(&mut connection).await {
            return error;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_silent_server_costs_one_deadline_and_then_none() {
        let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let options = Options {
            address: format!("redis://{}", silent.local_addr().unwrap())
                .parse()
                .unwrap(),
            deadline: Duration::from_millis(100),
            extra_roots: Vec::new(),
            offline: false,
        };
        let redis = Redis::new(options, &Registry::new()).unwrap();
        let started = Instant::now();
        for _ in 0..20 {
            let answer = redis.query::<()>(&::redis::cmd("PING")).await;
            assert!(matches!(answer, Err(Error::Down)));
        }
        assert_eq!(started.elapsed(), Duration::from_millis(100));
        assert_eq!(redis.status.calls.with_label_values(&["skipped"]).get(), 19);
        assert!(redis.is_down());
    }
}
