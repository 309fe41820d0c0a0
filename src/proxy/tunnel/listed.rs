//! The hosts to intercept, which can change while the proxy runs: those of `tls.intercept`, and
//! those that were added since, which are kept in a file.

use std::path::PathBuf;
use std::{fs, io};

use tokio::sync::{Mutex, watch};

use crate::access::never_intercepted;
use crate::platform;
use crate::settings::{self, Settings};
use crate::tls::InterceptList;

const FILE: &str = "intercept";
const MAX_ADDED: usize = 1024;
/// A name of the DNS with a port.
const MAX_PATTERN_BYTES: usize = 260;

#[derive(Debug, thiserror::Error)]
pub enum InterceptError {
    #[error("{0}")]
    NotAHost(String),
    #[error("{0} is never intercepted: it is one of Apple's hosts or a connectivity probe's")]
    Never(String),
    #[error("{0} is not listed; `pannier intercept list` shows what is")]
    NotListed(String),
    #[error("{host} is not listed itself; remove {wildcard}, which covers it")]
    Covered { host: String, wildcard: String },
    #[error("{MAX_ADDED} hosts have been added, which is the limit; use a wildcard")]
    TooMany,
    #[error("the list is changed, but a restart will undo that: {0}")]
    Unsaved(io::Error),
}

/// Patterns, by where they came from.
#[derive(Clone)]
pub struct Patterns {
    /// What is left of `tls.intercept`. All of it is back at the next start.
    pub configured: Vec<String>,
    pub added: Vec<String>,
}

impl Patterns {
    pub fn all(&self) -> Vec<String> {
        let also = self.added.iter().filter(|it| !self.configured.contains(it));
        self.configured.iter().chain(also).cloned().collect()
    }

    fn add(&mut self, pattern: String) -> Result<(), InterceptError> {
        let (host, _) = split_port(&pattern);
        if never_intercepted(host) {
            return Err(InterceptError::Never(pattern));
        }
        if !self.added.contains(&pattern) && !self.configured.contains(&pattern) {
            if self.added.len() >= MAX_ADDED {
                return Err(InterceptError::TooMany);
            }
            self.added.push(pattern);
        }
        Ok(())
    }

    fn remove(&mut self, pattern: String) -> Result<(), InterceptError> {
        let is_it = |listed: &String| listed.trim_end_matches('.') == pattern;
        if self.all().iter().any(is_it) {
            self.configured.retain(|it| !is_it(it));
            self.added.retain(|it| !is_it(it));
            return Ok(());
        }
        let (host, port) = split_port(&pattern);
        let covers = |it: &String| InterceptList::new(std::slice::from_ref(it)).matches(host, port);
        Err(match self.all().into_iter().find(covers) {
            Some(wildcard) => InterceptError::Covered {
                host: pattern,
                wildcard,
            },
            None => InterceptError::NotListed(pattern),
        })
    }
}

/// The port is 443 if the pattern names none.
fn split_port(pattern: &str) -> (&str, u16) {
    (pattern.rsplit_once(':'))
        .and_then(|(host, port)| Some((host, port.parse().ok()?)))
        .unwrap_or((pattern, 443))
}

fn pattern(text: &str) -> Result<String, InterceptError> {
    if text.len() > MAX_PATTERN_BYTES {
        let problem = format!("a host has at most {MAX_PATTERN_BYTES} characters");
        return Err(InterceptError::NotAHost(problem));
    }
    settings::host_pattern(text.trim().trim_end_matches('.')).map_err(InterceptError::NotAHost)
}

struct Current {
    patterns: Patterns,
    matcher: InterceptList,
}

impl From<Patterns> for Current {
    fn from(patterns: Patterns) -> Self {
        let matcher = InterceptList::new(&patterns.all());
        Self { patterns, matcher }
    }
}

pub struct InterceptedHosts {
    current: watch::Sender<Current>,
    /// Held through a change and its write, so that the file ends up with the last one.
    file: Mutex<PathBuf>,
}

impl InterceptedHosts {
    pub(super) fn open(settings: &Settings) -> Self {
        let file = settings.cache.data_dir.join(FILE);
        let text = fs::read_to_string(&file).unwrap_or_else(|error| {
            if error.kind() != io::ErrorKind::NotFound {
                tracing::warn!("starting without {}: {error}", file.display());
            }
            String::new()
        });
        let mut patterns = Patterns {
            configured: settings.tls.intercept.clone(),
            added: Vec::new(),
        };
        let lines = text.trim_start_matches('\u{feff}').lines();
        for line in lines.filter(|line| !line.trim().is_empty()).take(MAX_ADDED) {
            match pattern(line) {
                Ok(pattern) => patterns.added.push(pattern),
                Err(error) => tracing::warn!("skipping a line of {}: {error}", file.display()),
            }
        }
        Self {
            current: watch::Sender::new(patterns.into()),
            file: Mutex::new(file),
        }
    }

    pub fn patterns(&self) -> Patterns {
        self.current.borrow().patterns.clone()
    }

    pub(super) fn is_empty(&self) -> bool {
        self.current.borrow().matcher.is_empty()
    }

    pub(super) fn matches(&self, host: &str, port: u16) -> bool {
        self.current.borrow().matcher.matches(host, port)
    }

    /// Waits until `holds`, which is asked now and after each change of the list.
    pub(super) async fn until(&self, holds: impl Fn() -> bool) {
        let mut changes = self.current.subscribe();
        // `changed` fails only once the sender is gone, and `self` holds that.
        while !holds() && changes.changed().await.is_ok() {}
    }

    /// Adds and removes patterns. On a mistake in any of them nothing changes.
    pub async fn change(&self, add: &[String], remove: &[String]) -> Result<(), InterceptError> {
        let file = self.file.lock().await;
        let mut patterns = self.patterns();
        for text in remove {
            patterns.remove(pattern(text)?)?;
        }
        for text in add {
            patterns.add(pattern(text)?)?;
        }
        let text: String = patterns.added.iter().map(|it| format!("{it}\n")).collect();
        tracing::info!("now intercepting [{}]", patterns.all().join(", "));
        self.current.send_replace(patterns.into());
        let path = file.clone();
        tokio::task::spawn_blocking(move || platform::write_atomically(&path, text.as_bytes()))
            .await
            .unwrap_or_else(|stopping| Err(stopping.into()))
            .map_err(InterceptError::Unsaved)
    }
}
