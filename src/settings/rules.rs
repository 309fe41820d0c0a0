//! Rules: what to do differently for the URLs that match a host and a path.

use std::borrow::Cow;
use std::collections::BTreeSet;
use std::convert::Infallible;
use std::fmt;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use http::HeaderName;
use percent_encoding::percent_decode_str;
use wildmatch::WildMatchPattern;

use crate::consistency::Mode;
use crate::message::Url;
use crate::semantics::Users;
use crate::semantics::substitute::is_credential;

/// The rules, in the order in which they were written.
#[derive(Clone, Default)]
pub struct Rules(pub(super) Vec<Arc<Rule>>);

impl Rules {
    /// The first rule that matches.
    pub fn find(&self, url: &Url) -> Option<&Arc<Rule>> {
        self.0.iter().find(|rule| rule.matches(url))
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = &Rule> {
        self.0.iter().map(Arc::as_ref)
    }
}

#[derive(Clone, Default)]
pub struct Rule {
    /// As given, or `rule 3` for the third.
    pub name: String,
    pub(super) host: Option<Host>,
    pub(super) path: Option<Path>,
    pub(super) ignore_query: Vec<Pattern>,
    /// Neither answer from the cache nor store.
    pub bypass: bool,
    /// Store, and call fresh for this long, whatever the backend says.
    pub lifetime: Option<Duration>,
    /// Request fields that choose no variant, though Vary names them.
    pub ignore_vary: Vec<IgnoredField>,
    /// `None` follows the record switch.
    pub record: Option<bool>,
    /// POSTs change nothing, and are told apart by their body.
    pub post_is_read: bool,
    /// `None` follows `cache.user`.
    pub user: Option<Users>,
    pub consistency: Option<Mode>,
    /// How many versions behind the backend a stored copy may be.
    pub versions_behind: u64,
    /// `None` for the default partition; otherwise a key of `Settings::partitions`.
    pub partition: Option<String>,
}

impl Rule {
    fn matches(&self, url: &Url) -> bool {
        self.host.as_ref().is_none_or(|host| host.matches(url))
            && self.path.as_ref().is_none_or(|path| path.matches(url))
    }

    /// The URL under which `url` is stored: itself, less the query parameters to ignore.
    pub fn key<'a>(&self, url: &'a Url) -> Cow<'a, Url> {
        let ignored = |parameter: &&str| self.ignoring(parameter).is_some();
        let Some(query) = url.query().filter(|_| !self.ignore_query.is_empty()) else {
            return Cow::Borrowed(url);
        };
        if !query.split('&').any(|parameter| ignored(&parameter)) {
            return Cow::Borrowed(url);
        }
        let kept: Vec<_> = query.split('&').filter(|p| !ignored(p)).collect();
        Cow::Owned(match kept.is_empty() {
            true => url.with_path(url.path()),
            false => url.with_path(&format!("{}?{}", url.path(), kept.join("&"))),
        })
    }

    /// The pattern of `ignore_query` that matches `name=value`.
    fn ignoring(&self, parameter: &str) -> Option<&Pattern> {
        let name = parameter
            .split_once('=')
            .map_or(parameter, |(name, _)| name);
        let name = percent_decode_str(name).decode_utf8_lossy();
        self.ignore_query.iter().find(|wild| wild.0.matches(&name))
    }

    /// The patterns of `ignore_query` that take something out of `url`.
    pub fn patterns_used_on(&self, url: &Url) -> Vec<String> {
        let parameters = url.query().into_iter().flat_map(|query| query.split('&'));
        let used = parameters.filter_map(|parameter| self.ignoring(parameter));
        let used: BTreeSet<_> = used.map(Pattern::to_string).collect();
        used.into_iter().collect()
    }

    /// `ignore_query` has this pattern, or one that covers it.
    pub fn ignores(&self, pattern: &str) -> bool {
        self.ignore_query.iter().any(|wild| wild.0.matches(pattern))
    }

    /// Why this rule cannot be what its author meant, if it cannot.
    pub(super) fn contradiction(&self) -> Option<&'static str> {
        let stores = self.lifetime.is_some()
            || self.user.is_some()
            || self.record == Some(true)
            || self.post_is_read
            || !self.ignore_vary.is_empty()
            || self.consistency.is_some()
            || self.versions_behind > 0
            || self.partition.is_some()
            || !self.ignore_query.is_empty();
        (self.bypass && stores)
            .then_some("`bypass` stores nothing, so it cannot be combined with another action")
    }
}

/// A member of `ignore_vary`: the name of a field that is no credential.
#[derive(Clone)]
pub struct IgnoredField(pub HeaderName);

impl FromStr for IgnoredField {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match HeaderName::from_str(text) {
            Ok(name) if is_credential(name.as_str()) => Err(format!(
                "{text:?} says who is asking, so it cannot be ignored; see the key `user`"
            )),
            Ok(name) if name != "*" => Ok(Self(name)),
            _ => Err(format!("{text:?} is not the name of a field")),
        }
    }
}

impl fmt::Display for IgnoredField {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Text in which `*` stands for any run of characters. `?` is an ordinary one, as it is in URLs.
#[derive(Clone)]
pub(super) struct Pattern(WildMatchPattern<'*', '\0'>);

impl Pattern {
    fn new(text: &str) -> Self {
        Self(WildMatchPattern::new(text))
    }
}

impl FromStr for Pattern {
    type Err = Infallible;

    fn from_str(text: &str) -> Result<Self, Infallible> {
        Ok(Self::new(text))
    }
}

impl fmt::Display for Pattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// A pattern for the host's name, and a port if only one is meant.
#[derive(Clone)]
pub(super) struct Host {
    name: Pattern,
    port: Option<u16>,
}

impl Host {
    fn matches(&self, url: &Url) -> bool {
        self.port.is_none_or(|port| port == url.port())
            && self.name.0.matches(url.host().trim_end_matches('.'))
    }
}

impl FromStr for Host {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        // A wildcard can stand wherever a letter can, so the URL parser can judge the rest.
        let url = Url::new(false, &text.replace('*', "x"), "/").map_err(|_| {
            format!(
                "{text:?} is not a host; write a name such as *.example.com or localhost:8080, \
                 with no scheme or path"
            )
        })?;
        let (name, port) = match text.rsplit_once(':') {
            Some((name, _)) if !text.ends_with(']') => (name, Some(url.port())),
            _ => (text, None),
        };
        let name = name.trim_matches(['[', ']']).trim_end_matches('.');
        Ok(Self {
            name: Pattern::new(&name.to_ascii_lowercase()),
            port,
        })
    }
}

impl fmt::Display for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.name.0.pattern_chars().contains(&':') {
            true => write!(f, "[{}]", self.name)?,
            false => self.name.fmt(f)?,
        }
        self.port.map_or(Ok(()), |port| write!(f, ":{port}"))
    }
}

/// A pattern for the path, which sees the query too if it holds a `?`.
#[derive(Clone)]
pub(super) struct Path {
    pattern: Pattern,
    with_query: bool,
}

impl Path {
    fn matches(&self, url: &Url) -> bool {
        self.pattern.0.matches(match self.with_query {
            true => url.path_and_query(),
            false => url.path(),
        })
    }
}

impl FromStr for Path {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if !text.starts_with(['/', '*']) {
            return Err(format!(
                "a path starts with / or *; did you mean \"/{text}\"?"
            ));
        }
        // Clients send spaces and non-ASCII letters percent-encoded.
        const ENCODED: &percent_encoding::AsciiSet = &percent_encoding::CONTROLS.add(b' ');
        let encoded = percent_encoding::utf8_percent_encode(text, ENCODED).to_string();
        Ok(Self {
            pattern: Pattern::new(&encoded),
            with_query: text.contains('?'),
        })
    }
}

impl fmt::Display for Path {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.pattern.fmt(f)
    }
}
