//! `pannier dashboard`: opens the dashboard in a browser, signed in.

use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use super::client::{Target, block_on};
use super::{note, print};
use crate::admin::wire::Ticket;

/// A launcher that still runs after this long is taken to be the browser itself.
const LAUNCH_TIME: Duration = Duration::from_secs(3);

#[derive(clap::Args)]
pub struct Args {
    /// Print the link and open nothing
    #[arg(long)]
    print: bool,
    #[command(flatten)]
    target: Target,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let client = args.target.locate()?;
    let Ticket { ticket } = block_on(client.post("ticket", &()))?;
    if !args.print {
        if launchers(&client.link_with(&ticket))
            .into_iter()
            .any(launch)
        {
            return print("Opened the dashboard. `pannier dashboard --print` gives its link.\n");
        }
        note("no browser could be started; open this link in one");
    }
    print(client.dashboard_link()? + "\n")
}

fn launchers(link: &str) -> Vec<Command> {
    let browser = std::env::var("BROWSER").unwrap_or_default();
    let launchers: &[&[&str]] = match std::env::consts::OS {
        _ if !browser.is_empty() => &[&[&browser]],
        "macos" => &[&["open"]],
        "windows" => &[&["rundll32", "url.dll,FileProtocolHandler"]],
        _ => &[&["xdg-open"], &["wslview"]],
    };
    let command = |words: &&[&str]| {
        let mut command = Command::new(words[0]);
        command.args(&words[1..]).arg(link);
        command
    };
    launchers.iter().map(command).collect()
}

/// Whether the launcher succeeded, or is still running after [`LAUNCH_TIME`].
fn launch(mut launcher: Command) -> bool {
    launcher.stdin(Stdio::null()).stdout(Stdio::null());
    let Ok(mut child) = launcher.stderr(Stdio::null()).spawn() else {
        return false;
    };
    let started = Instant::now();
    while started.elapsed() < LAUNCH_TIME {
        if let Ok(Some(status)) = child.try_wait() {
            return status.success();
        }
        std::thread::sleep(Duration::from_millis(20));
    }
    true
}
