//! A set of stored responses, as a purge or a pin names it.

use serde::{Deserialize, Serialize};

use super::Url;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Selector {
    /// Every variant of one URL.
    Url(Url),
    /// Every URL that starts with this one.
    Prefix(Url),
    /// A host on any port, or `host:port`.
    Host(String),
    /// A cache group (RFC 9875), of one origin or of any.
    Group {
        origin: Option<String>,
        name: String,
    },
    All,
}

impl Selector {
    /// Whether a response from `url` that belongs to `groups` is in the set.
    pub fn matches(&self, url: &Url, groups: &[String]) -> bool {
        match self {
            Self::Url(wanted) => wanted == url,
            Self::Prefix(prefix) => url.as_str().starts_with(prefix.as_str()),
            Self::Host(host) => {
                let bare = host.trim_start_matches('[').trim_end_matches(']');
                bare.eq_ignore_ascii_case(url.host())
                    || host.eq_ignore_ascii_case(url.authority())
                    || host.eq_ignore_ascii_case(&format!("{}:{}", url.authority(), url.port()))
            }
            Self::Group { origin, name } => {
                origin.as_ref().is_none_or(|origin| origin == url.origin()) && groups.contains(name)
            }
            Self::All => true,
        }
    }
}
