//! `pannier status URL`: which rule matches, what is stored, and if nothing is, why.

use serde::Deserialize;

use super::{row, span};
use crate::admin::wire::Entry;
use crate::message::Url;
use crate::text::show_size;

#[derive(Deserialize)]
pub struct Explanation {
    rule: Option<String>,
    key: String,
    mode: String,
    partition: String,
    forced_lifetime_seconds: Option<u64>,
    why_not: Option<String>,
    variants: Vec<Entry>,
    nearest: Option<Nearest>,
}

#[derive(Deserialize)]
struct Nearest {
    url: String,
    differences: Vec<Difference>,
}

#[derive(Deserialize)]
struct Difference {
    part: String,
    asked: Option<String>,
    stored: Option<String>,
}

pub fn lines(url: &Url, it: Explanation) -> Vec<String> {
    let mut lines = vec![row("URL", url.as_str())];
    lines.extend((it.key != url.as_str()).then(|| row("Cache key", &it.key)));
    lines.push(row("Rule", it.rule.as_deref().unwrap_or("none matches")));
    lines.push(row("Partition", &it.partition));
    lines.push(row(
        "Consistency",
        match it.forced_lifetime_seconds {
            Some(seconds) => format!("a forced lifetime of {}", span(seconds)),
            None => it.mode,
        },
    ));
    lines.extend(it.why_not.map(|why| row("Stored", format!("no: {why}"))));
    if let Some(nearest) = it.nearest {
        lines.push(row("Nearest", nearest.url));
        lines.extend(nearest.differences.into_iter().map(|it| {
            let [asked, stored] = [it.asked, it.stored].map(|it| it.unwrap_or("none".into()));
            row(
                "Differs",
                format!("{}: {asked} here, {stored} there", it.part),
            )
        }));
    }
    for variant in it.variants {
        let mut facts = vec![format!("yes: status {}", variant.status)];
        facts.push(match variant.held < variant.length {
            true => format!(
                "{} of {}",
                show_size(variant.held),
                show_size(variant.length)
            ),
            false => show_size(variant.length),
        });
        let state = if variant.ttl > 0 { "fresh" } else { "stale" };
        facts.extend(variant.method.map(|method| format!("for a {method}")));
        facts.push(match variant.offline_only {
            true => "an offline copy, so served only with no backend".to_owned(),
            false => format!("{state} for {}", span(variant.ttl.unsigned_abs())),
        });
        facts.extend(variant.pinned.then(|| "pinned".to_owned()));
        facts.extend(variant.private.then(|| match &variant.named_by[..] {
            [] => "personal".to_owned(),
            names => format!("personal ({})", names.join(", ")),
        }));
        let format_1 = "from format 1, so served only under the offline switch";
        facts.extend(variant.format_1.then(|| format_1.to_owned()));
        facts.extend(variant.vary.map(|vary| format!("varies by {vary}")));
        lines.push(row("Stored", facts.join(", ")));
        lines.extend(variant.hint.map(|hint| row("Hint", hint.to_string())));
    }
    lines
}
