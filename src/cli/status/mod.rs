//! `pannier status`: how the daemon is doing, or what it knows of one URL.
//!
//! The types here are the parts of the API's answers that are printed.

mod explanation;

use std::cmp::Reverse;
use std::time::Duration;

use serde::Deserialize;

use super::client::{Target, block_on, url};
use super::{counted, print};
use crate::admin::wire::{LinkUse, Traffic};
use crate::text::{printable, show_count, show_size};
use crate::upstream::BackendLink;

/// Rows of each list. The dashboard and `--json` have more.
const LISTED: usize = 20;

#[derive(clap::Args)]
pub struct Args {
    /// Explain this URL: which rule matches, whether it is stored, and if not, why
    url: Option<String>,
    /// Print the API's answer as it is
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    target: Target,
}

#[derive(Deserialize)]
struct Status {
    version: String,
    proxy: String,
    ready: bool,
    writable: bool,
    offline: bool,
    metered: bool,
    #[serde(default)]
    recording: bool,
    #[serde(default)]
    recording_rules: Vec<String>,
    #[serde(default)]
    captive_portal: bool,
    traffic: Traffic,
    #[serde(default)]
    link: LinkUse,
    partitions: Vec<Partition>,
    links: Vec<BackendLink>,
    link_count: u64,
    tunnelled: Vec<Tunnelled>,
    offline_miss_count: u64,
    offline_misses: Vec<Miss>,
}

#[derive(Deserialize)]
struct Partition {
    name: String,
    bytes: u64,
    capacity: u64,
    entries: u64,
    pinned: u64,
    following: Option<String>,
    policies: Vec<Standing>,
}

#[derive(Deserialize)]
struct Standing {
    policy: String,
    active: bool,
    hits: u64,
    requests: u64,
    hit_bytes: u64,
    bytes: u64,
    evictions: u64,
    #[serde(default)]
    hit_ratio_margin: f64,
    #[serde(default)]
    byte_hit_ratio_margin: f64,
}

#[derive(Deserialize)]
struct Tunnelled {
    host: String,
    bytes: u64,
}

#[derive(Deserialize)]
struct Miss {
    url: String,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let client = args.target.locate()?;
    let url = args.url.as_deref().map(url).transpose()?;
    let answer: serde_json::Value = match &url {
        Some(url) => block_on(client.get("explain", &[("url", url.as_str())]))?,
        None => block_on(client.get("status", &[]))?,
    };
    let lines = match url {
        _ if args.json => return print(format!("{answer:#}\n")),
        Some(url) => explanation::lines(&url, serde_json::from_value(answer)?),
        None => summary(serde_json::from_value(answer)?, &client.dashboard_link()?),
    };
    // URLs and reasons come from traffic, and must not drive the terminal.
    print((lines.iter().map(|line| format!("{}\n", printable(line)))).collect::<String>())
}

fn row(label: &str, value: impl AsRef<str>) -> String {
    format!("{label:<13}{}", value.as_ref())
}

fn percent(part: u64, whole: u64) -> String {
    match whole {
        0 => "-".to_owned(),
        _ => format!("{:.1}%", 100.0 * part as f64 / whole as f64),
    }
}

/// A time in its two largest units.
fn span(seconds: u64) -> String {
    let whole = humantime::format_duration(Duration::from_secs(seconds)).to_string();
    whole.split(' ').take(2).collect::<Vec<_>>().join(" ")
}

fn summary(status: Status, dashboard: &str) -> Vec<String> {
    let Traffic { by_result, totals } = &status.traffic;
    let mut heading = format!(
        "pannier {} on {}, up {}",
        status.version,
        status.proxy,
        span(totals.uptime().as_secs())
    );
    for (state, word) in [
        (!status.ready, "loading its index"),
        (!status.writable, "not storing: the disk refuses writes"),
        (status.offline, "offline"),
        (status.metered, "metered"),
        (status.recording, "recording"),
    ] {
        if state {
            heading += &format!(", {word}");
        }
    }
    let results: Vec<_> = (by_result.iter().filter(|(_, count)| **count > 0))
        .map(|(result, count)| format!("{} {result}", show_count(*count)))
        .collect();
    let (saved, served) = (
        show_size(totals.bytes_saved),
        show_size(totals.bytes_served),
    );
    let mut lines = vec![heading, String::new()];
    lines.extend(notices(&status));
    lines.extend([
        row("Dashboard", dashboard),
        row(
            "Requests",
            if results.is_empty() {
                "none yet".into()
            } else {
                results.join(", ")
            },
        ),
        row("Hit ratio", percent(totals.hits, totals.lookups)),
        row("Saved", format!("{saved} of {served} served")),
    ]);
    lines.extend(link_use(&status.link));
    lines.extend(status.partitions.into_iter().flat_map(league));

    if !status.links.is_empty() {
        lines.extend([String::new(), "Backends".to_owned()]);
        lines.extend(status.links.iter().take(LISTED).map(|backend| {
            let reason = backend
                .reason
                .as_ref()
                .map_or(String::new(), |reason| format!("  ({reason})"));
            format!("  {:<11}{}{reason}", backend.link.name(), backend.origin)
        }));
        lines.extend(more(status.link_count));
    }
    if !status.tunnelled.is_empty() {
        lines.extend([
            String::new(),
            "Tunnelled the most, so not cached (`pannier intercept add HOST` changes that)"
                .to_owned(),
        ]);
        lines.extend(
            (status.tunnelled.iter().take(5))
                .map(|it| format!("  {:<11}{}", show_size(it.bytes), it.host)),
        );
    }
    if status.offline_miss_count > 0 {
        lines.extend([
            String::new(),
            "Missed while offline (`pannier warm --misses` fetches them)".to_owned(),
        ]);
        lines.extend(
            (status.offline_misses.iter().take(LISTED)).map(|miss| format!("  {}", miss.url)),
        );
        lines.extend(more(status.offline_miss_count));
    }
    lines
}

/// The states that a user must not overlook.
fn notices(status: &Status) -> Vec<String> {
    let mut lines = Vec::new();
    let recording = match &status.recording_rules[..] {
        _ if status.recording => Some("is on (`pannier record off` ends it)".to_owned()),
        [] => None,
        rules => Some(format!("is on for the URLs of: {}", rules.join(", "))),
    };
    if let Some(recording) = recording {
        let forget = "`pannier purge --offline-copies` forgets them";
        lines.extend([
            row("Recording", recording),
            row(
                "",
                "answers are kept on disk even if their backends said not to;",
            ),
            row("", forget),
        ]);
    }
    if status.captive_portal {
        let portal = "a captive portal wants a sign-in; until then no plain HTTP answer is stored";
        lines.push(row("Network", portal));
    }
    lines
}

fn link_use(link: &LinkUse) -> [String; 2] {
    let (received, sent) = (show_size(link.received), show_size(link.sent));
    let speed = (link.bytes_per_second).map(|it| format!(", lately at {}/s", show_size(it)));
    let mut saved = show_size(link.saved());
    saved += &match link.seconds_saved {
        Some(..1.0) => ", or under 1s at that speed".to_owned(),
        Some(seconds) => format!(", or about {} at that speed", span(seconds as u64)),
        None => String::new(),
    };
    if link.saved() > link.saved_by_cache {
        saved += &format!(
            " (cache {}, compression {}, deltas {})",
            show_size(link.saved_by_cache),
            show_size(link.saved_by_compression),
            show_size(link.saved_by_deltas),
        );
    }
    let speed = speed.unwrap_or_default();
    [
        row("Link", format!("{received} received, {sent} sent{speed}")),
        row("Kept off it", saved),
    ]
}

fn more(total: u64) -> Option<String> {
    (total > LISTED as u64).then(|| format!("  and {} more", show_count(total - LISTED as u64)))
}

/// A percentage, followed by its margin in points if it is an estimate.
fn with_margin(percentage: String, margin: f64) -> String {
    match margin > 0.0 {
        true => format!("{percentage} ±{:.1}", (margin * 100.0).max(0.1)),
        false => percentage,
    }
}

fn league(mut partition: Partition) -> Vec<String> {
    let columns = |[policy, hits, bytes, evictions, note]: [&str; 5]| {
        let line = format!("  {policy:<14}{hits:>12}{bytes:>16}{evictions:>12}  {note}");
        line.trim_end().to_owned()
    };
    let mut lines = vec![
        String::new(),
        format!(
            "Partition {}: {} of {} in {}, {} pinned",
            partition.name,
            show_size(partition.bytes),
            show_size(partition.capacity),
            counted(partition.entries, "entry", "entries"),
            show_count(partition.pinned),
        ),
        columns(["policy", "hit ratio", "byte hit ratio", "evictions", ""]),
    ];
    let active = (partition.following).map_or("active".into(), |leader| {
        format!("active, following {leader}")
    });
    let per_million =
        |it: &Standing| u128::from(it.hits) * 1_000_000 / u128::from(it.requests.max(1));
    partition
        .policies
        .sort_by_key(|it| Reverse(per_million(it)));
    lines.extend(partition.policies.iter().map(|it| {
        columns([
            &it.policy,
            &with_margin(percent(it.hits, it.requests), it.hit_ratio_margin),
            &with_margin(percent(it.hit_bytes, it.bytes), it.byte_hit_ratio_margin),
            &show_count(it.evictions),
            if it.active { &active } else { "" },
        ])
    }));
    lines
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_estimate_shows_a_margin() {
        let shown = [0.0, 0.0001, 0.023].map(|margin| with_margin("50.0%".into(), margin));
        assert_eq!(shown, ["50.0%", "50.0% ±0.1", "50.0% ±2.3"]);
    }
}
