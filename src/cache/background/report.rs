//! Tells backends of the reads that the cache kept from them, so that their counts stay true.

use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use tokio::time::timeout;

use super::Background;
use super::hint_client::{self, WarmError};
use crate::cache::state::SealedReport;
use crate::hints;
use crate::message::Url;

const TIMEOUT: Duration = Duration::from_secs(15);
/// Reports to each backend in one go. Hits that come in meanwhile wait for the next interval.
const MAX_ROUNDS: usize = 4;
const PARALLEL_BACKENDS: usize = 8;

impl Background {
    pub(super) async fn keep_reporting(self: Arc<Self>) {
        loop {
            let _ = timeout(self.report_interval, self.report_now.notified()).await;
            self.send_reports().await;
        }
    }

    pub(super) async fn send_reports(self: &Arc<Self>) {
        self.inventory.apply_reads();
        for _ in 0..MAX_ROUNDS {
            if self.state.switches.is_offline() {
                return;
            }
            let sealed = self.state.pending_hits.seal();
            if sealed.is_empty() {
                return;
            }
            // Saved first, so that after a crash the same hits go under the same id.
            let _ = self.save().await;
            let sending = futures_util::stream::iter(sealed).map(|it| self.clone().send_report(it));
            let more: Vec<bool> = sending.buffer_unordered(PARALLEL_BACKENDS).collect().await;
            if !more.contains(&true) {
                return;
            }
        }
    }

    /// Returns whether another report is ready for the same backend.
    async fn send_report(self: Arc<Self>, sealed: SealedReport) -> bool {
        let Ok(url) = format!("{}{}", sealed.origin, hints::REPORT_PATH).parse::<Url>() else {
            return false;
        };
        let sending = async {
            let (upstream, reach) = (
                self.fetcher.upstream(),
                hint_client::reach(sealed.local_only),
            );
            let body = hint_client::post(upstream, url, reach, &sealed.report).await?;
            hint_client::drain(body, 1 << 16).await
        };
        let (result, is_settled) = match timeout(TIMEOUT, sending).await {
            Ok(Ok(()) | Err(WarmError::OverBudget)) => ("sent", true),
            // The backend will never take this report, which must not block the later ones.
            Ok(Err(WarmError::Status(status)))
                if status.is_client_error() && !matches!(status.as_u16(), 408 | 429) =>
            {
                ("refused", true)
            }
            _ => ("failed", false),
        };
        tracing::debug!(origin = sealed.origin, result, "reported hits");
        self.reports_sent.with_label_values(&[result]).inc();
        is_settled && self.state.pending_hits.answered(&sealed)
    }
}
