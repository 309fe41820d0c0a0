//! URLs as people type them or copy them from a browser.

use std::net::IpAddr;

use anyhow::Context;
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use crate::message::Url;
use crate::text;

/// Reads a URL that may lack its scheme, and may have a fragment, spaces or non-ASCII letters.
pub fn url(text: &str) -> anyhow::Result<Url> {
    const ENCODED: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'<').add(b'>');
    let whole = with_scheme(text.trim().split('#').next().unwrap_or_default());
    (utf8_percent_encode(&whole, ENCODED).to_string().parse())
        .with_context(|| format!("`{}` is not a usable URL", text::printable(text)))
}

/// Puts a scheme before text that starts with a host: https for port 443 and for a public name with
/// no port, otherwise http. Any other text, such as a bare word, is returned as it is.
fn with_scheme(text: &str) -> String {
    const LOCAL_DOMAINS: [&str; 6] = ["localhost", "local", "lan", "internal", "arpa", "test"];
    let (authority, rest) = text.split_at(text.find(['/', '?']).unwrap_or(text.len()));
    let parsed = Url::new(false, authority, rest).ok();
    let Some(url) = parsed.filter(|_| !authority.starts_with('.') && !authority.ends_with(':'))
    else {
        return text.to_owned();
    };
    let has_port = authority.contains(':') && !authority.ends_with(']');
    let secure = match url.host().rsplit_once('.') {
        _ if has_port => url.port() == 443,
        _ if url.host() == "localhost" || url.host().parse::<IpAddr>().is_ok() => false,
        Some((_, domain)) => !LOCAL_DOMAINS.contains(&domain),
        None => return text.to_owned(),
    };
    format!("{}://{text}", if secure { "https" } else { "http" })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_missing_scheme_follows_from_the_host_and_port() {
        for (typed, meant) in [
            ("127.0.0.1:8080/a", "http://127.0.0.1:8080/a"),
            ("192.168.1.5/a", "http://192.168.1.5/a"),
            ("[::1]/a", "http://[::1]/a"),
            ("localhost", "http://localhost/"),
            ("backend:8080", "http://backend:8080/"),
            ("nas.lan/a", "http://nas.lan/a"),
            ("example.com:80/a", "http://example.com/a"),
            (" Example.com/a b#top\n", "https://example.com/a%20b"),
            ("127.0.0.1:443?a", "https://127.0.0.1/?a"),
            ("a.test:81/?to=https://b", "http://a.test:81/?to=https://b"),
            ("http://example.com/é", "http://example.com/%C3%A9"),
            ("HTTPS://a.test", "https://a.test/"),
        ] {
            assert_eq!(url(typed).unwrap().as_str(), meant);
        }
    }

    #[test]
    fn words_paths_and_other_schemes_are_not_urls() {
        for typed in [
            "",
            "word",
            "lists/trip",
            "./a",
            "../a",
            "/a",
            r"C:\a",
            "C:/a",
            "ftp://a.test/",
        ] {
            assert!(url(typed).is_err(), "{typed}");
        }
    }
}
