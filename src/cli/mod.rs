//! Arguments, wiring and printing: one file a command.

mod config;
pub mod daemon;
mod manual;
mod origin;
mod policies;
mod serve;
mod sim;

use std::io::{self, Write};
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
            // With standard error closed there is nowhere left to say it.
            let _ = writeln!(io::stderr(), "pannier: {error:#}");
            ExitCode::FAILURE
        }
    }
}

/// Writes to standard output. A reader that has seen enough, as `head` does, is not an error.
fn print(output: impl AsRef<[u8]>) -> anyhow::Result<()> {
    let mut stdout = io::stdout().lock();
    match stdout
        .write_all(output.as_ref())
        .and_then(|()| stdout.flush())
    {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}
