//! `pannier purge`, `pin` and `unpin`, which all name a set of stored responses.

use anyhow::{bail, ensure};

use super::client::{Client, Target, block_on, url};
use super::{counted, print};
use crate::admin::wire::{Selection, Touched, Warm, Warmed};
use crate::message::{Selector, Url};
use crate::text::printable;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    which: Which,
    /// Take --group to mean only this backend's group
    #[arg(long, value_name = "URL", requires = "group")]
    origin: Option<String>,
    #[command(flatten)]
    target: Target,
}

#[derive(clap::Args)]
#[group(required = true)]
struct Which {
    /// A URL with all its variants, a prefix that ends in *, or a host
    #[arg(value_name = "URL")]
    names: Vec<String>,
    /// Every URL that starts with this one
    #[arg(long, value_name = "URL")]
    prefix: Vec<String>,
    /// Everything from this host, on any port, or from HOST:PORT
    #[arg(long)]
    host: Vec<String>,
    /// The responses that name this group in Cache-Groups (RFC 9875)
    #[arg(long, value_name = "NAME")]
    group: Vec<String>,
    /// Everything
    #[arg(long)]
    all: bool,
    /// For purge: what was recorded or warmed although its backend said not to keep it
    #[arg(long)]
    offline_copies: bool,
    /// The entries that the first release stored without noting whose they are
    #[arg(long = "format-1")]
    format_1: bool,
}

impl Args {
    /// Every argument is read before anything is changed.
    fn resolve(self) -> anyhow::Result<(Client, Vec<Selector>)> {
        let Self {
            which,
            origin,
            target,
        } = self;
        let origin = origin.as_deref().map(url).transpose()?;
        let group = |name: &String| Selector::Group {
            origin: origin.as_ref().map(|url| url.origin().to_owned()),
            name: name.clone(),
        };
        let selectors = (which.names.iter().map(|name| named(name)))
            .chain(which.prefix.iter().map(|text| prefix(text)))
            .chain(which.host.iter().map(|text| host(text)))
            .chain(which.group.iter().map(group).map(Ok))
            .chain(which.all.then_some(Ok(Selector::All)))
            .chain(which.offline_copies.then_some(Ok(Selector::OfflineCopies)))
            .chain(which.format_1.then_some(Ok(Selector::Format1)))
            .collect::<anyhow::Result<_>>()?;
        Ok((target.locate()?, selectors))
    }
}

fn named(name: &str) -> anyhow::Result<Selector> {
    let looks_like_host = name.contains(['.', ':']) || name == "localhost";
    match name {
        "all" | "*" => bail!("to name everything, write --all"),
        _ if name.ends_with('*') => prefix(name),
        _ if looks_like_host && !name.contains('/') => host(name),
        _ => url(name).map(Selector::Url),
    }
}

fn prefix(text: &str) -> anyhow::Result<Selector> {
    url(text.trim_end_matches('*')).map(Selector::Prefix)
}

fn host(text: &str) -> anyhow::Result<Selector> {
    if text.contains("://") {
        return Ok(Selector::Host(url(text)?.authority().to_owned()));
    }
    let is_host = Url::new(false, text, "/").is_ok();
    ensure!(
        is_host,
        "`{}` is not a host, such as example.com or localhost:8080",
        printable(text)
    );
    Ok(Selector::Host(text.to_owned()))
}

/// Applies `purge`, `pin` or `unpin`, and returns how many entries that touched.
pub async fn apply(client: &Client, action: &str, select: Selector) -> anyhow::Result<u64> {
    let touched: Touched = client.post(action, &Selection { select }).await?;
    Ok(touched.entries)
}

pub fn purge(args: Args) -> anyhow::Result<()> {
    run(args, "Purged", async |client, selector| {
        apply(client, "purge", selector).await
    })
}

pub fn unpin(args: Args) -> anyhow::Result<()> {
    run(args, "Unpinned", async |client, selector| {
        apply(client, "unpin", selector).await
    })
}

/// A URL that is not stored is fetched first: a pin that kept nothing would be found out too late.
pub fn pin(args: Args) -> anyhow::Result<()> {
    run(args, "Pinned", async |client, selector| {
        let pinned = apply(client, "pin", selector.clone()).await?;
        let url = match &selector {
            _ if pinned > 0 => return Ok(pinned),
            Selector::Url(url) => url.clone(),
            _ => bail!("nothing stored matches; `pannier warm --pin` fetches and pins"),
        };
        let warm = Warm::plain(url);
        if let Warmed::Failed { reason } = client.post("warm", &warm).await? {
            bail!("cannot pin {}: {}", warm.url, printable(&reason));
        }
        apply(client, "pin", selector).await
    })
}

fn run(
    args: Args,
    done: &str,
    action: impl AsyncFn(&Client, Selector) -> anyhow::Result<u64>,
) -> anyhow::Result<()> {
    let (client, selectors) = args.resolve()?;
    block_on(async {
        let mut entries = 0;
        for selector in selectors {
            entries += action(&client, selector).await?;
        }
        print(format!(
            "{done} {}.\n",
            counted(entries, "entry", "entries")
        ))
    })
}
