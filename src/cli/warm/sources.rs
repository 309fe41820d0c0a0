//! The URLs that the user names, and the origins that may get the user's headers.

use std::collections::HashSet;
use std::path::Path;

use anyhow::Context;
use serde::Deserialize;

use crate::cli::client::{Client, url};
use crate::hints::Popular;
use crate::message::Url;
use crate::text;

#[derive(clap::Args)]
#[group(required = true)]
pub(super) struct Sources {
    /// URLs, lists of URLs or HAR files; - is standard input
    #[arg(value_name = "URL|FILE", value_hint = clap::ValueHint::FilePath)]
    sources: Vec<String>,
    /// The URLs that missed while offline
    #[arg(long)]
    misses: bool,
    /// The most-read files of a backend run with `pannier origin --list-popular`
    #[arg(long, value_name = "URL")]
    popular: Option<String>,
}

#[derive(Default)]
pub(super) struct Named {
    /// In the order in which they were named.
    pub urls: Vec<Url>,
    /// The lines of lists that are not URLs, each with the reason.
    pub unusable: Vec<String>,
    /// The origins of the URLs on the command line.
    typed: HashSet<String>,
}

impl Named {
    /// A list or a HAR file names third parties too, which must not get a credential.
    pub fn origins_for_headers(&self) -> anyhow::Result<HashSet<String>> {
        if !self.typed.is_empty() {
            return Ok(self.typed.clone());
        }
        let listed: HashSet<_> = self.urls.iter().map(|it| it.origin().to_owned()).collect();
        anyhow::ensure!(
            listed.len() <= 1,
            "the URLs have {} origins; to say which gets --header, also name one of its URLs \
             on the command line",
            listed.len()
        );
        Ok(listed)
    }
}

impl Sources {
    pub async fn gather(&self, client: &Client) -> anyhow::Result<Named> {
        #[derive(Deserialize)]
        struct Miss {
            url: Url,
        }

        let mut named = Named::default();
        for source in &self.sources {
            if is_url(source) {
                let url = url(source)?;
                named.typed.insert(url.origin().to_owned());
                named.urls.push(url);
                continue;
            }
            let listed = text::urls(Path::new(source));
            for line in listed.with_context(|| format!("cannot read URLs from {source}"))? {
                match url(&line) {
                    Ok(url) => named.urls.push(url),
                    Err(error) => named
                        .unusable
                        .push(format!("{line}: {}", error.root_cause())),
                }
            }
        }
        if self.misses {
            let misses: Vec<Miss> = client.get("misses", &[]).await?;
            named.urls.extend(misses.into_iter().map(|miss| miss.url));
        }
        if let Some(backend) = self.popular.as_deref().map(url).transpose()? {
            let query = [("backend", backend.as_str())];
            let popular: Popular = client.get("popular", &query).await?;
            let paths = popular.files.iter().map(|file| &file.path);
            named.urls.extend(paths.map(|path| backend.with_path(path)));
            named.typed.insert(backend.origin().to_owned());
        }
        Ok(named)
    }
}

/// A file wins over a URL with no scheme, and a mistyped `trip.txt` is not looked up as a host.
fn is_url(source: &str) -> bool {
    const LISTS: [&str; 10] = [
        "txt", "csv", "tsv", "har", "json", "gz", "list", "lst", "log", "urls",
    ];
    let path = Path::new(source);
    let ending = path.extension().unwrap_or_default().to_ascii_lowercase();
    let names_list = !source.contains('/') && LISTS.iter().any(|it| ending == *it);
    source.contains("://") || (!path.exists() && !names_list && url(source).is_ok())
}
