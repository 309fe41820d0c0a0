//! The hosts of `tls.intercept`.

use wildmatch::WildMatch;

use crate::access::never_intercepted;

/// Names, addresses and wildcards, each with or without a port.
pub struct InterceptList(Vec<WildMatch>);

impl InterceptList {
    pub fn new(patterns: &[String]) -> Self {
        let normal = |pattern: &String| pattern.trim().trim_end_matches('.').to_ascii_lowercase();
        Self(
            patterns
                .iter()
                .map(|p| WildMatch::new(&normal(p)))
                .collect(),
        )
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Whether TLS for `host`, in lower case and without brackets, ends at the proxy.
    pub fn matches(&self, host: &str, port: u16) -> bool {
        let host = host.trim_end_matches('.');
        let written = match host.contains(':') {
            true => format!("[{host}]"),
            false => host.to_owned(),
        };
        let spellings = [host, &written, &format!("{written}:{port}")];
        let is_listed = |pattern: &WildMatch| spellings.iter().any(|s| pattern.matches(s));
        self.0.iter().any(is_listed) && !never_intercepted(host)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_listed_hosts_match() {
        let patterns = ["API.test", "*.cdn.test", "one.test:8443", "[::1]"];
        let list = InterceptList::new(&patterns.map(String::from));
        for host in ["api.test", "api.test.", "a.b.cdn.test", "::1"] {
            assert!(list.matches(host, 443), "{host}");
        }
        for host in ["www.api.test", "cdn.test", "a.cdn.test.evil", "one.test"] {
            assert!(!list.matches(host, 443), "{host}");
        }
        assert!(list.matches("one.test", 8443));
    }

    #[test]
    fn no_wildcard_covers_apple_or_a_probe() {
        let list = InterceptList::new(&["*".into()]);
        assert!(list.matches("a.test", 443));
        assert!(!list.matches("gs.apple.com", 443));
        assert!(!list.matches("connectivitycheck.gstatic.com", 443));
    }
}
