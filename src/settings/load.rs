//! Merges the layers into checked settings, and remembers where each value came from.

use std::collections::BTreeMap;

use config::{Config, Source, Value, ValueKind};

use super::error::Error;
use super::sources::{self, Sources};
use super::values::{Given, suggest};
use super::{DEFAULT_PARTITION, Rule, Rules, Settings, keys};
use crate::text;

/// Each partition has its own policy, shadows and metric labels.
const MAX_PARTITIONS: usize = 64;

/// Under a memory limit the RAM tier takes one part in this many, leaving the rest to the index,
/// the connections and the kernel's page cache.
const RAM_TIER_SHARE: u64 = 4;

/// The settings in force, with the source of each that is not a default.
pub struct Effective {
    pub settings: Settings,
    origins: BTreeMap<String, String>,
}

impl Effective {
    pub fn load(sources: &Sources) -> Result<Self, Error> {
        let mut builder = Config::builder();
        let mut scratch = Self::defaults(sources);
        for layer in sources.layers()? {
            // A mistake is reported even where a later layer would hide it.
            for (key, value) in &layer.0 {
                scratch.set(key, value, sources)?;
            }
            builder = builder.add_source(layer);
        }
        let merged = (builder.build().and_then(|config| config.collect()))
            .map_err(|error| Error::whole("settings", error))?;

        let mut effective = Self::defaults(sources);
        for (key, value) in &sources::flatten(merged, None).0 {
            effective.set(key, value, sources)?;
        }
        effective.check_together()?;
        Ok(effective)
    }

    fn defaults(sources: &Sources) -> Self {
        let mut settings = Settings::default();
        let mut origins = BTreeMap::new();
        let small = |limit: &u64| limit / RAM_TIER_SHARE < settings.cache.memory;
        if let Some(limit) = sources.memory_limit.filter(small) {
            settings.cache.memory = limit / RAM_TIER_SHARE;
            let origin = format!("the cgroup's limit of {}", text::show_size(limit));
            origins.insert("cache.memory".to_owned(), origin);
        }
        Self { settings, origins }
    }

    fn set(&mut self, key: &str, value: &Value, sources: &Sources) -> Result<(), Error> {
        let origin = value.origin().unwrap_or_default();
        let base = sources.base(origin);
        let given = Given { value, base };
        let settings = &mut self.settings;
        match key.split_once('.').unwrap_or((key, "")) {
            ("rules", "") => read_rules(given).map(|rules| settings.rules = rules),
            ("rules", _) => Err("each rule is a table of its own, headed [[rules]]".into()),
            ("rule", _) => Err("there is no such key; did you mean `[[rules]]`?".into()),
            ("partition", _) => Err("there is no such key; did you mean `partitions`?".into()),
            ("partitions", rest) => read_partition(settings, rest, given),
            _ => keys::find(keys::SETTINGS, key).and_then(|row| (row.read)(settings, given)),
        }
        .map_err(|problem| Error::new(origin, key, problem))?;
        self.origins.insert(key.to_owned(), origin.to_owned());
        Ok(())
    }

    /// The checks that need more than one value.
    fn check_together(&self) -> Result<(), Error> {
        let settings = &self.settings;
        let refuse = |key: &str, problem: String| Err(Error::new(self.origin(key), key, problem));

        let (proxy, admin) = (settings.proxy.listen, settings.admin.listen);
        if proxy == admin && proxy.port() != 0 {
            return refuse("admin.listen", format!("{admin} is also proxy.listen"));
        }
        if let Some(missing) = settings.tls.extra_roots.iter().find(|root| !root.exists()) {
            let problem = format!("{} does not exist", missing.display());
            return refuse("tls.extra_roots", problem);
        }

        let mut left = settings.cache.capacity;
        for (name, partition) in &settings.partitions {
            let key = format!("partitions.{name}.capacity");
            if partition.capacity == 0 {
                let origin = self.origin(&format!("partitions.{name}.policy"));
                return Err(Error::new(origin, &key, "a partition needs a capacity"));
            }
            left = left.saturating_sub(partition.capacity);
            if left == 0 {
                let total = text::show_size(settings.cache.capacity);
                let problem = format!(
                    "partitions are carved out of cache.capacity ({total}) and must leave some \
                     of it for everything else; raise cache.capacity"
                );
                return refuse(&key, problem);
            }
        }

        let mut names: Vec<_> = settings.partitions.keys().map(String::as_str).collect();
        names.push(DEFAULT_PARTITION);
        for rule in settings.rules.iter() {
            if let Some(name) = rule.partition.as_deref().filter(|n| !names.contains(n)) {
                let nearest = suggest(name, &names);
                let problem = format!("{}: there is no [partitions.{name}]; {nearest}", rule.name);
                return refuse("rules", problem);
            }
        }
        Ok(())
    }

    pub fn is_default(&self, key: &str) -> bool {
        !self.origins.contains_key(key)
    }

    fn origin(&self, key: &str) -> &str {
        self.origins.get(key).map_or("default", String::as_str)
    }

    /// The settings as TOML, each with its source in a comment, and with secrets masked.
    pub fn to_toml(&self, with_defaults: bool) -> String {
        let line = |key: &str, value: String| {
            let assignment = format!("{key} = {value}");
            let listed = with_defaults || !self.is_default(key);
            listed.then(|| format!("{assignment:<48} # {}\n", self.origin(key)))
        };
        let mut toml: String = (keys::SETTINGS.iter())
            .filter_map(|key| line(key.name, (key.show)(&self.settings)))
            .collect();
        for (name, partition) in &self.settings.partitions {
            toml.extend(keys::PARTITION.iter().filter_map(|key| {
                let value = (key.show)(partition);
                line(&format!("partitions.{name}.{}", key.name), value)
            }));
        }
        for rule in self.settings.rules.iter() {
            toml += &format!("\n{:<48} # {}\n", "[[rules]]", self.origin("rules"));
            for key in keys::RULE {
                let value = (key.show)(rule);
                if value != (key.show)(&Rule::default()) {
                    toml += &format!("{} = {value}\n", key.name);
                }
            }
        }
        toml
    }
}

fn read_partition(settings: &mut Settings, path: &str, given: Given<'_>) -> Result<(), String> {
    let (name, key) = (path.rsplit_once('.'))
        .ok_or("a partition is a table headed [partitions.NAME], with a capacity")?;
    let allowed = |c: char| c.is_ascii_alphanumeric() || c == '-' || c == '_';
    if name.is_empty() || name.len() > 64 || !name.chars().all(allowed) {
        return Err("a partition's name is up to 64 letters, digits, - and _".into());
    }
    if name == DEFAULT_PARTITION {
        return Err("`default` is what the other partitions leave of cache.capacity".into());
    }
    let partition = settings.partitions.entry(name.to_owned()).or_default();
    (keys::find(keys::PARTITION, key)?.read)(partition, given)?;
    if settings.partitions.len() > MAX_PARTITIONS {
        return Err(format!("there can be at most {MAX_PARTITIONS} partitions"));
    }
    Ok(())
}

fn read_rules(given: Given<'_>) -> Result<Rules, String> {
    const SHAPE: &str = "rules are a list of tables, each headed [[rules]]";
    // Outside the file, rules are written as an inline TOML array.
    let list = match &given.value.kind {
        ValueKind::String(text) if text.trim().is_empty() => return Ok(Rules::default()),
        ValueKind::String(text) => sources::parse_toml(&format!("rules = {text}"))?.remove("rules"),
        _ => Some(given.value.clone()),
    };
    let tables = list.and_then(|list| list.into_array().ok()).ok_or(SHAPE)?;

    let mut rules = Vec::new();
    for (number, table) in (1..).zip(tables) {
        let mut rule = Rule {
            name: format!("rule {number}"),
            ..Rule::default()
        };
        let table = table.into_table().map_err(|_| SHAPE)?;
        for (key, value) in &table.into_iter().collect::<BTreeMap<_, _>>() {
            keys::find(keys::RULE, key)
                .and_then(|row| (row.read)(&mut rule, Given { value, ..given }))
                .map_err(|problem| format!("rule {number}: {key}: {problem}"))?;
        }
        if rule.name.is_empty() {
            return Err(format!("rule {number}: name: it is empty"));
        }
        if let Some(problem) = rule.contradiction() {
            return Err(format!("rule {number}: {problem}"));
        }
        rule.partition.take_if(|name| name == DEFAULT_PARTITION);
        rules.push(rule.into());
    }
    Ok(Rules(rules))
}
