//! `pannier offline`, `metered`, `record` and `policy`: what can be switched while the daemon runs.

use super::client::{Target, block_on};
use super::{counted, print};
use crate::admin::wire::{Switch, SwitchPolicy, Touched};

#[derive(clap::Args)]
pub struct Args {
    /// Leave it out to see the state
    state: Option<State>,
    #[command(flatten)]
    target: Target,
}

#[derive(clap::Args)]
pub struct OfflineArgs {
    /// Empty the list of URLs that missed while offline
    #[arg(long, conflicts_with = "state")]
    clear_misses: bool,
    #[command(flatten)]
    switch: Args,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum State {
    On,
    Off,
}

#[derive(clap::Args)]
pub struct PolicyArgs {
    /// A name from `pannier policies`, with any parameters
    #[arg(value_name = "NAME")]
    policy: String,
    /// The partition to switch [default: default]
    #[arg(long, value_name = "NAME")]
    partition: Option<String>,
    #[command(flatten)]
    target: Target,
}

pub fn offline(args: OfflineArgs) -> anyhow::Result<()> {
    if args.clear_misses {
        let Touched { entries } = block_on(args.switch.target.locate()?.post("clear-misses", &()))?;
        return print(format!("Cleared {}.\n", counted(entries, "miss", "misses")));
    }
    print(match flip("offline", args.switch)? {
        true => "Offline is on: pannier makes no connection, and serves what is stored.\n",
        false => "Offline is off.\n",
    })
}

pub fn metered(args: Args) -> anyhow::Result<()> {
    print(match flip("metered", args)? {
        true => "Metered is on: nothing is downloaded in the background.\n",
        false => "Metered is off.\n",
    })
}

pub fn record(args: Args) -> anyhow::Result<()> {
    print(match flip("record", args)? {
        true => {
            "Recording is on: each answer to a read is kept on disk for offline use, even if its \
             backend said not to keep it.\n"
        }
        false => {
            "Recording is off. What was recorded stays, until `pannier purge --offline-copies`.\n"
        }
    })
}

fn flip(name: &str, args: Args) -> anyhow::Result<bool> {
    let client = args.target.locate()?;
    let now: Switch = match args.state.map(|state| state == State::On) {
        Some(on) => block_on(client.post(name, &Switch { on }))?,
        None => block_on(client.get(name, &[]))?,
    };
    Ok(now.on)
}

pub fn policy(
    PolicyArgs {
        policy,
        partition,
        target,
    }: PolicyArgs,
) -> anyhow::Result<()> {
    let wanted = SwitchPolicy { policy, partition };
    let now: SwitchPolicy = block_on(target.locate()?.post("policy", &wanted))?;
    print(format!(
        "Switched to {}, until the next start.\n",
        now.policy
    ))
}
