//! The daemon's settings: defaults, then a TOML file, then the environment, then flags.

mod error;
mod keys;
mod load;
mod rules;
mod sources;
#[cfg(test)]
mod tests;
mod values;

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use ipnet::IpNet;
use tracing::level_filters::LevelFilter;

pub use self::error::Error;
pub use self::load::Effective;
pub use self::rules::{Rule, Rules};
pub use self::sources::Sources;
pub use self::values::{address, host_pattern, live_policy};
use crate::consistency::{Lifetimes, Mode};
use crate::message::Url;
use crate::policy::{self, Objective, Spec};
use crate::semantics::Users;

/// The partition that holds whatever no rule sends elsewhere.
pub const DEFAULT_PARTITION: &str = "default";

/// Every setting, checked. `config/pannier.toml` says what each one means.
///
/// It has no `Debug`, so that its passwords cannot reach a log.
#[derive(Clone)]
pub struct Settings {
    pub proxy: Proxy,
    pub admin: Admin,
    pub cache: Cache,
    pub upstream: Upstream,
    pub link: Link,
    pub consistency: Consistency,
    pub hints: Hints,
    pub tls: Tls,
    pub access: Access,
    pub shared: Shared,
    pub log: Log,
    pub partitions: BTreeMap<String, Partition>,
    pub rules: Rules,
}

#[derive(Clone)]
pub struct Proxy {
    pub listen: SocketAddr,
    pub backend: Option<Url>,
    pub idle_timeout: Duration,
    pub header_timeout: Duration,
    pub drain_timeout: Duration,
}

#[derive(Clone)]
pub struct Admin {
    pub listen: SocketAddr,
}

#[derive(Clone)]
pub struct Cache {
    pub data_dir: PathBuf,
    pub capacity: u64,
    pub memory: u64,
    pub policy: Spec,
    pub objective: Objective,
    pub compare: Vec<Spec>,
    pub keep_set_cookie: bool,
    pub private: bool,
    pub user: Users,
    pub veto_fresh: bool,
    pub heuristic_max: Duration,
}

#[derive(Clone)]
pub struct Upstream {
    pub connect_timeout: Duration,
    pub timeout: Duration,
    pub max_connections: usize,
    pub parent: Option<String>,
    pub no_parent: Vec<String>,
    pub via: bool,
}

#[derive(Clone)]
pub struct Link {
    pub deadline: Duration,
    pub metered: bool,
    pub resume_within: Duration,
}

#[derive(Clone)]
pub struct Consistency {
    pub mode: Mode,
    pub ttl: Duration,
    pub mmwp_ttls: [Duration; 5],
}

#[derive(Clone)]
pub struct Hints {
    pub report_interval: Duration,
}

#[derive(Clone, Default)]
pub struct Tls {
    pub intercept: Vec<String>,
    pub extra_roots: Vec<PathBuf>,
}

#[derive(Clone)]
pub struct Access {
    pub allow: Vec<IpNet>,
    pub password: Option<String>,
    pub connect_ports: Vec<u16>,
}

#[derive(Clone)]
pub struct Shared {
    pub redis: Option<String>,
    pub max_object: u64,
    pub timeout: Duration,
}

#[derive(Clone)]
pub struct Log {
    pub access: AccessLog,
    pub format: LogFormat,
    pub level: LevelFilter,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum AccessLog {
    Off,
    Stdout,
    File(PathBuf),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LogFormat {
    Text,
    Json,
}

/// A share of `cache.capacity` that rules fill and that nothing else can push out.
#[derive(Clone, Default)]
pub struct Partition {
    pub capacity: u64,
    /// `None` follows `cache.policy`.
    pub policy: Option<Spec>,
}

impl Settings {
    pub fn load(sources: &Sources) -> Result<Self, Error> {
        Effective::load(sources).map(|effective| effective.settings)
    }

    /// What the named partitions leave of `cache.capacity`.
    pub fn default_partition_capacity(&self) -> u64 {
        (self.partitions.values()).fold(self.cache.capacity, |left, partition| {
            left.saturating_sub(partition.capacity)
        })
    }
}

impl Default for Settings {
    fn default() -> Self {
        let seconds = Duration::from_secs;
        let built_in = |name: &str| name.parse().expect("the default policies are in the table");
        let Lifetimes { ttl, mmwp_ttls } = Lifetimes::default();
        Self {
            proxy: Proxy {
                listen: (Ipv4Addr::LOCALHOST, 3128).into(),
                backend: None,
                idle_timeout: seconds(60),
                header_timeout: seconds(10),
                drain_timeout: seconds(25),
            },
            admin: Admin {
                listen: (Ipv4Addr::LOCALHOST, 9128).into(),
            },
            cache: Cache {
                data_dir: (dirs::cache_dir().unwrap_or_else(|| ".cache".into())).join("pannier"),
                capacity: 1 << 30,
                memory: 64 << 20,
                policy: built_in(policy::DEFAULT),
                objective: Objective::default(),
                compare: (policy::DEFAULT_SHADOWS.iter().copied().map(built_in)).collect(),
                keep_set_cookie: false,
                private: false,
                user: Users::Auto,
                veto_fresh: false,
                heuristic_max: seconds(24 * 3600),
            },
            upstream: Upstream {
                connect_timeout: seconds(10),
                timeout: seconds(120),
                max_connections: 2048,
                parent: None,
                no_parent: Vec::new(),
                via: false,
            },
            link: Link {
                deadline: seconds(4),
                metered: false,
                resume_within: seconds(30),
            },
            consistency: Consistency {
                mode: Mode::default(),
                ttl,
                mmwp_ttls,
            },
            hints: Hints {
                report_interval: seconds(30),
            },
            tls: Tls::default(),
            access: Access {
                allow: Vec::new(),
                password: None,
                connect_ports: vec![80, 443],
            },
            shared: Shared {
                redis: None,
                max_object: 1 << 20,
                timeout: Duration::from_millis(100),
            },
            log: Log {
                access: AccessLog::Off,
                format: LogFormat::Text,
                level: LevelFilter::INFO,
            },
            partitions: BTreeMap::new(),
            rules: Rules::default(),
        }
    }
}
