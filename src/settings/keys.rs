//! The tables of keys. A row ties a field to its name and its kind, and from there the key can be
//! set in every layer, is offered as a spelling, and is printed.

use super::values::*;
use super::{Partition, Rule, Settings};
use crate::consistency::Mode;
use crate::policy::Objective;

pub struct Key<T> {
    pub name: &'static str,
    pub may_be_empty: bool,
    pub read: fn(&mut T, Given<'_>) -> Result<(), String>,
    pub show: fn(&T) -> String,
}

macro_rules! keys {
    ($($first:ident $(. $second:ident)?: $kind:ty,)*) => {
        &[$(Key {
            name: concat!(stringify!($first) $(, ".", stringify!($second))?),
            may_be_empty: <$kind>::MAY_BE_EMPTY,
            read: |target, given| <$kind>::read(given).map(|value| target.$first$(.$second)? = value),
            show: |target| <$kind>::show(&target.$first$(.$second)?),
        }),*]
    };
}

pub const SETTINGS: &[Key<Settings>] = keys! {
    proxy.listen: Address,
    proxy.backend: Optional<Backend>,
    proxy.idle_timeout: Positive<Time>,
    proxy.header_timeout: Positive<Time>,
    proxy.drain_timeout: Time,
    admin.listen: Address,
    cache.data_dir: Location,
    cache.capacity: Positive<Size>,
    cache.memory: Size,
    cache.policy: LivePolicy,
    cache.objective: Parsed<Objective>,
    cache.compare: List<LivePolicy>,
    cache.keep_set_cookie: Switch,
    cache.private: Switch,
    cache.user: User,
    cache.veto_fresh: Switch,
    cache.heuristic_max: Time,
    upstream.connect_timeout: Positive<Time>,
    upstream.timeout: Positive<Time>,
    upstream.max_connections: Positive<Count<usize>>,
    upstream.parent: Optional<ParentUrl>,
    upstream.no_parent: List<Parsed<String>>,
    upstream.via: Switch,
    link.deadline: Positive<Time>,
    link.metered: Switch,
    link.resume_within: Time,
    consistency.mode: Parsed<Mode>,
    consistency.ttl: Time,
    consistency.mmwp_ttls: FiveTimes,
    hints.report_interval: Positive<Time>,
    tls.intercept: List<HostPattern>,
    tls.extra_roots: List<Location>,
    access.allow: List<Network>,
    access.password: Optional<Password>,
    access.connect_ports: List<Positive<Count<u16>>>,
    shared.redis: Optional<RedisUrl>,
    shared.max_object: Size,
    shared.timeout: Positive<Time>,
    log.access: Destination,
    log.format: Format,
    log.level: Level,
};

pub const PARTITION: &[Key<Partition>] = keys! {
    capacity: Positive<Size>,
    policy: Optional<LivePolicy>,
};

pub const RULE: &[Key<Rule>] = keys! {
    name: Parsed<String>,
    host: Filled<Parsed<super::rules::Host>>,
    path: Filled<Parsed<super::rules::Path>>,
    bypass: Switch,
    lifetime: Optional<Time>,
    ignore_query: List<Parsed<super::rules::Pattern>>,
    ignore_vary: List<Parsed<super::rules::IgnoredField>>,
    user: Filled<User>,
    record: Filled<Switch>,
    post_is_read: Switch,
    consistency: Optional<Parsed<Mode>>,
    versions_behind: Count<u64>,
    partition: Optional<Parsed<String>>,
};

/// The row called `name`, or a sentence that offers the nearest one.
pub fn find<'a, T>(table: &'a [Key<T>], name: &str) -> Result<&'a Key<T>, String> {
    if let Some(key) = table.iter().find(|key| key.name == name) {
        return Ok(key);
    }
    let names = || table.iter().map(|key| key.name);
    let (section, leaf) = name.rsplit_once('.').unwrap_or(("", name));
    let within = |section: &str| -> Vec<_> {
        let inside = |known: &&str| known.split_once('.').is_some_and(|(s, _)| s == section);
        names().filter(inside).collect()
    };
    let misplaced = names().find(|known| known.rsplit('.').next() == Some(leaf));
    let candidates = match misplaced {
        _ if !within(name).is_empty() => {
            return Err(format!("it is a section, with {}", within(name).join(", ")));
        }
        Some(known) if crate::text::nearest(name, names()).is_none() || section.is_empty() => {
            return Err(format!("there is no such key; did you mean `{known}`?"));
        }
        None if !within(section).is_empty() => within(section),
        _ => names().collect(),
    };
    Err(format!(
        "there is no such key; {}",
        suggest(name, &candidates)
    ))
}
