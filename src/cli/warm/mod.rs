//! `pannier warm`: has the daemon fetch what a trip will need.
//!
//! The daemon stores one URL for each call and says what its answer names. This command decides what
//! to fetch next, so that ending it ends the crawl.

mod frontier;
mod sources;
mod tally;

use std::collections::HashSet;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;

use self::frontier::{Frontier, Job, Scope, Step};
use self::sources::Sources;
use self::tally::Tally;
use super::client::{Client, Target, block_on};
use super::select;
use crate::admin::wire::{Header, Warm, WarmReport, Warmed};
use crate::message::Selector;
use crate::text;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    sources: Sources,
    /// Send this field, such as a cookie, to the origins of the named URLs and to no other
    #[arg(long, short = 'H', value_name = "NAME: VALUE")]
    header: Vec<String>,
    /// Follow links within a page's origin, this many steps far
    #[arg(long, value_name = "N", default_value_t = 0)]
    depth: u32,
    /// Leave out what pages, streams and folders need; redirects are still followed
    #[arg(long)]
    no_assets: bool,
    /// Take at most this many URLs beyond the named ones
    #[arg(long, value_name = "N", default_value_t = 10_000)]
    max_urls: usize,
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

pub fn run(args: Args) -> anyhow::Result<()> {
    // Not left to clap, whose error would print the value.
    let headers: Result<Vec<_>, _> = args.header.into_iter().map(Header::try_from).collect();
    let headers = headers.map_err(|error| anyhow::anyhow!("--header: {error}"))?;
    let client = args.target.locate()?;
    let jobs = args.budget.map_or(args.jobs.into(), |_| 1);
    let scope = Scope {
        assets: !args.no_assets,
        depth: args.depth,
        max_urls: args.max_urls,
    };
    block_on(async {
        let named = args.sources.gather(&client).await?;
        let warmer = Warmer {
            header_origins: match headers.is_empty() {
                true => HashSet::new(),
                false => named.origins_for_headers()?,
            },
            client,
            headers,
            folders: scope.assets,
            pin: args.pin,
        };
        let (mut frontier, mut tally) = (Frontier::new(named.urls, scope), Tally::new()?);
        named.unusable.iter().for_each(|line| tally.fail(line));
        let mut running = FuturesUnordered::new();
        loop {
            while running.len() < jobs
                && let Some(job) = frontier.next(running.is_empty())
            {
                let left = args.budget.map(|it| it.saturating_sub(tally.bytes()));
                running.push(warmer.run(job, left));
            }
            tally.show_remaining(running.len() + frontier.waiting());
            let Some(done) = running.next().await else {
                return tally.finish(&frontier);
            };
            for (job, report) in done? {
                tally.count(&job, &report);
                frontier.note_fit(!matches!(report.result, Warmed::OverBudget));
                if let Some(answer) = report.answer
                    && let Err(reason) = frontier.follow(&job, answer)
                {
                    tally.fail(&format!("{}: {reason}", job.url));
                }
            }
        }
    })
}

/// Asks the daemon. An error ends the run, as when the daemon is gone; a URL's own trouble does not.
struct Warmer {
    client: Client,
    headers: Vec<Header>,
    header_origins: HashSet<String>,
    /// Whether to find out if a named URL is a WebDAV folder.
    folders: bool,
    pin: bool,
}

impl Warmer {
    /// Does `job`, and lists its URL too if that turns out to be a WebDAV folder.
    async fn run(&self, job: Job, left: Option<u64>) -> anyhow::Result<Vec<(Job, WarmReport)>> {
        let status = |report: &WarmReport| report.answer.as_ref().map(|it| it.status);
        let report = self.ask(&job, left).await?;
        let probe = status(&report).and_then(|status| job.folder_probe(status));
        let Some(probe) = probe.filter(|_| self.folders) else {
            return Ok(vec![(job, report)]);
        };
        let spent = match report.result {
            Warmed::Downloaded { bytes } => bytes,
            _ => 0,
        };
        let listing = (self.ask(&probe, left.map(|it| it.saturating_sub(spent)))).await?;
        Ok(match (status(&listing), &report.result) {
            // A folder need not answer GET.
            (Some(207), Warmed::Failed { .. }) => vec![(probe, listing)],
            (Some(207), _) => vec![(job, report), (probe, listing)],
            _ => vec![(job, report)],
        })
    }

    async fn ask(&self, job: &Job, max_bytes: Option<u64>) -> anyhow::Result<WarmReport> {
        let origin = job.url.origin();
        let mut headers = match self.header_origins.contains(origin) {
            true => self.headers.clone(),
            false => Vec::new(),
        };
        // Without Origin, many servers leave out the CORS fields that the browser will need.
        let has_origin = (headers.iter()).any(|it| it.name.eq_ignore_ascii_case("origin"));
        if job.uses_cors && origin != job.site && !has_origin {
            let (name, value) = ("Origin".into(), job.site.clone());
            headers.push(Header { name, value });
        }
        let warm = Warm {
            url: job.url.clone(),
            max_bytes,
            headers,
            listing: job.step == Step::List,
            links: true,
            remote: job.remote,
            client: None,
        };
        let report: WarmReport = self.client.post("warm", &warm).await?;
        let is_stored = !matches!(report.result, Warmed::Failed { .. } | Warmed::OverBudget);
        if self.pin && is_stored {
            select::apply(&self.client, "pin", Selector::Url(warm.url)).await?;
        }
        Ok(report)
    }
}
