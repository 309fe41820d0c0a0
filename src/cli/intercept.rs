//! `pannier intercept`: changes the hosts whose HTTPS is cached, while the daemon runs.

use super::client::{Target, block_on};
use super::{note, print};
use crate::admin::wire::{ChangeIntercepted, Intercepted};
use crate::message::Url;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Decrypt and cache these hosts, from now on and after a restart
    Add(Hosts),
    /// Tunnel these hosts again
    Remove(Hosts),
    /// List the intercepted hosts, one a line
    List(Target),
}

#[derive(clap::Args)]
pub struct Hosts {
    /// A name such as api.example.com, '*.example.com' or localhost:8443, or a URL on the host
    #[arg(value_name = "HOST", required = true)]
    hosts: Vec<String>,
    #[command(flatten)]
    target: Target,
}

impl Hosts {
    fn patterns(&self) -> Vec<String> {
        let pattern = |text: &String| match text.parse::<Url>() {
            Ok(url) => url.authority().to_owned(),
            Err(_) => text.trim().to_ascii_lowercase(),
        };
        self.hosts.iter().map(pattern).collect()
    }
}

pub fn run(command: Command) -> anyhow::Result<()> {
    match command {
        Command::Add(hosts) => {
            let (add, remove) = (hosts.patterns(), Vec::new());
            let (client, change) = (hosts.target.locate()?, ChangeIntercepted { add, remove });
            block_on(client.post::<Intercepted>("intercept", &change))?;
            print(format!(
                "Intercepting {}. Clients must trust the CA that `pannier ca` prints.\n",
                change.add.join(", ")
            ))
        }
        Command::Remove(hosts) => {
            let (add, remove) = (Vec::new(), hosts.patterns());
            let (client, change) = (hosts.target.locate()?, ChangeIntercepted { add, remove });
            let before: Intercepted = block_on(client.get("intercept", &[]))?;
            block_on(client.post::<Intercepted>("intercept", &change))?;
            for host in (change.remove.iter()).filter(|it| before.configured.contains(it)) {
                note(format_args!(
                    "{host} is in tls.intercept, so it is back at the next start"
                ));
            }
            print(format!("Removed {}.\n", change.remove.join(", ")))
        }
        Command::List(target) => {
            let now: Intercepted = block_on(target.locate()?.get("intercept", &[]))?;
            if now.hosts.is_empty() {
                note("no host is intercepted; `pannier intercept add HOST` adds one");
            }
            print((now.hosts.iter().map(|it| format!("{it}\n"))).collect::<String>())
        }
    }
}
