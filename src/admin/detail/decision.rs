//! What the proxy did with a request and why, in sentences.

use std::time::Duration;

use super::not_stored;
use crate::cache::{CacheStatus, Forward, Outcome};
use crate::proxy::Captured;

const OFFLINE_COPY: &str = "offline-copy";

pub fn sentences(captured: &Captured) -> Vec<String> {
    let (reason, mut all) = (captured.row.reason, Vec::new());
    match (&captured.cache, captured.body()) {
        (Some(cache), Some(body)) if cache.outcome == Outcome::Error && !body.is_empty() => {
            let problem = String::from_utf8_lossy(body);
            all.push("pannier answered with an error of its own.".to_owned());
            all.push(problem.trim_start_matches("pannier: ").trim().to_owned());
            return all;
        }
        (Some(cache), _) => all.extend(of_cache(cache)),
        (None, _) if captured.row.result == Outcome::Error => {
            all.push("The tunnel failed before it carried anything.".to_owned());
        }
        (None, _) => {
            all.push("Passed on encrypted or unread, so nothing in it is cached.".to_owned())
        }
    }
    all.extend(reason.map(
        |reason| match (not_stored(Some(reason)), of_reason(reason)) {
            (Some(why), None) => format!("Not stored: {}.", why.sentence()),
            (_, Some(sentence)) => sentence.to_owned(),
            _ => format!("The reason: {}.", reason.replace(['-', '_'], " ")),
        },
    ));
    all
}

fn of_cache(cache: &CacheStatus) -> Vec<String> {
    let mut all = Vec::new();
    all.extend(cache.forward.map(|why| {
        let why = match why {
            Forward::Bypass => "the cache has no part in it",
            Forward::Method => "of its method",
            Forward::UriMiss => "nothing was stored for this URL and user",
            Forward::VaryMiss => "no stored copy matched the fields that Vary names",
            Forward::Request => "the request asked for a check, as a reload does",
            Forward::Stale => "the stored copy was stale",
            Forward::Partial => "only a part of the body was stored",
        };
        format!("Sent to the backend, because {why}.")
    }));
    let time = cache.ttl_seconds.map(|ttl| {
        let whole = humantime::format_duration(Duration::from_secs(ttl.unsigned_abs())).to_string();
        let span = whole.split(' ').take(2).collect::<Vec<_>>().join(" ");
        match ttl {
            1.. => format!(", fresh for another {span}"),
            0 => String::new(),
            _ => format!(", stale for {span}"),
        }
    });
    let time = time.filter(|_| cache.detail != Some(OFFLINE_COPY));
    let done = match cache.outcome {
        _ if cache.collapsed => Some("Shared the answer to another client's request"),
        Outcome::Hit | Outcome::Stale => Some("Answered from the store"),
        Outcome::Revalidated => Some("The backend confirmed the stored copy"),
        _ if cache.stored => Some("The answer was stored"),
        _ => None,
    };
    all.extend(done.map(|done| format!("{done}{}.", time.unwrap_or_default())));
    all
}

/// For the reasons of the access log that do not say why nothing was stored.
fn of_reason(reason: &str) -> Option<&'static str> {
    Some(match reason {
        OFFLINE_COPY => "It is an offline copy, which answers only when there is no backend.",
        "stale-offline" => "The offline switch was on.",
        "stale-backend-gone" => "The backend could not be reached.",
        "stale-backend-slow" => "The backend did not answer within link.deadline.",
        "stale-if-error" => "The backend answered with a server error.",
        "stale-while-revalidate" => "The backend allows that while a new copy is fetched.",
        "stale-accepted" => "The request allowed a stale copy.",
        "stale-held-part" => "With no backend, it got only the part of the range that is stored.",
        "versions-behind" => "A rule's versions_behind allows the older version.",
        "broken-transfer" => "The body broke off before its end.",
        "upgrade" => "The connection switched protocol, as a WebSocket does, and is not cached.",
        "own-page" => "It is one of pannier's own pages.",
        "not-listed" => "Its host was not intercepted.",
        "never-intercepted" => "Apple's hosts and connectivity probes are never intercepted.",
        "other-name" => "Its TLS hello named another host than its CONNECT did.",
        "not-http" => "It does not carry HTTP.",
        "certificate-rejected" => {
            "The client rejected pannier's certificate: it does not trust the CA, or it pins its \
             certificates. It is tunnelled for some minutes, and then tried again."
        }
        "no-certificate" => "pannier cannot read or make its CA. Its log says why.",
        "unused" => "The client sent nothing through it.",
        _ => return None,
    })
}
