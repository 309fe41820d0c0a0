//! [`Tally`]: the progress bar, the notes on standard error and the last word.

use std::io::{self, Write};
use std::time::Duration;

use anyhow::ensure;
use indicatif::{ProgressBar, ProgressStyle};

use super::frontier::{Frontier, Job, Step};
use crate::admin::wire::{WarmReport, Warmed};
use crate::cli::{counted, print};
use crate::text::{printable, show_count, show_size};

/// How many of the URLs over the budget are named.
const NAMED_OVER_BUDGET: u64 = 10;

pub(super) struct Tally {
    /// Drawn on standard error, and only if that is a terminal.
    bar: ProgressBar,
    bytes: u64,
    downloaded: u64,
    listings: u64,
    already_stored: u64,
    over_budget: u64,
    broken: u64,
    failed: u64,
}

impl Tally {
    pub fn new() -> anyhow::Result<Self> {
        let template = "{spinner} {wide_bar} {pos}/{len} requests  {msg}  {elapsed}";
        let bar = ProgressBar::new(0).with_style(ProgressStyle::with_template(template)?);
        bar.enable_steady_tick(Duration::from_millis(120));
        Ok(Self {
            bar,
            bytes: 0,
            downloaded: 0,
            listings: 0,
            already_stored: 0,
            over_budget: 0,
            broken: 0,
            failed: 0,
        })
    }

    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    pub fn show_remaining(&self, jobs: usize) {
        self.bar.set_length(self.bar.position() + jobs as u64);
    }

    fn note(&self, line: &str) {
        let _ = (self.bar).suspend(|| writeln!(io::stderr(), "{}", printable(line)));
    }

    pub fn fail(&mut self, line: &str) {
        self.failed += 1;
        self.note(line);
    }

    pub fn count(&mut self, job: &Job, report: &WarmReport) {
        let (url, answer) = (&job.url, report.answer.as_ref());
        let status = answer.map(|it| it.status);
        match &report.result {
            Warmed::Downloaded { bytes } => {
                self.bytes += bytes;
                self.downloaded += u64::from(job.step == Step::Get);
                self.listings += u64::from(job.step == Step::List);
            }
            Warmed::AlreadyStored { .. } => self.already_stored += 1,
            Warmed::OverBudget => {
                self.over_budget += 1;
                if self.over_budget <= NAMED_OVER_BUDGET {
                    self.note(&format!(
                        "{url}: left out, since it does not fit the budget"
                    ));
                }
            }
            // It is missing online too, so the page is as whole as it can be.
            Warmed::Failed { reason } if !job.is_named && matches!(status, Some(404 | 410)) => {
                self.broken += 1;
                self.note(&format!("{url}: {reason}"));
            }
            Warmed::Failed { reason } => self.fail(&format!("{url}: {reason}")),
        }
        if let Some(what) = answer.and_then(|it| it.found.left_out.as_ref()) {
            self.note(&format!("{url}: left out {what}"));
        }
        self.bar.set_message(show_size(self.bytes));
        self.bar.inc(1);
    }

    /// Fails if something could not be stored.
    pub fn finish(self, frontier: &Frontier) -> anyhow::Result<()> {
        self.bar.finish_and_clear();
        let urls = |count| counted(count, "URL", "URLs");
        let mut summary = format!("Fetched {}", urls(self.downloaded));
        if self.listings > 0 {
            summary += &format!(
                " and listed {}",
                counted(self.listings, "folder", "folders")
            );
        }
        summary += &format!(" ({})", show_size(self.bytes));
        for (count, how) in [
            (self.already_stored, "already stored"),
            (self.over_budget, "over the budget"),
            (self.broken, "missing at the backend"),
        ] {
            if count > 0 {
                summary += &format!("; {} {how}", show_count(count));
            }
        }
        summary += ".\n";
        for (why, count, first) in frontier.left_out() {
            let first = printable(first.as_str());
            summary += &format!("Left out {} {why}, such as {first}\n", urls(count));
        }
        print(summary)?;
        ensure!(
            self.failed == 0,
            "{} could not be stored",
            urls(self.failed)
        );
        Ok(())
    }
}
