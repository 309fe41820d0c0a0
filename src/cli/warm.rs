//! `pannier warm`: has the daemon fetch what a trip will need.

use std::cell::Cell;
use std::collections::HashSet;
use std::io::{self, Write};
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, ensure};
use futures_util::{StreamExt, stream};
use indicatif::{ProgressBar, ProgressStyle};
use serde::Deserialize;

use super::client::{Client, Target, block_on, url};
use super::{counted, print, select};
use crate::admin::wire::{Warm, Warmed};
use crate::hints::Popular;
use crate::message::{Selector, Url};
use crate::text::{self, printable, show_size};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    what: What,
    /// Download at most this much, such as 200MB; what does not fit is skipped
    #[arg(long, value_name = "SIZE", value_parser = text::size)]
    budget: Option<u64>,
    /// Pin what is fetched, so that nothing evicts it
    #[arg(long)]
    pin: bool,
    /// Fetches at a time; with a budget there is one, so that the first named come first
    #[arg(long, short, default_value_t = 6, value_parser = clap::value_parser!(u8).range(1..=64))]
    jobs: u8,
    #[command(flatten)]
    target: Target,
}

#[derive(clap::Args)]
#[group(required = true)]
struct What {
    /// URLs, lists of URLs or HAR files; - is standard input
    #[arg(value_name = "URL|FILE", value_hint = clap::ValueHint::FilePath)]
    sources: Vec<String>,
    /// The URLs that missed while offline
    #[arg(long)]
    misses: bool,
    /// The most-read files of a backend run with `pannier origin --list-popular`
    #[arg(long, value_name = "URL")]
    popular: Option<String>,
}

#[derive(Default)]
struct Tally {
    downloaded: u64,
    already_stored: u64,
    over_budget: u64,
    failed: u64,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let client = args.target.locate()?;
    let jobs = if args.budget.is_some() {
        1
    } else {
        args.jobs.into()
    };
    let (spent, mut tally) = (Cell::new(0), Tally::default());
    block_on(async {
        let urls = args.what.gather(&client).await?;
        let bar = progress_bar(urls.len())?;
        let mut results = stream::iter(&urls)
            .map(async |text| {
                let left = args.budget.map(|budget| budget.saturating_sub(spent.get()));
                (text, warm_one(&client, text, left, args.pin).await)
            })
            .buffer_unordered(jobs);
        while let Some((text, result)) = results.next().await {
            match result? {
                Warmed::Downloaded { bytes } => {
                    tally.downloaded += 1;
                    spent.set(spent.get() + bytes);
                }
                Warmed::AlreadyStored { .. } => tally.already_stored += 1,
                Warmed::OverBudget => tally.over_budget += 1,
                Warmed::Failed { reason } => {
                    tally.failed += 1;
                    let line = format!("{text}: {reason}");
                    let _ = bar.suspend(|| writeln!(io::stderr(), "{}", printable(&line)));
                }
            }
            bar.set_message(show_size(spent.get()));
            bar.inc(1);
        }
        bar.finish_and_clear();
        Ok(())
    })?;

    let fetched = counted(tally.downloaded, "URL", "URLs");
    let mut summary = format!("Fetched {fetched} ({})", show_size(spent.get()));
    for (count, how) in [
        (tally.already_stored, "already stored"),
        (tally.over_budget, "over the budget"),
    ] {
        if count > 0 {
            summary += &format!("; {} {how}", text::show_count(count));
        }
    }
    print(summary + ".\n")?;
    ensure!(
        tally.failed == 0,
        "{} could not be stored",
        counted(tally.failed, "URL", "URLs")
    );
    Ok(())
}

/// An error ends the run, as when the daemon is gone; a URL's own trouble does not.
async fn warm_one(
    client: &Client,
    text: &str,
    max_bytes: Option<u64>,
    pin: bool,
) -> anyhow::Result<Warmed> {
    let warm = match url(text) {
        Ok(url) => Warm { url, max_bytes },
        Err(error) => {
            return Ok(Warmed::Failed {
                reason: error.root_cause().to_string(),
            });
        }
    };
    let warmed = client.post("warm", &warm).await?;
    if pin
        && matches!(
            warmed,
            Warmed::Downloaded { .. } | Warmed::AlreadyStored { .. }
        )
    {
        select::apply(client, "pin", Selector::Url(warm.url)).await?;
    }
    Ok(warmed)
}

impl What {
    /// The distinct URLs, in the order in which they were named.
    async fn gather(&self, client: &Client) -> anyhow::Result<Vec<String>> {
        #[derive(Deserialize)]
        struct Miss {
            url: Url,
        }

        let mut urls = Vec::new();
        for source in &self.sources {
            if source.contains("://") {
                urls.push(url(source)?.into());
            } else {
                let listed = text::urls(Path::new(source));
                urls.extend(listed.with_context(|| format!("cannot read URLs from {source}"))?);
            }
        }
        if self.misses {
            let misses: Vec<Miss> = client.get("misses", &[]).await?;
            urls.extend(misses.into_iter().map(|miss| miss.url.into()));
        }
        if let Some(backend) = self.popular.as_deref().map(url).transpose()? {
            let popular: Popular = client
                .get("popular", &[("backend", backend.as_str())])
                .await?;
            urls.extend(
                popular
                    .files
                    .iter()
                    .map(|file| backend.with_path(&file.path).into()),
            );
        }
        let mut seen = HashSet::new();
        urls.retain(|url| seen.insert(url.clone()));
        Ok(urls)
    }
}

/// Drawn on standard error, and only if that is a terminal.
fn progress_bar(urls: usize) -> anyhow::Result<ProgressBar> {
    let style =
        ProgressStyle::with_template("{spinner} {wide_bar} {pos}/{len} URLs  {msg}  {elapsed}")?;
    let bar = ProgressBar::new(urls as u64).with_style(style);
    bar.enable_steady_tick(Duration::from_millis(120));
    Ok(bar)
}
