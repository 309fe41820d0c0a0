//! Arguments, wiring and printing: one file a command.

mod android;
mod banner;
mod ca;
mod client;
mod config;
mod control;
pub mod daemon;
mod dashboard;
mod health;
mod intercept;
mod ls;
mod manual;
mod origin;
mod policies;
mod run;
mod select;
mod serve;
mod signals;
mod sim;
mod status;
mod switch;
mod typed_url;
mod warm;

use std::fmt::Display;
use std::io::{self, Write};
use std::ops::ControlFlow;
use std::process::ExitCode;

use clap::{Parser, Subcommand};

#[derive(Parser)]
#[command(
    name = "pannier",
    version,
    about,
    args_conflicts_with_subcommands = true
)]
struct Cli {
    #[command(subcommand)]
    command: Option<Command>,
    #[command(flatten)]
    serve: serve::Args,
}

#[derive(Subcommand)]
enum Command {
    /// Run the proxy (what `pannier` does with no command)
    Serve(serve::Args),
    /// Show how the running proxy is doing and its dashboard's link, or explain one URL
    Status(status::Args),
    /// Open the dashboard in a browser, signed in
    Dashboard(dashboard::Args),
    /// List the stored responses, the last used first
    Ls(ls::Args),
    /// Run a program through the proxy, with pannier's CA trusted
    Run(run::Args),
    /// Point an Android emulator or a phone on USB at the proxy, through adb
    Android(android::Args),
    /// Remove stored responses, pinned or not
    Purge(select::Args),
    /// Keep responses from being evicted
    Pin(select::Args),
    /// Let the policy evict pinned responses again
    Unpin(select::Args),
    /// Fetch URLs into the cache ahead of need
    Warm(warm::Args),
    /// Keep a copy of each answer for offline use, whatever its backend says
    Record(switch::Args),
    /// Make no connection, and serve only what is stored
    Offline(switch::OfflineArgs),
    /// Download nothing in the background
    Metered(switch::Args),
    /// Change the hosts whose HTTPS is decrypted and cached, with no restart
    #[command(subcommand)]
    Intercept(intercept::Command),
    /// Switch the running proxy's eviction policy, keeping every entry
    Policy(switch::PolicyArgs),
    /// Have the running proxy read its rules, partitions, capacity and policy again, and reopen its access log
    Reload(client::Target),
    /// Have the running proxy finish its requests and exit, and wait until it has
    Stop(client::Target),
    /// Print the CA certificate as PEM, making the CA if there is none
    Ca(client::Target),
    /// Exit with 0 if the proxy is alive, for a container's health check
    Health(health::Args),
    /// Check or print the settings, and where each came from
    Config(config::Args),
    /// Serve a directory, or stand before a backend, and give proxies cache hints
    Origin(origin::Args),
    /// Replay a trace through eviction policies and compare them
    Sim(Box<sim::Args>),
    /// List the eviction policies
    Policies(policies::Args),
    /// Print a completion script for a shell
    Completions { shell: clap_complete::Shell },
    /// Print the manual page, as roff
    Man,
}

/// Runs the command that the process's arguments name.
pub fn run() -> ExitCode {
    let cli = Cli::parse();
    let outcome = match cli.command.unwrap_or(Command::Serve(cli.serve)) {
        Command::Serve(args) => serve::run(args),
        Command::Status(args) => status::run(args),
        Command::Dashboard(args) => dashboard::run(args),
        Command::Ls(args) => ls::run(args),
        Command::Run(args) => run::run(args),
        Command::Android(args) => android::run(args),
        Command::Purge(args) => select::purge(args),
        Command::Pin(args) => select::pin(args),
        Command::Unpin(args) => select::unpin(args),
        Command::Warm(args) => warm::run(args),
        Command::Record(args) => switch::record(args),
        Command::Offline(args) => switch::offline(args),
        Command::Metered(args) => switch::metered(args),
        Command::Intercept(command) => intercept::run(command),
        Command::Policy(args) => switch::policy(args),
        Command::Reload(target) => control::reload(target),
        Command::Stop(target) => control::stop(target),
        Command::Ca(target) => ca::run(target),
        Command::Health(args) => health::run(args),
        Command::Config(args) => config::run(args),
        Command::Origin(args) => origin::run(args),
        Command::Sim(args) => sim::run(*args),
        Command::Policies(args) => policies::run(args),
        Command::Completions { shell } => manual::completions(shell),
        Command::Man => manual::page(),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            note(format_args!("{error:#}"));
            ExitCode::FAILURE
        }
    }
}

/// Writes a line to standard error. If that is closed, there is nowhere left to report it.
fn note(message: impl Display) {
    let _ = writeln!(io::stderr(), "pannier: {message}");
}

/// Writes to standard output. A reader that has seen enough, as `head` does, is not an error.
fn print(output: impl AsRef<[u8]>) -> anyhow::Result<()> {
    print_part(output).map(drop)
}

/// As [`print`], for long output: breaks once the reader has gone.
fn print_part(output: impl AsRef<[u8]>) -> anyhow::Result<ControlFlow<()>> {
    let mut stdout = io::stdout().lock();
    match (stdout.write_all(output.as_ref())).and_then(|()| stdout.flush()) {
        Ok(()) => Ok(ControlFlow::Continue(())),
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(ControlFlow::Break(())),
        Err(error) => Err(error.into()),
    }
}

fn counted(count: u64, one: &str, many: &str) -> String {
    let noun = if count == 1 { one } else { many };
    format!("{} {noun}", crate::text::show_count(count))
}
