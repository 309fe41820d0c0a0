//! An absolute URL in normal form: the one source of the cache key, the address dialled and the
//! Host sent.

use std::fmt::{self, Write};
use std::str::FromStr;

use http::Uri;
use percent_encoding::percent_encode_byte;
use serde::{Deserialize, Serialize, Serializer};

/// `scheme://host[:port]/path[?query]`, with the host in lower case and no default port. The path
/// stays as the client spelt it, since only the backend knows which spellings are the same.
#[derive(Clone, PartialEq, Eq, Hash, Deserialize)]
#[serde(try_from = "String")]
pub struct Url {
    text: String,
    host_end: u32,
    path_start: u32,
    port: u16,
    secure: bool,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum BadUrl {
    #[error("it does not start with http:// or https://")]
    Scheme,
    #[error("its host is missing or is not a name or an address")]
    Host,
    #[error("its port is not a number from 1 to 65535")]
    Port,
    #[error("it holds a user name; send credentials in a header")]
    UserInfo,
    #[error("it holds a character that must be percent-encoded, or is too long")]
    Syntax,
}

impl Url {
    pub fn new(secure: bool, authority: &str, path_and_query: &str) -> Result<Self, BadUrl> {
        let (host, port) = split_authority(authority)?;
        let default_port = if secure { 443 } else { 80 };
        let port = port.unwrap_or(default_port);

        let mut text = String::with_capacity(9 + authority.len() + path_and_query.len());
        text.push_str(if secure { "https://" } else { "http://" });
        text.push_str(host);
        text.make_ascii_lowercase();
        let host_end = text.len() as u32;
        if port != default_port {
            match &authority[host.len()..] {
                padded if padded.starts_with(":0") => drop(write!(text, ":{port}")),
                plain => text.push_str(plain),
            }
        }
        let path_start = text.len() as u32;
        if !path_and_query.starts_with('/') {
            text.push('/');
        }
        text.push_str(path_and_query);
        Ok(Self {
            text,
            host_end,
            path_start,
            port,
            secure,
        })
    }

    /// Reads a request target in absolute form, and drops its `user:password@`. A client that leaves
    /// those in the URL for a proxy has also put them in Authorization.
    pub fn from_uri(uri: &Uri) -> Result<Self, BadUrl> {
        let secure = match uri.scheme_str() {
            Some("http" | "ws") => false,
            Some("https" | "wss") => true,
            _ => return Err(BadUrl::Scheme),
        };
        Self::new(
            secure,
            host_and_port(uri).ok_or(BadUrl::Host)?,
            uri.path_and_query().map_or("/", |p| p.as_str()),
        )
    }

    /// The same origin with another path and query.
    pub fn with_path(&self, path_and_query: &str) -> Self {
        let slash = if path_and_query.starts_with('/') {
            ""
        } else {
            "/"
        };
        Self {
            text: [self.origin(), slash, path_and_query].concat(),
            ..*self
        }
    }

    /// Resolves a reference such as a Location field holds (RFC 3986 §5.2).
    pub fn join(&self, reference: &str) -> Option<Self> {
        let reference = reference.split('#').next()?;
        let first_delimiter = reference
            .find([':', '/', '?'])
            .map(|at| reference.as_bytes()[at]);
        if first_delimiter == Some(b':') {
            return reference.parse().ok();
        }
        if reference.starts_with("//") {
            return format!("{}:{reference}", self.scheme()).parse().ok();
        }
        let (path, query) = reference.split_at(reference.find('?').unwrap_or(reference.len()));
        let merged = match path.as_bytes().first() {
            None if query.is_empty() => return Some(self.clone()),
            None => self.path().to_owned(),
            Some(b'/') => path.to_owned(),
            Some(_) => [&self.path()[..=self.path().rfind('/')?], path].concat(),
        };
        let mut kept = Vec::new();
        for segment in merged[1..].split('/') {
            match segment {
                "." => {}
                ".." => drop(kept.pop()),
                name => kept.push(name),
            }
        }
        if merged.ends_with("/.") || merged.ends_with("/..") {
            kept.push("");
        }
        format!("{}/{}{query}", self.origin(), kept.join("/"))
            .parse()
            .ok()
    }

    pub fn as_str(&self) -> &str {
        &self.text
    }

    pub fn is_secure(&self) -> bool {
        self.secure
    }

    pub fn scheme(&self) -> &'static str {
        if self.secure { "https" } else { "http" }
    }

    /// `scheme://host[:port]`, which names a backend.
    pub fn origin(&self) -> &str {
        &self.text[..self.path_start as usize]
    }

    /// `host[:port]`, as Host carries it.
    pub fn authority(&self) -> &str {
        &self.origin()[self.scheme().len() + 3..]
    }

    /// The name or address, without an IPv6 address's brackets.
    pub fn host(&self) -> &str {
        self.text[self.scheme().len() + 3..self.host_end as usize].trim_matches(['[', ']'])
    }

    pub fn port(&self) -> u16 {
        self.port
    }

    pub fn path_and_query(&self) -> &str {
        &self.text[self.path_start as usize..]
    }

    pub fn path(&self) -> &str {
        let all = self.path_and_query();
        all.split_once('?').map_or(all, |(path, _)| path)
    }

    pub fn query(&self) -> Option<&str> {
        self.path_and_query()
            .split_once('?')
            .map(|(_, query)| query)
    }
}

/// The authority of `uri` without its `user:password@`.
pub fn host_and_port(uri: &Uri) -> Option<&str> {
    let authority = uri.authority()?.as_str();
    Some(memchr::memrchr(b'@', authority.as_bytes()).map_or(authority, |at| &authority[at + 1..]))
}

/// Percent-encodes the bytes of a URL or path that apps send raw and that [`Uri`] refuses. What `Uri`
/// accepts stays as it is spelt. So do spaces and control characters, which must still be refused.
pub fn escape_target(target: &[u8]) -> String {
    let mut escaped = String::with_capacity(target.len() + 8);
    let mut in_query = false;
    for chunk in target.utf8_chunks() {
        for character in chunk.valid().chars() {
            in_query |= character == '?';
            match (character, in_query) {
                ('<' | '>', _) | ('`', false) | ('"', true) => {
                    escaped.push_str(percent_encode_byte(character as u8));
                }
                _ => escaped.push(character),
            }
        }
        escaped.extend(chunk.invalid().iter().copied().map(percent_encode_byte));
    }
    escaped
}

fn split_authority(authority: &str) -> Result<(&str, Option<u16>), BadUrl> {
    let host_end = if authority.starts_with('[') {
        let close = authority.find(']').ok_or(BadUrl::Host)?;
        authority[1..close]
            .parse::<std::net::Ipv6Addr>()
            .map_err(|_| BadUrl::Host)?;
        close + 1
    } else {
        let is_name = |b: &u8| b.is_ascii_alphanumeric() || matches!(b, b'.' | b'-' | b'_' | b'~');
        authority.bytes().take_while(is_name).count()
    };
    let (host, rest) = authority.split_at(host_end);
    let port = match rest.strip_prefix(':') {
        _ if rest.contains('@') => return Err(BadUrl::UserInfo),
        _ if host.is_empty() || host.len() > 255 => return Err(BadUrl::Host),
        None if rest.is_empty() => None,
        None => return Err(BadUrl::Host),
        Some("") => None,
        Some(digits) => match digits.parse() {
            Ok(port @ 1..) if !digits.starts_with('+') => Some(port),
            _ => return Err(BadUrl::Port),
        },
    };
    Ok((host, port))
}

impl FromStr for Url {
    type Err = BadUrl;

    fn from_str(text: &str) -> Result<Self, BadUrl> {
        if !text.contains("://") {
            return Err(BadUrl::Scheme);
        }
        let uri = text
            .parse()
            .or_else(|_| escape_target(text.as_bytes()).parse());
        let uri: Uri = uri.map_err(|_| BadUrl::Syntax)?;
        // Whoever typed a password into a URL must learn that it would not be sent.
        if uri.authority().is_some_and(|it| it.as_str().contains('@')) {
            return Err(BadUrl::UserInfo);
        }
        Self::from_uri(&uri)
    }
}

impl TryFrom<String> for Url {
    type Error = BadUrl;

    fn try_from(text: String) -> Result<Self, BadUrl> {
        text.parse()
    }
}

impl From<Url> for String {
    fn from(url: Url) -> Self {
        url.text
    }
}

impl Serialize for Url {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        out.serialize_str(&self.text)
    }
}

impl fmt::Display for Url {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

impl fmt::Debug for Url {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.text.fmt(f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn url(text: &str) -> Url {
        text.parse().unwrap()
    }

    #[test]
    fn spellings_of_one_authority_are_one_url() {
        assert_eq!(url("HTTP://Example.COM:80").as_str(), "http://example.com/");
        assert_eq!(url("https://a:0444?x").as_str(), "https://a:444/?x");
        let six = url("http://[::1]:81/A?b");
        assert_eq!(
            (six.host(), six.authority(), six.path()),
            ("::1", "[::1]:81", "/A")
        );
    }

    #[test]
    fn an_authority_cannot_carry_a_path_or_a_user() {
        assert_eq!(Url::new(false, "a/b", "/"), Err(BadUrl::Host));
        assert_eq!(Url::new(false, "u:p@a", "/"), Err(BadUrl::UserInfo));
        assert_eq!("http://u:p@a/".parse::<Url>(), Err(BadUrl::UserInfo));
        assert_eq!(Url::new(false, "a:65536", "/"), Err(BadUrl::Port));
        assert_eq!(Url::new(false, "", "/"), Err(BadUrl::Host));
    }

    #[test]
    fn only_the_bytes_that_a_uri_refuses_are_escaped() {
        for (start, byte) in (0..=255).flat_map(|byte| [("/a", byte), ("/a?", byte)]) {
            let raw = [start.as_bytes(), &[byte]].concat();
            let escaped = escape_target(&raw);
            let is_separator = byte == b' ' || byte.is_ascii_control();
            assert_eq!(escaped.parse::<Uri>().is_err(), is_separator, "{escaped}");
            let is_kept = is_separator || Uri::try_from(&raw[..]).is_ok();
            assert_eq!(escaped.as_bytes() == raw, is_kept, "{escaped}");
        }
        assert_eq!(url("http://a/é?b=\"c\"").as_str(), "http://a/é?b=%22c%22");
    }

    #[test]
    fn references_resolve_against_the_request() {
        let base = url("http://a/b/c/d?q");
        for (reference, expected) in [
            ("g", "http://a/b/c/g"),
            ("../g?x:y", "http://a/b/g?x:y"),
            ("/g#top", "http://a/g"),
            ("?y", "http://a/b/c/d?y"),
            ("..", "http://a/b/"),
            ("//other/g", "http://other/g"),
            ("https://a/", "https://a/"),
        ] {
            assert_eq!(base.join(reference), Some(url(expected)), "{reference}");
        }
    }
}
