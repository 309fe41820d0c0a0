//! A set of stored responses, as a purge, a pin or a write names it.

use std::borrow::Cow;

use percent_encoding::percent_decode_str;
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
    /// This URL's path, under any query and in any spelling.
    Path(Url),
    /// That path, and every path below it.
    Folder(Url),
    /// The entries of format 1 that any user may have fetched. No URL or group shows which those
    /// are, so only the cache that holds them can tell.
    Format1,
    /// What was recorded or warmed against its backend's word. As with `Format1`, only the cache
    /// that holds them can tell.
    OfflineCopies,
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
            Self::Format1 | Self::OfflineCopies => false,
            Self::Path(path) => {
                path.origin() == url.origin() && Self::segments(path).eq(Self::segments(url))
            }
            Self::Folder(folder) => {
                let mut inside = Self::segments(url);
                folder.origin() == url.origin()
                    && Self::segments(folder).all(|name| inside.next() == Some(name))
            }
        }
    }

    /// The names in a URL's path, percent-decoded. Clients differ in what they encode and in
    /// whether a folder ends in a slash, and a write must find the file under each spelling.
    pub fn segments(url: &Url) -> impl Iterator<Item = Cow<'_, [u8]>> {
        let names = url.path().split('/').filter(|name| !name.is_empty());
        names.map(|name| percent_decode_str(name).into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_folder_holds_what_is_below_it_and_a_path_only_itself() {
        let target: Url = "http://a/d/caf%C3%A9?sig=1".parse().unwrap();
        for (url, in_path, in_folder) in [
            ("http://a/d/caf%c3%a9", true, true),
            ("http://a/%64/caf%C3%A9/?sig=2", true, true),
            ("http://a/d/caf%C3%A9/x/y", false, true),
            ("http://a/d/caf%C3%A9s", false, false),
            ("http://a/d/", false, false),
            ("http://a:81/d/caf%C3%A9", false, false),
        ] {
            let selected = |selector: Selector| selector.matches(&url.parse().unwrap(), &[]);
            assert_eq!(selected(Selector::Path(target.clone())), in_path, "{url}");
            assert_eq!(
                selected(Selector::Folder(target.clone())),
                in_folder,
                "{url}"
            );
        }
    }
}
