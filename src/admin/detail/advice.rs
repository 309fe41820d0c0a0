//! Whether a request has a copy to answer it offline, and the text of the rules that would give it
//! one.

use percent_encoding::percent_decode_str;
use serde::Serialize;

use super::mask::is_secret;
use super::not_stored;
use crate::cache::{Difference, Explanation, Fit, Outcome, UrlPart};
use crate::message::Url;
use crate::proxy::Recent;
use crate::semantics::NotStored;

const RECORD: &str = "This rule keeps a copy for offline use, as the Record switch does. Online \
                      nothing changes.";
const FORCE: &str = "This rule answers from the store online too, whatever the backend says. An \
                     answer may then be 10 minutes old.";
const POST_IS_READ: &str = "Only if no POST to this path changes anything, this rule records them \
                            all, each for its body.";
const IGNORE_QUERY: &str = "If these parameters do not change the answer, this rule leaves them \
                            out of the cache key.";
const IGNORE_VARY: &str = "If these fields do not change the answer, this rule uses one copy for \
                           all their values. Purge the old copy afterwards.";
const BY_ADDRESS: &str = "If only one person uses each device, this rule tells users apart by \
                          their address.";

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
    let mut adviser = Adviser {
        url,
        request,
        cache,
        rules: Vec::new(),
    };
    let finding = match request.map_or("GET", |it| &it.method) {
        _ if cache.reason == Some(NotStored::Rule.token()) => {
            Some("The matching rule has bypass = true. Remove that to have this stored.".into())
        }
        "GET" | "HEAD" => adviser.for_get(),
        method @ ("POST" | "OPTIONS" | "PROPFIND" | "REPORT" | "QUERY") => {
            Some(adviser.for_other_read(method))
        }
        _ => Some("This is a write. It is never answered from a copy, or sent later.".into()),
    };
    let rules = adviser.rules;
    Advice { finding, rules }
}

struct Adviser<'a> {
    url: &'a Url,
    request: Option<&'a Recent>,
    cache: &'a Explanation,
    rules: Vec<Suggestion>,
}

impl Adviser<'_> {
    fn has_failed(&self) -> bool {
        self.request.is_some_and(|it| it.result == Outcome::Error)
    }

    fn is_backends_error(&self) -> bool {
        !self.has_failed() && self.request.is_some_and(|it| it.status >= 400)
    }

    fn reason(&self) -> Option<NotStored> {
        not_stored(self.request.and_then(|it| it.reason))
    }

    fn for_get(&mut self) -> Option<String> {
        let Some(best) = self.cache.variants.first() else {
            return Some(self.with_no_copy());
        };
        Some(match best.fit? {
            Fit::Fits if self.has_failed() => "A copy that can answer this is stored now.".into(),
            Fit::Fits => "A stored copy can answer this offline.".into(),
            Fit::MustRevalidate => {
                self.suggest(RECORD, "record = true");
                "The stored copy is stale, and may not be used without asking the backend.".into()
            }
            Fit::Partial => "Only a part of the body is stored.".into(),
            Fit::OtherVariant => {
                let vary = best.vary.as_deref().unwrap_or_default();
                let names = vary.split(',').map(|name| name.trim().to_ascii_lowercase());
                let names = names.filter(|name| !is_secret(name) && name != "accept-encoding");
                self.suggest_list(IGNORE_VARY, "ignore_vary", names.collect());
                format!("A copy is stored, but for a request that differs in one of: {vary}.")
            }
            Fit::OtherUser => self.for_other_user(&best.named_by),
            Fit::NotAllowed => {
                "A copy is stored, but under other rules or for a client with other access.".into()
            }
            Fit::SameMethod | Fit::OtherMethod => self.with_no_copy(),
        })
    }

    fn for_other_user(&mut self, named_by: &[String]) -> String {
        if !named_by.iter().any(|name| name == "address") {
            self.suggest(BY_ADDRESS, "user = [\"address\"]");
        }
        format!(
            "A copy is stored, but for another user, as told by: {}. When that changes, as a \
             renewed token does, the client counts as a new user.",
            named_by.join(", ")
        )
    }

    fn with_no_copy(&mut self) -> String {
        use NotStored::{Authorization, NoFreshness, NoStore, Private, Refused, Status};
        let nearest = self.cache.nearest.as_ref();
        let changing = nearest.and_then(|it| parameter_names(&it.differences));
        self.suggest_list(IGNORE_QUERY, "ignore_query", changing.unwrap_or_default());
        let refusal = self.reason().or(not_stored(self.cache.reason));
        match refusal.filter(|_| !self.is_backends_error()) {
            Some(NoStore | Private | Authorization | Status | NoFreshness) => {
                self.suggest(RECORD, "record = true");
                self.suggest(FORCE, "lifetime = \"10m\"");
            }
            Some(Refused | NotStored::RequestNoStore | NotStored::VaryStar) => {
                self.suggest(RECORD, "record = true");
            }
            _ => {}
        }
        let why = refusal.filter(|it| *it != NotStored::OfflineCopy).map_or(
            "it has not been fetched, or has been evicted or purged since",
            NotStored::sentence,
        );
        format!("Nothing is stored for this URL: {why}.")
    }

    /// Such a request is matched by its body, which is not kept, so less can be told of it.
    fn for_other_read(&mut self, method: &str) -> String {
        let best = self.cache.variants.first();
        let is_post = method == "POST";
        let mut finding = match (self.reason(), best.and_then(|it| it.fit)) {
            (Some(NotStored::OfflineCopy), Some(Fit::SameMethod)) => {
                return "A recorded copy can answer this offline.".into();
            }
            (Some(long @ NotStored::LongRequest), _) => {
                return format!("It has no copy: {}.", long.sentence());
            }
            _ if self.is_backends_error() => {
                return "The backend answered with an error, and errors are not recorded.".into();
            }
            (_, Some(Fit::OtherUser)) => {
                return self.for_other_user(best.map_or(&[], |it| &it.named_by));
            }
            (_, Some(Fit::SameMethod)) => format!(
                "Answers to {method} are recorded for this URL, but each only for the very same \
                 request, with the same body."
            ),
            _ => {
                self.suggest(RECORD, "record = true");
                if is_post {
                    self.suggest(POST_IS_READ, "record = true\npost_is_read = true");
                }
                format!("An answer to {method} is kept only by recording, and this has none.")
            }
        };
        if is_post {
            finding += " A POST is recorded if it is a GraphQL query or a rule calls it a read. Any \
                        other is a write, and is never answered from a copy.";
        }
        finding
    }

    /// Suggests a rule for this URL's path alone, under any query.
    fn suggest(&mut self, purpose: &'static str, keys: &str) {
        let (host, path) = (quoted(self.url.authority()), quoted(self.url.path()));
        let text = format!("[[rules]]\nhost = {host}\npath = {path}\n{keys}\n");
        self.rules.push(Suggestion { purpose, text });
    }

    fn suggest_list(&mut self, purpose: &'static str, key: &str, items: Vec<String>) {
        if !items.is_empty() {
            let items: Vec<_> = items.iter().map(|item| quoted(item)).collect();
            self.suggest(purpose, &format!("{key} = [{}]", items.join(", ")));
        }
    }
}

/// `None` unless only parameters differ, and a pattern can name each one alone.
fn parameter_names(differences: &[Difference]) -> Option<Vec<String>> {
    let name = |it: &Difference| {
        let written = it.asked.as_ref().or(it.stored.as_ref())?;
        let name = percent_decode_str(written.split('=').next()?).decode_utf8_lossy();
        let is_plain = !name.is_empty() && !name.contains(['*', ',']);
        (it.part == UrlPart::Parameter && is_plain).then(|| name.into_owned())
    };
    differences.iter().map(name).collect()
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
