//! Why a request has no copy to answer it offline, and the text of the rules that would mend that.

use percent_encoding::percent_decode_str;
use serde::Serialize;

use super::not_stored;
use crate::cache::{Difference, Explanation, Fit, Outcome, UrlPart};
use crate::message::Url;
use crate::proxy::Recent;
use crate::semantics::NotStored;

#[derive(Default, Serialize)]
pub struct Advice {
    /// What would happen to the request with no link, if that is known.
    finding: Option<String>,
    rules: Vec<Suggestion>,
}

#[derive(Serialize)]
struct Suggestion {
    purpose: &'static str,
    /// TOML for the settings file.
    text: String,
}

/// `request` is `None` if only the URL is known.
pub fn advise(url: &Url, request: Option<&Recent>, cache: &Explanation) -> Advice {
    let mut advice = Advice::default();
    let mut suggest = |purpose, keys: &[&str]| {
        let text = rule(url, keys);
        advice.rules.push(Suggestion { purpose, text });
    };
    let method = request.map_or("GET", |it| &it.method);
    let refusal = not_stored(request.and_then(|it| it.reason)).or(not_stored(cache.reason));
    let best = cache.variants.first();
    let finding = match (method, best.and_then(|it| it.fit)) {
        _ if cache.reason == Some(NotStored::Rule.token()) => {
            "The matching rule has bypass = true. Remove that to have this stored.".to_owned()
        }
        ("GET" | "HEAD", Some(Fit::Fits)) => match request.map(|it| it.result) {
            Some(Outcome::Error) => "A copy that can answer this offline is stored now.",
            _ => "A stored copy can answer this offline.",
        }
        .to_owned(),
        ("GET" | "HEAD", Some(Fit::MustRevalidate)) => {
            suggest(FORCE, &[LIFETIME]);
            "The stored copy is stale, and may not be used without asking the backend.".to_owned()
        }
        ("GET" | "HEAD", Some(Fit::Partial)) => "Only a part of the body is stored.".to_owned(),
        ("GET" | "HEAD", Some(Fit::OtherVariant)) => {
            let vary = best.and_then(|it| it.vary.as_deref()).unwrap_or_default();
            format!("A copy is stored, but for a request with another value of: {vary}.")
        }
        ("GET" | "HEAD", Some(Fit::OtherUser)) => {
            suggest(BY_ADDRESS, &["user = [\"address\"]"]);
            let names = best.map(|it| it.named_by.join(", ")).unwrap_or_default();
            format!(
                "A copy is stored, but for another user, as told by: {names}. A renewed token or \
                 cookie makes a new user."
            )
        }
        ("GET" | "HEAD", Some(Fit::NotAllowed)) => {
            "A copy is stored, but under other rules or for a client with other access.".to_owned()
        }
        ("GET" | "HEAD", None) if best.is_some() => return advice,
        ("GET" | "HEAD", None) => {
            let changing = cache
                .nearest
                .as_ref()
                .and_then(|it| parameters(&it.differences));
            if let Some(names) = changing {
                suggest(IGNORE, &[&format!("ignore_query = [{names}]")]);
            }
            let is_good = request.is_none_or(|it| it.status < 400 || it.result == Outcome::Error);
            if is_good && refusal.is_some_and(lifetime_overrides) {
                suggest(FORCE, &[LIFETIME]);
            }
            match cache.why_not {
                Some(why) => format!("Nothing is stored for this URL: {why}."),
                None => "Nothing is stored for this URL.".to_owned(),
            }
        }
        _ => return advice,
    };
    advice.finding = Some(finding);
    advice
}

const LIFETIME: &str = "lifetime = \"10m\"";
const FORCE: &str = "To store it whatever the backend says. Online it may then be 10 minutes old.";
const IGNORE: &str = "If these parameters do not change the answer. Fetch it once more afterwards.";
const BY_ADDRESS: &str = "If only one person uses each device. Fetch it once more afterwards.";

fn lifetime_overrides(refusal: NotStored) -> bool {
    use NotStored::{Authorization, NoFreshness, NoStore, Private, Status};
    matches!(
        refusal,
        NoStore | Private | Authorization | Status | NoFreshness
    )
}

/// The names as the items of a TOML list, if only parameters differ and a pattern can name each.
fn parameters(differences: &[Difference]) -> Option<String> {
    let name = |it: &Difference| {
        let written = it.asked.as_ref().or(it.stored.as_ref())?;
        let name = percent_decode_str(written.split('=').next()?).decode_utf8_lossy();
        let is_plain = !name.is_empty() && !name.contains(['*', ',']);
        (it.part == UrlPart::Parameter && is_plain).then(|| quoted(&name))
    };
    let names: Vec<_> = differences.iter().map(name).collect::<Option<_>>()?;
    Some(names.join(", "))
}

/// A rule for this URL's path alone, under any query.
fn rule(url: &Url, keys: &[&str]) -> String {
    let (host, path) = (quoted(url.authority()), quoted(url.path()));
    format!(
        "[[rules]]\nhost = {host}\npath = {path}\n{}\n",
        keys.join("\n")
    )
}

/// A basic string of TOML, which no text can break out of.
fn quoted(text: &str) -> String {
    let escaped = |c: char| match c {
        '"' | '\\' => format!("\\{c}"),
        _ if c.is_control() => format!("\\u{:04X}", u32::from(c)),
        _ => c.to_string(),
    };
    format!("\"{}\"", text.chars().map(escaped).collect::<String>())
}
