//! `pannier reload` and `pannier stop`: what SIGHUP and SIGTERM do, on every platform.

use std::time::Duration;

use serde::de::IgnoredAny;

use super::client::{Target, block_on};
use super::{counted, print};
use crate::admin::wire::Reloaded;

const POLL_INTERVAL: Duration = Duration::from_millis(50);

pub fn reload(target: Target) -> anyhow::Result<()> {
    let Reloaded { rules } = block_on(target.locate()?.post("reload", &()))?;
    let rules = counted(rules, "rule", "rules");
    print(format!(
        "Reloaded {rules}, the partitions, cache.capacity and cache.policy. Other settings \
         change at the next start.\n"
    ))
}

/// Returns once the data directory and the ports are free for the next start.
pub fn stop(target: Target) -> anyhow::Result<()> {
    let client = target.locate()?;
    block_on(async {
        match client.post::<IgnoredAny>("stop", &()).await {
            // An idle daemon may exit before its answer is written.
            Err(error) if !error.is::<hyper::Error>() => return Err(error),
            _ => {}
        }
        // The admin port closes last.
        while client.connect().await.is_ok() {
            tokio::time::sleep(POLL_INTERVAL).await;
        }
        print("Stopped.\n")
    })
}
