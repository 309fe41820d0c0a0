//! Hides the credentials in header fields, so that a screenshot of the dashboard can be shared.

use http::HeaderName;

use crate::message::Fields;

const MASK: &str = "********";

/// A field or a URL's parameter whose name holds one of these is taken for a secret.
const SECRET_WORDS: [&str; 15] = [
    "auth",
    "token",
    "secret",
    "pass",
    "key",
    "sess",
    "sid",
    "csrf",
    "xsrf",
    "sig",
    "credential",
    "jwt",
    "dpop",
    "assertion",
    "cookie",
];

/// Fields that hold such a word and no secret.
const HARMLESS: [&str; 4] = [
    "www-authenticate",
    "proxy-authenticate",
    "access-control-allow-credentials",
    "surrogate-key",
];

/// Each line's name and value as text. `credentials` names further fields to hide.
pub fn masked(fields: &Fields, credentials: &[HeaderName]) -> Vec<(String, String)> {
    let line = |(name, value)| {
        let [name, value] = [name, value].map(String::from_utf8_lossy);
        let lower = name.to_ascii_lowercase();
        let value = match credentials.iter().any(|it| it.as_str() == lower) {
            true => MASK.to_owned(),
            false => masked_value(&lower, &value),
        };
        (name.into_owned(), value)
    };
    fields.iter().map(line).collect()
}

fn masked_value(name: &str, value: &str) -> String {
    match name {
        "cookie" => (value.split(';').map(cookie).collect::<Vec<_>>()).join("; "),
        "set-cookie" => match value.split_once(';') {
            Some((pair, attributes)) => format!("{};{attributes}", cookie(pair)),
            None => cookie(value),
        },
        "authorization" => match value.split_once(' ') {
            Some((scheme, _)) if scheme.len() <= 20 => format!("{scheme} {MASK}"),
            _ => MASK.to_owned(),
        },
        "location" | "content-location" | "referer" | "refresh" | "link" | "destination" => {
            url(value)
        }
        // Browsers let a WebSocket set no other field, so apps put their token in this one.
        "sec-websocket-protocol" => MASK.to_owned(),
        _ if is_secret(name) && !HARMLESS.contains(&name) => MASK.to_owned(),
        _ => value.to_owned(),
    }
}

pub fn is_secret(lower_name: &str) -> bool {
    SECRET_WORDS.iter().any(|word| lower_name.contains(word))
}

/// Keeps the name, which `user` may need. A value with no name can end in base64's padding.
fn cookie(pair: &str) -> String {
    match pair.trim().split_once('=') {
        Some((name, value)) if !value.trim_matches('=').is_empty() => format!("{name}={MASK}"),
        _ => MASK.to_owned(),
    }
}

/// Hides a password, and the parameters that sign-in redirects and signed URLs carry.
fn url(text: &str) -> String {
    const DELIMITERS: [char; 3] = ['?', '&', '#'];
    let part = |part: &str| {
        let content = part.trim_end_matches(DELIMITERS);
        let name = content.split_once('=').map(|(name, _)| name);
        let is_hidden = |name: &&str| {
            matches!(*name, "code" | "ticket") || is_secret(&name.to_ascii_lowercase())
        };
        match name.filter(is_hidden) {
            Some(name) => format!("{name}={MASK}{}", &part[content.len()..]),
            None => part.to_owned(),
        }
    };
    let text: String = text.split_inclusive(DELIMITERS).map(part).collect();
    let authority = (text.split_once("//")).and_then(|(_, rest)| rest.split(['/', '?']).next());
    match authority.and_then(|it| it.rsplit_once('@')) {
        Some((user, _)) => text.replacen(&format!("//{user}@"), &format!("//{MASK}@"), 1),
        None => text,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn secrets_go_and_what_explains_a_request_stays() {
        for (name, value, expected) in [
            ("Authorization", "Bearer abc", "Bearer *"),
            ("Authorization", "abc", "*"),
            (
                "Cookie",
                "sid=abc;theme=dark; YWJj==; abc",
                "sid=*; theme=*; *; *",
            ),
            (
                "Set-Cookie",
                "sid=a=b; Path=/; Secure",
                "sid=*; Path=/; Secure",
            ),
            ("X-API-Key", "abc", "*"),
            ("X-Amz-Security-Token", "abc", "*"),
            ("X-Tenant", "abc", "*"),
            (
                "Location",
                "/in?code=abc&next=/a#id_token=abc",
                "/in?code=*&next=/a#id_token=*",
            ),
            ("Location", "http://me:abc@a/b@c", "http://*@a/b@c"),
            ("WWW-Authenticate", "Basic realm=a", "Basic realm=a"),
            ("Vary", "Cookie", "Cookie"),
        ] {
            let fields = Fields::from_iter([(name, value)]);
            let shown = masked(&fields, &[HeaderName::from_static("x-tenant")]);
            assert_eq!(shown, [(name.to_owned(), expected.replace('*', MASK))]);
        }
    }
}
