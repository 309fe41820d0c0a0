//! `pannier run`: runs a program through the proxy, and reports what the cache saved it.

mod child;
mod environment;

use std::ffi::OsString;
use std::io::ErrorKind;

use super::client::{Target, block_on};
use super::{counted, note};
use crate::admin::wire::{ProxyStatus, Traffic};
use crate::text::{printable, show_count, show_size};

/// The exit statuses with which a shell reports a program that did not start.
const NOT_FOUND: i32 = 127;
const NOT_RUNNABLE: i32 = 126;

#[derive(clap::Args)]
pub struct Args {
    /// The program and its arguments
    #[arg(required = true, trailing_var_arg = true, value_hint = clap::ValueHint::CommandWithArguments)]
    command: Vec<OsString>,
    #[command(flatten)]
    target: Target,
}

/// Once the daemon has answered, this exits the process, since an `ExitCode` is too narrow for a
/// program's status on Windows.
pub fn run(args: Args) -> anyhow::Result<()> {
    let client = args.target.locate()?;
    let status = block_on(async {
        let before: ProxyStatus = client.get("status", &[]).await?;
        let (program, arguments) = (&args.command[0], &args.command[1..]);
        let mut command = child::command(program);
        command.args(arguments);
        command.envs(environment::proxy(&client, &before)?);
        command.envs(environment::roots(&client.data_dir)?);
        let status = match child::run(command).await {
            Ok(status) => status,
            Err(error) => {
                let program = program.to_string_lossy();
                note(format_args!("cannot run {}: {error}", printable(&program)));
                let missing = error.kind() == ErrorKind::NotFound;
                return Ok(if missing { NOT_FOUND } else { NOT_RUNNABLE });
            }
        };
        match client.get::<ProxyStatus>("status", &[]).await {
            Ok(after) => note(savings(&before.traffic, &after.traffic)),
            Err(error) => note(format_args!("cannot tell what was saved: {error:#}")),
        }
        Ok(status)
    })?;
    std::process::exit(status)
}

/// The counters are the whole proxy's, so they include any other client's requests of that time.
fn savings(before: &Traffic, after: &Traffic) -> String {
    let growth = |count: fn(&Traffic) -> u64| count(after).saturating_sub(count(before));
    let tunnels = growth(|it| it.by_result.get("tunnel").copied().unwrap_or(0));
    let requests = growth(|it| it.by_result.values().sum()).saturating_sub(tunnels);
    let mut sentences = Vec::new();
    if requests > 0 {
        sentences.push(format!(
            "{} of {} came from the cache, which saved {} of {}",
            show_count(growth(|it| it.totals.hits)),
            counted(requests, "response", "responses"),
            show_size(growth(|it| it.totals.bytes_saved)),
            show_size(growth(|it| it.totals.bytes_served)),
        ));
    }
    if tunnels > 0 {
        sentences.push(format!(
            "{} tunnelled, so not cached; `pannier status` names the hosts for `pannier intercept add`",
            counted(tunnels, "connection was", "connections were")
        ));
    }
    if sentences.is_empty() {
        return "no request came through the proxy; the program may ignore http_proxy, or \
                no_proxy may exempt its hosts"
            .to_owned();
    }
    sentences.join("; ")
}
