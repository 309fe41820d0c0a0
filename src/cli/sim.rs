//! `pannier sim`: from flags to a study, with progress while it runs.

use std::io::{self, Write};
use std::num::NonZero;
use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use indicatif::{ProgressBar, ProgressStyle};

use crate::consistency::{Lifetimes, Mode};
use crate::policy::{self, Objective, Spec};
use crate::sim::{self, Capacity, Case, Link, Model, Study, Trace, output};
use crate::text::{self, printable, show_count};

const MAX_CLIENTS: i64 = 10_000;

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("workload").required(true), after_help = "\
Examples:
  pannier sim --trace access.log --policy all --report policies.html
  pannier sim --generate zipf:alpha=0.9:writes=5% --capacity 64MiB,5% --clients 8
  pannier sim --generate afs --consistency all --prime")]
pub struct Args {
    /// A list of keys, a CSV file, an access log or a HAR file, gzipped or not; - is standard input
    #[arg(long, value_name = "FILE", group = "workload")]
    trace: Option<PathBuf>,
    /// A workload to generate: uniform, preference, gaussian, zipf or afs, as in zipf:alpha=0.9:seed=2
    #[arg(long, value_name = "SPEC", group = "workload")]
    generate: Option<String>,
    /// Policies, as in lru,lru-k:k=2, or all [default: those that the proxy compares]
    #[arg(long, value_name = "A,B|all", value_delimiter = ',')]
    policy: Vec<String>,
    /// Sizes of each cache: 16MiB, 5% of the footprint, or 690 (entries if the trace has no sizes)
    /// [default: 1%,5%,20%, and more for a report]
    #[arg(long, value_name = "SIZES", value_delimiter = ',')]
    capacity: Vec<Capacity>,
    /// What policies that can choose should save, and what ranks the results
    #[arg(long, value_name = "objects|bytes", default_value_t)]
    objective: Objective,
    /// How to print the results
    #[arg(long, value_enum, default_value = "table")]
    format: Format,
    /// Also write a self-contained page of charts
    #[arg(long, value_name = "FILE.html")]
    report: Option<PathBuf>,

    /// Fold the trace's clients onto this many caches around one backend
    #[arg(long, value_name = "N", default_value_t = 1, help_heading = "Backend and link",
          value_parser = clap::value_parser!(u32).range(1..=MAX_CLIENTS))]
    clients: u32,
    /// The backend gives no hints, and so answers no batches
    #[arg(long, help_heading = "Backend and link")]
    no_hints: bool,
    /// The caches do not report their hits to the backend
    #[arg(long, help_heading = "Backend and link")]
    no_reports: bool,
    /// The backend starts with the counts of one pass over the trace
    #[arg(long, help_heading = "Backend and link")]
    prime: bool,
    /// The link's speed, as in 10Mbit or 2MB/s
    #[arg(long, value_name = "RATE", default_value = "10Mbit", value_parser = sim::bandwidth,
          help_heading = "Backend and link")]
    bandwidth: f64,
    /// The link's round trip
    #[arg(long, visible_alias = "rtt", value_name = "TIME", default_value = "100ms",
          value_parser = text::duration, help_heading = "Backend and link")]
    round_trip: Duration,

    /// Compare consistency modes (validate, ttl, mmwp, mmwp-batch, auto), by default in a cache
    /// that holds everything
    #[arg(
        long,
        value_name = "A,B|all",
        value_delimiter = ',',
        help_heading = "Consistency"
    )]
    consistency: Vec<String>,
    /// The lifetime under ttl [default: 10s]
    #[arg(long, value_name = "TIME", value_parser = text::duration, requires = "consistency",
          help_heading = "Consistency")]
    ttl: Option<Duration>,
    /// The five lifetimes under mmwp [default: 300s,90s,20s,20s,10s]
    #[arg(long, value_name = "TIMES", value_parser = five_durations, requires = "consistency",
          help_heading = "Consistency")]
    mmwp_ttls: Option<[Duration; 5]>,
    /// Keep a copy that is at most this many versions behind
    #[arg(
        long,
        value_name = "N",
        default_value_t = 0,
        requires = "consistency",
        help_heading = "Consistency"
    )]
    versions_behind: u64,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Format {
    Table,
    Csv,
    Json,
}

fn five_durations(list: &str) -> Result<[Duration; 5]> {
    let durations: Vec<_> = list
        .split(',')
        .map(text::duration)
        .collect::<Result<_, _>>()?;
    durations
        .try_into()
        .ok()
        .context("give five durations, as in 300s,90s,20s,20s,10s")
}

pub fn run(args: Args) -> Result<()> {
    // Check every flag before the replays start, since they may take minutes.
    let (policies, modes, model) = (args.policies()?, args.modes()?, args.model()?);
    args.check_report_path()?;
    let mut trace = args.workload()?;
    ensure!(
        args.consistency.is_empty() || trace.timed,
        "--consistency needs a time on every request, in seconds or ISO 8601, and {} lacks some",
        printable(&trace.name)
    );
    let remarks = args.remarks(&trace);
    trace.notes.extend(remarks);
    say(&format!(
        "{}: {}; {}",
        printable(&trace.name),
        trace.source,
        trace.summary()
    ));
    trace.notes.iter().for_each(|note| say(note));

    let mut cases = Vec::new();
    for capacity in args.capacities(&trace) {
        for policy in &policies {
            cases.extend(modes.iter().map(|&mode| Case {
                capacity,
                policy: policy.clone(),
                mode,
            }));
        }
    }
    let total = cases.len() as u64 * trace.requests.len() as u64;
    let study = with_progress("requests replayed", Some(total), |done| {
        Study::run(trace, model, cases, done)
    });

    let write = match args.format {
        Format::Table => output::table,
        Format::Csv => output::csv,
        Format::Json => output::json,
    };
    let printed = write(&study, &mut io::stdout().lock());
    if let Some(path) = &args.report {
        std::fs::write(path, output::report(&study))
            .with_context(|| format!("cannot write {}", path.display()))?;
        say(&format!("wrote {}", path.display()));
    }
    match printed {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        printed => printed.context("cannot print the results"),
    }
}

impl Args {
    fn policies(&self) -> Result<Vec<Spec>> {
        let every: Vec<&str> = policy::table()
            .iter()
            .flat_map(policy::Row::names)
            .collect();
        let mut names: Vec<&str> = Vec::new();
        for name in &self.policy {
            match name.trim() {
                all if all.eq_ignore_ascii_case("all") => names.extend(&every),
                name => names.push(name),
            }
        }
        if names.is_empty() {
            names.push(policy::DEFAULT);
            if self.consistency.is_empty() {
                names.extend(policy::DEFAULT_SHADOWS);
            }
        }
        Ok(distinct(
            names
                .into_iter()
                .map(str::parse)
                .collect::<Result<_, _>>()?,
        ))
    }

    fn modes(&self) -> Result<Vec<Option<Mode>>> {
        let mut modes = Vec::new();
        for name in &self.consistency {
            match name.trim() {
                all if all.eq_ignore_ascii_case("all") => modes.extend(Mode::ALL.map(Some)),
                name => modes.push(Some(name.parse()?)),
            }
        }
        Ok(if modes.is_empty() {
            vec![None]
        } else {
            distinct(modes)
        })
    }

    fn capacities(&self, trace: &Trace) -> Vec<u64> {
        let default: &[f64] = match self.report {
            _ if !self.consistency.is_empty() => &[100.0],
            Some(_) => &[0.2, 0.5, 1.0, 2.0, 5.0, 10.0, 20.0, 50.0],
            None => &[1.0, 5.0, 20.0],
        };
        let default: Vec<_> = default.iter().copied().map(Capacity::Percent).collect();
        let capacities = if self.capacity.is_empty() {
            &default
        } else {
            &self.capacity
        };
        distinct(
            capacities
                .iter()
                .map(|capacity| capacity.of(trace))
                .collect(),
        )
    }

    fn model(&self) -> Result<Model> {
        let default = Lifetimes::default();
        Ok(Model {
            caches: NonZero::try_from(self.clients)?,
            objective: self.objective,
            hints: !self.no_hints,
            reports: !self.no_reports,
            primed: self.prime,
            link: Link {
                bytes_per_second: self.bandwidth,
                round_trip: self.round_trip,
            },
            lifetimes: Lifetimes {
                ttl: self.ttl.unwrap_or(default.ttl),
                mmwp_ttls: self.mmwp_ttls.unwrap_or(default.mmwp_ttls),
            },
            versions_behind: self.versions_behind,
        })
    }

    fn check_report_path(&self) -> Result<()> {
        let Some(report) = &self.report else {
            return Ok(());
        };
        let folder = report
            .parent()
            .filter(|folder| !folder.as_os_str().is_empty());
        ensure!(
            folder.is_none_or(|folder| folder.is_dir()),
            "cannot write {}: its folder does not exist",
            report.display()
        );
        let trace = self
            .trace
            .as_ref()
            .and_then(|trace| trace.canonicalize().ok());
        ensure!(
            trace.is_none() || trace != report.canonicalize().ok(),
            "the report would overwrite the trace {}",
            report.display()
        );
        Ok(())
    }

    fn workload(&self) -> Result<Trace> {
        match &self.trace {
            Some(path) => with_progress("lines read", None, |done| sim::read(path, done))
                .with_context(|| {
                    format!(
                        "cannot read the trace {}",
                        printable(&path.to_string_lossy())
                    )
                }),
            None => Ok(sim::generate(
                self.generate.as_deref().unwrap_or_default(),
                self.clients,
            )?),
        }
    }

    /// What the user should know about these flags on this trace.
    fn remarks(&self, trace: &Trace) -> Vec<String> {
        let mut remarks = Vec::new();
        if !trace.sized
            && self
                .capacity
                .iter()
                .any(|capacity| matches!(capacity, Capacity::Bytes(_)))
        {
            remarks.push(
                "the trace has no sizes, so each byte of a capacity counts as one entry".into(),
            );
        }
        if trace.clients == 0 && self.clients > 1 {
            remarks.push(
                "the trace names no clients, so its requests go to the caches in turn".into(),
            );
        } else if (1..self.clients).contains(&trace.clients) {
            remarks.push(format!(
                "the trace has clients for only {} of the {} caches",
                trace.clients, self.clients
            ));
        }
        if !self.consistency.is_empty() {
            // The span lets the user notice times that were read in the wrong unit.
            let span = Duration::from_secs(trace.end().as_secs());
            remarks.push(format!(
                "the trace spans {}",
                humantime::format_duration(span)
            ));
            if !trace.requests.iter().any(|request| request.write) {
                remarks.push("the trace has no writes, so no read can be stale".into());
            }
        }
        remarks
    }
}

fn distinct<T: PartialEq>(items: Vec<T>) -> Vec<T> {
    items.into_iter().fold(Vec::new(), |mut kept, item| {
        if !kept.contains(&item) {
            kept.push(item);
        }
        kept
    })
}

/// Remarks go to standard error, which may be closed, so that standard output is results alone.
fn say(remark: &str) {
    let _ = writeln!(io::stderr(), "{remark}");
}

/// Runs `work` and, once it has taken a second, shows its count: as a bar on a terminal, and
/// elsewhere as a line every five seconds.
fn with_progress<T>(
    what: &'static str,
    total: Option<u64>,
    work: impl FnOnce(&AtomicU64) -> T,
) -> T {
    let done = &AtomicU64::new(0);
    let (running, finished) = mpsc::channel::<()>();
    std::thread::scope(|scope| {
        scope.spawn(move || {
            let still_running = |ms| {
                finished.recv_timeout(Duration::from_millis(ms)) == Err(RecvTimeoutError::Timeout)
            };
            if !still_running(1000) {
                return;
            }
            let template = match total {
                Some(_) => "{wide_bar} {percent}% of {msg}, {eta} left",
                None => "{human_pos} {msg}",
            };
            let style = ProgressStyle::with_template(template)
                .unwrap_or_else(|_| ProgressStyle::default_bar());
            let bar = ProgressBar::new(total.unwrap_or(0))
                .with_style(style)
                .with_message(what);
            let mut said = Instant::now();
            while still_running(100) {
                let done = done.load(Ordering::Relaxed);
                bar.set_position(done);
                if bar.is_hidden() && said.elapsed().as_secs() >= 5 {
                    said = Instant::now();
                    let of = total.map(|total| format!(" of {}", show_count(total)));
                    say(&format!(
                        "{}{} {what}",
                        show_count(done),
                        of.unwrap_or_default()
                    ));
                }
            }
            bar.finish_and_clear();
        });
        let _running = running;
        work(done)
    })
}
