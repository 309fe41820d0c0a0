//! Where Redis is, as a user writes it. The password is never printed.

use std::fmt;
use std::str::FromStr;

use ::redis::{ConnectionInfo, IntoConnectionInfo};

/// `redis[s]://[[user]:password@]host[:port][,host[:port]...][/database][?prefix=name]`, or several
/// whole URLs with commas between.
#[derive(Clone, Debug)]
pub struct Address {
    seeds: Vec<ConnectionInfo>,
    prefix: String,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum BadAddress {
    #[error("a Redis URL starts with redis:// or, for TLS, rediss://")]
    Scheme,
    #[error(
        "a Redis URL looks like redis://:password@host:6379/0, with any of / ? # @ in the password \
         percent-encoded"
    )]
    Syntax,
    #[error("the only option of a Redis URL is ?prefix=NAME, in letters, digits and - _ . :")]
    Option,
}

const SCHEMES: [&str; 4] = ["redis://", "rediss://", "valkey://", "valkeys://"];

impl Address {
    pub(super) fn seeds(&self) -> &[ConnectionInfo] {
        &self.seeds
    }

    pub(super) fn key(&self, tag: &str, name: &str) -> String {
        format!("{}:{{{tag}}}:{name}", self.prefix)
    }

    fn add(&mut self, url: &str) -> Result<(), BadAddress> {
        let scheme = scheme(url).ok_or(BadAddress::Scheme)?;
        let rest = &url[scheme.len()..];
        let (user, rest) = rest.split_at(rest.rfind('@').map_or(0, |at| at + 1));
        if user.contains(['/', '?', '#']) || rest.contains('#') {
            return Err(BadAddress::Syntax);
        }
        let (rest, option) = rest.split_once('?').unwrap_or((rest, ""));
        if !option.is_empty() {
            let allowed = |c: char| c.is_ascii_alphanumeric() || "-_.:".contains(c);
            let name = option.strip_prefix("prefix=");
            let name = name.filter(|name| !name.is_empty() && name.chars().all(allowed));
            self.prefix = name.ok_or(BadAddress::Option)?.to_owned();
        }
        let (hosts, database) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
        for host in hosts.split(',').map(str::trim) {
            let seed = format!("{scheme}{user}{host}{database}").into_connection_info();
            self.seeds.push(seed.map_err(|_| BadAddress::Syntax)?);
        }
        Ok(())
    }
}

fn scheme(url: &str) -> Option<&'static str> {
    let starts = |scheme: &&str| {
        let start = url.get(..scheme.len());
        start.is_some_and(|start| start.eq_ignore_ascii_case(scheme))
    };
    SCHEMES.into_iter().find(starts)
}

impl FromStr for Address {
    type Err = BadAddress;

    fn from_str(text: &str) -> Result<Self, BadAddress> {
        let mut address = Self {
            seeds: Vec::new(),
            prefix: "pannier".to_owned(),
        };
        // A password may hold a comma, so only a comma before a scheme starts another URL.
        let mut start = 0;
        for (comma, _) in text.match_indices(',') {
            if scheme(text[comma + 1..].trim_start()).is_some() {
                address.add(text[start..comma].trim())?;
                start = comma + 1;
            }
        }
        address.add(text[start..].trim())?;
        Ok(address)
    }
}

/// Hosts and ports only.
impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let hosts: Vec<_> = self.seeds.iter().map(|s| s.addr().to_string()).collect();
        f.write_str(&hosts.join(","))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn seeds_are_listed_as_hosts_or_as_urls() {
        for text in [
            "redis://:se,cr%40et@a,b:7001/2?prefix=shop",
            " redis://:se,cr%40et@a/2?prefix=shop, REDIS://:se,cr%40et@b:7001/2",
        ] {
            let address: Address = text.parse().unwrap();
            assert_eq!(address.to_string(), "a:6379,b:7001");
            assert_eq!(address.key("tag", "name"), "shop:{tag}:name");
            for seed in address.seeds().iter().map(ConnectionInfo::redis_settings) {
                assert_eq!((seed.password(), seed.db()), (Some("se,cr@et"), 2));
            }
            assert!(!format!("{address:?}").contains("cr@et"));
        }
    }

    #[test]
    fn a_bad_url_is_refused_without_being_repeated() {
        for (text, fault) in [
            ("localhost:6379", BadAddress::Scheme),
            ("redis://", BadAddress::Syntax),
            ("redis://a:port", BadAddress::Syntax),
            ("redis://user:12/34@a", BadAddress::Syntax),
            ("rediss://a#insecure", BadAddress::Syntax),
            ("redis://a?prefix={x}", BadAddress::Option),
            ("redis://a?timeout=5", BadAddress::Option),
        ] {
            assert_eq!(text.parse::<Address>().unwrap_err(), fault, "{text}");
        }
    }
}
