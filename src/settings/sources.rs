//! Where settings come from, and each source read into a flat layer of dotted keys.

use std::path::{Path, PathBuf};

use config::{Environment, File, FileFormat, Map, Source, Value, ValueKind};

use super::error::Error;
use super::keys;
use crate::platform::cgroup;
use crate::text;

const PREFIX: &str = "PANNIER_";

/// What [`Settings::load`](super::Settings::load) reads. Loading again reads the file again.
#[derive(Clone, Default)]
pub struct Sources {
    pub file: Option<PathBuf>,
    /// Keys and values from the command line; a later one wins.
    pub flags: Vec<(String, String)>,
    /// Environment variables, by their full names.
    pub env: Vec<(String, String)>,
    /// The memory that the process may use, which bounds the default of `cache.memory`.
    pub memory_limit: Option<u64>,
}

/// The values of one source under their dotted keys. Each value's origin names the source.
#[derive(Clone, Debug, Default)]
pub(super) struct Layer(pub Vec<(String, Value)>);

impl Source for Layer {
    fn clone_into_box(&self) -> Box<dyn Source + Send + Sync> {
        Box::new(self.clone())
    }

    fn collect(&self) -> Result<Map<String, Value>, config::ConfigError> {
        Ok(self.0.iter().cloned().collect())
    }
}

impl Sources {
    /// This process's environment and limits. `PANNIER_CONFIG` names the file if `file` does not.
    pub fn from_process(file: Option<PathBuf>, flags: Vec<(String, String)>) -> Self {
        let named = || std::env::var_os("PANNIER_CONFIG").filter(|path| !path.is_empty());
        let lossy = |text: std::ffi::OsString| text.to_string_lossy().into_owned();
        Self {
            file: file.or_else(|| named().map(PathBuf::from)),
            flags,
            env: (std::env::vars_os().map(|(name, value)| (lossy(name), lossy(value))))
                .filter(|(name, _)| name.starts_with(PREFIX))
                .collect(),
            memory_limit: cgroup::tightest().map(|(limit, _)| limit),
        }
    }

    /// The layers, weakest first.
    pub(super) fn layers(&self) -> Result<[Layer; 3], Error> {
        let file = self.file.as_deref().map(file_layer).transpose()?;
        Ok([file.unwrap_or_default(), self.environment()?, self.flags()])
    }

    /// A relative path in the file starts from the file's directory, and any other from the
    /// working directory.
    pub(super) fn base(&self, origin: &str) -> &Path {
        (self.file.as_deref())
            .filter(|file| file.display().to_string() == origin)
            .and_then(Path::parent)
            .unwrap_or(Path::new(""))
    }

    fn environment(&self) -> Result<Layer, Error> {
        let variable = |key: &str| format!("{PREFIX}{}", key.replace('.', "__").to_uppercase());
        let mut ours = Map::new();
        for (name, value) in &self.env {
            // Kubernetes sets PANNIER_PORT and the like for a service called pannier, so a name
            // without the double underscore is a mistake only if it would be a key with one.
            if name.contains("__") || name == "PANNIER_RULES" {
                ours.insert(name.clone(), value.clone());
            } else if let Some(meant) = (keys::SETTINGS.iter().map(|key| variable(key.name)))
                .find(|meant| meant.replace("__", "_") == *name)
            {
                let problem = format!("two underscores follow the section; did you mean {meant}?");
                return Err(Error::new("environment", name, problem));
            }
        }
        let values = (Environment::with_prefix("PANNIER").prefix_separator("_"))
            .separator("__")
            .source(Some(ours))
            .collect()
            .map_err(|error| Error::whole("environment", error))?;
        // Compose files and manifests pass an empty string for a variable that nobody set.
        let unset = |key: &str, value: &Value| {
            value.to_string().is_empty()
                && keys::find(keys::SETTINGS, key).is_ok_and(|key| !key.may_be_empty)
        };
        let mut layer: Vec<_> = (values.into_iter())
            .filter(|(key, value)| !unset(key, value))
            .map(|(key, value)| {
                let origin = format!("environment ({})", variable(&key));
                (key, Value::new(Some(&origin), value.kind))
            })
            .collect();
        layer.sort_by(|a, b| a.0.cmp(&b.0));
        Ok(Layer(layer))
    }

    fn flags(&self) -> Layer {
        let origin = "command line".to_owned();
        let entry = |(key, value): &(String, String)| {
            (key.clone(), Value::new(Some(&origin), value.as_str()))
        };
        Layer(self.flags.iter().map(entry).collect())
    }
}

fn file_layer(path: &Path) -> Result<Layer, Error> {
    let origin = path.display().to_string();
    let text = text::read_to_string(path).map_err(|error| Error::whole(&origin, error))?;
    let table = parse_toml(&text).map_err(|problem| Error::whole(&origin, problem))?;
    Ok(flatten(table, Some(&origin)))
}

pub(super) fn parse_toml(text: &str) -> Result<Map<String, Value>, String> {
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    (File::from_str(&text, FileFormat::Toml).collect()).map_err(|error| {
        // The parser quotes the line at fault, and this message may go to a log.
        let message = error.to_string();
        let secret = message.contains("password") || message.contains('@');
        let lines = (message.lines()).filter(|line| !(secret && line.contains(" |")));
        lines.map(text::printable).collect::<Vec<_>>().join("\n")
    })
}

/// Turns nested tables into dotted keys, in order. With an `origin`, every value takes it.
pub(super) fn flatten(table: Map<String, Value>, origin: Option<&String>) -> Layer {
    let mut layer = Vec::new();
    let mut pending: Vec<_> = table.into_iter().collect();
    while let Some((key, value)) = pending.pop() {
        let names_a_partition = key.split('.').count() == 2 && key.starts_with("partitions.");
        match value.kind {
            // An empty partition is kept, to be refused for its missing capacity.
            ValueKind::Table(table) if table.is_empty() && names_a_partition => {
                layer.push((format!("{key}.policy"), Value::new(origin, "")));
            }
            ValueKind::Table(table) => {
                pending.extend((table.into_iter()).map(|(name, v)| (format!("{key}.{name}"), v)));
            }
            kind if origin.is_some() => layer.push((key, Value::new(origin, kind))),
            _ => layer.push((key, value)),
        }
    }
    layer.sort_by(|a, b| a.0.cmp(&b.0));
    Layer(layer)
}
