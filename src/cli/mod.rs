//! Arguments, wiring and printing: one file a command.

mod origin;
mod policies;
mod sim;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

#[derive(Parser)]
#[command(name = "pannier", version, about)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Serve a directory, or stand before a backend, and give proxies cache hints
    Origin(origin::Args),
    /// Replay a trace through eviction policies and compare them
    Sim(Box<sim::Args>),
    /// List the eviction policies
    Policies(policies::Args),
}

/// Runs the command that the process's arguments name.
pub fn run() -> ExitCode {
    let outcome = match Cli::parse().command {
        Command::Origin(args) => origin::run(args),
        Command::Sim(args) => sim::run(*args),
        Command::Policies(args) => policies::run(args),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("pannier: {error:#}");
            ExitCode::FAILURE
        }
    }
}
