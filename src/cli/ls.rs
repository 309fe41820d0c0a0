//! `pannier ls`: lists the stored responses, a page of the API at a time.

use std::time::Duration;

use serde::Deserialize;
use serde_json::Value;

use super::client::{Target, block_on};
use super::{note, print, print_part};
use crate::admin::wire::{Entry, MAX_ENTRIES};
use crate::text::{printable, show_size};

#[derive(clap::Args)]
pub struct Args {
    /// List only the URLs that hold this text, in any letter case
    text: Option<String>,
    /// List at most this many
    #[arg(long, short = 'n', value_name = "N")]
    limit: Option<usize>,
    /// Print a JSON array of the API's entries
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    target: Target,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let client = args.target.locate()?;
    let search = args.text.unwrap_or_default();
    let limit = args.limit.unwrap_or(usize::MAX);
    let (mut listed, mut after) = (0, None::<String>);
    while listed < limit {
        let wanted = (limit - listed).min(MAX_ENTRIES);
        let page_size = wanted.to_string();
        let mut query = vec![("search", search.as_str()), ("limit", &page_size)];
        query.extend(after.as_deref().map(|cursor| ("after", cursor)));
        let page: Vec<Value> = block_on(client.get("entries", &query))?;

        let mut output = String::new();
        for entry in &page {
            output += &match (args.json, listed) {
                (true, 0) => format!("[\n{entry}"),
                (true, _) => format!(",\n{entry}"),
                (false, 0) => heading() + &row(Entry::deserialize(entry)?),
                (false, _) => row(Entry::deserialize(entry)?),
            };
            listed += 1;
        }
        after = (page.get(wanted - 1)).and_then(|last| Some(last["cursor"].as_str()?.to_owned()));
        if print_part(output)?.is_break() || after.is_none() {
            break;
        }
    }
    match listed {
        0 if args.json => print("[]\n")?,
        _ if args.json => print("\n]\n")?,
        0 if limit > 0 && search.is_empty() => note("nothing is stored"),
        0 if limit > 0 => note(format_args!("no stored URL holds `{}`", printable(&search))),
        _ => {}
    }
    Ok(())
}

fn columns([status, size, freshness, notes, url]: [&str; 5]) -> String {
    format!("{status:<6} {size:>9}  {freshness:<13} {notes:<15} {url}\n")
}

fn heading() -> String {
    columns(["STATUS", "SIZE", "FRESHNESS", "NOTES", "URL"])
}

fn row(entry: Entry) -> String {
    let state = if entry.ttl > 0 { "fresh" } else { "stale" };
    let time =
        humantime::format_duration(Duration::from_secs(entry.ttl.unsigned_abs())).to_string();
    let largest_unit = time.split(' ').next().unwrap_or_default();
    let freshness = match entry.offline_only {
        true => "offline only".to_owned(),
        false => format!("{state} {largest_unit}"),
    };
    let method = entry.method.map(|it| it + " ").unwrap_or_default();
    let notes = [
        (entry.pinned, "pinned"),
        (entry.private, "private"),
        (entry.held < entry.length, "partial"),
    ];
    let notes: Vec<_> = (notes.into_iter())
        .filter_map(|(applies, word)| applies.then_some(word))
        .collect();
    columns([
        &entry.status.to_string(),
        &show_size(entry.held),
        &freshness,
        &if notes.is_empty() {
            "-".to_owned()
        } else {
            notes.join(",")
        },
        &printable(&(method + &entry.url)),
    ])
}
